# @package _global_
defaults:
  - override /algorithm: fedprox
local_steps: 4
compression: int16
lr: 0.1
algorithm: {mu: 0.0001}
optimizer: {momentum: 0.9}
