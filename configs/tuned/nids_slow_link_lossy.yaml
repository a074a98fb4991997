# @package _global_
rounds: 7
chebyshev: true
compression: int4
faults: {link_loss: 0.1}
lr: 0.05
