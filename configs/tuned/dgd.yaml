# @package _global_
defaults:
  - override /algorithm: dgd
lr: 0.00625
