_target_: decentral_torch.training.data.vision.cifar10
path: null
download: true
val_fraction: null
