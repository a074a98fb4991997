_target_: decentral_torch.prox.GroupLasso
strength: 1.0e-3
dim: 0
