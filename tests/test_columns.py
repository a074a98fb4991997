"""What a column is taken for, and the containers that tables come in."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet
from test_tables import CLEAN, SAMPLE, read, same, written

from decentral_torch.tables.read import sources
from decentral_torch.training import predict
from decentral_torch.training.data.table import table

ROWS = 120
RNG = np.random.default_rng(0)
BASE = pd.DataFrame({"age": RNG.integers(20, 90, ROWS), "y": RNG.choice(["no", "yes"], ROWS)})


def some(*values):
    return np.resize(np.array(values, object), ROWS)


def encoded(tmp_path, columns, apart=False, **keys):
    frame = BASE.assign(**columns)
    for name, part in {"a": frame[:70], "b": frame[70:]}.items() if apart else [("t", frame)]:
        part.to_csv(tmp_path / f"{name}.csv", index=False)
    return table(str(tmp_path if apart else tmp_path / "t.csv"), "y", 0, test_fraction=0, **keys)


MANY = RNG.integers(10**4, 10**5, ROWS // 2).repeat(2)
SIZES = [f"{size / 10}" for size in RNG.permutation(900)[:ROWS]]


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize(
    ("name", "cells", "kind"),
    [
        ("admission_type_id", some(1, 2, 3), "text"),
        ("StoreID", some("x", "y", "z"), "text"),
        ("diagnosis code", some(250.01, 428, 401.9), "text"),
        ("zip", some(94110, 10001, 60614), "text"),
        ("Postal Code", MANY, None),
        ("session_id", MANY, None),
        ("patient_nbr", MANY, None),
        ("PatientNumber", some(1, 2, 3, 4), None),
        ("subject #", some(1, 2, 3, 4), None),
        ("card", some(*(2**60 + i for i in range(3))), "text"),
        ("visit_number", some(1, 2, 3), "number"),
        ("lines_of_code", MANY, "number"),
        ("CD4", MANY, "number"),
        ("size", [f"{size} mm" for size in SIZES], "number"),
        ("bmi", [f"{size}kg/m2" for size in SIZES[1:]] + ["?"], "number"),
        ("heat", [f"{size} °C" for size in SIZES[1:]] + ["37"], "number"),
        ("term", some("1 year", "2 years", "10 Years"), "number"),
        ("tenure", some("< 1 year", "2 years", "3 years", "4 years"), "text"),
        ("class", some("1st", "2nd", "3rd"), "text"),
        ("stage", some("1A", "2A", "3A"), "text"),
        ("address", [f"{i} {street} St" for i, street in enumerate(some(*"ABCDEFG"))], None),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_codes_are_no_quantities_and_measurements_are(name, cells, kind, apart, tmp_path):
    data = encoded(tmp_path, {name: cells}, apart)
    kinds = {column["name"]: column["kind"] for column in data.details.encoding["columns"]}
    kind = None if apart and name == "card" else kind  # a site never names such a number
    assert kinds.get(name) == kind
    if kind == "text":
        assert data.x.shape[1] == 1 + len(set(cells))
    if kind == "number":
        values = pd.Series(cells).astype(str).str.extract(r"([\d.]+)")[0].astype(float)
        values = values.dropna() if data.details.withheld else values  # a lone gap
        known = values.notna().to_numpy()
        assert np.corrcoef(values[known], data.x.numpy()[known, 1])[0, 1] == pytest.approx(1)


def test_leading_zeros_mark_a_code_and_the_keys_overrule(tmp_path):
    columns = {"area": some("02139", "10001", "94110"), "zip": some(1, 2, 3), "store_id": MANY}
    assert encoded(tmp_path, columns).x.shape[1] == 1 + 3 + 3
    assert encoded(tmp_path, columns, keep=list(columns)).x.shape[1] == 4


def test_units_are_never_mixed(tmp_path, cli):
    sizes = [f"{size} mm" for size in SIZES]
    with pytest.raises(ValueError, match=r"row 7 has '4.1 cm'.* numbers in mm"):
        encoded(tmp_path, {"size": [*sizes[:5], "4.1 cm", *sizes[6:]]})
    (folder := tmp_path / "sites").mkdir()
    with pytest.raises(ValueError, match="in mm at a but in cm at b"):
        encoded(folder, {"size": sizes[:70] + [f"{size} cm" for size in SIZES[70:]]}, True)
    encoded(tmp_path, {"size": sizes, "y": [f"{size} kg" for size in SIZES]})
    cli("data=table", "data.path=t.csv", "data.target=y", "agents=2", "steps=3")
    new = pd.DataFrame({"age": 50, "size": ["41 mm", 41]})
    assert np.ptp(predict(cli.folder, new)) < 1e-4
    with pytest.raises(ValueError, match="numbers in mm"):
        predict(cli.folder, new.assign(size="4.1 cm"))


@pytest.mark.parametrize("apart", [False, True])
def test_a_score_with_many_levels_is_a_number(apart, tmp_path):
    assert encoded(tmp_path, {"y": some(*range(18))}, apart).classes is None
    assert len(encoded(tmp_path, {"y": some(*range(10))}, apart).classes) == 10


@pytest.mark.parametrize("apart", [False, True])
@pytest.mark.parametrize(
    ("cells", "positive", "classes"),
    [
        (("no", "yes"), "NO", ["yes", "no"]),
        (("no", "yes"), True, ["no", "yes"]),
        ((0, 1.0, 2), ["1.0", 2, 9], ["0", "1 or 2"]),
        (tuple(range(30)), 7, ["negative", "7"]),
    ],
)
def test_positive_makes_two_classes(cells, positive, classes, apart, tmp_path):
    data = encoded(tmp_path, {"y": some(*cells)}, apart, positive=positive)
    if apart and classes[1] == "1 or 2":  # no site says whether a few of its rows have a 9
        classes = ["0", "1 or 2 or 9"]
    assert data.classes == classes
    names = [f"{cell:g}" if isinstance(cell, float) else str(cell) for cell in some(*cells)]
    assert data.y.tolist() == [name in classes[1].split(" or ") for name in names]


def test_positive_must_part_the_values(tmp_path):
    for positive, cause in (("ys", "none"), (["no", "yes"], "all")):
        with pytest.raises(ValueError, match=f"{cause} of the values of 'y', which are no, yes"):
            encoded(tmp_path, {}, positive=positive)
    with pytest.raises(ValueError, match="leave out"):
        encoded(tmp_path, {}, positive="yes", task="regression")


@pytest.mark.parametrize(
    ("cells", "sites"),
    [((1, 2, "NA"), ["1", "2"]), (("EU", "NA", "?", "n/a"), ["EU", "NA"])],
)
def test_a_missing_site_is_no_site(cells, sites, tmp_path):
    data = encoded(tmp_path, {"site": some(*cells)}, site_column="site")
    assert sorted(set(data.details.sites)) == sites


def test_parquet_keeps_its_index_and_its_codes(tmp_path):
    frame, file = pd.read_csv(SAMPLE), tmp_path / "t.parquet"
    frame.set_index(["hospital", "age"], drop=False).drop(columns="age").to_parquet(file)
    same(read(file), read(SAMPLE))
    codes = [None, *(2**60 + i % 3 for i in range(ROWS - 1))]
    columns = {"age": BASE.age, "site": pa.array(codes, pa.int64())}
    parquet.write_table(pa.table({**columns, "y": columns["site"], "z": columns["site"]}), file)
    data = table(str(file), "y", 0, "site")
    assert len(set(data.details.sites)) == len(data.classes) == data.x.shape[1] - 1 == 3


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def saved(method, **options):
    getattr(pd.read_csv(SAMPLE), method)(buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def tarred():
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        archive.add(SAMPLE, "t.csv")
    return buffer.getvalue()


PACKERS = [gzip.compress, bz2.compress, lzma.compress, lambda data: zipped({"t.csv": data})]


def test_packed_and_typed_files_give_the_clean_result(tmp_path):
    contents = [pack(CLEAN.encode("utf-16")) for pack in PACKERS]
    contents += [
        zipped({"x/": "", "x/t.csv": CLEAN, "__MACOSX/x/._t.csv": "?", "README.txt": "About"}),
        zipped({"t.xlsx": saved("to_excel", index=False)}),
        saved("to_stata", write_index=False, version=118),
    ]
    for content in contents:
        same(read(written(tmp_path, content)), read(SAMPLE))


@pytest.mark.parametrize("pack", [*PACKERS, lambda data: zipped({"xl/workbook.xml": data})])
def test_unpacking_stops_at_its_limit(pack, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "MAX_UNPACKED", 1 << 20)
    with pytest.raises(ValueError, match="limit of 1 MiB"):
        read(written(tmp_path, pack(bytes(2 << 20))))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(CLEAN.encode())[:-40], "cannot be read"),
        (zipped({"a.csv": CLEAN, "b.csv": CLEAN}), "holds a.csv, b.csv"),
        (tarred(), "the tar format"),
        (saved("to_feather")[:-40], "cannot be read"),
        (saved("to_pickle"), "the Python pickle format"),
        (saved("to_json", orient="records"), "the JSON format"),
        (b"$FL2@(#) IBM SPSS", "cannot be read"),
        (zipped({"mimetype": "", "content.xml": ""}), "the OpenDocument format"),
        ("% About\n@RELATION t\n@attribute a numeric\n@data\n1\n", "the ARFF format"),
        ("61,1,1,140,0\n47,0,2,122,1\n55,1,1,131,0\n", "no header"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_what_is_not_read_is_named(content, cause, tmp_path):
    with pytest.raises(ValueError, match=re.escape(cause)):
        read(written(tmp_path, content))


@pytest.mark.parametrize("target", ["y", "0", "1", "yes"])
def test_a_value_of_a_table_with_no_header_is_not_taken_for_a_name(target, tmp_path):
    content = "61,1,1,0,no\n47,0,2,1,yes\n55,1,1,0,yes\n70,0,3,1,no\n"
    with pytest.raises(ValueError, match=r"no header.*data\.columns"):
        table(str(written(tmp_path, content)), target, 0)
    assert table(str(written(tmp_path, "0,1,2,3,4\n" + content)), "1", 0).classes == ["0", "1"]


DAYS = np.r_[some(*range(1, 10))[:70], some(*range(10, 19))[70:]]
AREAS = np.r_[some("02139", "10001", "94110")[:70], some(2139, 10001, 94110)[70:]]


@pytest.mark.parametrize(
    "columns",
    [
        {"y": DAYS},
        {"y": np.r_[some(0.5, 1.5)[:70], some(2.5, 3.5)[70:]]},
        {"y": np.r_[some(1, 2)[:70], some(3, 4)[70:]]},
        {"ward_id": DAYS},
        {"ward_id": DAYS // 3},
        {"place": [f"place {i // 2 - i // 119}" for i in range(ROWS)]},
    ],
)
def test_sites_make_of_a_column_what_one_file_does(columns, tmp_path):
    (folder := tmp_path / "sites").mkdir()
    apart, whole = encoded(folder, columns, True, min_count=1), encoded(tmp_path, columns)
    assert apart.classes == whole.classes
    assert apart.details.encoding["features"] == whole.details.encoding["features"]
    np.testing.assert_allclose(np.c_[apart.x, apart.y], np.c_[whole.x, whole.y], atol=1e-12)


def test_a_code_that_lost_its_zeros_at_one_site_is_the_same_code(tmp_path):
    data = encoded(tmp_path, {"area": AREAS}, True)
    assert data.details.encoding["features"] == ["age", "area=02139", "area=10001", "area=94110"]
    assert data.x[:, 1:].argmax(1).tolist() == list(some(0, 1, 2))
    assert encoded(tmp_path, {"area": AREAS}, True, conventions=2).x.shape[1] == 2
