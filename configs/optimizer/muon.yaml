_target_: decentral_torch.Muon
lr: 0.03
momentum: 0.8
adam_share: 0.33
