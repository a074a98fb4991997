_target_: decentral_torch.training.models.tanh_cnn
