_target_: decentral_torch.Topology.star
weights: metropolis
