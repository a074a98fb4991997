# @package _global_
defaults:
  - override /algorithm: dgd
rounds: 4
chebyshev: true
lr: 0.025
