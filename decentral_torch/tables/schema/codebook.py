"""``data.codebook``: the columns, written down beforehand, so that no row need be asked."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from decentral_torch import typed_yaml
from decentral_torch.checks import unknown
from decentral_torch.disk import atomically
from decentral_torch.tables.read import numbers, text
from decentral_torch.tables.schema import encoding as codec

FILE = "codebook.yaml"
_VERSION = 1
_MISSING = "(missing)"
_NUMBERS = ("number", "numeric", "integer", "float", "continuous")
_CATEGORIES = ("category", "categorical", "text")
_KEYS = {False: ("kind", "range", "mean", "scale", "unit"), True: ("kind", "categories")}
_HEADING = """\
# A first codebook, to edit and to give to every site as data.codebook. Only what it lists is used.
# Add the categories that were too rare to be named, and put in the true ranges. What stands here
# came from the rows of this run, and no privacy.epsilon covers that.
"""


class Entry(NamedTuple):
    name: str
    categories: Sequence[str] = ()  # the first is the reference, and "" is missing
    range: Sequence[float] = ()
    mean: float | None = None
    scale: float | None = None
    unit: str = ""
    encoded: codec.Column | None = None  # as an earlier run had it

    def column(self) -> codec.Column | None:
        """``None`` for numbers that it leaves to the rows."""
        if self.encoded:
            return self.encoded
        if self.categories:
            reference, *others = (
                self.categories if len(self.categories) > 1 else ("", *self.categories)
            )
            values = others if len(others) == 1 else list(self.categories)
            return {"name": self.name, "kind": "text", "values": values, "reference": reference}
        mean, scale = self.mean, self.scale
        if self.range:
            low, high = self.range
            mean = (low + high) / 2 if mean is None else mean
            scale = scale or (high - low) / 4
        if mean is None or scale is None:
            return None
        column = {"name": self.name, "kind": "number", "fill": mean, "mean": mean, "scale": scale}
        more = {"range": list(self.range), "unit": self.unit}
        return column | {key: value for key, value in more.items() if value}


Codebook = dict[str, Entry]  # by folded name


def given(path: Any, is_private: bool) -> Codebook | None:
    if path is None and is_private:
        raise ValueError(
            "privacy.epsilon does not cover finding columns, categories or classes in the rows; "
            f"give data.codebook. A run on made-up rows without privacy writes a first {FILE}"
        )
    return None if path is None else _read(Path(str(path)).expanduser())


def of_a_run(encoding: dict[str, Any]) -> Codebook:
    if "columns" not in encoding:
        raise ValueError("the run in init= was not on a table; repeat its data=")
    book = {}
    for column in _columns(encoding):
        if values := column.get("values"):  # the first release recorded no reference
            column = {"reference": values[0] if len(values) > 1 else ""} | column
        entry = Entry(column["name"], _values(column), unit=column.get("unit", ""), encoded=column)
        book[text.fold(entry.name)] = entry
    return book


def _read(place: Path) -> Codebook:
    given = typed_yaml.read(place, "the codebook")
    if given.pop("version", str(_VERSION)) != str(_VERSION):
        raise ValueError(f"the codebook {place} is of a later release; upgrade decentral-torch")
    if given.keys() != {"columns"} or not isinstance(given["columns"], dict):
        raise ValueError(
            f"the codebook {place} must have `columns:` alone, and under it lines such as "
            "`age: {kind: number, range: [0, 110]}`"
        )
    book: Codebook = {}
    for name, fields in given["columns"].items():
        try:
            entry = _entry(text.clean(name), fields)
            if book.setdefault(text.fold(name), entry) is not entry:
                raise ValueError("it is listed twice")
        except ValueError as error:
            raise ValueError(f"in the codebook {place}, for {name!r}: {error}") from None
    return book


def write(folder: Path, encoding: dict[str, Any]) -> None:
    """From an encoding, which has nothing that the sites did not share."""
    entries = {column["name"]: _fields(column) for column in _columns(encoding)}
    flow = {"default_flow_style": True, "allow_unicode": True, "sort_keys": False}
    lines = (yaml.safe_dump({name: each}, width=math.inf, **flow) for name, each in entries.items())  # type: ignore[call-overload]
    body = "".join(f"  {line.strip()[1:-1]}\n" for line in lines)
    with atomically(folder / FILE) as file:
        file.write(f"{_HEADING}version: {_VERSION}\ncolumns:\n{body}".encode())


def _columns(encoding: dict[str, Any]) -> list[codec.Column]:
    """With the target."""
    target = encoding.get("target", {"name": "class"})
    values = target.get("values") or encoding["classes"]
    return [*encoding.get("columns", ()), {**target, "values": values} if values else target]


def _values(column: codec.Column) -> list[str]:
    values = column.get("values") or []
    return values and list(dict.fromkeys([column.get("reference", values[0]), *values]))


def _fields(column: codec.Column) -> dict[str, Any]:
    if values := _values(column):
        return {"kind": "category", "categories": [value or _MISSING for value in values]}
    mean, scale = column["mean"], column["scale"]
    digits = 1 - math.floor(math.log10(scale))  # two of the scale's

    def rounded(value: float) -> float:
        return round(value, digits) if digits > 0 else round(round(value, digits))

    # Not the extremes, which are single rows'.
    ends = [rounded(mean - 5 * scale), rounded(mean + 5 * scale)]
    found = {"kind": "number", "range": ends, "mean": rounded(mean), "scale": rounded(scale)}
    return found | ({"unit": column["unit"]} if "unit" in column else {})


def _entry(name: str, fields: Any) -> Entry:
    if not isinstance(fields, dict):  # `sex: [F, M]` or `age: number`
        fields = {"categories" if isinstance(fields, list) else "kind": fields}
    kind = str(fields.get("kind", "category" if "categories" in fields else "number")).lower()
    if kind not in (*_NUMBERS, *_CATEGORIES):
        raise unknown("kind", kind, ["number", "category"])
    if strange := [key for key in fields if key not in _KEYS[kind in _CATEGORIES]]:
        raise unknown(f"key for a {kind}:", strange[0], _KEYS[kind in _CATEGORIES])
    if kind in _CATEGORIES:
        return Entry(name, _categories(fields.get("categories")))
    ends = fields.get("range", ())
    if "range" in fields and not (isinstance(ends, list) and len(ends) == 2):
        raise ValueError(f"range must be two numbers, such as [0, 110], and is {ends!r}")
    ends = [_number("range", end) for end in ends]
    mean, scale = (
        _number(key, fields[key]) if key in fields else None for key in ("mean", "scale")
    )
    if (ends and ends[0] >= ends[1]) or (scale is not None and scale <= 0):
        raise ValueError("its range must rise, and its scale be above 0")
    if not ends and (mean is None) != (scale is None):
        raise ValueError("give a range, or both mean and scale, or neither")
    return Entry(name, (), ends, mean, scale, text.clean(str(fields.get("unit", ""))))


def _categories(given: Any) -> list[str]:
    if not (given and isinstance(given, list) and all(isinstance(each, str) for each in given)):
        raise ValueError("categories must be a list, such as [F, M], with any odd one in quotes")
    found = ["" if each in (_MISSING, "null", "~") else text.clean(each) for each in given]
    same = [text.sameness(text.whole_code(each)) for each in found]
    if twice := [each for each, key in zip(found, same, strict=True) if same.count(key) > 1]:
        raise ValueError(f"the category {twice[0] or _MISSING!r} is listed twice")
    if found == [""]:
        raise ValueError("it has no category")
    return found


def _number(key: str, value: Any) -> float:
    number = numbers.parse(value, ".") if isinstance(value, str) and "," not in value else None
    if number is None or not math.isfinite(number):
        raise ValueError(f"{key} has {json.dumps(value)}, which is no number such as 2.5")
    return number
