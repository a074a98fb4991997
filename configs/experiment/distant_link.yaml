# @package _global_
# Where round trips are dear: one 4-bit round a step, with more neighbours at once.
defaults:
  - override /topology: exponential
rounds: 1
chebyshev: true
compression: int4
