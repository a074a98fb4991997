_target_: decentral_torch.training.data.images.image_folder
path: ???
by_site: false
size: 32
test_fraction: 0.2
min_count: 5
codebook: null
