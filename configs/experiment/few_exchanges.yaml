# @package _global_
# Where round trips are dear and you must gossip: a hundred steps, on batches 15 times the usual.
defaults:
  - override /algorithm: tracked
  - override /optimizer: muon
steps: 100
batch_size: 480
rounds: auto
compression: int8
schedule: trapezoid
warmup: 5
