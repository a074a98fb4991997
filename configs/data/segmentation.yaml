# @package _global_
defaults:
  - override /model: unet

data:
  _target_: decentral_torch.training.data.images.segmentation
  path: ???
  by_site: null
  size: null
  ignore: null
  test_fraction: 0.2
  val_fraction: null
  group: null
  in_memory: null
  min_count: 5
  codebook: null
