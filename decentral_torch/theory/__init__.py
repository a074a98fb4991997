"""The paper's guarantees: step sizes, rates, bounds, and the constants that they need."""

from decentral_torch.theory.averages import RunningAverage, merit
from decentral_torch.theory.certificates import Certificate, certify, fewest_rounds, tune
from decentral_torch.theory.curvature import Curvature, estimate_smoothness

__all__ = [
    "Certificate",
    "Curvature",
    "RunningAverage",
    "certify",
    "estimate_smoothness",
    "fewest_rounds",
    "merit",
    "tune",
]
