"""``data=text``: a table's target, read as any table's is, with one column of text as tokens."""

from collections.abc import Callable, Sequence
from typing import Any

import torch

from decentral_torch.checks import unknown
from decentral_torch.compat import conventions as known
from decentral_torch.federation import Federation
from decentral_torch.training.backbones.text import PADDING
from decentral_torch.training.data import table as tables
from decentral_torch.training.data.dataset import Dataset
from decentral_torch.training.declarations import Source
from decentral_torch.training.pretrained import Tokenizer

_TASKS = ("classification", "regression")


class _Unread:
    """A preview's tokenizer. The real one may need a call to a model hub."""

    checksum = ""

    def __call__(self, texts: Sequence[str]) -> torch.Tensor:
        return torch.full((len(texts), 1), PADDING)


@Source(own_keys=(*tables.OWN_KEYS, "tokenizer"), folder_keys=("tokenizer",))
def text(
    text: str,
    tokenizer: str | None,
    length: int,
    seed: int,
    site_column: str | None = None,
    federation: Federation | None = None,
    conventions: int = known.CURRENT,
    is_private: bool = False,
    earlier: dict[str, Any] | None = None,
    foresee: Callable[[str], None] | None = None,
    val_fraction: float | None = None,
    **keys: Any,
) -> Dataset:
    """``keys`` are those of ``data=table``."""
    if tokenizer is None:
        raise ValueError("data=text needs model=pretrained, or a data.tokenizer for your own model")
    if keys.get("task") not in (None, *_TASKS):
        raise unknown("data.task for text", keys["task"], _TASKS)
    return tables.table(
        **keys,
        seed=seed,
        site_column=site_column,
        federation=federation,
        conventions=conventions,
        is_private=is_private,
        earlier=earlier,
        foresee=foresee,
        val_fraction=val_fraction,
        prose=str(text),
        tokenizer=_Unread() if foresee else Tokenizer(str(tokenizer), length),
    )
