# @package _global_
defaults:
  - override /algorithm: scaffold
local_steps: 4
compression: int16
lr: 0.1
algorithm: {global_lr: 1.0}
