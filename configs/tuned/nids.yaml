# @package _global_
chebyshev: true
lr: 0.0125
