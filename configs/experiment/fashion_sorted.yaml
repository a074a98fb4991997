# @package _global_
# Each of 16 agents on a ring sees one or two classes.
defaults:
  - override /partition: sorted
  - override /data: fashion_mnist

rounds: 4
chebyshev: true
