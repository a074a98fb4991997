name: nids
