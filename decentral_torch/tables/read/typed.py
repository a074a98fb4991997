"""Tables whose format has types: Parquet, Feather, Stata, SAS and SPSS."""

import logging
import re
from pathlib import Path
from typing import Any

import pandas as pd

from decentral_torch import memory
from decentral_torch.checks import listing
from decentral_torch.tables.read.cells import ValueLabels, cell_of, label
from decentral_torch.tables.read.sources import OpenFile

log = logging.getLogger(__name__)

INSTEAD = "save the table as CSV"
# Its built-in formats, and all those of text.
_SASS = re.compile(
    r"\$.*|[DEFZ]?|(BEST|COMMA|DOLLAR|PERCENT|NUMX|[BE]8601|IS8601).*|.*(DATE|TIME|YY|MM).*"
)


def read_frame(
    file: OpenFile, path: Path, codes: bool, encoding: str | None
) -> tuple[pd.DataFrame, ValueLabels]:
    """Value labels take the place of their codes, which are given beside the table."""
    if file.kind == "Stata":
        return through(_read_stata, file)
    if file.kind in ("SAS", "SPSS"):
        return _labelled(file, path, {"encoding": encoding} if encoding else {})
    frame = _read_arrow(file, codes)
    return frame, of_categories(frame)


def of_categories(frame: pd.DataFrame) -> ValueLabels:
    """Ordered categories have an order, and no codes."""
    found: ValueLabels = {}
    for name, kind in frame.dtypes.items():
        if isinstance(kind, pd.CategoricalDtype) and kind.ordered:
            found[label(cell_of(name))] = {label(cell_of(each)): None for each in kind.categories}
    return found


def _read_stata(stream: Any) -> tuple[pd.DataFrame, ValueLabels]:
    frame = pd.read_stata(stream)
    stream.seek(0)
    codes = pd.read_stata(stream, convert_categoricals=False)
    labels = {}
    for name in frame.select_dtypes("category"):
        pairs = pd.DataFrame({"code": codes[name], "value": frame[name]}).dropna().drop_duplicates()
        labels[name] = {code: each for code, each in pairs.to_numpy() if isinstance(each, str)}
    return frame, _by_code(labels)


def _by_code(labels: dict[str, dict[Any, Any]]) -> ValueLabels:
    """Only numbers have an order that means something."""
    return {
        label(cell_of(name)): {
            label(cell_of(named[code])): float(code)
            for code in sorted(code for code in named if not isinstance(code, str))
        }
        for name, named in labels.items()
    }


def _read_arrow(file: OpenFile, codes: bool) -> pd.DataFrame:
    # Without these types, one null would turn a column of 64-bit codes into floats.
    exact = {"dtype_backend": "numpy_nullable"} if codes else {}
    if file.kind == "Feather":
        from pyarrow import feather

        table = through(feather.read_table, file)
        _require_memory(file, table.nbytes, table.num_rows * table.num_columns)
        return through(pd.read_feather, file, **exact)
    if file.kind != "Parquet":
        raise file.refusal(file.kind, INSTEAD)
    from pyarrow import parquet

    about = through(parquet.read_metadata, file)
    size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    _require_memory(file, size, about.num_rows * about.num_columns)
    return through(pd.read_parquet, file, **exact)


def through(read: Any, file: OpenFile, **options: Any) -> Any:
    try:
        return read(file.stream(), **options)
    except Exception as error:  # each engine has exceptions of its own
        raise ValueError(
            f"{file.name} cannot be read ({error}); save it again, or as CSV"
        ) from None


def _labelled(
    file: OpenFile, path: Path, options: dict[str, Any]
) -> tuple[pd.DataFrame, ValueLabels]:
    import pyreadstat

    is_transport = file.data.startswith(b"HEADER RECORD")
    if is_transport and len(re.findall(rb"HEADER RECORD\*{7}MEMB", file.data)) > 1:
        raise ValueError(f"{file.name} holds several tables; export the one to use by itself")
    read: Any = pyreadstat.read_xport if is_transport else pyreadstat.read_sas7bdat
    read = pyreadstat.read_sav if file.kind == "SPSS" else read
    about = through(read, file, metadataonly=True, **options)[1]
    _require_memory(file, 0, (about.number_rows or 0) * about.number_columns)
    frame, about = through(read, file, **options)
    labels = about.variable_value_labels
    if file.kind == "SAS":
        labels = _from_catalog(path, about.original_variable_types, options)
    for name, named in labels.items():
        if named and name in frame:
            frame[name] = [named.get(value, value) for value in frame[name]]
    return frame, _by_code(labels)


def _from_catalog(path: Path, formats: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """A SAS table only names each column's format. The labels lie in a file beside it."""
    import pyreadstat

    def bare(form: Any) -> str:
        return str(form or "").rstrip("0123456789.").upper()

    known = {}
    catalogs = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    if catalog := next(filter(Path.is_file, catalogs), None):
        source = OpenFile(catalog.name, "", catalog.read_bytes(), "SAS")
        sets = through(pyreadstat.read_sas7bcat, source, **options)[1].value_labels
        known = {bare(form): labels for form, labels in sets.items()}
    own = {name: bare(form) for name, form in formats.items() if not _SASS.fullmatch(bare(form))}
    if lacking := [name for name, form in own.items() if form not in known]:
        log.warning(
            "no formats.sas7bcat has the labels of %s, so their codes are read as numbers; "
            "data.categorical=[...] makes them categories",
            listing(lacking),
        )
    return {name: known.get(bare(form), {}) for name, form in formats.items()}


def _require_memory(file: OpenFile, size: int, cells: int) -> None:
    memory.require(max(10 * size, 100 * cells), f"reading {file.name}", "use fewer rows or columns")
