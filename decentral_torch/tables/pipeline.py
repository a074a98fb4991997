"""``encode``: one encoding, which all who hold rows agree on. One file is a federation of one."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from decentral_torch.federation import Federation
from decentral_torch.tables import design
from decentral_torch.tables.disclosure import listed
from decentral_torch.tables.disclosure.named import Named
from decentral_torch.tables.disclosure.outline import ControlledTable
from decentral_torch.tables.encoded import Encoded
from decentral_torch.tables.read.sources import is_folder
from decentral_torch.tables.schema import totals
from decentral_torch.tables.schema.agreement import Agreement
from decentral_torch.tables.schema.local_table import LocalTable
from decentral_torch.tables.schema.options import TableOptions
from decentral_torch.tables.schema.site_table import SiteTable, site_files


class Protocol(NamedTuple):
    """What each holder may say of its table, and how the holders then settle the columns."""

    table: type[SiteTable]
    agreement: type[Agreement]


_NAMED, _LISTED = Protocol(ControlledTable, Named), Protocol(SiteTable, listed.Listed)


def encode(
    rows: Any,
    target: str,
    *,
    site_column: str | None = None,
    sites: Federation | None = None,
    **options: Any,
) -> Encoded:
    """A table's rows as tensors, read and encoded as the trainer's ``data=table`` does it.

    Args:
        rows: a file or a ``DataFrame``. To rehearse sites, a folder with a file for each, or a
            dict with each one's file or ``DataFrame``.
        site_column: in one table, the column that names each row's site.
        sites: a ``Sites``, whose own rows these are. All of them then get the same encoding.
        **options: the keys of ``data=table``, such as ``test_fraction`` or ``gaps``; and ``seed``.
            Give ``may_fit=True``, and any ``site_effects``, if ``fits.newton`` is to follow.
    """
    return encode_with(rows, TableOptions(target, **options), site_column, sites or Federation())


def encode_with(
    rows: Any,
    options: TableOptions,
    site_column: str | None,
    federation: Federation,
    without_codebook: Protocol = _NAMED,
    foresee: Callable[[str], None] | None = None,
) -> Encoded:
    """``foresee`` is told the task before anything is sent, if this site's own rows show it."""
    if options.codebook:
        listed.check(options.codebook, options)
    table, agreement = _LISTED if options.codebook else without_codebook
    if (each_site := _by_site(rows, federation.site)) is None:
        holders: Mapping[str, LocalTable] = {"": LocalTable(rows, options, site_column)}
        agreement = agreement if options.codebook else Agreement
    elif site_column is not None:
        raise ValueError("each site has a file of its own here, so leave out partition=column")
    else:
        named = {site: (site, each_site[site]) for site in sorted(each_site)}
        holders = totals.at_each(named, lambda pair: table(pair[0], pair[1], options))
        for holder in holders.values():
            assert isinstance(holder, SiteTable)
            holder.check_policy(federation.policy)
        if options.analysis.task == "count" and options.exposure and not options.is_private:
            totals.declare(federation, design.EXPOSURE)
    if foresee and (task := _task(options, next(iter(holders.values())))):
        foresee(task)
    agreed = agreement.reach(holders, options, federation)
    return design.encoded(list(holders.values()), agreed, options, federation)


def _by_site(rows: Any, site: str | None) -> dict[str, Any] | None:
    """``None`` for one table, which one person holds."""
    if site is not None:
        return {site: rows}
    if isinstance(rows, Mapping):
        totals.check_count(len(rows), "the dict")
        return {str(name): own for name, own in rows.items()}
    is_path = isinstance(rows, str | Path)
    return site_files(Path(rows).expanduser()) if is_path and is_folder(rows) else None


def _task(options: TableOptions, holder: LocalTable) -> str | None:
    if task := options.analysis.task or options.task:
        return task
    if options.codebook:
        return "classification" if options.codebook[holder.target].categories else "regression"
    is_number = isinstance(holder, ControlledTable) and not holder.may_have_classes
    return "regression" if is_number else None
