"""Tables as people save them: the clean file's result, or a message that names the cause."""

import json
import re
import unicodedata

import numpy as np
import pandas as pd
import pytest
import torch
import trainer
from sklearn.linear_model import Lasso, LogisticRegression
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from decentral_torch.tables.read import numbers
from decentral_torch.training import predict
from decentral_torch.training.data.table import table

SAMPLE = trainer.ROOT / "examples/patients.csv"
CLEAN = SAMPLE.read_text(encoding="utf-8")


def read(path, target="readmitted", **options):
    return table(str(path), target, 0, **{"site_column": "hospital", **options})


def written(tmp_path, content):
    path = tmp_path / "mes données (1).csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def same(a, b):
    torch.testing.assert_close([a.x, a.y, a.x_test, a.y_test], [b.x, b.y, b.x_test, b.y_test])
    assert (a.classes, a.details.sites.tolist()) == (b.classes, b.details.sites.tolist())


FORMS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16_unmarked": CLEAN.encode("utf-16-be"),
    "code_page": CLEAN.encode("cp1252"),
    "decimal_commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted_decimal_commas": re.sub(r"(\d+)\.(\d)", r'"\1,\2"', CLEAN),
    "sep_line": "sep=|\n" + CLEAN.replace(",", "|"),
    "title": "Readmitted, by hospital; 2024\nreadmitted,,,,,\n\n" + CLEAN,
    "footer": CLEAN + "\nTotal,,13000,,,\nSource: the registry\n",
    "empty_rows": "\n" + CLEAN.replace("\n", "\n,,,,,\n\n"),
    "empty_columns": "," + CLEAN.replace("\n", ",\n,"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "spaces": CLEAN.replace(",", " ,\xa0 "),
    "letter_case": CLEAN.replace("hospital", "Hospital").replace("readmitted", "READMITTED"),
    "values_case": CLEAN.replace("Westgate", "WESTGATE", 2)
    .replace(",no", ",No", 3)
    .replace("never", "Never", 3),
    "decomposed_accents": unicodedata.normalize("NFD", CLEAN),
    "missing_markers": CLEAN.replace(",,", ",N/A,"),
    "repeated_header": CLEAN.replace("P0100", CLEAN.split("\n")[0] + "\nP0100"),
    "pandas_index": pd.read_csv(SAMPLE).to_csv(),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(form, tmp_path):
    same(read(written(tmp_path, FORMS[form])), read(SAMPLE))


def test_excel_and_parquet_give_the_clean_result(tmp_path):
    frame = pd.read_csv(SAMPLE)
    frame.set_index("hospital").to_parquet(tmp_path / "t.parquet")
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"About": ["notes"]}).to_excel(book, sheet_name="Cover")
        frame.to_excel(book, sheet_name="2024", startrow=3, startcol=1, index=False)
        book.sheets["2024"]["A1"] = "A title"
    for name in ("t.parquet", "t.xlsx"):
        same(read(tmp_path / name), read(SAMPLE))
    with pd.ExcelWriter(tmp_path / "t.xlsx", mode="a") as book:
        frame.head(50).to_excel(book, sheet_name="2025")
    with pytest.raises(ValueError, match=r"data\.sheet="):
        read(tmp_path / "t.xlsx")
    same(read(tmp_path / "t.xlsx", sheet="2024"), read(SAMPLE))


@pytest.mark.parametrize(
    ("cell", "mark", "value"),
    [
        ("1,234.5", ".", 1234.5),
        ("1.234,5", ",", 1234.5),
        ("1 234,5", ",", 1234.5),
        ("\u22121e-3", ".", -0.001),
        ("$1,200", ".", 1200),
        ("(5)", ".", -5),
        ("12,5 %", ",", 0.125),
        ("1,5", ".", None),
        ("1e999", ".", None),
        ("1_0", ".", None),
    ],
)
def test_spellings_of_numbers(cell, mark, value):
    assert numbers.parse(cell, mark) == value


def with_bmi(text, row=7):
    lines = [line.split(",") for line in CLEAN.splitlines()]
    lines[row - 1][3] = text
    return "\n".join(map(",".join, lines))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (with_bmi("2O.5"), "row 7 has '2O.5' in the column 'bmi'"),
        ("Title\n\n" + with_bmi("inf"), "row 9 has 'inf'"),
        (with_bmi('"27,5"'), "row 7 has '27,5'"),
        (with_bmi("27,5"), "row 7 has 7 cells"),
        (with_bmi('"27'), "row 7 cannot be read"),
        (re.sub(r"\.(\d)", r".\g<1>00", CLEAN.replace(",", ";")), "data.decimal=point"),
        (
            CLEAN.replace("Riverside", "Больница").replace("ã", "a").encode("cp1251"),
            "data.encoding=",
        ),
        (CLEAN.replace("bmi", "age"), "several columns are named 'age'"),
        (CLEAN.replace("readmitted", "readmited"), "did you mean 'readmited'"),
        (CLEAN.replace(",yes", ",no"), "only one class"),
        (CLEAN.split("\n")[0], "no rows"),
        (CLEAN.encode().replace(b"smoker", b"sm\xf6ker"), "stray byte on row 1"),
        ("", "empty"),
        (b"PK\x03\x04cut short", "cannot be read"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", "not a text file"),
    ],
    ids=lambda value: value[-24:] if len(value) < 60 else "",
)
def test_a_fault_is_named(content, cause, tmp_path):
    with pytest.raises(ValueError, match=re.escape(cause)):
        read(written(tmp_path, content))


def test_the_named_keys_settle_it(tmp_path):
    padded = re.sub(r"\.(\d)", r".\g<1>00", CLEAN.replace(",", ";"))
    same(read(written(tmp_path, padded), decimal="point"), read(SAMPLE))
    same(
        read(written(tmp_path, CLEAN.replace(",,", ",unknown,")), missing=["Unknown"]), read(SAMPLE)
    )
    cyrillic = CLEAN.replace("São Bento", "Больница").encode("cp1251")
    assert "Больница" in read(written(tmp_path, cyrillic), encoding="cp1251").details.sites


def test_identifiers_dates_and_constants_are_no_features(tmp_path):
    frame, rng = pd.read_csv(SAMPLE), np.random.default_rng(0)
    frame = frame.assign(
        row=np.arange(240),
        visitID=rng.integers(90, size=240),
        record_no=rng.permutation(10**6)[:240],
        name=[f"name {i}" for i in range(240)],
        seen=rng.choice(["01/02/2024", "03/02/2024"], 240),
        ward="A",
    )
    path = written(tmp_path, frame.to_csv(index=False))
    same(read(path), read(SAMPLE))
    assert read(path).details.encoding["features"] == [
        "age",
        "bmi",
        "smoker=current",
        "smoker=former",
        "smoker=never",
    ]
    assert read(path, keep=["row"], drop=["smoker", "BMI"]).details.encoding["features"] == [
        "age",
        "row",
    ]


def test_statistics_come_from_the_training_rows_alone():
    data = read(SAMPLE)
    np.testing.assert_allclose(
        [data.x[:, :2].mean(0), data.x[:, :2].std(0, correction=0)], [[0, 0], [1, 1]], atol=1e-12
    )
    assert torch.cat([data.x, data.x_test])[:, 0].mean().abs() > 1e-3


def test_the_task_is_told_from_the_target_or_from_the_key():
    assert read(SAMPLE, "age").classes is None
    assert read(SAMPLE, "smoker").classes == ["current", "former", "never"]
    assert "60" in read(SAMPLE, "age", task="classification").classes
    with pytest.raises(ValueError, match="row 2 has"):
        read(SAMPLE, task="regression")


def test_limits_are_stated(tmp_path, monkeypatch):
    monkeypatch.setattr("decentral_torch.tables.schema.columns.MAX_FEATURES", 4)
    with pytest.raises(ValueError, match="limit of 4; leave out wide columns, such as 'smoker'"):
        read(SAMPLE)
    many = "x,y\n" + "".join(f"{i % 7},c{i // 3}\n" for i in range(76_000))
    with pytest.raises(ValueError, match="25,334 classes, over the limit"):
        read(written(tmp_path, many), "y", site_column=None)


@pytest.mark.parametrize("classify", [False, True])
def test_very_unequal_sites_give_scikit_learns_pooled_coefficients(classify, cli):
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(4), [900, 80, 15, 3])
    x = rng.standard_normal((len(site), 6)) + rng.standard_normal((4, 6))[site]
    y = x @ [2, 0, -1, 0, 0.5, 0] + site + rng.standard_normal(len(site))
    y = (y > np.median(y)).astype(int) if classify else y
    pd.DataFrame(x, columns=list("abcdef")).assign(y=y, site=site).to_csv("t.csv", index=False)
    result = cli(
        *(
            "data=table",
            "data.path=t.csv",
            "data.target=y",
            "data.test_fraction=0",
            "model=linear",
            "lr=auto",
        ),
        *(
            "partition=column",
            "partition.column=site",
            "prox=l1",
            "prox.strength=0.03",
            "steps=2000",
        ),
    )
    z = (x - x.mean(0)) / x.std(0)
    if classify:
        from sklearn import __version__

        lasso = {"penalty": "l1"} if int(__version__.split(".")[1]) < 8 else {"l1_ratio": 1}
        fit = LogisticRegression(
            C=1 / (0.03 * len(y)), solver="saga", tol=1e-12, max_iter=10**4, **lasso
        ).fit(z, y)
    else:
        fit = Lasso(0.03, tol=1e-14, max_iter=10**5).fit(z, (y - y.mean()) / y.std())
        np.testing.assert_allclose(
            predict(cli.folder, "t.csv"), fit.predict(z) * y.std() + y.mean(), atol=1e-5
        )
    ours = trainer.model(cli.folder)
    np.testing.assert_allclose(ours["weight"].ravel(), fit.coef_.ravel(), atol=1e-6)
    np.testing.assert_allclose(ours["bias"], fit.intercept_, atol=1e-6)
    assert (fit.coef_ == 0).any()
    assert (ours["weight"].numpy().ravel() == 0).tolist() == (fit.coef_.ravel() == 0).tolist()
    assert [each["rows"] for each in result["sites"].values()] == [900, 80, 15, 3]


def test_users_names_stay_text_and_the_model_predicts_new_rows(cli, pictures, tmp_path):
    odd = r"<b>$\nope{$ *x*</b>"
    path = written(tmp_path, CLEAN.replace("Westgate", odd).replace("readmitted", "réadmis (30 j)"))
    result = cli(
        *("data=table", f"data.path={path}", "data.target=Réadmis (30 j)", "data.test_fraction=0"),
        *("partition=column", "partition.column=hospital", "steps=100"),
    )
    assert list(result["sites"]) == [odd, "Northfield", "Riverside", "São Bento"]
    assert "patient_id" in cli.out
    assert json.loads((cli.folder / "encoding.json").read_text("utf-8"))["classes"] == ["no", "yes"]
    shown = EventAccumulator(str(cli.folder)).Reload().Tensors("summary/text_summary")[0]
    from tensorboard.plugin_util import markdown_to_safe_html

    assert r"&lt;b&gt;$\nope{$ *x*&lt;/b&gt;" in markdown_to_safe_html(
        shown.tensor_proto.string_val[0]
    )
    frame = pd.read_csv(SAMPLE)
    right = (
        predict(cli.folder, frame.drop(columns="readmitted").iloc[:, ::-1]) == frame["readmitted"]
    )
    assert right.mean() == pytest.approx(result["accuracy"])
    assert right[frame["hospital"] == "Riverside"].mean() == pytest.approx(
        result["sites"]["Riverside"]["accuracy"]
    )
    with pytest.raises(ValueError, match="'bmi'"):
        predict(cli.folder, frame.drop(columns="bmi"))
