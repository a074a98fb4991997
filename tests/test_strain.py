"""Sites under strain: second copies, stuck sites, changed rows, full disks and tight limits."""

import csv
import errno
import io
import json
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from markdown_it import MarkdownIt
from test_fits import plain
from test_sites import NAMES, at_each, log, roster  # noqa: F401
from test_sums import succeeded

import decentral_torch as dt
from decentral_torch import disk
from decentral_torch.federation import Federation, Outgoing
from decentral_torch.federation.sites.network import neighbours, routes
from decentral_torch.federation.sites.network.waits import Waits
from decentral_torch.federation.sites.record import Record
from decentral_torch.federation.sites.sequencer import Sequencer
from decentral_torch.fits import newton, pool
from decentral_torch.training import predict
from decentral_torch.training.reporting import sweep

# ruff: noqa: F811

LINUX = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's limits")


def until(condition, seconds=60):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end
        time.sleep(0.02)


# The name that sorts first picks the stream, so both ends of that choice are tried.
@pytest.mark.parametrize("twin", ["a", "d"])
def test_a_second_copy_is_refused_and_the_first_keeps_its_links(twin, roster, log):
    path = roster.write("hidden.yaml", **{twin: None})
    are_linked, is_refused = threading.Barrier(4), threading.Event()

    def work(i, sites):
        sites.total(torch.ones(()))
        until(lambda: len(sites.connect().node.live()) == 2), are_linked.wait(60)
        if NAMES[i] == twin:
            try:
                with (
                    dt.Sites(path, twin, roster.key(twin), wait=30) as second,
                    pytest.raises(ValueError, match=f"another copy of {twin} is running"),
                ):
                    second.total(torch.ones(()))
            finally:
                links = log.text
                is_refused.set()
            assert "connected anew" not in links and f"a second copy of {twin}" in links
        is_refused.wait(60)
        return sites.total(torch.tensor(10.0**i)).item()

    assert succeeded(at_each(roster, work, path=path)) == [1111] * 4


def test_the_first_copy_does_not_stop_when_a_later_one_holds_a_link(roster, log):
    path = roster.write("hidden.yaml", a=None)

    b, later, first = (dt.Sites(path, name, roster.key(name)) for name in "baa")
    with b, later, first:
        later.connect().node.copy = "9"  # before b listens
        until(b.connect().node.live)
        node = first.connect().node
        until(lambda: "it has a link to another copy" in log.text)
        assert not node.refusal


@pytest.mark.parametrize("algorithm", ["summed", "nids"])
def test_the_log_names_the_stuck_site_and_no_healthy_one(algorithm, roster, log, monkeypatch):
    monkeypatch.setattr(neighbours, "_FIRST_WORD", 0.1)
    monkeypatch.setattr(neighbours, "_FIRST_NOTICE", 0.3)
    threads = {}

    def last_words():
        said = {r.thread: r.args[0] for r in log.records if r.msg.startswith("waiting for")}
        return [said.get(threads[name]) for name in "abc"]

    def work(i, sites):
        threads[NAMES[i]] = threading.get_ident()
        model = torch.nn.Linear(1, 1)
        topology = dt.Topology.path(4)
        optimizer = dt.DecentralizedOptimizer(
            model, topology, 0.1, algorithm=algorithm, sites=sites
        )
        for step in range(8):
            if i == 3 and step == 2:
                log.clear()
                until(lambda: last_words() == ["d"] * 3)
            model(torch.ones(1)).sum().backward()
            optimizer.step()

    succeeded(at_each(roster, work))


def test_a_chain_of_waiting_sites_ends_at_one_that_is_silent_or_unlinked():
    waits = Waits(0)
    word = {"serial": 5, "seconds": 1e6}
    assert waits.take({"site": 1, "whom": [0, 2], **word})
    assert not waits.take({"site": 1, "whom": [4], **word})
    waits.take({"site": 2, "whom": [1, 3], **word})
    assert waits.causes([1], []) == [3]
    assert waits.causes([1], [2]) == [2]
    waits.take({"site": 2, "whom": [3], "serial": 6, "seconds": 0.0})
    assert waits.causes([1], []) == [2]


@pytest.mark.parametrize("changed", ["x", "y"])
def test_a_site_that_returns_to_a_fit_with_other_rows_is_refused(changed, roster, monkeypatch):
    given = plain("logistic")
    is_armed = [True]

    def total(self, *arguments, real=pool.Pool.total):
        if self._federation.site == "b" and self.sums == 4 and is_armed:
            is_armed.clear()
            raise KeyboardInterrupt
        return real(self, *arguments)

    def work(i, sites):
        own = {key: given[key][given["strata"] == i] for key in "xy"}
        try:
            return newton(family="logistic", **own, sites=sites).coefficients
        except KeyboardInterrupt:
            sites.close()
        other = own | {changed: own[changed][::-1].copy()}
        with (
            dt.Sites(roster.path, "b", roster.key("b"), wait=30) as again,
            pytest.raises(ValueError, match="the data in fit 1 of b changed"),
        ):
            newton(family="logistic", **other, sites=again)
        with dt.Sites(roster.path, "b", roster.key("b"), wait=30) as again:
            return newton(family="logistic", **own, sites=again).coefficients

    monkeypatch.setattr(pool.Pool, "total", total)
    pooled = newton(given["x"], given["y"], "logistic").coefficients
    for found in succeeded(at_each(roster, work)):
        torch.testing.assert_close(found, pooled)


def test_a_view_may_end_just_as_a_site_comes_to_it(roster, monkeypatch):
    """Under gossip, showing the neighbours a call can find a link broken."""
    ended = set()

    def turn(self, *arguments, real=Sequencer._turn):
        def is_over(view):
            if view and self._node.me not in ended:
                ended.add(self._node.me)
                self._node.calls._roll_call.begin()

        found = real(self, *arguments)
        found.is_over = is_over
        return found

    monkeypatch.setattr(Sequencer, "_turn", turn)
    totals = succeeded(at_each(roster, lambda i, sites: sites.total(torch.tensor(i + 1.0))))
    assert len(ended) == len(totals)
    assert all(total == sum(range(len(totals) + 1)) for total in totals)


@pytest.mark.parametrize("is_keyed", [True, False])
def test_a_guess_at_a_sites_rows_cannot_be_checked_against_its_seal(is_keyed, roster, monkeypatch):
    """The reader knows all of a's rows but one outcome, and seals both guesses itself."""
    if not is_keyed:
        monkeypatch.setattr(dt.Sites, "secret", lambda _, purpose: purpose[-32:])
    given = plain("logistic")

    def work(i, sites):
        own = {key: given[key][given["strata"] == (0 if i < 2 else i)] for key in "xy"}
        for guess in (0, 1):
            own["y"][0] = guess if i == 1 else 1
            newton(family="logistic", **own, sites=sites, min_count=1, steps=1)
        seals = [sites.agreed[f"the data in fit {count}"] for count in (1, 2)]
        return [each["a"] == each["b"] for each in seals]

    assert succeeded(at_each(roster, work))[1] == [False, not is_keyed]


def test_booleans_are_counted_and_half_floats_never_overflow_in_silence(roster):
    def work(i, sites):
        counts = sites.total(torch.tensor([True, i == 0, False]))
        halves = sites.total(torch.tensor([16000.0, 0.25], dtype=torch.float16))
        with pytest.raises(OverflowError, match="float16"):
            sites.total(torch.tensor([30000.0], dtype=torch.float16))
        return counts.tolist(), halves.tolist(), halves.dtype

    assert succeeded(at_each(roster, work)) == [([4, 1, 0], [64000, 1], torch.float16)] * 4
    assert Federation().total(torch.tensor(True)).dtype == torch.int64


@pytest.mark.parametrize(
    ("rules", "address", "is_exempt"),
    [
        ("10.0.0.0/8", "10.2.3.4:7001", True),
        ("localhost, 10.1.2.3/16", "10.1.200.4:7001", True),
        ("10.0.0.0/8", "11.0.0.1:7001", False),
        ("10.0.0.0/8", "ten.test:7001", False),
        ("10.0.0.1", "10.0.0.11:7001", False),
        ("::1", "[::1]:7001", True),
        ("[::1]", "[0:0::1]:7001", True),
        ("fd00::/8", "[fd12::5]:7001", True),
        ("fd00::/8", "10.0.0.1:7001", False),
        ("*.north.test", "a.north.test:7001", True),
        ("other.test north.test", "a.north.test:7001", True),
        ("north.test", "farnorth.test:7001", False),
        ("localhost,*", "a.test:7001", True),
        ("", "a.test:7001", False),
    ],
)
def test_no_proxy_covers_names_and_networks(rules, address, is_exempt, monkeypatch):
    monkeypatch.setenv("no_proxy", rules)
    assert routes._is_exempt(address) is is_exempt


@LINUX
@pytest.mark.parametrize(
    "write", [lambda f: f.write(b"x"), lambda f: torch.save(torch.ones(9999), f)]
)
def test_a_full_disk_names_the_file_and_keeps_the_old_one(write, tmp_path):
    (path := tmp_path / "model.pt").write_text("old")
    (tmp_path / "model.pt.partial").symlink_to("/dev/full")
    with pytest.raises(OSError, match=r"model\.pt'") as raised, disk.atomically(path) as file:
        write(file)
    assert raised.value.errno == errno.ENOSPC and path.read_text() == "old"


def test_a_line_of_the_record_that_a_full_disk_tore_spoils_no_other(tmp_path, monkeypatch):
    class Full(io.StringIO):
        def write(self, text):
            with open(path, "a") as file:
                file.write(text[:20])
            raise OSError(errno.ENOSPC, "No space left on device")

    record = Record(path := tmp_path / "sent.jsonl")
    record("first", Outgoing("x"))
    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"sent\.jsonl"):
        patch.setattr(Path, "open", lambda *_, **__: Full())
        record("second", Outgoing("x"))
    record("third", Outgoing("x"))
    first, _, third = path.read_text().splitlines()
    assert [json.loads(line)["sent"] for line in (first, third)] == ["first", "third"]


def test_wide_tables_are_read_and_damaged_files_are_named(cli, tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(20, 700)).round(2)).add_prefix("gene_" * 40)
    table.assign(outcome=["yes", "no"] * 10).to_csv(path := tmp_path / "genes.csv", index=False)
    assert len(path.read_text().splitlines()[0]) > csv.field_size_limit()
    cli("data=table", f"data.path={path}", "data.target=outcome", "agents=2", "steps=1")
    run = cli.folder
    assert len(predict(run, table)) == 20
    for name, text in {"config.yaml": "model: {", "encoding.json": '{"version": '}.items():
        (run / name).write_text(text)
        with pytest.raises(ValueError, match=f"{name} is cut off"):
            predict(run, table)


def test_users_text_stays_text_in_a_sweeps_tables(tmp_path):
    values = ["=1+1", "@x", "a;=b", "<img src=x>", "[a](b)", "`*x*`", "-0.5", "few_rounds"]
    jobs = [sweep.Job([f"data.target={value}"], tmp_path, [f"no {value}"]) for value in values]
    text = sweep.write(tmp_path, jobs)
    cells = pd.read_csv(tmp_path / "results.csv", dtype=str)["data.target"].tolist()
    assert cells == ["'=1+1", "'@x", "a;'=b", *values[3:]]
    markdown = MarkdownIt("commonmark").enable("table")
    spans = [span for token in markdown.parse(text) for span in token.children or ()]
    assert {span.type for span in spans} == {"text", "code_inline"}
    assert set(values) <= {span.content for span in spans}


@LINUX
@pytest.mark.parametrize(("kind", "field"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_the_estimate_of_memory_heeds_ulimit(kind, field):
    code = f"""
import psutil, resource
from decentral_torch import memory
most = psutil.Process().memory_info().{field} + (600 << 20)
resource.setrlimit(resource.{kind}, (most, most))
print(repr(memory.shortfall(1e6, "a", "b")), memory.shortfall(700e6, "a", "b"))
"""
    said = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert said.startswith("'' a would need about 0.7 GB") and "under ulimit" in said
