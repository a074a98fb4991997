_target_: decentral_torch.prox.L1
strength: 1.0e-4
