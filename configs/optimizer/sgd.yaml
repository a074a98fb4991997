_target_: torch.optim.SGD
lr: 0.05
momentum: null  # 0.9, or 0 with lr=auto
nesterov: false
