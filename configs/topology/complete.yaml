_target_: decentral_torch.Topology.complete
weights: metropolis
