_target_: decentral_torch.training.partitions.dirichlet
alpha: 0.3
