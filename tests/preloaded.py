"""What the fork server loads once for every process that a test starts."""

import pytest  # noqa: F401

from decentral_torch.step.kernels import compiled

for real in ("float32", "float64"):
    compiled.kernel(real)
