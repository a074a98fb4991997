"""The transport between separate sites: gRPC with mutual TLS, and no leader.

``streams`` makes connections, and ``node`` keeps one ``session`` with each neighbour. Over them,
``facts`` spreads what must be known before training, and ``lockstep`` pairs the sites' steps.
"""
