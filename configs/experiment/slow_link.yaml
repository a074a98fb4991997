# @package _global_
# Where bytes are dear: many 4-bit rounds, for less than one float32 round costs.
rounds: 7
chebyshev: true
compression: int4
