name: scaffold
global_lr: 1.0
