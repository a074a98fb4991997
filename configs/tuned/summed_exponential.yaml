# @package _global_
defaults:
  - override /algorithm: summed
  - override /optimizer: muon
  - override /topology: exponential
steps: 100
batch_size: 480
compression: int16
schedule: trapezoid
warmup: 5
