_target_: decentral_torch.Topology.random_regular
weights: metropolis
degree: null
seed: ${seed}
