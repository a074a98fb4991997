# @package _global_
defaults:
  - override /algorithm: scaffold
local_steps: 4
compression: int16
lr: 0.05
algorithm: {global_lr: 4.0}
