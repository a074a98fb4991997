"""The federation of separate sites: gRPC with mutual TLS, and no leader.

``streams`` makes connections, and ``node`` keeps one ``session`` with each neighbour. Over them,
``facts`` spreads what is announced, and ``lockstep`` pairs the steps of gossip.

Sums are ``calls``, made in their ``turns``. The ``roll`` call gives one of the ``views`` of who is
there, and in it ``loads`` go along a tree, under ``masks``. ``parting`` ends them.

``frames`` lists every kind of message.
"""
