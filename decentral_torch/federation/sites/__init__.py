"""The federation of separate sites, with no leader.

``network`` keeps one session with each neighbour. Over them, ``membership`` finds who is there and
spreads what is announced, and ``sums`` adds numbers along a tree, under ``masks``. A ``node`` has
all three. The ``sequencer`` puts its calls in order, and ``lockstep`` pairs the steps of gossip.
"""
