"""Sites whose rosters were typed and mailed, and which cannot all be called."""

import itertools
import json
import socket
import textwrap
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import pytest
import torch
from sites import Cable, Group, Roster, free_ports, write_tables
from test_sites import NAMES, at_each, log, roster  # noqa: F401
from test_sites_trainer import OWN, TABLE
from test_sums import succeeded

import decentral_torch as dt
from decentral_torch.federation.sites import roster as rosters
from decentral_torch.federation.sites import streams

# ruff: noqa: F811


def wrapped(text, key):
    return text.replace(key, "\n".join(textwrap.wrap(key, 72)))


TYPED = {
    "tabs": lambda text, key: text.replace("  ", "\t").replace("7001", "7001\t"),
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
