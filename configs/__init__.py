"""The trainer's Hydra configs: one folder for each choice."""
