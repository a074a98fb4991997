# @package _global_
defaults:
  - override /algorithm: fedavg
local_steps: 15
compression: int16
lr: 0.05
optimizer: {momentum: 0.9}
