"""From files or a ``DataFrame`` to encoded rows, alone or between sites. It needs no trainer.

``read`` gives clean cells, ``schema`` says what each column is, and ``disclosure`` has what sites
may say of theirs. ``pipeline`` joins the three, and ``design`` makes the tensors.
"""

from typing import TYPE_CHECKING

from decentral_torch import lazy

if TYPE_CHECKING:
    from decentral_torch.tables.encoded import Encoded, Facts, Gaps, check_classes
    from decentral_torch.tables.pipeline import encode, encode_with
    from decentral_torch.tables.schema.options import TableOptions
else:
    _HOMES = dict.fromkeys(("Encoded", "Facts", "Gaps", "check_classes"), "tables.encoded")
    _HOMES |= dict.fromkeys(("encode", "encode_with"), "tables.pipeline")
    __getattr__ = lazy.names(__name__, _HOMES | {"TableOptions": "tables.schema.options"})

__all__ = ["Encoded", "Facts", "Gaps", "TableOptions", "check_classes", "encode", "encode_with"]
