_target_: decentral_torch.Topology.grid
weights: metropolis
