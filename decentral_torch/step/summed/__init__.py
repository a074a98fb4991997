"""Training on sums: the agents add up their gradients, and a plain optimizer takes the mean."""
