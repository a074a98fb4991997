"""``data=table``: a file, a site's own file, or a folder with every site's."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

from decentral_torch import tables
from decentral_torch.checks import unknown
from decentral_torch.compat import conventions as known
from decentral_torch.compat import open_sites
from decentral_torch.federation import Federation
from decentral_torch.training.data.dataset import Dataset, of_encoded
from decentral_torch.training.declarations import Source

# Each site's file may be written in its own way.
OWN_KEYS = ("path", "codebook", "columns", "missing", "sheet", "delimiter", "decimal", "encoding")
_FIELDS = [field.name for field in fields(tables.TableOptions)]
_KEYS = _FIELDS[: _FIELDS.index("is_private")]  # the rest are set by the trainer, not by users


@Source(own_keys=OWN_KEYS, is_table=True, has_codebook=True)
def table(
    path: str,
    target: str,
    seed: int,
    site_column: str | None = None,
    *,
    federation: Federation | None = None,
    conventions: int = known.CURRENT,
    is_private: bool = False,
    earlier: dict[str, Any] | None = None,
    may_fit: bool = False,
    site_effects: bool = False,
    foresee: Callable[[str], None] | None = None,
    codebook: str | None = None,
    val_fraction: float | None = None,
    **keys: Any,
) -> Dataset:
    """``keys`` are the other fields of ``TableOptions``. Those named here, the trainer offers."""
    if strange := [key for key in keys if key not in _FIELDS]:
        raise unknown("key of data=table", strange[0], _KEYS)
    rules = known.of(conventions)
    keys |= {"is_private": is_private, "may_fit": may_fit, "site_effects": site_effects}
    keys["val_fraction"] = val_fraction or 0.0
    options = tables.TableOptions(
        target, seed, codebook=codebook, earlier=earlier, rules=rules, **keys
    )
    older = {} if rules.masked_set_up else {"without_codebook": open_sites.PROTOCOL}
    federation = federation or Federation()
    return of_encoded(
        tables.encode_with(str(path), options, site_column, federation, foresee=foresee, **older)
    )
