"""Measurements behind the docs. Run them from a checkout, as `python -m benchmarks`."""
