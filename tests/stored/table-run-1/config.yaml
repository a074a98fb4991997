agents: null
steps: 4
lr: 0.05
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
dtype: null
device: cpu
eval_every: null
checkpoint_every: 2
topology:
  _target_: decentral_torch.Topology.ring
  weights: metropolis
algorithm:
  name: nids
partition:
  _target_: decentral_torch.training.partitions.by_column
  column: site
model:
  _target_: decentral_torch.training.models.mlp
  hidden:
  - 2
  dropout: 0.0
prox: {}
optimizer:
  _target_: torch.optim.SGD
  lr: 0.05
  momentum: null
  nesterov: false
backend:
  name: simulated
  timeout: 300
data:
  _target_: decentral_torch.training.data.table.table
  path: table-1.csv
  target: grade
  task: null
  test_fraction: 0.2
  drop: []
  keep: []
  categorical: []
  missing: []
  sheet: null
  delimiter: null
  decimal: null
  encoding: null
