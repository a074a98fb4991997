"""What a statistician controls: the predictors, their reference levels, and the gaps."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from decentral_torch.checks import unknown
from decentral_torch.tables.read.cells import cell_of, label
from decentral_torch.tables.schema import encoding as codec
from decentral_torch.tables.schema import positive

ROLES = {"count": "exposure", "survival": "event"}  # a task's column beside its target
_TEXT = r"""'[^']*'|"[^"]*"|[^,\[\]{}]*"""
_PAIR = re.compile(rf"""\s*('[^']*'|"[^"]*"|[^:,]+?)\s*:\s*(\[[^\]]*\]|{_TEXT})\s*(?:,|$)""")


class Analysis(NamedTuple):
    predictors: Sequence[str] = ()  # empty for all
    reference: Mapping[str, Any] = {}
    drops_gaps: bool = False
    group: Any = None  # a column or several; False for none, and None to look for one
    task: str | None = None  # one of ``ROLES``
    second: str | None = None  # its event or its exposure
    events: Sequence[Any] = ()  # the values that are events


def mapping(key: str, given: Any) -> Any:
    """The command line hands one over as text, since Hydra's own keys take no accents."""
    if not (isinstance(given, str) and given.startswith("{")):
        return given
    body = given.strip().removeprefix("{").removesuffix("}").strip()
    if _PAIR.sub("", body) or not given.rstrip().endswith("}"):
        raise ValueError(f"cannot read data.{key}={given}; write it as {{column:value,...}}")

    def plain(word: str) -> Any:
        if word.startswith("["):
            return [
                plain(each) for each in re.findall(rf"\s*({_TEXT})", word[1:-1]) if each.strip()
            ]
        return word[1:-1] if word[:1] in ("'", '"') else word.strip()

    return {plain(name): plain(value) for name, value in _PAIR.findall(body)}


def with_reference(column: codec.Column, wanted: Any) -> codec.Column:
    """Two values have one feature, for that which is not the reference."""
    values = list(dict.fromkeys([column["reference"], *column["values"]]))
    reference = level_among(values, wanted, column["name"])
    others = [value for value in values if value != reference]
    return column | {"reference": reference} | ({"values": others} if len(others) == 1 else {})


def level_among(values: Sequence[str], wanted: Any, name: str) -> str:
    if wanted == "(missing)" and "" in values:
        return ""
    spelled = wanted if isinstance(wanted, bool) else label(cell_of(wanted))
    sides = positive.sides_of(values, [spelled])
    if sum(sides) != 1:
        raise unknown(f"level of {name} in data.reference:", spelled, filter(None, values))
    return values[sides.index(1)]
