"""Regressions with standard errors, by Newton's method on sums."""

from decentral_torch.fits.cox import cox_losses
from decentral_torch.fits.regression import MOST_COEFFICIENTS, SENDS, newton
from decentral_torch.fits.result import Fit, Test

__all__ = ["MOST_COEFFICIENTS", "SENDS", "Fit", "Test", "cox_losses", "newton"]
