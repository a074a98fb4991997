_target_: decentral_torch.training.data.bundled.digits
val_fraction: null
