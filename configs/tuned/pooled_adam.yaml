# @package _global_
defaults:
  - override /algorithm: centralized
  - override /optimizer: adam
lr: 0.005
