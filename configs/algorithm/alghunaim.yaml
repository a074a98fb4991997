_target_: decentral_torch.algorithms.alghunaim
alpha: 0.5
