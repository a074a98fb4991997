"""Sites whose rosters were typed and mailed, and which cannot all be called."""

import ctypes
import itertools
import json
import random
import re
import socket
import textwrap
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import networkx as nx
import pytest
import torch
from sites import Cable, Group, Roster, WebProxy, context, free_ports, know_no_names, write_tables
from test_sites import NAMES, at_each, log, roster  # noqa: F401
from test_sites_trainer import OWN, TABLE
from test_sums import succeeded

import decentral_torch as dt
from decentral_torch import proxies
from decentral_torch.federation.sites.network import pace, streams
from decentral_torch.federation.sites.network import roster as rosters
from decentral_torch.federation.sites.network.frames import Kind

# ruff: noqa: F811


def wrapped(text, key):
    return text.replace(key, "\n".join(textwrap.wrap(key, 72)))


TYPED = {
    "tabs": lambda text, key: text.replace("  ", "\t").replace("7001", "7001\t"),
    "one tab": lambda text, key: text.replace("  address", "\taddress"),
    "no-break spaces": lambda text, key: text.replace(" ", "\xa0"),
    "curly quotes": lambda text, key: text.replace(key, f"“{key}”"),
    "wrapped": wrapped,
    "wrapped in quotes": lambda text, key: wrapped(text.replace(key, f'"{key}"'), key),
    "JSON": lambda text, key: json.dumps(rosters.yaml.safe_load(text), indent="\t"),
}


@pytest.mark.parametrize("how", TYPED)
@pytest.mark.parametrize("host", ["127.0.0.1", "[::1]"])
def test_a_roster_is_read_as_it_was_typed(how, host, roster):
    a, b = roster.lines["a"], roster.lines["b"]
    text = f"a:\n  key: {a}\n  address: HOST:7001\nb:\n  key: {b}\n"
    roster.path.write_text(TYPED[how](text, a).replace("HOST", host), encoding="utf-16")
    found = rosters.read(roster.path).values()
    expected = [("a", f"{host}:7001", a), ("b", None, b)]
    assert [(e.name, e.address, rosters.keys.line_of(e.certificate)) for e in found] == expected


def total(i, sites):
    return float(sites.total(torch.tensor(float(i))))


def test_names_that_differ_in_case_are_named(tmp_path):
    group = Roster(tmp_path, "ab")
    (other := tmp_path / "other.yaml").write_text(group.path.read_text().replace("b: {", "B: {"))

    def site(path, name):
        with dt.Sites(path, name, group.key(name), wait=20, timeout=2) as sites:
            total(0, sites)

    with ThreadPoolExecutor(2) as pool:
        futures = [pool.submit(site, other, "a"), pool.submit(site, group.path, "b")]
    assert all("B, a" in str(future.exception()) for future in futures)
    other.write_text(group.path.read_text().replace("b: {", "A: {"))
    with pytest.raises(ValueError, match="a and A differ only in letter case"):
        rosters.read(other)


@pytest.mark.parametrize("size", range(2, 7))
def test_the_usual_graph_works_and_survives_a_loss_wherever_it_can(size):
    for ports in filter(any, itertools.product([None, "host:1"], repeat=size)):
        entries = {str(i): rosters.Entry(str(i), port, b"") for i, port in enumerate(ports)}
        graph = nx.from_scipy_sparse_array(rosters.working_graph(entries).links.weights)
        assert nx.is_connected(graph) and all(ports[i] or ports[j] for i, j in graph.edges)
        assert nx.is_biconnected(graph) or ports.count(None) == size - 1
        if all(ports[i] or ports[i - 1] for i in range(size)):
            assert nx.utils.edges_equal(graph.edges, nx.cycle_graph(size).edges)


def test_one_open_port_is_enough_and_a_graph_that_cannot_work_is_refused_everywhere(roster):
    path = roster.write("one.yaml", a=None, b=None, d=None)
    assert succeeded(at_each(roster, total, path=path)) == [6] * 4
    errors = at_each(roster, lambda i, sites: sites.connect(dt.Topology.ring(4)), path=path)
    assert all("neither a nor b has an address" in str(error) for error in errors)


def test_the_trainer_mends_the_ring_unless_it_was_asked_for(tmp_path):
    write_tables(tmp_path / "tables", dict.fromkeys("abc", 30))
    with Group(tmp_path, "abc", *TABLE, OWN, "steps=2") as group:
        for name in "abc":
            group.roster.write(f"{name}/roster.yaml", b=None, c=None)
        group.start_all()
        assert group.finish() == [0] * 3
        group.start("a", "topology=ring", run="asked")
        assert group.finish("a") == [2] and "neither b nor c" in group.output("a")


def test_a_site_listens_behind_a_mapped_port_with_any_timeout(tmp_path, log):
    group, (inner,) = Roster(tmp_path, "ab"), free_ports(1)
    path = group.write("mapped.yaml", a=(router := Cable(inner)).port, b=None)

    def site(name, **own):
        with dt.Sites(path, name, group.key(name), wait=20, timeout=1e300, **own) as sites:
            return total(1, sites)

    with ThreadPoolExecutor(2) as pool:
        futures = [pool.submit(site, "a", listen=f"127.0.0.1:{inner}"), pool.submit(site, "b")]
    router.close()
    assert [future.result() for future in futures] == [2, 2]
    assert f"listening on 127.0.0.1:{inner}, and is called at 127.0.0.1:{router.port}" in log.text
    for name, listen, cause in (("b", 7001, "nobody would call"), ("a", "here", "not host:port")):
        with pytest.raises(ValueError, match=cause):
            site(name, listen=listen)


def test_a_name_that_is_loopback_only_here_is_bound_on_every_interface(monkeypatch):
    """It only asks which address would be bound."""
    found = [(socket.AF_INET, 0, 0, "", ("127.0.0.1", 0))]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: found)
    assert streams._local("north.hospital.test:7001") == "[::]:7001"
    for own in ("localhost:7001", "127.0.0.1:7001"):
        assert streams._local(own) == own


def test_a_slow_link_is_alive_and_shows_its_progress(tmp_path, log, monkeypatch):
    """The sum takes over twice the timeout to cross."""
    monkeypatch.setattr(pace, "_FIRST_REPORT", 0.5)
    group = Roster(tmp_path, "ab")
    path = group.write("slow.yaml", a=(slow := Cable(group.ports["a"], rate=4e5)).port, b=None)

    def site(name):
        listen = f"127.0.0.1:{group.ports['a']}" if name == "a" else None
        with dt.Sites(path, name, group.key(name), listen=listen, timeout=1) as sites:
            return sites.total(torch.arange(80_000)).sum()

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(site, "ab", timeout=60)) == [79_999 * 80_000] * 2
    slow.close()
    assert "lost the link" not in log.text
    # A busy machine can make it slower than the cable's 3.2 Mbit/s, but nothing makes it faster.
    rates = re.findall(r"Receiving from . at ([\d.]+) Mbit/s: 0\.\d MB so far", log.text)
    assert rates and max(map(float, rates)) < 4


@pytest.mark.parametrize("seed", range(5))
def test_frames_cross_whole_and_in_order_whatever_the_window(seed):
    rng = random.Random(seed)
    frames = [b"\x08" + rng.randbytes(int(2 ** rng.uniform(0, 19))) for _ in range(40)]
    sender, receiver = pace.Pace("b", 10 ** rng.uniform(-5, 1)), pace.Pace("a", 1)
    for first in range(0, 40, 2):
        for message in pace.bundled(frames[first : first + 2]):
            sender.send(message)
    answer = lambda: list(sender.incoming(iter([bytes([Kind.ANSWER])]), None))  # noqa: E731
    arrived = itertools.chain.from_iterable(receiver.incoming(sender.outgoing(), answer))
    assert list(itertools.islice(arrived, 40)) == frames


def busy_site(folder, name):
    with dt.Sites(folder / "roster.yaml", name, folder / f"{name}.key", timeout=1) as sites:
        sites.total(torch.ones(1))
        (link,) = sites.connect().node.live()
        for turn in "ab":
            ctypes.PyDLL(None).usleep(1_500_000 * (turn == name))
            sites.total(torch.ones(1))
        assert link.ended in (None, "has finished or stopped")


def test_a_long_call_that_holds_the_interpreter_drops_no_link(tmp_path):
    Roster(tmp_path, "ab").write("roster.yaml", b=None)
    both = [context().Process(target=busy_site, args=(tmp_path, n), daemon=True) for n in "ab"]
    for process in both:
        process.start()
    assert [process.join(60) or process.exitcode for process in both] == [0, 0]


PASSWORD = "p@ss:w/rd#,'%zz"


@pytest.mark.parametrize("how", ["typed", "escaped", "in a variable", "in https_proxy"])
def test_a_site_calls_through_a_proxy(how, tmp_path, monkeypatch, log):
    group = Roster(tmp_path, "ab")
    hidden = tmp_path / "hidden.yaml"  # only the proxy knows this name
    hidden.write_text(group.write("roster.yaml", b=None).read_text().replace("127.0.0.1", "a.test"))
    know_no_names(monkeypatch)
    with WebProxy(f"me:{PASSWORD}") as web:
        secret = {"typed": f":{PASSWORD}", "in a variable": ""}.get(how, f":{quote(PASSWORD, '')}")
        proxy = f"http://me{secret}@127.0.0.1:{web.port}"
        monkeypatch.setenv("no_proxy", "*")
        if how == "in a variable":
            monkeypatch.setenv(proxies.PASSWORD, PASSWORD)
        if how == "in https_proxy":
            monkeypatch.setenv("https_proxy", proxy), monkeypatch.setenv("no_proxy", "127.0.0.1")
            proxy = None

        def site(name, path, **own):
            with dt.Sites(path, name, group.key(name), wait=20, **own) as sites:
                return sites.announce("x", {name: "patients"})

        with ThreadPoolExecutor(2) as pool:
            both = [pool.submit(site, "a", group.path), pool.submit(site, "b", hidden, proxy=proxy)]
        assert [each.result() for each in both] == [{"a": "patients", "b": "patients"}] * 2
    assert len(web.carried) > 2000 and b"patients" not in web.carried


def test_the_proxys_password_is_written_nowhere(tmp_path):
    write_tables(tmp_path / "tables", dict.fromkeys("abc", 30))
    with WebProxy("me:hunter2") as web, Group(tmp_path, "abc", *TABLE, OWN, "steps=2") as group:
        url = f"http://me:hunter2@127.0.0.1:{web.port}"
        for name in "abc":
            group.roster.write(f"{name}/roster.yaml", b=None, c=None)
        (tmp_path / "own/experiment").mkdir(parents=True)
        mine = tmp_path / "own/experiment/mine.yaml"
        mine.write_text(f"# @package _global_\nbackend: {{proxy: '{url}'}}")
        group.start("a")
        group.start("b", f"backend.proxy={url}", "hydra.sweep.dir=sweep", "--multirun")
        group.start("c", "experiment=mine", "--config-dir=../own")
        assert group.finish() == [0] * 3
        group.start("a", f"backend.proxy={url}/[", f"backend.proxi={url}", run="typo")
        assert group.finish("a") == [2]
    files = [file for file in tmp_path.rglob("*") if file.is_file()]
    assert {"config.yaml", "multirun.yaml", "output"} <= {file.name for file in files}
    assert [file for file in files if b"hunter2" in file.read_bytes()] == [mine]


@pytest.mark.parametrize("url", ["socks5://me:hunter2@h:1", "https://h", "me:hunter2@", "h:99999"])
def test_a_proxy_that_cannot_be_used_is_refused_without_its_password(url, roster):
    with pytest.raises(ValueError, match="proxy must be") as caught:
        dt.Sites(roster.path, "a", roster.key("a"), proxy=url)
    assert "hunter2" not in str(caught.value)
