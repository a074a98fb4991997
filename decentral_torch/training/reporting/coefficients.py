"""``coefficients.csv``: a linear model in its columns' own units."""

import csv
import io
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from decentral_torch import escaping
from decentral_torch.disk import atomically
from decentral_torch.fits import Fit
from decentral_torch.tables.schema import encoding as codec

_Term = tuple[str, str, np.ndarray]  # its name, what it is compared with, and each output's value
_INTERCEPT = "(intercept)"
_RATIOS = {"count": "rate_ratio", "survival": "hazard_ratio"}


def write(path: Path, model: nn.Module, encoding: dict[str, Any], fit: Fit | None) -> None:
    classes = encoding["classes"] or ()
    name = encoding.get("target", {}).get("name", "y")
    terms = list(_terms(model, encoding))
    outputs = len(terms[0][2])
    ratio = "odds_ratio" if len(classes) == 2 else _RATIOS.get(encoding.get("task", {}).get("name"))
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    middle, ends = ([ratio], ["ratio_low", "ratio_high"]) if ratio else ([], [])
    first = ["term", "coefficient", *middle, "reference", "outcome"]
    writer.writerow([*first, "std_error", "ci_low", "ci_high", "p_value", *ends, "note"])
    found = _inferred(fit, outputs) if fit and not fit.penalised else {}
    for output, outcome in enumerate([f"{name}={each}" for each in classes[-outputs:]] or [name]):
        for i, (term, reference, values) in enumerate(terms):
            unknown = (values[output], *[math.nan] * 4, "")
            value, error, low, high, p, note = found.get((output, i - len(terms)), unknown)
            with np.errstate(over="ignore"):
                ratios = list(np.exp([value, low, high])) if ratio else []
            texts = [escaping.as_text(each) for each in (term, reference, outcome)]
            numbers = [value, *ratios[:1]], [error, low, high, p, *ratios[1:]]
            early, late = (["" if math.isnan(n) else float(n) + 0.0 for n in e] for e in numbers)
            writer.writerow(
                [term if term == _INTERCEPT else texts[0], *early, *texts[1:], *late, note]
            )
    with atomically(path) as file:
        # Without the mark, Excel reads accents in a code page.
        file.write(text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig"))


def as_shown(fit: Fit, model: nn.Module, encoding: dict[str, Any]) -> Fit:
    """A penalised fit has a coefficient for every level, and the table their differences."""
    fit = replace(fit, event=_event(encoding))
    if not fit.penalised:
        return fit
    terms = [t for t in _terms(model, encoding) if t[0] != _INTERCEPT or _INTERCEPT in fit.terms]
    values = torch.from_numpy(np.stack([values for *_, values in terms], 1))
    unknown = values.new_full([values.numel()] * 2, math.nan)
    about: dict[str, Any] = {"terms": [name for name, *_ in terms], "notes": [""] * values.numel()}
    return replace(fit, coefficients=values.squeeze(0), covariance=unknown, **about)


def _event(encoding: dict[str, Any]) -> str:
    if len(classes := encoding["classes"] or []) == 2:
        return f"{encoding.get('target', {}).get('name', 'y')}={classes[1]}"
    return str(encoding.get("task", {}).get("event") or "")


def references(encoding: dict[str, Any]) -> list[str]:
    columns = (each for each in encoding.get("columns", ()) if each["kind"] == "text")
    return [codec.level(column, column["reference"]) for column in columns]


def _inferred(fit: Fit, outputs: int) -> dict[tuple[int, int], tuple[Any, ...]]:
    """By output and by place from the end, since the fit may have no intercept."""
    shown = (fit.coefficients, fit.std_errors, *fit.intervals(), fit.p_values)
    lines = zip(*(each.flatten().tolist() for each in shown), fit.notes, strict=True)
    return dict(zip(product(range(outputs), range(-len(fit.terms), 0)), lines, strict=True))


def _terms(model: nn.Module, encoding: dict[str, Any]) -> Iterator[_Term]:
    """The intercept first. They give the model's own outputs, whatever its penalty was."""
    state = {key: value.double().cpu().numpy() for key, value in model.state_dict().items()}
    weights = state["weight"].T
    intercept = state.get("bias", np.zeros(weights.shape[1])).copy()
    if len(intercept) > 1:  # adding one number to every class changes no probability
        intercept -= intercept.mean()
    shift, unit = codec.output_units(encoding)
    start = 0
    terms: list[_Term] = []
    for column in codec.columns_of(encoding, len(weights)):
        own = weights[start : (start := start + codec.width(column))]
        if column["kind"] == "number":
            slope = own[0] / column["scale"]
            intercept -= slope * column["mean"]
            terms.append((column["name"], "", unit * slope))
            continue
        effects = dict(zip(column["values"], own, strict=True))
        base = effects.pop(column["reference"], np.zeros_like(intercept))
        intercept += base
        reference = codec.level(column, column["reference"])
        terms += [
            (codec.level(column, v), reference, unit * (e - base)) for v, e in effects.items()
        ]
    if encoding.get("task", {}).get("name") != "survival":
        yield _INTERCEPT, "", unit * intercept + shift
    yield from terms
