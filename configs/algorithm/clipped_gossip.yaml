_target_: decentral_torch.rules.ClippedGossip
radius: null
suspects: null
