"""One list of what leaves: the preview has all that the record has, and that all that was sent."""

import json
import re
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import imaging
import pandas as pd
import pytest
import sites
import torch
import trainer
from sites import Group, Roster
from test_disclosure import OWN, write
from test_layout import Averaging
from test_sites import NAMES, at_each
from test_withholding import cohort
from texts import write_model, write_texts

import decentral_torch as dt
from decentral_torch.federation import Forbidden, Outgoing
from decentral_torch.federation.sites.network import frames
from decentral_torch.federation.sites.network.frames import Kind
from decentral_torch.training import Dataset

TABLE = ["data=table", "data.target=y", OWN]
BOOK = "columns: {age: {range: [0, 110]}, stage: [I, II], y: [0, 1]}"
MEAN = Outgoing("the sum and the count of its targets")


class Declared(Averaging):
    sends = (MEAN,)

    def advance(self):
        with self.problem.federation.sending(MEAN):
            super().advance()


class Telling(Averaging):
    def advance(self):
        self.problem.federation.gather(self.batches.y.tolist())


def own_rows():
    rows = torch.randn(30, 2, generator=torch.Generator().manual_seed(ord(Path.cwd().name)))
    return Dataset(rows, rows.sum(1))


def method(name):
    return [*TABLE, "model=linear", "steps=2", f"+algorithm._target_={name}", "~algorithm.name"]


RUNS = {
    "sums": [*TABLE, "steps=3"],
    "gossip": [*TABLE, "steps=3", "model=linear", "lr=auto"],
    "tracked": [*TABLE, "steps=2", "optimizer=muon", "rounds=2"],
    "a rule": [*TABLE, "steps=2", "algorithm=clipped_gossip"],
    "fedavg": [*TABLE, "steps=4", "algorithm=scaffold", "local_steps=2"],
    "local": [*TABLE, "steps=2", "algorithm=local"],
    "site effects": [*TABLE, "steps=2", "model=linear", "site_effects=true", "data.min_count=1"],
    "logistic": [*TABLE, "experiment=inference"],
    "counts": [*TABLE, "experiment=inference", "data.task=count", "data.exposure=age"],
    "survival": [*TABLE, "model=linear", "data.task=survival", "data.event=y", "data.target=age"],
    "private": [*TABLE, "steps=3", "privacy.epsilon=3", "data.codebook=../book.yaml"],
    "init": [*TABLE, "steps=2", "init=../first"],
    "last release": [*TABLE, "model=linear", "conventions=3"],
    "second release": [*TABLE, "steps=2", "model=linear", "lr=auto", "conventions=2"],
    "images": ["data=image_folder", "data.size=4", "data.path=../photos", "steps=2"],
    "masks": ["data=segmentation", "data.path=../masks", "model.widths=[4,8]", "steps=2"],
    "labels": ["data=image_folder", "data.path=../xrays", "data.labels=t.csv", "steps=2"],
    "early stop": [*TABLE, "steps=4", "early_stop=1", "class_weight=balanced"],
    "evaluate": [OWN, "evaluate=../first"],
    "text": ["data=text", "data.path=../texts.csv", "data.target=topic", "model.name=../bert"],
    "own rows": ["data._target_=test_outgoing.own_rows", "model=linear", "steps=2"],
    "own method": method("test_outgoing.Declared"),
}
RUNS["text"] += ["steps=2"]


def tapped(*arguments, train=sites._train):
    """A site that also writes down each frame that it puts on a link."""
    from decentral_torch.federation.sites.lockstep import Lockstep
    from decentral_torch.federation.sites.network.session import Session

    def note(raw):
        if raw[0] != Kind.BUNDLE:
            frame = frames.decode(bytes(raw))
            body = frame.body if isinstance(frame.body, dict) else {}
            with open("wire.jsonl", "a") as file:
                file.write(json.dumps({"kind": frame.kind.name, **body}) + "\n")

    def flush(lockstep, *rest, flush=Lockstep._flush):
        for queued in lockstep._unsent.values():
            list(map(note, queued if len(queued) > 1 else []))
        return flush(lockstep, *rest)

    def send(session, raw, send=Session.send):
        note(bytes(raw)), send(session, raw)

    Session.send, Lockstep._flush = send, flush
    train(*arguments)


def lines(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def unrecorded(wire, record, site):
    """The frames with something of this site's in them, that no line of its record stands for."""
    sent = Counter(line["sent"] for line in record)
    said = {line["of"]: line["words"] for line in record if line["sent"] == "an announcement"}
    totals = {line["of"] for line in record if line["sent"] == "masked numbers"}
    steps = {line["step"] for line in record if line["sent"] == "its parameters, unmasked"}
    missing, parts, states = [], set(), 0
    for frame in wire:
        kind = frame["kind"]
        if kind == "FACTS" and site in frame["facts"]:
            is_total = frame["seal"] and frame["name"] in totals
            if not (is_total or said.get(frame["name"], ()) == frame["facts"][site][1]):
                missing.append(frame)
        elif kind == "HERE":  # a call in which this site's words went into a part or an outcome
            parts.add((*frame["at"], frame["terms"].get("the call") == "gather"))
        elif kind == "MODEL" or (kind == "PARCEL" and frame.get("state") is not None):
            states += 1
        elif kind == "HEADER" and frame["at"][1] == frames.STEP:
            missing += [frame] * (str(frame["at"][0] + 1) not in steps)
        elif kind in ("GOODS", "NUMBERS"):
            due = (
                "a copy for any site that lacks it"
                if kind == "GOODS"
                else "its parameters, unmasked"
            )
            missing += [frame] * (not sent[due])
        else:
            assert kind in PLUMBING, frame
    gathered = sum(is_plain for *_, is_plain in parts)
    missing += ["plain data"] * (gathered - sent["plain data"])
    missing += ["a sum"] * (len(parts) - gathered - sent["masked numbers"])
    return missing + ["a state"] * (states - sent["a state to catch up with"])


# Who is there and at which step, others' words that are passed on, and the bytes of a parcel.
PLUMBING = {
    "HELLO",
    "ACCEPT",
    "READY",
    "AFTER",
    "BYE",
    "REPORT",
    "DONE",
    "OFFER",
    "WISH",
    "WAITING",
}
PLUMBING |= {"FACTS", "HEADER", "PARCEL", "PIECE"}


def previewed(cli, group, words, monkeypatch):
    monkeypatch.chdir(group.folder / "b")
    own = ["backend=sites", "backend.roster=roster.yaml", "backend.site=b", "preview=true"]
    assert cli.status(*(word.replace("{site}", "b") for word in words), *own) == 0, cli.err
    return cli.out


@pytest.mark.parametrize("kind", RUNS)
@pytest.mark.slow
def test_the_preview_lists_all_of_the_record_and_that_all_of_the_wire(
    kind, cli, tmp_path, monkeypatch
):
    write(cohort([70, 60, 50])), Path("book.yaml").write_text(BOOK)
    if kind in ("init", "evaluate"):
        cli(*TABLE[:2], "data.path=tables", "steps=1", folder="first")
    elif kind == "images":
        trainer.write_images(Path("photos"))
    elif kind == "masks":
        imaging.write_masks("masks")
    elif kind == "labels":
        labels = imaging.write_labelled("xrays", 80)
        pd.DataFrame(labels, list("xyz")).T.to_csv("xrays/t.csv", index_label="file")
    elif kind == "text":
        write_model(tmp_path), write_texts("texts.csv", 60)
    monkeypatch.setattr(sites, "_train", tapped)
    with Group(tmp_path, "abc", *RUNS[kind]) as group:
        for name in "abc":
            group.start(name, *["init=none"] * (kind == "init" and name == "c"))
        assert group.finish() == [0] * 3
    preview = previewed(cli, group, RUNS[kind], monkeypatch)
    record, wire = lines("run/sent.jsonl"), lines("wire.jsonl")
    assert {line["declared"] for line in record if line["declared"] not in preview} == set()
    assert "does not describe" not in preview
    assert unrecorded(wire, record, "b") == []
    for sent in {line["sent"] for line in record} - {"a copy for any site that lacks it"}:
        assert unrecorded(wire, [line for line in record if line["sent"] != sent], "b")


@pytest.mark.parametrize("algorithm", ["summed", "nids"])
def test_the_state_for_a_site_that_returns_is_recorded(algorithm, cli, tmp_path, monkeypatch):
    write(cohort([40] * 4))
    words = [
        *TABLE,
        "steps=60",
        "checkpoint_every=2",
        f"algorithm={algorithm}",
        "backend.timeout=1",
    ]
    monkeypatch.setattr(sites, "_train", tapped)
    with Group(tmp_path, "abcd", *words) as group:
        group.slow_down(), group.start_all()
        group.until(lambda: group.step("c") >= 2)
        group.processes["c"].kill(), group.processes["c"].join()
        group.until(lambda: group.step("b") >= group.step("c") + 4)
        group.start("c", "resume=run")
        assert group.finish() == [0] * 4
    records = {name: lines(tmp_path / name / "run/sent.jsonl") for name in "bd"}
    handed = [line for record in records.values() for line in record if "catch up" in line["sent"]]
    assert ["c"] in [line["to"] for line in handed]
    assert {line["declared"] in previewed(cli, group, words, monkeypatch) for line in handed} == {
        True
    }
    for name, record in records.items():
        assert "a state" not in unrecorded(lines(tmp_path / name / "wire.jsonl"), record, name)


def test_the_manual_lists_every_declaration():
    page = " ".join((trainer.ROOT / "docs/approval.md").read_text(encoding="utf-8").split())
    ways = {"": "masked total", "announcement": "announced", "hand-over": "handed on"}
    ways |= {"unmasked": "unmasked", "gossip": "unmasked"}
    found = set()
    for file in (trainer.ROOT / "decentral_torch").rglob("*.py"):
        declared = re.findall(r'Outgoing\(\s*"([^"]+)"(?:,\s*"([^"]+)")?', file.read_text("utf-8"))
        found |= {(words, ways[how]) for words, how in declared}
    listed = re.findall(rf"\| ([^|]+) \| ({'|'.join(ways.values())}) \|", page.replace("`", ""))
    assert set(listed) == found
    assert len(found) > 20


def test_a_masked_policy_takes_a_method_that_only_adds_and_stops_one_that_tells(tmp_path):
    write(cohort([40] * 3), tmp_path / "tables")
    for name in "abc":
        (tmp_path / f"{name}.policy.yaml").write_text("masked: true")
    with Group(tmp_path, "abc") as group:
        for name in "abc":
            group.start(name, *(w.replace("{site}", name) for w in method("test_layout.Averaging")))
        assert group.finish() == [0] * 3
        for name in "abc":
            words = (word.replace("{site}", name) for word in method("test_outgoing.Telling"))
            group.start(name, *words, run="telling")
        assert group.finish() == [2] * 3
    assert "has the rule `masked: true`" in group.output("a")
    assert "plain data" not in (tmp_path / "a/telling/sent.jsonl").read_text()


def test_a_loop_declares_its_own_totals(tmp_path):
    roster, loss = Roster(tmp_path, NAMES), Outgoing("its validation loss")

    def work(name):
        place = roster.path, name, roster.key(name)
        with dt.Sites(*place, record=tmp_path / f"{name}.jsonl") as group, group.sending(loss):
            return group.total(torch.ones(())).item()

    with ThreadPoolExecutor(len(NAMES)) as pool:
        assert list(pool.map(work, NAMES)) == [4] * 4
    assert lines(tmp_path / "a.jsonl")[-1]["declared"] == "its validation loss"
    (tmp_path / "a.policy.yaml").write_text("max_epsilon: 3")
    with pytest.raises(Forbidden, match="its validation loss, with no noise"):
        work("a")
    with pytest.raises(ValueError, match="unknown way of sending 'openly'"):
        Outgoing("its rows", "openly")


def test_a_name_that_is_used_twice_gives_each_call_its_own_total(tmp_path):
    def work(i, group):
        return [group.total(torch.tensor(i + step), once="n").item() for step in range(3)]

    assert at_each(Roster(tmp_path, NAMES), work) == [[6, 10, 14]] * 4


def test_half_a_line_does_not_spoil_the_next_one(tmp_path):
    from decentral_torch.federation.sites.record import Record

    (path := tmp_path / "sent.jsonl").write_text('{"version": 1, "ti')
    Record(path)("masked numbers", MEAN)
    assert json.loads(path.read_text().splitlines()[1])["declared"] == MEAN.words


def test_a_preview_of_a_regression_names_its_event_and_no_classes(cli):
    write(cohort([70]))
    assert cli.status(*RUNS["survival"], "data.path=tables/a.csv", "preview=true") == 0
    assert re.search(r"used: .*\by\b", cli.out) and "class" not in cli.out.replace(
        "and classes", ""
    )


def test_a_preview_calls_no_hub_and_a_run_only_downloads(cli, tmp_path, monkeypatch):
    import huggingface_hub
    import transformers

    write_model(tmp_path), write_texts("texts.csv", 60)
    asked, load = [], transformers.AutoTokenizer.from_pretrained

    def loading(*arguments, **keys):
        converts = transformers.modeling_utils.auto_conversion.__name__ == "auto_conversion"
        asked.append((converts, huggingface_hub.constants.HF_HUB_DISABLE_TELEMETRY))
        return load(*arguments, **keys)

    monkeypatch.setattr(transformers.AutoTokenizer, "from_pretrained", loading)
    words = ["data=text", "data.path=texts.csv", "data.target=topic", "agents=2", "steps=1"]
    for more in ([], ["partition=column", "partition.column=agent", "agents=3"]):
        assert cli.status(*words, "model.name=made/up", "preview=true", *more) == 0, cli.err
    assert asked == []
    cli(*words, "model.name=bert")
    assert asked == [(False, True)]
