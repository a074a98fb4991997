_target_: decentral_torch.training.partitions.by_label
