"""Disclosure control: no total may rest on a few of the other sites' rows.

Masks hide who added what, and do nothing about what a total says. So each total is judged from
every site's seat: that site subtracts its own rows, and what is left must rest on no row, or on
at least ``min_count``. These are rules, like a statistical office's, and no guarantee.
"""

from decentral_torch.disclosure.cells import Column, unusual_rows
from decentral_torch.disclosure.screening import LocalRows, Screened, screen
from decentral_torch.disclosure.seats import CHECKS, MIN_COUNT, Seats

__all__ = [
    "CHECKS",
    "MIN_COUNT",
    "Column",
    "LocalRows",
    "Screened",
    "Seats",
    "screen",
    "unusual_rows",
]
