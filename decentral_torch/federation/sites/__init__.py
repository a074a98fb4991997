"""The federation of separate sites: gRPC with mutual TLS, and no leader.

``streams`` makes connections, and ``node`` keeps one ``session`` with each neighbour. Over them,
``facts`` spreads what is announced, and ``lockstep`` pairs the sites' steps and other calls.
``frames`` lists every kind of message.
"""
