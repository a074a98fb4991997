# @package _global_
# The paper's logistic regression, which is convex but not strongly convex.
defaults:
  - override /topology: erdos_renyi
  - override /partition: contiguous
  - override /model: linear
  - override /data: ionosphere

agents: 50
steps: 20000
checkpoint_every: 5000
topology:
  p: 0.05
