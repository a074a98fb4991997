_target_: decentral_torch.prox.Box
low: -1.0
high: 1.0
