# @package _global_
rounds: 4
chebyshev: true
local_steps: 4
lr: 0.0125
