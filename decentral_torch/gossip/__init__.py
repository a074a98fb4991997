"""Mixing with neighbours: the operator ``M``, and the transports that carry it."""
