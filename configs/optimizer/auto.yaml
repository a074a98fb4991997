# For a table, Adam with settings that suit it. For other data, or with any of these given, sgd.
_target_: torch.optim.SGD
lr: null
momentum: null
nesterov: false
