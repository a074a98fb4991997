agents: null
steps: 300
lr: auto
batch_size: null
seed: 0
resume: null
rounds: null
chebyshev: null
local_steps: 1
compression: null
faults:
  link_loss: 0.0
  agent_absence: 0.0
  outages: []
  seed: 0
schedule: null
warmup: 0
weight_decay: null
penalize_bias: false
dtype: null
device: cpu
eval_every: null
checkpoint_every: 10
conventions: 2
topology:
  _target_: decentral_torch.Topology.ring
  weights: metropolis
algorithm:
  name: nids
partition:
  _target_: decentral_torch.training.partitions.dirichlet
  alpha: 0.3
model:
  _target_: decentral_torch.training.models.Linear
prox:
  _target_: decentral_torch.prox.L1
  strength: 0.05
optimizer:
  _target_: torch.optim.SGD
  lr: null
  momentum: null
  nesterov: false
backend:
  name: sites
  roster: roster.yaml
  site: north
  key: ../north.key
  timeout: 1
  wait: 20
data:
  _target_: decentral_torch.training.data.table.table
  path: ../tables/north.csv
  target: outcome
  columns: null
  task: null
  positive: null
  test_fraction: 0
  drop: []
  keep: []
  categorical: []
  missing: []
  sheet: null
  delimiter: null
  decimal: null
  encoding: null
