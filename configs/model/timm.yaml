# @package _global_
model:
  _target_: decentral_torch.training.backbones.images.timm
  name: timm/resnet18.a1_in1k
  frozen: false
  size: null

usual_steps: {"None": 1000}
usual_size: 224
