_target_: decentral_torch.prox.NonNegative
