# @package _global_
rounds: 4
chebyshev: true
lr: 0.05
