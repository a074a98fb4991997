"""A run's files: writing them safely, and using the trained model afterwards."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import torch
import yaml
from torch import nn

from decentral_torch.training.setup.losses import predicted_class
from decentral_torch.training.setup.settings import build

ENCODING_VERSION = 1


@contextmanager
def atomically(path: Path, partial: Path | None = None) -> Iterator[BinaryIO]:
    """The file appears whole or not at all, even if the power fails."""
    partial = partial or path.with_name(f"{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, value: Any) -> None:
    with atomically(path) as file:
        file.write(json.dumps(value, indent=2, ensure_ascii=False).encode() + b"\n")


def load_model(run: str | os.PathLike[str]) -> nn.Module:
    """The average model of a finished run, in evaluation mode.

    It is built by the ``_target_`` in the run's ``config.yaml``, so load only runs that you trust.
    """
    folder = Path(run)
    arguments = _encoding(folder)["model"]
    config = yaml.safe_load((folder / "config.yaml").read_text(encoding="utf-8"))
    model: nn.Module = build(config["model"], **arguments)
    state = torch.load(folder / "model.pt", map_location="cpu", weights_only=True)
    model.load_state_dict(state, assign=True)
    return model.eval()


def predict(run: str | os.PathLike[str], rows: Any, **reading: Any) -> list[str] | list[float]:
    """A class name or a number for each new row, from a run on ``data=table``.

    ``rows`` is a file or a pandas ``DataFrame``. For a file, ``reading`` may hold ``sheet``,
    ``delimiter``, ``decimal`` and ``encoding``.
    """
    from decentral_torch.training.data.encoding import encode
    from decentral_torch.training.files.tables import from_frame, read_table

    record = _encoding(Path(run))
    if "columns" not in record:
        raise ValueError(f"{run} was not trained on data=table; use load_model(run)")
    columns, reading = record["columns"], {"missing": record["missing"], **reading}
    if isinstance(rows, str | os.PathLike):
        table = read_table(rows, columns[0]["name"], **reading)
    else:
        table = from_frame(rows, reading.get("decimal"), reading["missing"])
    contents = [
        table.labels(table.find(c["name"]))
        if c["kind"] == "text"
        else table.numbers(table.find(c["name"]), insist=True)
        for c in columns
    ]
    model = load_model(run)
    with torch.no_grad():
        output = model(torch.from_numpy(encode(columns, contents)).to(next(model.parameters())))
    if record["classes"]:
        return [str(record["classes"][i]) for i in predicted_class(output).tolist()]
    return (output[:, 0].double() * record["target"]["scale"] + record["target"]["mean"]).tolist()


def _encoding(folder: Path) -> dict[str, Any]:
    if not (folder / "model.pt").is_file():
        raise ValueError(f"{folder} has no model.pt; give the folder of a finished run")
    record: dict[str, Any] = json.loads((folder / "encoding.json").read_text(encoding="utf-8"))
    if record["version"] != ENCODING_VERSION:
        raise ValueError(f"{folder} has format {record['version']}; upgrade decentral-torch")
    return record
