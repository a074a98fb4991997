_target_: decentral_torch.training.models.mlp
hidden: [64]
dropout: 0.0
