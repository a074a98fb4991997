_target_: decentral_torch.Topology.torus
weights: metropolis
