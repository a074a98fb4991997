# @package _global_
defaults:
  - override /algorithm: tracked
  - override /optimizer: muon
  - override /topology: exponential
steps: 100
batch_size: 480
rounds: auto
compression: int8
schedule: trapezoid
warmup: 5
lr: 0.015
