# @package _global_
defaults:
  - override /topology: one_peer
rounds: 4
compression: int4
lr: 0.1
