# @package _global_
defaults:
  - override /algorithm: fedprox
local_steps: 15
compression: int16
lr: 0.05
algorithm: {mu: 0.1}
optimizer: {momentum: 0.9}
