_target_: decentral_torch.Topology.small_world
weights: metropolis
degree: 4
p: 0.2
seed: ${seed}
