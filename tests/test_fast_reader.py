"""The reader of large files gives what the careful one gives: the same cells, errors and log."""

import logging

import numpy as np
import pandas as pd
import pytest

from decentral_torch.numbering import numbered
from decentral_torch.tables.read import files

GAPS = ["", "NA", "N/A", "?", ".", "-", "nan"]
ODD = ["12a", "#DIV/0!", "1,234", "1.234", " 7 ", "007", "1e3", "inf", "<5", "+3", "1" * 18, "-0"]


def cells_of(rng, rows, mark):
    kind = rng.choice(["decimals", "whole", "words", "codes", "quoted", "dates", "units", "empty"])
    numbers = rng.normal(50, 30, rows)
    cells = {
        "decimals": lambda: [f"{n:.{rng.integers(4)}f}".replace(".", mark) for n in numbers],
        "whole": lambda: [f"{n:.0f}" for n in numbers],
        "words": lambda: rng.choice(["I", "II", "ii", "Zürich", " x ", "None", "a b"], rows),
        "codes": lambda: [f"{abs(n):05.0f}" for n in numbers],
        "quoted": lambda: rng.choice(['"a, b"', '"say ""no"""', '"12"', "c"], rows),
        "dates": lambda: [f"2020-01-{1 + abs(n) % 27:02.0f}" for n in numbers],
        "units": lambda: [f"{n:.0f} mm" for n in numbers],
        "empty": lambda: [""] * rows,
    }[kind]()
    cells = np.array(cells, object)
    for choices, chance in ((GAPS, 0.4), (ODD, 0.25)):
        if rng.random() < chance:
            cells[rng.integers(rows, size=2)] = rng.choice(choices)
    return cells


def saved(rng):
    """A file's bytes, and the keywords to read it with."""
    delimiter, rows = rng.choice([",", ",", ";", "\t", "|"]), int(rng.integers(20, 60))
    mark = rng.choice([",", "."]) if delimiter != "," else "."
    columns = {"y": rng.choice(["0", "1"], rows)}
    columns |= {f"c{i}": cells_of(rng, rows, mark) for i in range(rng.integers(1, 5))}
    lines = [delimiter.join(row) for row in zip(*columns.values(), strict=True)]
    header, keywords = delimiter.join(columns), {}
    faults = ["", header, "1", delimiter * (len(columns) - 1), lines[0] + delimiter + "more"]
    if rng.random() < 0.15:
        lines.insert(rng.integers(rows), rng.choice(faults))
    top = [[header], ["Exported in May", "", header], [f"sep={delimiter}", header], []]
    top = top[rng.choice(4, p=[0.7, 0.1, 0.1, 0.1])]
    keywords |= {} if top else {"columns": list(columns)}
    keywords |= {"missing": [99, "None", "50.0"]} if rng.random() < 0.3 else {}
    end = [[], [""], ["", "", ""], ["Source: a registry"]][rng.choice(4, p=[0.2, 0.6, 0.1, 0.1])]
    text = rng.choice(["\n", "\r\n", "\r"], p=[0.6, 0.35, 0.05]).join([*top, *lines, *end])
    return text.encode(rng.choice(["utf-8", "utf-8-sig", "cp1252", "utf-16"])), keywords


def outcome(ask):
    try:
        found = ask()
    except ValueError as error:
        return str(error)
    is_column = isinstance(found, pd.Series)
    return [(row, None if v != v else v) for row, v in found.items()] if is_column else found


def all_that_is_read(path, keywords, caplog):
    caplog.clear()
    if isinstance(table := outcome(lambda: files.read_table(path, "y", **keywords)), str):
        return table, False
    found, was_fast = {"delimiter": table.delimiter}, table.sample is not None
    for ask in (table.gaps, table.numbers, table.labels, table.units_in, table.column):
        for name in list(table.cells):
            found[ask.__name__, name] = outcome(lambda ask=ask, name=name: ask(name))
    return found | {"log": caplog.messages}, was_fast


@pytest.mark.parametrize("seed", range(4))
def test_both_readers_agree_on_tables_as_people_save_them(seed, tmp_path, monkeypatch, caplog):
    rng, path, fast = np.random.default_rng(seed), tmp_path / "t.csv", 0
    caplog.set_level(logging.INFO)
    # So that much of each file lies beyond the sample.
    for module in ("files", "cells"):
        monkeypatch.setattr(f"decentral_torch.tables.read.{module}.SAMPLE", 10)
    for _ in range(60):
        content, keywords = saved(rng)
        path.write_bytes(content)
        monkeypatch.setattr(files, "LARGE", 1 << 30)
        careful, _ = all_that_is_read(path, keywords, caplog)
        monkeypatch.setattr(files, "LARGE", 0)
        quick, was_fast = all_that_is_read(path, keywords, caplog)
        assert quick == careful, content
        fast += was_fast
    assert 25 < fast < 60


def test_a_large_file_has_the_numbers_that_pandas_reads(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(40_000, 2)) * [1e-9, 1e9], columns=["y", "x"])
    frame.loc[::7, "x"] = np.nan
    frame.to_csv(tmp_path / "t.csv", index=False)
    table = files.read_table(tmp_path / "t.csv", "y")
    assert set(table.written) == {"x", "y"}
    for name, values in pd.read_csv(tmp_path / "t.csv").items():
        np.testing.assert_allclose(table.numbers(name), values, rtol=1e-12)


@pytest.mark.parametrize("rare", [[], ["a"], ["m"], ["zz"]])
def test_labels_are_numbered_as_numpy_does_even_if_the_sample_lacks_one(rare):
    labels = np.array(["x", *rare, *np.random.default_rng(0).choice(["b", "x", "é"], 9000)])
    for ours, theirs in zip(numbered(labels), np.unique(labels, return_inverse=True), strict=True):
        np.testing.assert_array_equal(ours, theirs)
