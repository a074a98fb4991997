"""Scores, TensorBoard and the closing summary."""
