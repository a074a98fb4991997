_target_: decentral_torch.Topology.path
weights: metropolis
