"""Reading users' graphs and images."""
