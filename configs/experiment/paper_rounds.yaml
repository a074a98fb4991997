# @package _global_
# The paper's elastic net on a sparse graph, where it varies the rounds.
defaults:
  - override /topology: erdos_renyi
  - override /partition: contiguous
  - override /model: linear
  - override /prox: l1
  - override /data: elastic_net

agents: 50
rounds: auto
topology:
  p: 0.05
prox:
  strength: 1.0
