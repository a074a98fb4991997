# @package _global_
# Where round trips are dear: a hundred sums, on batches 15 times the usual.
defaults:
  - override /algorithm: summed
  - override /optimizer: muon
steps: 100
batch_size: 480
compression: int16
schedule: trapezoid
warmup: 5
