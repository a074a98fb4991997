# @package _global_
defaults:
  - override /partition: contiguous
  - override /model: linear

lr: auto

data:
  _target_: decentral_torch.training.data.bundled.elastic_net
  rows_per_agent: 20
  features: 40
  correlation: 0.8
  ridge: 20.0
  val_fraction: null
