# @package _global_
rounds: 7
chebyshev: true
compression: int4
lr: 0.1
