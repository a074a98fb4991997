agents: null
steps: 1500
usual_steps:
  None: 1500
lr: null
batch_size: null
seed: 0
resume: null
init: null
rounds: null
chebyshev: null
local_steps: 1
participation: 1.0
private: []
compression: null
faults:
  link_loss: 0.0
  agent_absence: 0.0
  outages: []
  seed: 0
privacy:
  epsilon: null
  delta: 1.0e-05
  clip: 1.0
  colluders: 1
  seed: null
preview: false
schedule: null
warmup: 0
weight_decay: null
penalize_bias: false
site_effects: true
dtype: float64
device: cpu
eval_every: null
checkpoint_every: 500
conventions: 3
topology:
  _target_: decentral_torch.Topology.ring
  weights: metropolis
algorithm:
  name: auto
partition:
  _target_: decentral_torch.training.partitions.dirichlet
  alpha: 0.3
model:
  _target_: decentral_torch.training.models.Linear
prox: {}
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
  policy: null
  listen: null
  proxy: null
  mend_ring: true
  timeout: 60
  wait: null
data:
  _target_: decentral_torch.training.data.table.table
  path: ../../tables-3/north.csv
  target: died
  columns: null
  task: null
  positive: null
  test_fraction: 0.2
  min_count: 5
  codebook: null
  drop: []
  keep: []
  categorical: []
  missing: null
  predictors: []
  reference: null
  gaps: fill
  group: null
  exposure: null
  event: null
  sheet: null
  delimiter: null
  decimal: null
  encoding: null
