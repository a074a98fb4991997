# @package _global_
defaults:
  - override /algorithm: fedavg
local_steps: 4
compression: int16
lr: 0.1
optimizer: {momentum: 0.9}
