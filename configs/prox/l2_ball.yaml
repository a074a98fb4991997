_target_: decentral_torch.prox.L2Ball
radius: 10.0
