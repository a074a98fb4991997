_target_: decentral_torch.algorithms.mansoori
k: 2
