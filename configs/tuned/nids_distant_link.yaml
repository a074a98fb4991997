# @package _global_
defaults:
  - override /topology: exponential
rounds: 1
chebyshev: true
compression: int4
lr: 0.025
