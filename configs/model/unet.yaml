# @package _global_
model:
  _target_: decentral_torch.training.backbones.unet.UNet
  widths: [16, 32, 64, 128]

usual_steps: {"None": 1000}
