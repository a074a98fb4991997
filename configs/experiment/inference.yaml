# @package _global_
# A regression table to publish: no penalty, every complete row, and an intercept for each site.
defaults:
  - override /data: table
  - override /model: linear
weight_decay: 0
site_effects: true
data:
  test_fraction: 0
  gaps: drop
