_target_: decentral_torch.Topology.one_peer
