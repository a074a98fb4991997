# @package _global_
defaults:
  - override /algorithm: local
lr: 0.01
