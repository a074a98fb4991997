# @package _global_
model:
  _target_: decentral_torch.training.backbones.scattering.scattering
usual_steps: {private: 400}
