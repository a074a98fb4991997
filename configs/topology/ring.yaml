_target_: decentral_torch.Topology.ring
weights: metropolis
