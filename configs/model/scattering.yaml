_target_: decentral_torch.training.backbones.scattering.scattering
