_target_: decentral_torch.training.data.images.image_folder
path: ???
size: 32
test_fraction: 0.2
