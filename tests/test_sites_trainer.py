"""`backend=sites`: each process has its own file, and any of them may fail."""

import json
import os
import re
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import trainer
from problems import close
from sites import Group, write_tables
from sklearn.linear_model import Lasso, LinearRegression
from test_checkpoints import identical

from decentral_torch.training import Dataset, predict
from decentral_torch.training.data.table import table

SIZES = {"east": 90, "north": 40, "south": 25, "west": 60}
TABLE = ["data=table", "data.target=outcome", "model=linear", "lr=auto", "prox=l1"]
LASSO = [*TABLE, "prox.strength=0.05", "data.test_fraction=0", "checkpoint_every=10"]
OWN = "data.path=../tables/{site}.csv"


def pooled_fit(frames, members):
    everything = pd.concat(frames.values())
    rows = (pd.concat(frames[name] for name in members) - everything.mean()) / everything.std(
        ddof=0
    )
    fit = Lasso(0.05, tol=1e-14).fit(rows.drop(columns="outcome"), rows.outcome)
    return {"weight": torch.tensor(fit.coef_[None]), "bias": torch.tensor([fit.intercept_])}


def test_four_sites_give_the_folders_model_which_is_scikit_learns(cli, tmp_path):
    frames, common = write_tables("tables", SIZES), [*LASSO, "topology=path", "steps=250"]
    with Group(tmp_path, SIZES, *common, OWN, cables=True) as group:
        group.start_all()
        simulated = cli(*common, "data.path=tables")
        assert group.finish() == [0] * 4
    for name in SIZES:
        run = tmp_path / name / "run"
        identical(run, cli.folder, 1e-10)
        close(trainer.model(run), pooled_fit(frames, SIZES), 1e-6)
        result = trainer.summary(run)
        assert (result["site"], result["bytes"]) == (name, simulated["bytes"])
        assert result["rmse"] == pytest.approx(simulated["rmse"])
        if (rehearsed := simulated["sites"][name])["test_rows"] >= 5:
            assert result["sites"][name]["rmse"] == pytest.approx(rehearsed["rmse"])
        assert predict(run, "tables/east.csv") == pytest.approx(
            predict(cli.folder, "tables/east.csv")
        )
        secret = group.roster.key(name).read_bytes().splitlines()[1]
        assert not any(
            secret in f.read_bytes() for f in (tmp_path / name).rglob("*") if f.is_file()
        )
        log = group.output(name)
        assert log.index("its numbers of training and held-out rows") < log.index("Linked to")
    used = {ends for ends, cable in group.cables.items() if cable.carried}
    assert all(abs(list(SIZES).index(a) - list(SIZES).index(b)) == 1 for a, b in used)
    wire = b"".join(cable.carried for cable in group.cables.values())
    assert len(wire) > 50_000
    assert b"pulse_rate" not in wire
    assert trainer.model(cli.folder)["weight"][0, 0].numpy().tobytes()[3:] not in wire


def test_images_and_a_network_under_every_feature(cli, tmp_path):
    for name in "ab":
        trainer.write_images(Path("photos", name))
    shutil.copytree("photos/b/dark", "photos/b/dusk")
    common = ["data=image_folder", "data.size=4", "steps=12", "optimizer=adam", "dtype=float64"]
    common += ["compression=int8", "rounds=2", "local_steps=2", "topology=one_peer"]
    with Group(tmp_path, "ab", *common, "data.path=../photos/{site}") as group:
        group.start_all()
        cli(*common, "data.path=photos", "data.by_site=true")
        assert group.finish() == [0, 0]
    identical("a/run", cli.folder, 1e-6)
    encoding = json.loads(Path("a/run/encoding.json").read_text())
    assert encoding["classes"] == ["dark", "dusk", "light é"]
    assert encoding == json.loads((cli.folder / "encoding.json").read_text())


def own_rows(name):
    generator = torch.Generator().manual_seed(ord(name))
    x = torch.randn(10 * (ord(name) - 96), 2, generator=generator, dtype=torch.float64)
    return Dataset(x, x[:, 0] * ord(name) / 50 + x[:, 1].sin())


def test_other_sources_and_a_graph_file(cli, tmp_path):
    Path("links.txt").write_text("c a\na b\n")
    graph = ["topology=file", f"topology.path={tmp_path}/links.txt"]
    bundled = ["algorithm=nids", "steps=5", "model.hidden=[4]", "dtype=float64", "topology=star"]
    own = ["data._target_=test_sites_trainer.own_rows", "+data.name={site}", "model=linear"]
    with Group(tmp_path, "abc") as group:
        group.start_all(*bundled[:-1], *graph)
        cli(*bundled, "agents=3")
        assert group.finish() == [0] * 3
        identical("b/run", cli.folder, 1e-12)
        for name in "abc":
            group.start(name, *own, *graph, "lr=auto", "steps=150", run="own")
        assert group.finish() == [0] * 3
    x, y = (torch.cat([getattr(own_rows(name), part) for name in "abc"]) for part in "xy")
    fit = torch.linalg.lstsq(torch.cat([x, torch.ones(len(x), 1)], 1), y[:, None]).solution
    close(trainer.model("c/own")["weight"][0], fit[:2, 0], 1e-8)


def test_each_site_names_a_difference_in_the_command(tmp_path):
    write_tables(tmp_path / "tables", SIZES)
    with Group(tmp_path, SIZES, *LASSO, OWN) as group:
        for name in SIZES:
            group.start(name, f"steps={7 if name == 'west' else 5}")
        assert group.finish() == [2] * 4
        assert all("7 at west" in group.output(name) for name in SIZES)


SUMMED = ["data=table", "data.target=outcome", "model=linear", "data.test_fraction=0"]


def test_sites_and_their_rehearsal_choose_sums_and_announce_no_sum_or_count(cli, tmp_path):
    frames = write_tables("tables", SIZES)
    for name, frame in frames.items():
        frame["ward"] = np.resize(["medicine", "surgery", "medicine"], len(frame))
        frame.to_csv(f"tables/{name}.csv", index=False)
    with Group(tmp_path, SIZES, *SUMMED, OWN, "steps=30") as group:
        group.start_all()
        simulated = cli(*SUMMED, "data.path=tables", "steps=30")
        assert "algorithm=auto chose summed" in cli.out
        assert group.finish() == [0] * 4
    everything = pd.get_dummies(pd.concat(frames.values()), drop_first=True)
    x, y = everything.drop(columns="outcome"), everything.outcome
    expected = LinearRegression().fit(x, y).predict(x)[:90]
    for name in SIZES:
        identical(run := tmp_path / name / "run", cli.folder, 1e-7)
        result = trainer.summary(run)
        assert (result["algorithm"], result["members"]) == ("summed", list(SIZES))
        assert result["bytes"] == pytest.approx(simulated["bytes"], rel=0.05)
        assert result["rounds"] == simulated["rounds"]
    cli(*SUMMED, "data.path=tables", folder="whole")
    assert predict("whole", "tables/east.csv") == pytest.approx(expected.tolist(), abs=1e-7)

    def announced(path):
        """A sum of north's, and a count, in all that west was told before training."""
        text = Path(path).read_text()
        total, count = f"{frames['north'].dose.sum():.8f}"[:-1], '"medicine": 27'
        return total in text, count in text

    assert announced("west/run/agreed.json") == (False, False)
    with Group(tmp_path, SIZES, *SUMMED, OWN, "steps=1", "conventions=2") as group:  # the control
        for name in SIZES:
            group.start(name, run="old")
        assert group.finish() == [0] * 4
    assert announced("west/old/agreed.json") == (True, True)
    assert trainer.summary(Path("west/old"))["algorithm"] == "nids"


@pytest.mark.parametrize(
    ("words", "chosen", "why"),
    [
        ([], "nids", "not separate sites"),
        (["optimizer=muon"], "summed", "nids cannot take"),
        (["rounds=1", "data.path=tables"], "nids", "rounds is for gossip; so neighbours see"),
        (["faults.link_loss=0.1", "data.path=tables"], "nids", "faults is for gossip"),
        (["topology=one_peer", "data.path=tables"], "nids", "a changing graph"),
        (["compression=int8", "data.path=tables"], "summed", "see only the totals"),
    ],
)
def test_the_log_says_which_algorithm_and_why(words, chosen, why, cli):
    write_tables("tables", SIZES)
    data = SUMMED if "data.path=tables" in words else []
    assert cli(*data, *words, "steps=2")["algorithm"] == chosen
    assert re.search(f"algorithm=auto chose {chosen}, as .*{why}", cli.out)


@pytest.mark.parametrize("algorithm", ["summed", "nids"])
def test_a_site_lost_in_the_ending_leaves_one_model_that_names_its_members(algorithm, tmp_path):
    write_tables(tmp_path / "tables", SIZES)
    with Group(tmp_path, SIZES, *LASSO, OWN, f"algorithm={algorithm}", "steps=5") as group:
        for name in SIZES:
            group.start(name, pause=("ending", 1) if name == "east" else None)
        group.until((tmp_path / "east/paused").exists)
        kill(group, "east")
        rest = list(SIZES)[1:]
        assert group.finish(*rest) == [0] * 3
    for name in rest:
        identical(tmp_path / name / "run", tmp_path / "west/run", 0)
        result = trainer.summary(tmp_path / name / "run")
        assert (result["members"], result["absent"]) == (rest, ["east"])


@pytest.mark.slow
def test_on_sums_the_smaller_side_waits_and_then_takes_the_model(tmp_path):
    sizes = {**SIZES, "zenith": 30}
    frames = write_tables(tmp_path / "tables", sizes)
    with Group(tmp_path, sizes, *FAILING, "algorithm=summed", "steps=200", cables=True) as group:
        group.start_all()
        group.until(lambda: group.step("north") >= 10)
        group.cut(few := ["north", "south"]), group.slow_down()
        group.until(lambda: "lost the link to north" in group.output("east"))
        stuck = group.step("north")
        group.until(lambda: group.step("east") >= stuck + 30)
        assert group.step("north") == stuck
        group.cut(few, whole=True)
        assert group.finish() == [0] * 5
    assert "Took step" in (tmp_path / "south/run/train.log").read_text()
    close(trainer.model(tmp_path / "north/run"), pooled_fit(frames, sizes), 1e-6)


def test_sites_that_resume_on_sums_draw_new_batches(tmp_path):
    """Repeating a step's rows without one site would show that site's part."""
    write_tables(tmp_path / "tables", SIZES)
    words = [*SUMMED, OWN, "batch_size=4", "steps=4", "checkpoint_every=2"]
    with Group(tmp_path, list(SIZES)[:3], *words) as group:
        group.start_all()
        assert group.finish() == [0] * 3
        first = trainer.model(tmp_path / "east/run")
        group.start_all("resume=run/checkpoints/step-00000002.pt")
        assert group.finish() == [0] * 3
    assert (trainer.model(tmp_path / "east/run")["weight"] - first["weight"]).abs().max() > 1e-4


def kill(group, name):
    group.processes[name].kill()


def freeze(group, name):
    os.kill(group.processes[name].pid, signal.SIGSTOP)


FAILURES = {
    "resume": (kill, lambda group, name: group.start(name, "resume=run")),
    "nothing": (
        kill,
        lambda group, name: (shutil.rmtree(group.folder / name / "run"), group.start(name)),
    ),
    "freeze": (freeze, lambda group, name: os.kill(group.processes[name].pid, signal.SIGCONT)),
    "cut": (lambda group, name: group.cut([name]), lambda group, name: group.cut([name], True)),
    "split": (
        lambda group, name: group.cut([name, "south"]),
        lambda group, name: group.cut([name, "south"], True),
    ),
}
FAILING = [*LASSO, OWN, "backend.timeout=1", "backend.wait=60"]


@pytest.mark.parametrize("kind", FAILURES)
@pytest.mark.slow
def test_training_outlives_a_failure_and_the_site_rejoins(kind, tmp_path):
    frames, (fail, mend) = write_tables(tmp_path / "tables", SIZES), FAILURES[kind]
    cables = kind in ("cut", "split")
    with Group(tmp_path, SIZES, *FAILING, "steps=250", cables=cables) as group:
        group.start_all()
        group.until(lambda: group.step("north") >= 10)
        fail(group, "north")
        group.until(lambda: "lost the link to north" in group.output("east"))
        lost_at = group.step("east")
        group.until(lambda: group.step("east") >= lost_at + 30)
        group.slow_down()
        mend(group, "north")
        assert group.finish() == [0] * 4
    for name in SIZES:
        assert "absent" not in trainer.summary(tmp_path / name / "run")
        close(trainer.model(tmp_path / name / "run"), pooled_fit(frames, SIZES), 1e-6)


def test_the_rest_reach_their_own_fit_and_a_lone_site_stops(tmp_path):
    frames = write_tables(tmp_path / "tables", SIZES)
    with Group(
        tmp_path, SIZES, *LASSO, OWN, "backend.timeout=1", "steps=300", "topology=path"
    ) as group:
        for name in SIZES:
            group.start(name, *["backend.wait=6"] * (name == "east"))
        group.until(lambda: group.step("north") >= 10)
        kill(group, "north")
        assert group.finish("east", "south", "west") == [1, 0, 0]
        assert "east is cut off from all its neighbours" in group.output("east")
        assert not (tmp_path / "east/run/model.pt").exists()
        assert 10 <= group.step("east") < 200
        assert "ended without" in group.output("west")
        assert trainer.summary(tmp_path / "west/run")["absent"] == ["east", "north"]
        close(trainer.model(tmp_path / "west/run"), pooled_fit(frames, ["south", "west"]), 1e-6)
        # They can start again without the others, from what they agreed on before.
        for name in ("south", "west"):
            group.start(name, "resume=run/checkpoints/step-00000290.pt")
        assert group.finish("south", "west") == [0, 0]


def test_a_signal_stops_a_site_that_is_waiting(tmp_path):
    write_tables(tmp_path / "tables", SIZES)
    with Group(tmp_path, ["east", "west"], *FAILING, "steps=1000000") as group:
        group.start_all()
        group.until(lambda: group.step("west") >= 10)
        for name in ("east", "west"):
            group.processes[name].terminate()
            assert group.finish(name, seconds=20) == [128 + signal.SIGTERM]
            assert f"Stopped at step {group.step(name)}" in group.output(name)


def test_an_ending_that_fails_says_how_to_get_the_model(tmp_path):
    write_tables(tmp_path / "tables", SIZES)
    with Group(tmp_path, ["east", "west"], *SUMMED, OWN, "steps=3") as group:
        group.start("east", pause=("ending", 0, "west")), group.start("west", "backend.wait=4")
        group.until((tmp_path / "east/paused").exists)
        kill(group, "east")
        assert group.finish("west") == [1]
        assert re.search(
            "ending failed: west is cut off from east.*resume=run", group.output("west")
        )
        group.start_all("resume=run")
        assert group.finish() == [0, 0]


def clinic(rows, seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "Patient ID": [f"P{seed}{i:04d}" for i in range(rows)],
            "Name": [f"Person {seed} {i}" for i in range(rows)],
            "Age": rng.integers(200, 900, rows) / 10,
            "Sex": rng.choice(["M", "F"], rows),
            "Ward": rng.choice(["Médecine", "Surgery"], rows),
            "Stage": rng.integers(1, 4, rows),
            "Lactate": rng.random(rows).round(2),
            "Outcome": rng.choice(["Home", "Died"], rows),
        }
    )


def read(folder, **keys):
    return table(str(folder), "outcome", 0, test_fraction=0, categorical=["stage"], **keys)


def test_files_that_differ_as_real_ones_do_share_one_encoding(tmp_path, caplog, monkeypatch):
    a, b, c = clinic(40, 1), clinic(30, 2), clinic(4, 3)
    a.loc[:5, ["Ward", "Outcome"]] = "Oncology", "Moved"
    a.loc[7, "Ward"] = "moved here after her husband died"
    b["Lactate"] = np.nan
    a.to_csv(tmp_path / "a.csv", index=False)
    other = b.assign(
        Sex=b.Sex.str.lower(),
        Ward=b.Ward.str.upper(),
        Outcome=b.Outcome.str.upper(),
        Stage=b.Stage * 1.0,
    )
    other = other.rename(columns=str.upper).iloc[:, ::-1]
    other.to_csv(tmp_path / "b.csv", index=False, sep=";", decimal=",", encoding="cp1252")
    c.to_excel(tmp_path / "c.xlsx", index=False)
    (tmp_path / "README.md").write_text("About these files")
    sent = []
    monkeypatch.setattr("json.dumps", lambda v, dumps=json.dumps: sent.append(dumps(v)) or sent[-1])
    data, everything = read(tmp_path, min_count=1), pd.concat([a, b, c])

    assert data.classes == ["Died", "Home", "Moved"]
    assert [data.classes[i] for i in data.y] == everything.Outcome.tolist()
    filled = everything[["Age", "Lactate"]].fillna(everything.Lactate.mean())
    expected = dict(((filled - filled.mean()) / filled.std(ddof=0)).items())
    expected["Sex=M"], expected["Ward="] = everything.Sex == "M", everything.Ward.str.len() > 20
    expected |= {f"Ward={w}": everything.Ward == w for w in ("Médecine", "Oncology", "Surgery")}
    expected |= {f"Stage={stage}": everything.Stage == stage for stage in (1, 2, 3)}
    found = dict(zip(data.details.encoding["features"], data.x.T.numpy(), strict=True))
    assert found.keys() == expected.keys()
    for name, column in found.items():
        np.testing.assert_allclose(column, expected[name].astype(float), atol=1e-12)
    assert not any(private in "".join(sent) for private in ("Person", "P1000", "husband"))


def test_a_site_too_small_to_hide_its_rows_is_warned(cli):
    write_tables("tables", {"large": 50, "tiny": 2})
    result = cli(*TABLE, "data.path=tables", "steps=2")
    assert "warning: tiny trains on only 2 rows" in cli.out
    assert (result["sites"]["tiny"]["test_rows"], result["sites"]["large"]["test_rows"]) == (0, 10)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda f: f.drop(columns="Age"), "'Age' is at a but not at b"),
        (lambda f: f.assign(Age=f.Sex), "'Age' holds numbers at a but text at b"),
        (lambda f: f.drop(columns="Outcome"), "at b: unknown data.target 'outcome'"),
    ],
)
def test_a_column_that_differs_is_named_with_its_sites(change, cause, tmp_path):
    clinic(30, 1).to_csv(tmp_path / "a.csv", index=False)
    change(clinic(30, 2)).to_csv(tmp_path / "b.csv", index=False)
    with pytest.raises(ValueError, match=cause):
        read(tmp_path)


@pytest.mark.parametrize("separator", [",", ";", " ", "\t"])
def test_a_table_with_no_header_takes_its_names_from_the_config(separator, tmp_path):
    frame = clinic(30, 1).drop(columns=["Name", "Patient ID"])
    frame.to_csv(tmp_path / "headed.csv", index=False)
    frame.to_csv(tmp_path / "bare.data", index=False, header=False, sep=separator)
    for name in ("bare.data", "headed.csv"):
        assert torch.equal(
            read(tmp_path / name, columns=list(frame)).x, read(tmp_path / "headed.csv").x
        )
    frame.assign(more="").to_csv(tmp_path / "gaps.data", index=False, header=False)
    assert torch.equal(
        read(tmp_path / "gaps.data", columns=[*frame, "more"]).x, read(tmp_path / "headed.csv").x
    )
    with pytest.raises(ValueError, match="has 7 names"):
        read(tmp_path / "bare.data", columns=[*frame, "more"])
    if separator != " ":
        with pytest.raises(ValueError, match=r"no header.*data\.columns"):
            read(tmp_path / "bare.data")
