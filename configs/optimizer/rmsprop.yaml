_target_: torch.optim.RMSprop
lr: 0.003
alpha: 0.99
momentum: 0.0
eps: 1.0e-8
