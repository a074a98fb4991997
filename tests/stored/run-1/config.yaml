agents: 2
steps: 4
lr: 0.01
batch_size: null
seed: 0
resume: null
rounds: 1
chebyshev: null
local_steps: 1
schedule: null
warmup: 0
weight_decay: 0.0
penalize_bias: false
dtype: float64
device: cpu
eval_every: null
checkpoint_every: 2
topology:
  _target_: decentral_torch.Topology.ring
  weights: metropolis
algorithm:
  name: nids
partition:
  _target_: decentral_torch.training.partitions.dirichlet
  alpha: 0.3
model:
  _target_: decentral_torch.training.models.mlp
  hidden:
  - 2
  dropout: 0.0
prox: {}
optimizer:
  _target_: torch.optim.Adam
  lr: 0.01
  betas:
  - 0.9
  - 0.999
  eps: 1.0e-08
backend:
  name: simulated
  timeout: 300
data:
  _target_: decentral_torch.training.data.bundled.digits
