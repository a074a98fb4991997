_target_: decentral_torch.training.data.vision.fashion_mnist
path: null
download: true
val_fraction: null
