# @package _global_
defaults:
  - override /partition: contiguous
  - override /model: linear

lr: auto

data:
  _target_: decentral_torch.training.data.bundled.ionosphere
  scale: 1.0
  val_fraction: null
