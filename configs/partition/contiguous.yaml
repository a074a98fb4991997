_target_: decentral_torch.training.partitions.contiguous
