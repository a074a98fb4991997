_target_: decentral_torch.algorithms.jakovetic
c: 0.5
