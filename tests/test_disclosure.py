"""What leaves a site before training: no rare value, no person, and none of its own numbers."""

import json
import random
import re
import socket
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import trainer
import yaml
from sites import Group, Roster
from test_checkpoints import identical

import decentral_torch as dt
from decentral_torch.federation import Federation
from decentral_torch.tables import splits
from decentral_torch.tables.disclosure import personal, pooling
from decentral_torch.training import predict
from decentral_torch.training.data.images import image_folder
from decentral_torch.training.data.table import table

SIZES = {"north": 120, "south": 80, "west": 12}
WARD = ["data=table", "data.target=died", "model=linear", "steps=5"]
OWN = "data.path=../tables/{site}.csv"
SECRETS = ["reactive", "Porphyria", "73519", "Quill", "parole", "APR2023", "1104"]


def ward(rows, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": rng.integers(20, 90, rows),
            "sex": np.resize(["F", "M"], rows),
            "test": "negative",
            "illness": rng.choice(["gout", "flu", "croup"], rows),
            "family": rng.choice(["Quill", "Quiller"], rows),
            "seen": rng.choice(["02APR2023", "09APR2023"], rows),
            "born": rng.choice([19611104, 19711104, 19811104], rows),
            "card": rng.choice([4410110475, 4410110489, 5210110413], rows),
            "titre": np.nan,
            "aside": np.resize(["", "he is out on parole this month"], rows),
            "died": np.resize(["no", "no", "yes"], rows),
        }
    ).rename(columns={"family": "family name"})
    frame.loc[3, ["test", "illness", "titre"]] = "reactive", "Porphyria", 73519
    return frame


def write(frames, folder="tables"):
    Path(folder).mkdir(exist_ok=True)
    for name, frame in frames.items():
        frame.to_csv(Path(folder, f"{name}.csv"), index=False)
    return frames


def wards(folder="tables"):
    return write({name: ward(rows, rows) for name, rows in SIZES.items()}, folder)


def texts_in(folder):
    files = (f for f in Path(folder).rglob("*") if f.suffix in (".json", ".jsonl", ".csv", ".yaml"))
    # The checks' random numbers may hold any digits.
    return re.sub(r"\d{10,}", "", "\n".join(file.read_text() for file in files))


def is_held_out(site, row=3):
    return splits.own_held_out(site, SIZES[site], 0.2, 0)[row]


def test_between_real_sites_nothing_of_one_patient_is_in_any_folder(cli, tmp_path):
    frames = wards()
    with Group(tmp_path, SIZES, *WARD, OWN) as group:
        group.start_all()
        rehearsed = cli(*WARD, "data.path=tables")
        assert group.finish() == [0] * 3
        for name in SIZES:  # the control
            group.start(name, "conventions=2", run="old")
        assert group.finish() == [0] * 3
    assert all(word in texts_in("north/old") for word in ("Porphyria", "73519", "Quill", "parole"))
    for run in (*(Path(name, "run") for name in SIZES), cli.folder):
        words = re.sub(r"\d\.\d+|checksum \w+|\d\d:\d\d", "", texts_in(run))
        assert [secret for secret in SECRETS if secret in words] == []
        features = json.loads((run / "encoding.json").read_text())["features"]
        assert features == ["age", "sex=M", "illness=croup", "illness=flu", "illness=gout"]
        identical(run, cli.folder, 1e-6)
    for name in SIZES:
        result = trainer.summary(Path(name, "run"))
        assert list(result["sites"]) == [name]
        assert result["accuracy"] == rehearsed["accuracy"]
        assert result["worst_agent_accuracy"] == result["sites"][name]["accuracy"]
    assert trainer.summary(Path("north/run"))["sites"]["north"]["auc"] == pytest.approx(
        rehearsed["sites"]["north"]["auc"]
    )
    assert {k: v for k, v in rehearsed["sites"]["west"].items() if v is not None}.keys() <= {
        "rows",
        "test_rows",
        "agent_accuracy",
    }

    # Its record has all that the others were told, and no number but its rows.
    record = [json.loads(line) for line in Path("west/run/sent.jsonl").read_text().splitlines()]
    said = {line["of"]: line["words"] for line in record if line["sent"] == "an announcement"}
    told = json.loads(Path("north/run/agreed.json").read_text())["agreed"]
    assert said == {topic: each["west"] for topic, each in told.items() if each["west"] is not None}
    assert said["the categories"] == {"sex": ["F", "M"], "test": ["negative"], "died": ["no"]} | {
        "illness": said["the categories"]["illness"]
    }
    assert not re.search(r"\d", json.dumps([said["the outline"], said["the categories"]]))
    assert rehearsed["withheld"] == 3 - sum(map(is_held_out, SIZES))  # who have Porphyria
    assert sum(said["the numbers of rows"]) == len(frames["west"]) - (not is_held_out("west"))
    assert {line["step"] for line in record if line.get("of") == "a step"} == set("12345")
    assert {line["sent"] for line in record} == {"an announcement", "masked numbers", "plain data"}
    plain = {word for line in record if line["sent"] == "plain data" for word in line["words"]}
    assert plain == {"weight", "bias"}  # checksums of the joint model


class Listening(Federation):
    """A rehearsal that keeps all that its sites announce, and each one's part of every total."""

    def __init__(self, monkeypatch):
        super().__init__()
        self.words, self.parts, added = [], [], pooling.added
        monkeypatch.setattr(pooling, "added", lambda f, own: added(f, self._kept(list(own))))

    def _kept(self, own):
        self.parts += [each for _, moments in own for each in moments if each.rows]
        self.by_site = [moments for _, moments in own]
        return own

    def announce(self, topic, words, **options):
        self.words.append(json.dumps(words, ensure_ascii=False))
        return super().announce(topic, words, **options)


DATES = (
    "%d%b%Y %Y-%m-%d %d/%m/%y %m/%d/%Y %d.%m.%Y %d-%b-%y %Y%m%d %d%m%Y %y%m%d %Y-%m-%dT%H:%M %b-%Y"
)
DATES = [
    *DATES.split(),
    "%d %B %Y",
    "%B %d, %Y",
    "%A %d %b",
    "%Y年%m月%d日",
    "%d. März %Y",
    "%Y %m %d",
]


def planted_column(rng, rows):
    """A heading, and a few values that must not leave, each in many rows."""

    def word():
        return "".join(rng.choice("bdgklmrt") + rng.choice("aeiou") for _ in range(4)).title()

    def digits(count):
        return str(rng.randrange(10 ** (count - 1), 10**count) | 1)

    form = rng.choice(DATES)
    neutral = rng.choice(["v7", "extra", "Feld 3"])
    heading, make = rng.choice(
        [
            (
                rng.choice(["surname", "Last Name", "patient_name", "GP", "Nachname", "seenBy"]),
                word,
            ),
            (rng.choice(["comment", "Nurse notes", "home address"]), word),
            (
                neutral,
                lambda: f"{rng.choice(['Dr', 'Mrs', 'Mr.', 'J.', 'Maria', 'John'])} {word()}",
            ),
            (neutral, lambda: f"{word()} rang to say that it {word().lower()}"),
            (neutral, lambda: f"{word().lower()}@example.org"),
            (
                neutral,
                lambda: pd.Timestamp(2019, rng.randint(1, 12), rng.randint(1, 28)).strftime(form),
            ),
            (neutral, lambda: rng.choice(["AB", "MRN-", "Z"]) + digits(6)),
            (neutral, lambda: f"{digits(3)}-{digits(2)}-{digits(4)}"),
            (neutral, lambda: digits(10)),
            (rng.choice(["chart no", "insurance_number", "DOB", "visit_date"]), lambda: digits(5)),
        ]
    )
    values = [make() for _ in range(3)]
    return heading, values, rng.choices(values, k=rows)


def leaks(seed, folder, monkeypatch, **keys):
    rng, secrets = random.Random(seed), []
    sizes = [rng.choice([7, 30, 60]) for _ in range(rng.randint(1, 3))] + [70]
    heading, values, cells = planted_column(rng, sum(sizes))
    secrets += values
    frames = {}
    for site, rows in enumerate(sizes):
        frame = frames[f"s{site}"] = pd.DataFrame({"dose": [rng.gauss(0, 1) for _ in range(rows)]})
        frame["kind"], frame["y"] = (rng.choices(["left", "right"], k=rows) for _ in range(2))
        frame[heading], cells = cells[:rows], cells[rows:]
        frame["lab"], frame["flag"] = np.nan, 0
        for column in ("kind", "y"):
            secrets.append(f"rare{column}{site}")
            frame.loc[rng.sample(range(rows), rng.randint(1, 2 + 2 * (rows > 7))), column] = (
                secrets[-1]
            )
        frame.loc[rng.sample(range(rows), rng.randint(1, 4)), "lab"] = 5e4 + rng.random()
        frame.loc[rng.sample(range(rows), rng.randint(1, 2)), "flag"] = 7e4
    write(frames, folder)
    with monkeypatch.context() as patch:
        federation = Listening(patch)
        data = table(str(folder), "y", seed, federation=federation, **keys)
    assert {"dose", "kind=right"} <= set(data.details.encoding["features"])
    said = " ".join([*federation.words, json.dumps(data.details.encoding, ensure_ascii=False)])
    # A planted number may be in a total only among five of them, from any site's seat.
    numbers = []
    for column in zip(*federation.by_site, strict=True):
        planted = [
            round(each.total / (5e4 if each.total / max(1, each.rows) > 4.9e4 else 7e4))
            for each in column
        ]
        numbers += [column for own in planted if 0 < sum(planted) - own < 5]
    return [secret for secret in secrets if secret in said] + numbers


def test_what_is_planted_in_random_tables_never_leaves(tmp_path, monkeypatch):
    found = {seed: leaks(seed, tmp_path / str(seed), monkeypatch) for seed in range(30)}
    assert {seed: each for seed, each in found.items() if each} == {}


def test_the_planted_values_do_leave_without_the_rules(tmp_path, monkeypatch):
    assert all(leaks(seed, tmp_path / f"a{seed}", monkeypatch, min_count=1) for seed in range(3))
    monkeypatch.setattr(personal, "judged", lambda *_: None)
    monkeypatch.setattr(personal, "is_personal", lambda _: False)
    assert sum(bool(leaks(seed, tmp_path / f"b{seed}", monkeypatch)) for seed in range(8)) >= 5


@pytest.mark.parametrize(
    ("heading", "values"),
    [
        (
            "race",
            ["White", "Black or African American", "Native Hawaiian or Other Pacific Islander"],
        ),
        ("income", ["$25,000-$49,999", "50000-100000", "<10000"]),
        ("age band", ["10-19", "20-29", "80+"]),
        ("icd", ["E11.9", "I10", "J449"]),
        ("drug_name", ["aspirin", "co-codamol 30"]),
        ("marker", ["marker 1", "decile 3", "2 marks"]),
        ("month", ["May", "June", "March"]),
        ("saw_doctor", ["yes", "no"]),
        ("organism", ["E. coli", "S. aureus"]),
        ("price", [1_250_000, 2_400_000, 980_000]),
        ("platelets", [265_000, 263_358, 162_000]),
        ("year", [2019, 2020, 2021]),
        ("birth_weight", [3120, 2875, 4011]),
        ("number", [1, 2, 7]),
    ],
)
def test_ordinary_columns_are_not_taken_for_personal(heading, values, tmp_path):
    frame = pd.DataFrame({heading: np.resize(values, 30), "y": np.resize(["a", "b"], 30)})
    write({"a": frame, "b": frame}, tmp_path)
    (column,) = table(str(tmp_path), "y", 0).details.encoding["columns"]
    assert column["kind"] == "number" or {*column["values"], column["reference"]} == set(values)


def features(folder, **keys):
    data = table(str(folder), "y", 0, test_fraction=0, **keys)
    return pd.DataFrame(data.x.numpy(), columns=data.details.encoding["features"]), data


def test_under_the_last_releases_rules_a_category_that_no_site_names_is_missing(cli):
    a = pd.DataFrame({"c": ["common"] * 9 + ["five"] * 5 + ["four"] * 4, "n": np.arange(18.0) % 7})
    b = pd.DataFrame(
        {"c": ["common"] * 6 + ["FIVE", "four", "four", ""], "n": [*[9.0] * 4, *[None] * 6]}
    )
    write({"a": a.assign(y=a.n % 2), "b": b.assign(y=np.arange(10) % 2)})
    x, _ = features("tables", conventions=3)
    assert x.sum().round(9).to_dict() == {"c=": 7, "c=common": 15, "c=five": 6, "n": 0}
    assert x.n[:18].to_numpy() == pytest.approx(
        (a.n - a.n.mean()) / (a.n.var(ddof=0) * 18 / 28) ** 0.5
    )
    assert not x.n[18:].any()
    assert "c=four" in features("tables", min_count=4, conventions=3)[0]
    assert "c=four" in features("tables/a.csv")[0]
    cli(
        "data=table",
        "data.target=y",
        "data.path=tables",
        "steps=5",
        "model=linear",
        "data.test_fraction=0",
        "conventions=3",
    )
    with pytest.warns(UserWarning, match="counts as missing: 'four'"):
        odds = predict(
            cli.folder, pd.DataFrame({"c": ["four", "", "five"], "n": 1}), probabilities=True
        )
    assert odds["1"][0] == odds["1"][1] != odds["1"][2]


def test_rows_of_a_class_that_nobody_may_name_are_left_out_before_any_are_counted(cli, monkeypatch):
    frames = wards()
    frames = {name: frame.drop(columns="illness") for name, frame in frames.items()}
    frames["south"].loc[:2, "died"] = "absconded"
    write(frames)
    result = cli(*WARD, "data.path=tables", "data.test_fraction=0")
    assert re.search(r"warning: at south, 3 rows are left out.*codebook.*data\.min_count", cli.out)
    assert (list(result["class_counts"]), result["sites"]["south"]["rows"]) == (["no", "yes"], 77)
    assert "absconded" not in texts_in(cli.folder) + cli.out
    assert result["withheld"] == 3 and "some values of died" in result["warnings"][0]
    fewer = ["data.min_count=3", "data.test_fraction=0"]
    assert len(cli(*WARD, "data.path=tables", *fewer)["class_counts"]) == 3
    assert "only the class 'no' that may be used" in cli.refusal(
        *WARD, "data.path=tables", "data.min_count=50"
    )
    result = cli(*WARD, "data.path=tables", "data.test_fraction=0", "data.positive=[absconded]")
    assert result["sites"]["south"]["class_counts"] == {"no or yes": 77, "absconded": 3}
    assert "class_counts" not in result and "scores by outcome" in result["not_shown"][0]
    assert "takes in none" in cli.refusal(*WARD, "data.path=tables", "data.positive=[typo]")


def test_a_rare_class_of_images_is_not_named(tmp_path, monkeypatch):
    for site in "ab":
        trainer.write_images(tmp_path / "photos" / site)
    (rare := tmp_path / "photos/b/Quill").mkdir()
    (rare / "0.png").write_bytes((tmp_path / "photos/b/dark/2.png").read_bytes())

    def read(**keys):
        federation = Listening(monkeypatch)
        data = image_folder(tmp_path / "photos", 4, 0, 0, True, federation, **keys)
        return data.classes, len(data.y), "Quill" in " ".join(federation.words)

    assert read() == (["dark", "light é"], 48, False)
    assert read(min_count=1) == (["Quill", "dark", "light é"], 49, True)
    (book := tmp_path / "book.yaml").write_text("columns: {class: [dark, Quill]}")
    assert read(codebook=book) == (["dark", "Quill"], 25, False)


BOOK = """
columns:
  Age: {range: [0, 120], mean: 50}
  test: [negative, reactive]
  illness: {kind: category, categories: [gout, flu, Porphyria, (missing)]}
  died: [no, yes]
"""


def test_with_a_codebook_nothing_is_learnt_from_the_rows_and_rare_categories_stay(
    tmp_path, monkeypatch
):
    frames, book = wards(tmp_path / "one"), tmp_path / "book.yaml"
    write(
        {name: ward(rows, 1).assign(test="odd") for name, rows in SIZES.items()}, tmp_path / "two"
    )
    book.write_text(BOOK)
    seen = []
    for folder in ("two", "one"):
        federation = Listening(monkeypatch)
        data = table(
            str(tmp_path / folder), "died", 0, test_fraction=0, codebook=book, federation=federation
        )
        seen.append((federation.words, federation.parts, data.details.encoding))
    assert seen[0] == seen[1]
    rows = pd.concat(frames.values())
    illnesses = [rows.illness == each for each in ("gout", "flu", "Porphyria", "croup")]
    expected = np.column_stack([(rows.age - 50) / 30, rows.test == "reactive", *illnesses])
    np.testing.assert_allclose(data.x, expected)
    assert data.y.tolist() == (rows.died == "yes").tolist()


def test_a_rehearsal_writes_a_codebook_that_real_sites_can_use(cli, tmp_path):
    wards()
    cli(*WARD, "data.path=tables", folder="first")
    book = yaml.safe_load(Path("first/codebook.yaml").read_text())
    assert list(book["columns"]) == ["age", "sex", "illness", "died"]
    book["columns"]["illness"]["categories"].append("Porphyria")
    Path("book.yaml").write_text(yaml.safe_dump(book))
    Path("other.yaml").write_text(yaml.safe_dump(book).replace("Porphyria", "Pox"))
    with Group(tmp_path, SIZES, *WARD, OWN, "data.codebook=../book.yaml") as group:
        group.start_all()
        cli(*WARD, "data.path=tables", "data.codebook=book.yaml")
        assert group.finish() == [0] * 3
        for name in SIZES:
            group.start(name, *["data.codebook=../other.yaml"] * (name == "west"), run="odd")
        assert group.finish() == [2] * 3
        assert all("codebooks differ: illness" in group.output(name) for name in SIZES)
    identical("west/run", cli.folder, 1e-6)
    assert "illness=Porphyria" in Path("west/run/coefficients.csv").read_text()
    assert "Porphyria" not in Path("west/run/sent.jsonl").read_text()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("[0, 120]", "[120, 0]", "'Age': its range must rise"),
        ("[0, 120]", "0-120", "range must be two numbers"),
        ("[0, 120]", "[0, 1,5]", "range must be two numbers"),
        ("mean: 50", "mena: 50", "did you mean 'mean'"),
        ("kind: category", "kind: date", "unknown kind 'date'"),
        ("flu,", "flu, FLU,", "'flu' is listed twice"),
        ("  test:", "  age: number\n  test:", "'age': it is listed twice"),
        ("  test:", "  died: [a, b]\n  test:", "'died' is given a second time on line 7"),
        ("  test:", "  tests:", "unknown column of the codebook 'tests'"),
        ("  died: [no, yes]", "", "data.target names 'died', which the codebook lacks"),
        ("columns:", "version: 2\ncolumns:", "later release"),
        ("columns:", "colums:", "must have `columns:`"),
        ("[negative, reactive]", "[negative, reactive", "not valid YAML"),
        ("[negative, reactive]", "number", "has 'negative'.*in the column 'test'"),
    ],
)
def test_a_faulty_codebook_is_refused_with_the_cause(old, new, cause, tmp_path):
    wards(tmp_path / "tables")
    (book := tmp_path / "book.yaml").write_text(BOOK.replace(old, new))
    with pytest.raises(ValueError, match=cause):
        table(str(tmp_path / "tables"), "died", 0, codebook=book)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_codebook_is_read_as_people_type_it(encoding, tmp_path):
    wards(tmp_path / "tables")
    typed = BOOK.replace("\n  ", "\r\n\t").replace("[no, yes]", "[“No”,\xa0‘Yes’]")
    (book := tmp_path / "book.yaml").write_bytes(typed.encode(encoding))
    data = table(str(tmp_path / "tables"), "died", 0, codebook=book)
    assert (data.classes, data.x.shape[1], len(data.y) + len(data.y_test)) == (
        ["No", "Yes"],
        6,
        212,
    )


@pytest.fixture
def west(cli, tmp_path, monkeypatch):
    """Its command. Any use of the network fails the test."""
    wards()
    roster = Roster(tmp_path, SIZES)

    def refuse(*_, **__):
        pytest.fail("it used the network")

    monkeypatch.setattr(socket.socket, "connect", refuse)
    monkeypatch.setattr("decentral_torch.federation.sites.node.Node.__init__", refuse)
    own = ["backend=sites", f"backend.roster={roster.path}", "backend.site=west"]
    return [*WARD, *own, "data.path=tables/west.csv"]


def test_a_preview_says_what_would_leave_with_no_network_and_no_key(west, cli):
    Path("west.key").unlink()
    for command in (west, [*WARD, "data.path=tables/west.csv"], [*WARD, "data.path=tables"]):
        assert cli.status(*command, "preview=true") == 0, cli.err
        for words in (
            "categories of sex: F, M",
            "classes of died: no\n",
            "of squares of age",
            "masked total.",
        ):
            assert words in cli.out
        assert not [secret for secret in SECRETS[1:] if secret in cli.out]
    assert cli.status(*west, "preview=true", "algorithm=nids") == 0
    assert "shows its neighbours its parameters, with no mask" in cli.out
    assert not [file for file in Path("outputs").rglob("*") if file.is_file()]


@pytest.mark.parametrize(
    ("rule", "breaks", "keeps"),
    [
        ("columns: [Age, sex, died]", [], ["data.drop=[test,illness,titre]"]),
        ("min_count: 6", [], ["data.min_count=6"]),
        ("min_count: 5", ["conventions=2"], []),
        ("min_rows: 11", [], ["data.test_fraction=0"]),
        ("min_sites: 4", [], None),
        ("masked: true", ["algorithm=nids"], []),
        ("masked: true", ["lr=auto"], ["lr=auto", "algorithm=summed"]),
        ("masked: true", ["algorithm=summed", "conventions=2"], []),
        ("max_epsilon: 2.5", ["privacy.epsilon=3", "data.codebook=book.yaml"], None),
        ("max_epsilon: 2.5", [], ["privacy.epsilon=2.5", "data.codebook=book.yaml"]),
    ],
)
def test_a_run_that_would_break_the_policy_exits_2_before_it_connects(
    rule, breaks, keeps, west, cli
):
    Path("policy.yaml").write_text(rule), Path("book.yaml").write_text(BOOK)
    for more in ([], ["preview=true"]):
        assert cli.status(*west, "backend.policy=policy.yaml", *breaks, *more) == 2
        assert f"has the rule `{rule}`" in cli.err
    assert not list(Path().rglob("sent.jsonl"))
    if keeps is not None:
        assert cli.status(*west, "backend.policy=policy.yaml", *keeps, "preview=true") == 0, cli.err


def test_no_command_gets_round_the_policy_beside_the_key(west, cli):
    Path("west.policy.yaml").write_text("min_count: 5"), Path("lax.yaml").write_text("min_count: 1")
    for more in (
        [],
        ["backend.policy=null"],
        ["backend.policy=lax.yaml"],
        ["+backend.min_count=1"],
    ):
        assert cli.status(*west, "data.min_count=1", *more) == 2
        assert "west.policy.yaml has the rule `min_count: 5`" in cli.err
    assert cli.status(*west[len(WARD) : -1], "data=digits") == 2
    assert "nothing shows that this data keeps it" in cli.err


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("min_cont: 5", "did you mean 'min_count'"),
        ("min_count: five", "min_count must be a whole number"),
        ("masked: maybe", "true or false"),
        ("max_epsilon:", "a number above 0"),
        ("max_epsilon: nan", "a number above 0"),
        ("columns: age, sex", "a list of names"),
        ("min_rows: 50\nmin_rows: 5", "a second time"),
        ("# nothing yet", "has no rules"),
        ("min_count:5", "lines of the form"),
        (None, "cannot be read"),
    ],
)
def test_a_faulty_policy_is_never_taken_for_a_lax_one(text, cause, west, cli):
    text and Path("policy.yaml").write_text(text)
    assert cli.status(*west, "backend.policy=policy.yaml") == 2
    assert cause in cli.err


def test_a_site_stops_rather_than_join_a_sum_of_too_few_and_names_only_its_columns(tmp_path):
    sizes = {**SIZES, "east": 30}
    write({name: ward(rows, rows) for name, rows in sizes.items()}, tmp_path / "tables")
    (tmp_path / "west.policy.yaml").write_text("min_sites: 4\ncolumns: [age, sex, illness, died]")
    words = [*WARD, OWN, "steps=100000", "checkpoint_every=5", "data.drop=[test,titre]"]
    with Group(tmp_path, sizes, *words, "backend.timeout=1") as group:
        for name in sizes:
            group.start(name, *["backend.wait=5"] * (name == "west"))
        group.until(lambda: group.step("west") >= 5)
        group.processes["east"].kill()
        assert group.finish("west") == [2]
    assert re.search(
        "rule `min_sites: 4`, and a sum would have 3.*resume=run", group.output("west")
    )
    record = (tmp_path / "west/run/sent.jsonl").read_text()
    assert {len(json.loads(line).get("members", sizes)) for line in record.splitlines()} == {4}
    assert "family name" not in record
    assert "family name" in (tmp_path / "north/run/sent.jsonl").read_text()


def test_a_policy_may_be_pasted_with_its_fence(tmp_path):
    (path := tmp_path / "policy.yaml").write_text("```yaml\nmin_sites: 3\n```\n")
    assert dt.federation.Policy(path).min_sites == 3
