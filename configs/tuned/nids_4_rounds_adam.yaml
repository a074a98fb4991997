# @package _global_
defaults:
  - override /optimizer: adam
rounds: 4
chebyshev: true
lr: 0.02
