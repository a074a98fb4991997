_target_: decentral_torch.prox.ElasticNet
l1: 1.0e-4
l2: 1.0e-4
