# @package _global_
# The paper's elastic net on a well-connected graph, where it compares the algorithms.
defaults:
  - override /topology: erdos_renyi
  - override /partition: contiguous
  - override /model: linear
  - override /prox: l1
  - override /data: elastic_net

agents: 50
topology:
  p: 0.25
prox:
  strength: 1.0
