_target_: decentral_torch.Topology.exponential
weights: metropolis
