_target_: decentral_torch.Topology.hypercube
weights: metropolis
