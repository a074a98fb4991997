"""``coefficients.csv``: a linear model in its columns' own units."""

import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from torch import nn

from decentral_torch.disk import atomically
from decentral_torch.training.data import encoding as codec

_Term = tuple[str, str, np.ndarray]  # its name, what it is compared with, and each output's value
# What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_NOT_TEXT = re.compile(
    r"(?i)[\W\d_]|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d[\d\W]*$"
)


def write(path: Path, model: nn.Module, encoding: dict[str, Any]) -> None:
    classes, target = encoding["classes"] or (), encoding.get("target", {})
    terms = list(_terms(model, encoding))
    outputs, binary = len(terms[0][2]), len(classes) == 2
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(["term", "coefficient", *["odds_ratio"] * binary, "reference", "outcome"])
    name = target.get("name", "y")
    outcomes = [f"{name}={each}" for each in classes[-outputs:]] or [name]
    for output, outcome in enumerate(outcomes):
        for i, (term, reference, values) in enumerate(terms):
            value = float(values[output]) + 0.0
            with np.errstate(over="ignore"):
                odds = [float(np.exp(value))] * binary
            texts = [_as_text(each) for each in (term, reference, outcome)]
            writer.writerow([texts[0] if i else term, value, *odds, *texts[1:]])
    with atomically(path) as file:
        # Without the mark, Excel reads accents in a code page.
        file.write(text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig"))


def _terms(model: nn.Module, encoding: dict[str, Any]) -> Iterator[_Term]:
    """The intercept first. They give the model's own outputs, whatever its penalty was."""
    state = {key: value.double().cpu().numpy() for key, value in model.state_dict().items()}
    weights = state["weight"].T
    intercept = state.get("bias", np.zeros(weights.shape[1])).copy()
    if len(intercept) > 1:  # adding one number to every class changes no probability
        intercept -= intercept.mean()
    target = encoding.get("target", {})
    unit, start, width = target.get("scale", 1.0), 0, len(weights)
    plain = ({"name": f"x{i}", "kind": "number", "mean": 0, "scale": 1} for i in range(width))
    terms: list[_Term] = []
    for column in encoding.get("columns", plain):
        own = weights[start : (start := start + codec.width(column))]
        if column["kind"] == "number":
            slope = own[0] / column["scale"]
            intercept -= slope * column["mean"]
            terms.append((column["name"], "", unit * slope))
            continue
        effects = dict(zip(column["values"], own, strict=True))
        base = effects.pop(column["reference"], np.zeros_like(intercept))
        intercept += base
        reference = _level(column, column["reference"])
        terms += [(_level(column, v), reference, unit * (e - base)) for v, e in effects.items()]
    yield "(intercept)", "", unit * intercept + target.get("mean", 0.0)
    yield from terms


def _level(column: codec.Column, value: str) -> str:
    return f"{column['name']}={value or '(missing)'}"


def _as_text(cell: str) -> str:
    cell = re.sub(r";(?=\s*[\"=+\-@])", ";'", cell)  # where a semicolon parts the cells
    return f"'{cell}" if _NOT_TEXT.match(cell) else cell
