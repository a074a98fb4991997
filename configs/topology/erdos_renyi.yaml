_target_: decentral_torch.Topology.erdos_renyi
weights: metropolis
p: null
seed: ${seed}
