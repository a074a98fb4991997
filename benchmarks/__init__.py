"""Measurements behind the docs. Run them from a checkout, as `python -m benchmarks`."""

import os

# Tests set this to run every script at a toy size. Its figures mean nothing.
SMOKE = "BENCHMARKS_SMOKE" in os.environ


def sized(full, toy):
    return toy if SMOKE else full
