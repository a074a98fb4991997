"""Differential privacy: sampling, clipping, noise, and the budget."""
