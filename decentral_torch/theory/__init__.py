"""The paper's guarantees: step sizes, rates, bounds, and the constants that they need."""

from decentral_torch.theory._certify import Certificate, certify, tune
from decentral_torch.theory._curvature import Curvature, estimate_smoothness
from decentral_torch.theory._merit import RunningAverage, merit

__all__ = [
    "Certificate",
    "Curvature",
    "RunningAverage",
    "certify",
    "estimate_smoothness",
    "merit",
    "tune",
]
