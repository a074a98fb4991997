_target_: decentral_torch.training.data.vision.mnist
path: null
download: true
val_fraction: null
