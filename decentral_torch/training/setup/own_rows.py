"""A site's rows from a source that knows nothing of sites, such as the user's own function."""

import logging

import numpy as np
import torch

from decentral_torch.checks import close
from decentral_torch.federation import Federation, Outgoing
from decentral_torch.sketches import random_sums
from decentral_torch.tables.schema import totals
from decentral_torch.training.data.dataset import Dataset
from decentral_torch.training.data.stored import Stored, signatures
from decentral_torch.training.setup.settings import Settings

log = logging.getLogger(__name__)

SHAPE = Outgoing("its numbers of rows, their shape, and the classes", "announcement", exact=False)
RANDOM_SUMS = Outgoing(
    "six random sums of its rows",
    details=("only if all sites have as many rows, to see whether they have the same",),
)
_OWN_SUMS = Outgoing("its numbers of rows, their shape, the classes, and six sums", "unmasked")


def declare(data: Dataset, federation: Federation, settings: Settings) -> None:
    """They are this site's own. If every site has the same, they are partitioned instead."""
    site = str(federation.site)
    is_masked = settings.rules.masked_set_up or bool(settings.privacy)
    is_ragged = isinstance(data.x, Stored) and data.x.reader.may_be_ragged
    shape = f"{len(data.shape)} dimensions" if is_ragged else f"shape {list(data.shape)}"
    kind = f"rows of {shape} with the classes {data.classes}"
    rows = [data.length, 0 if data.y_test is None else len(data.y_test)]
    federation.policy.check(min_rows=rows[0])
    outline = SHAPE if is_masked else _OWN_SUMS
    federation.declare(outline)
    if is_masked and not settings.privacy:
        federation.declare(RANDOM_SUMS)
    own = {"kind": kind, "rows": rows} | ({} if is_masked else {"sum": data.fingerprint()})
    said = totals.announce(federation, "the outline", {site: own}, outline)
    with totals.checked(federation):
        for other, each in said.items():
            if each["kind"] != kind:
                raise ValueError(f"{site} has {kind}, but {other} has {each['kind']}")
        counts = {other: map(int, each["rows"]) for other, each in said.items()}
        site_rows = {other: (n, held) for other, (n, held) in counts.items()}
        are_alike = len(set(site_rows.values())) == 1
        if not is_masked:
            are_alike = all(close(each["sum"], said[min(said)]["sum"]) for each in said.values())
    if are_alike and settings.privacy:  # it may not look
        are_alike = settings.source.is_public
    elif are_alike and is_masked:
        with federation.sending(RANDOM_SUMS):
            are_alike = _have_the_same(data, federation)
    if are_alike:
        log.info("Every site has the same rows, so each trains on its part of the partition")
        federation.policy.check(min_rows=rows[0] // federation.size)
        return
    data.details.site_rows = site_rows
    data.details.sites = np.full(data.length, site)
    data.details.val_sites = np.full(0 if data.y_val is None else len(data.y_val), site)
    data.details.test_sites = np.full(rows[1] or rows[0], site)


def _have_the_same(data: Dataset, federation: Federation) -> bool:
    """Then each one's sums are the mean of all."""
    sums = torch.cat([random_sums(signatures(data.x)), random_sums(data.y)])
    mean = federation.total(sums, once="six random sums of the rows") / federation.size
    differs = ((sums - mean).abs() > 1e-6).any().long()
    return not federation.total(differs, once="whether the rows differ")
