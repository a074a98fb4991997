# @package _global_
defaults:
  - override /algorithm: centralized
lr: 0.05
