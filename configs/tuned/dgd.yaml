# @package _global_
defaults:
  - override /algorithm: dgd
lr: 0.003125
