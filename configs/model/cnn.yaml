_target_: decentral_torch.training.models.cnn
