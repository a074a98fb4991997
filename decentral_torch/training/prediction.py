"""A finished run's answers for new rows of its table."""

import os
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from decentral_torch.checks import flag, listing, plural, unknown
from decentral_torch.compat import conventions
from decentral_torch.tables.read import text
from decentral_torch.tables.read.cells import Table, label
from decentral_torch.tables.read.files import from_frame, read_table
from decentral_torch.tables.rules import Rules
from decentral_torch.tables.schema import encoding as codec
from decentral_torch.training import image_prediction, saved
from decentral_torch.training.pretrained import Tokenizer
from decentral_torch.training.tasks.classification import chances, predicted_class

_READING = ("sheet", "delimiter", "decimal", "encoding", "missing", "columns")


def predict(
    run: str | os.PathLike[str],
    rows: Any,
    *,
    probabilities: bool = False,
    site: str | None = None,
    **reading: Any,
) -> Any:
    """A list with a class name or a number for each new row.

    ``rows`` is a file or a pandas ``DataFrame``, or a list of texts. Every row under the header
    gets an answer, in order, even if its cells are empty. A value that training never saw gives a
    warning, and so does a missing number.

    For images it is a file, a list of them or a folder. For any run that is not on a table it may
    be a tensor or a torch ``Dataset``. Several labels give a list for each row, and segmentation
    gives a mask of the file's own size.

    For counts the number is the one expected, and for survival the hazard relative to other rows'.
    With site effects, a row takes the intercept of ``site``, or else of the one that it names.
    With private layers, ``site`` says whose.

    With ``probabilities`` the result is a ``DataFrame`` with a column for each class, indexed as
    ``rows`` is; for a file, from 0. ``reading`` may hold ``sheet``, ``delimiter``, ``decimal``,
    ``encoding``, ``missing`` and ``columns``.
    """
    if strange := [key for key in reading if key not in _READING]:
        fault = unknown("keyword", strange[0], ["probabilities", "site", *_READING])
        raise TypeError(f"predict() got an {fault}")
    folder = Path(run)
    record = saved.encoding_of(folder)
    classes = record["classes"]
    if flag("probabilities", probabilities) and not classes:
        raise ValueError(f"{run} predicts a number, so it has no probabilities")
    if "columns" not in record:
        if reading:
            raise TypeError(f"{run} was not trained on a table, so leave out {listing(reading)}")
        return image_prediction.answers(saved.load_model(run, site), record, rows, probabilities)
    columns = record["columns"]
    reading = {"missing": record["missing"], **reading}
    if "text" in record and isinstance(rows, list | tuple | pd.Series):
        rows = pd.DataFrame({record["text"]["name"]: rows})
    config = saved.config_of(folder)
    # Other rules only widen what can be read, and so hold for every run.
    has_codes = conventions.of(config.get("conventions", 1)).value_labels
    if isinstance(rows, pd.DataFrame):
        table = from_frame(rows, reading.get("decimal"), reading["missing"])
        index = rows.index
    elif isinstance(rows, str | os.PathLike):
        reading.setdefault("columns", config["data"].get("columns"))
        reading["rules"] = Rules(value_labels=has_codes)
        first = record["text"] if "text" in record else columns[0]
        table = read_table(rows, first["name"], every_row=True, **reading)
        index = None
    else:
        raise TypeError(f"rows must be a file or a pandas DataFrame, got {type(rows).__name__}")
    contents = [_content(table, column) for column in columns]
    for column, content in zip(columns, contents, strict=True):
        content = content if index is None else content.set_axis(index)
        for problem in filter(None, (_unseen(column, content), _filled(column, content))):
            warnings.warn(f"the column {column['name']!r} has {problem}", stacklevel=2)

    if len(own := saved.own_layers_of(folder)) > 1 and site is None:
        warnings.warn("the agents' private layers are averaged; site= takes one's", stacklevel=2)
    model = saved.load_model(run, site)
    with torch.no_grad():
        if "text" in record:
            output = torch.cat(list(map(model, _tokens(folder, record, table).split(64))))
        else:
            x = torch.from_numpy(codec.encode(columns, contents))
            output = model(x.to(next(model.parameters())))
        output = output.double() + (0 if own and site is not None else _shifts(folder, table, site))
    if task := record.get("task"):
        return (output[:, 0].exp().numpy() * _exposures(table, task)).tolist()
    if not classes:
        return (output[:, 0] * record["target"]["scale"] + record["target"]["mean"]).tolist()
    if not probabilities:
        return [str(classes[i]) for i in predicted_class(output).tolist()]
    return pd.DataFrame(chances(output).numpy(), index, classes)


def _tokens(folder: Path, record: dict[str, Any], table: Table) -> torch.Tensor:
    name = saved.config_of(folder)["data"]["tokenizer"]
    tokenizer = Tokenizer(name, *record["model"]["shape"])
    if tokenizer.checksum != record["text"]["tokenizer"]:
        raise ValueError(f"the tokenizer of {name} is not the one that {folder} was trained with")
    return tokenizer(table.column(table.find(record["text"]["name"])).map(label))


def _shifts(folder: Path, table: Table, site: str | None) -> torch.Tensor:
    if not (shifts := saved.shifts_of(folder)):
        return torch.zeros(())
    if site is not None or len(shifts) == 1:
        if (site := next(iter(shifts)) if site is None else str(site)) not in shifts:
            raise unknown("site", site, shifts)
        return torch.tensor(shifts[site], dtype=torch.float64)
    column = _column(table, saved.config_of(folder)["partition"].get("column"))
    sites = table.site_labels(column) if column else pd.Series("", table.cells.index)
    places = codec.places(list(shifts), sites)
    if (places < 0).any():
        whose = f"rows {listing(sites.index[places < 0])} name no site of the run"
        warnings.warn(f"{whose}, and get the sites' mean intercept; site= gives one", stacklevel=3)
    known = torch.tensor(list(shifts.values()), dtype=torch.float64)
    return torch.cat([known, 0 * known[:1]])[places]


def _exposures(table: Table, task: dict[str, Any]) -> Any:
    rate, name = task.get("rate", 1.0), task.get("exposure")
    if column := _column(table, name):
        return rate * _content(table, {"name": column, "kind": "number"}).to_numpy()
    if name:
        warnings.warn(f"with no column {name!r}, the counts are for one unit of it", stacklevel=3)
    return rate


def _column(table: Table, name: str | None) -> str | None:
    is_there = name is not None and text.fold(name) in map(text.fold, table.cells)
    return table.find(name) if is_there else None


def _content(table: Table, column: codec.Column) -> pd.Series:
    name = table.find(column["name"])
    if column["kind"] == "text":
        return table.labels(name)
    if "unit" in column:
        table.drop_unit(name, column["unit"])
    return table.numbers(name, insist=True)


def _filled(column: codec.Column, content: pd.Series) -> str:
    if column["kind"] != "number" or not len(rows := content.index[content.isna()]):
        return ""
    return f"gaps, which are filled with {column['fill']:g}: rows {listing(rows)}"


def _unseen(column: codec.Column, content: pd.Series) -> str:
    """In words; empty if training saw the like of every value."""
    if column["kind"] == "number":
        # Sites share no extremes.
        usual = [column["mean"] + side * 5 * column["scale"] for side in (-1, 1)]
        low, high = column.get("range", usual)
        far = content[(content < low - (high - low)) | (content > high + (high - low))]
        found = listing(f"{value:g} (row {row})" for row, value in far.items())
        return found and f"values far from those in training, so check their unit: {found}"
    values = column["values"]
    strange = content[codec.places([*values, column.get("reference", values[0])], content) < 0]
    groups = strange.groupby(strange, sort=False).groups
    # A run that did not record the other of a column's two values saw just one of these.
    unsure = len(values) == 1 and "reference" not in column
    if len(groups) <= unsure:
        return ""
    found = listing(
        f"{repr(value) if value else 'an empty cell'} ({plural('row', len(rows))} {listing(rows)})"
        for value, rows in groups.items()
    )
    if unsure:
        return f"{found}, which all count as not {values[0]!r}; training saw at most one of them"
    taken = repr(column["reference"]) if len(values) == 1 else "none of the known values"
    taken = "missing" if column.get("rest") in values else taken
    return f"what training never saw, which counts as {taken}: {found}"
