"""The library between sites. Each site is a thread here, with a real port on loopback."""

import contextlib
import logging
import os
import pickle
import queue
import struct
import time
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import pytest
import torch
from problems import Point, Quadratic, close, stacked
from sites import Roster

import decentral_torch as dt
from decentral_torch.federation.sites import keys
from decentral_torch.federation.sites.network import frames, streams
from decentral_torch.federation.sites.network.frames import Kind
from decentral_torch.federation.sites.network.pace import Pace

NAMES = ["a", "b", "c", "d"]


@pytest.fixture
def roster(tmp_path):
    return Roster(tmp_path, NAMES)


@pytest.fixture
def log(caplog, monkeypatch):
    logger = logging.getLogger("decentral_torch")
    monkeypatch.setattr(logger, "propagate", True), monkeypatch.setattr(logger, "handlers", [])
    caplog.set_level(logging.INFO, "decentral_torch")
    return caplog


def at_each(roster, work, names=NAMES, path=None, wait=30):
    """What each site returned or raised."""

    def site(name):
        with dt.Sites(path or roster.path, name, roster.key(name), wait=wait) as sites:
            return work(NAMES.index(name), sites)

    with ThreadPoolExecutor(len(names)) as pool:
        futures = [pool.submit(site, name) for name in names]
        return [future.exception(120) or future.result() for future in futures]


def training(settings, steps, i=None, sites=None, size=5):
    problem, rows = Quadratic(4, size), slice(None) if i is None else slice(i, i + 1)
    models = problem.models(rows)
    optimizer = dt.DecentralizedOptimizer(
        models, **{"topology": dt.Topology.path(4), "lr": 0.05, **settings}, sites=sites
    )
    X = problem.run(models, optimizer, steps, rows)
    return X, optimizer.traffic.bytes, optimizer.average_model().x, optimizer.consensus_error()


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"topology": dt.Topology.complete(4), "rounds": 3, "chebyshev": True, "momentum": 0.5},
        {"topology": dt.Topology.one_peer(4), "compression": "int4", "prox": dt.prox.L1(0.1)},
        {"compression": "int8", "optimizer_class": torch.optim.Adam, "rounds": 2, "local_steps": 2},
        {"topology": dt.Topology.star(4), "algorithm": "dgd", "weight_decay": 0.1},
    ],
)
def test_sites_give_the_simulations_result(settings, roster):
    results = at_each(roster, lambda i, sites: training(settings, 12, i, sites))
    assert not any(isinstance(result, Exception) for result in results), results
    X, sent, average, error = training(settings, 12)
    close(torch.cat([result[0] for result in results]), X, 1e-9)
    assert sum(result[1] for result in results) == sent
    for result in results:
        assert torch.equal(result[2], results[0][2])
        close(result[2], average, 1e-9)
        assert result[3] == pytest.approx(error)


@pytest.mark.parametrize("compression", [None, "int8"])
def test_a_large_model_over_links_that_only_one_end_can_open(compression, roster):
    def work(i=None, sites=None):
        models = [
            Point(torch.arange(7e5).double().mul(1 + k).sin()) for k in range(4) if i in (k, None)
        ]
        graph = nx.Graph(["ca", "ab", "bd"]) if sites else nx.Graph([(2, 0), (0, 1), (1, 3)])
        models = models if sites else [models[k] for k in graph]
        optimizer = dt.DecentralizedOptimizer(
            models, graph, 0.1, compression=compression, sites=sites
        )
        optimizer.step(), optimizer.step()
        return stacked(models)[:, ::999], optimizer.average_model().x[::999]

    results = at_each(roster, work, path=roster.write("few.yaml", b=None, c=None))
    X, average = work()
    close(torch.cat([results[k][0] for k in (2, 0, 1, 3)]), X, 1e-12)
    close(results[3][1], average, 1e-12)


def test_sites_start_in_any_order_and_say_whom_they_wait_for(roster, log):
    def work(i, sites):
        time.sleep([1.6, 0, 0.5, 0][i])  # longer than the timeout, which is for links that were up
        return training({"timeout": 1}, 5, i, sites)[0]

    close(torch.cat(at_each(roster, work)), training({}, 5)[0], 1e-12)
    assert "Waiting for a" in log.text


def test_a_slow_neighbour_is_waited_for(roster, log):
    def work(i, sites):
        problem, rows = Quadratic(4), slice(i, i + 1)
        models = problem.models(rows)
        optimizer = dt.DecentralizedOptimizer(
            models, dt.Topology.path(4), 0.05, sites=sites, timeout=1
        )
        problem.run(models, optimizer, 2, rows)
        time.sleep(2.5 * (i == 1))
        return problem.run(models, optimizer, 3, rows)

    close(torch.cat(at_each(roster, work)), training({}, 5)[0], 1e-12)
    assert "lost the link" not in log.text


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"lr": 0.5}, "lr of param group 0 is"),
        ({"compression": "int4"}, "compression is"),
        ({"topology": dt.Topology.ring(4)}, "the graph is"),
    ],
)
def test_every_site_names_a_difference_in_the_settings(change, cause, roster):
    for error in at_each(roster, lambda i, sites: training(change if i == 3 else {}, 1, i, sites)):
        assert isinstance(error, ValueError)
        assert cause in str(error)
        assert "at d" in str(error)


@pytest.mark.parametrize("settings", [{}, {"compression": "int4", "rounds": 2, "chebyshev": True}])
def test_a_site_leaves_and_the_rest_reach_their_own_solution(settings, roster):
    problem = Quadratic(4)

    def work(i, sites):
        models, rows = problem.models(slice(i, i + 1)), slice(i, i + 1)
        optimizer = dt.DecentralizedOptimizer(
            models, dt.Topology.ring(4), 0.5, sites=sites, **settings
        )
        problem.run(models, optimizer, 20 if i == 0 else 120, rows)
        return i and (optimizer.average_model().x, optimizer.presence.away)

    answer = torch.linalg.solve(problem.H[1:].sum(0), problem.b[1:].sum(0))
    for average, away in at_each(roster, work)[1:]:
        close(average, answer, 1e-8)
        assert away == {0}


@pytest.mark.parametrize(
    "settings", [{}, {"optimizer_class": torch.optim.Adam, "betas": (0.0, 0.9)}]
)
def test_a_site_that_returns_with_nothing_catches_up_under_a_schedule(settings, roster, log):
    problem, back = Quadratic(4), []

    def run(i, sites, until):
        models, rows = problem.models(slice(i, i + 1)), slice(i, i + 1)
        lr = 0.1 if settings else 0.6
        optimizer = dt.DecentralizedOptimizer(
            models, dt.Topology.ring(4), lr, sites=sites, **settings
        )
        while optimizer.steps < until:
            optimizer.param_groups[0]["lr"] = lr / (1 + (optimizer.steps > 10))
            problem.run(models, optimizer, 1, rows)
            back.extend([i] * (i == 0 and optimizer.steps > 30))
            time.sleep(0.02 * (optimizer.steps > 30 and not back))
        return stacked(models)

    def work(i, sites):
        if i == 0:
            run(i, sites, 20)
            sites.close()
            time.sleep(0.3)
        return run(i, sites, 330)

    close(torch.cat(at_each(roster, work)), problem.solution().expand(4, -1), 1e-6)
    assert "and its parameters from" in log.text


def test_a_site_that_is_cut_off_stops_whole(roster):
    def work(i, sites):
        optimizer = dt.DecentralizedOptimizer(
            Point(torch.ones(2)), dt.Topology.path(4), 0.1, sites=sites
        )
        with (
            pytest.raises(dt.PeerError, match="a is cut off")
            if i == 0
            else contextlib.nullcontext()
        ):
            for _ in range(100 if i == 0 else 3):
                optimizer.step()
        return optimizer.state_dict()["steps"]

    assert at_each(roster, work, wait=2) in ([3, 3, 3, 3], [4, 3, 3, 3])


class Caller:
    """A hand-made client, for what a real site would never send."""

    def __init__(self, roster, key, target="b", root=None):
        import grpc

        trusted = keys.as_pem(keys.read(roster.key(target)).certificate)
        pair = (key.secret, keys.as_pem(key.certificate)) if key else (None, None)
        address, options = (
            f"127.0.0.1:{roster.ports[target]}",
            [
                ("grpc.ssl_target_name_override", keys.TLS_NAME),
                ("grpc.enable_http_proxy", 0),
            ],
        )
        credentials = grpc.ssl_channel_credentials(trusted, *pair)
        self.channel = (
            grpc.insecure_channel(address, options[1:])
            if key is False
            else grpc.secure_channel(address, credentials, options)
        )
        self.outbox = queue.SimpleQueue()
        call = self.channel.stream_stream(f"/{streams.SERVICE}/{streams.METHOD}")
        self.stream = call(iter(self.outbox.get, None), timeout=20)

    def send(self, *messages):
        for message in messages:
            self.outbox.put(message)

    def next(self, kind):
        together = Pace("b", 1).incoming(self.stream, lambda: None)
        return next(frames.decode(raw) for raws in together for raw in raws if raw[0] == kind)

    def hung_up(self):
        """How many messages came before the site did, which it must do in time."""
        import grpc

        count = 0
        with self.channel, contextlib.suppress(grpc.RpcError):
            for _ in self.stream:
                count += 1
        self.outbox.put(None)
        assert self.stream.code() is not grpc.StatusCode.DEADLINE_EXCEEDED
        return count


@contextlib.contextmanager
def training_without_a(roster, compression=None):
    """On the path a-b-c-d. The rest must reach their own solution, whatever happens meanwhile."""
    problem, steps = Quadratic(4), {"last": 10**9}

    def work(i, sites):
        models, rows = problem.models(slice(i, i + 1)), slice(i, i + 1)
        optimizer = dt.DecentralizedOptimizer(
            models, dt.Topology.path(4), 0.5, sites=sites, compression=compression
        )
        while optimizer.steps < (steps["last"] if i else 2):
            problem.run(models, optimizer, 1, rows)
            steps[i] = optimizer.steps
        return stacked(models)

    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(at_each, roster, work)
        try:
            deadline = time.monotonic() + 60
            while steps.get(1, 0) < 10 and time.monotonic() < deadline and not future.done():
                time.sleep(0.01)
            yield
        finally:
            steps["last"] = steps.get(1, 0) + 120
        answer = torch.linalg.solve(problem.H[1:].sum(0), problem.b[1:].sum(0))
        close(torch.cat(future.result()[1:]), answer.expand(3, -1), 1e-8)


def signed_by(issuer):
    """A certificate that a site made for someone else."""
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization

    secret, own = (
        serialization.load_pem_private_key(issuer.secret, None),
        x509.load_der_x509_certificate(issuer.certificate),
    )
    forged = x509.CertificateBuilder(
        own.subject,
        own.subject,
        secret.public_key(),
        7,
        own.not_valid_before_utc,
        own.not_valid_after_utc,
    ).sign(secret, hashes.SHA256())
    return keys.Key(forged.public_bytes(serialization.Encoding.DER), issuer.secret)


HELLO = frames.encode(Kind.HELLO, version=3)


def test_only_a_neighbours_own_key_gets_in(roster, tmp_path, log):
    keys.create(tmp_path / "stranger.key")
    a, d, stranger = (keys.read(roster.key(name)) for name in ("a", "d", "stranger"))
    with training_without_a(roster):
        for key in (False, None, stranger, d, signed_by(a)):
            caller = Caller(roster, key)
            caller.send(HELLO)
            assert caller.hung_up() == 0
        caller = Caller(roster, a)  # the control
        assert caller.next(Kind.HELLO).body["version"] == 3
        caller.send(HELLO, frames.encode(Kind.BYE))
        caller.hung_up()
    assert "turned away d, which is no neighbour" in log.text


def numbers(*values):
    return bytes([Kind.NUMBERS]) + struct.pack(f"<{len(values)}d", *values)


class Bomb:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


def header(theirs, **changes):
    return frames.encode(Kind.HEADER, **theirs | changes)


BAD = {
    "over the limit": lambda h: [bytes([Kind.NUMBERS]) + bytes(frames.MAX_BYTES)],
    "too large a message": lambda h: [bytes(3 * frames.MAX_BYTES)],
    "no known kind": lambda h: [pickle.dumps(Bomb())],
    "not JSON": lambda h: [bytes([Kind.HEADER]) + b"[" * 100_000],
    "a number that is not finite": lambda h: [bytes([Kind.HEADER]) + b'{"x": 1e999}'],
    "a misshapen header": lambda h: [header(h, terms=[])],
    "a misshapen step number": lambda h: [header(h, at=[1.5, 0])],
    "misshapen facts": lambda h: [frames.encode(Kind.FACTS, name="x", facts={"a": 1}, seal=[])],
    "misshapen distances": lambda h: [header(h, hops=[0]), numbers(*[0] * 5)],
    "misshapen counters": lambda h: [header(h, at=[h["at"][0] + 9, 0], counters=[{"step": "x"}])],
    "a hello message out of turn": lambda h: [HELLO],
    "a header message out of turn": lambda h: [header(h), header(h)],
    "a misshapen parcel": lambda h: [frames.encode(Kind.PARCEL, what="part")],
    "a piece of nothing": lambda h: [bytes([Kind.PIECE, 1])],
    "a misshapen bundle": lambda h: [bytes([Kind.BUNDLE, 9, 0, 1])],
    "parts of over": lambda h: [bytes([Kind.PART]) + bytes(frames.PIECE)] * 5,
    "32 bytes, where 40 were due": lambda h: [header(h), numbers(1, 2, 3, 4)],
    "numbers that are not finite": lambda h: [header(h), numbers(1, 2, float("nan"), 4, 5)],
    "the sites disagree: lr": lambda h: [header(h, terms={"lr of param group 0": 9.0})],
}
BAD_PACKED = {
    "not finite": lambda h: [header(h), bytes([Kind.NUMBERS]) + struct.pack("<f", 3e38) + bytes(5)]
}


@pytest.mark.parametrize(("compression", "cases"), [(None, BAD), ("int8", BAD_PACKED)])
def test_a_bad_message_ends_its_link_and_harms_nothing(
    compression, cases, roster, log, monkeypatch
):
    monkeypatch.chdir(roster.folder)
    with training_without_a(roster, compression):
        for cause, messages in cases.items():
            log.clear()
            caller = Caller(roster, keys.read(roster.key("a")))
            caller.send(HELLO, frames.encode(Kind.ACCEPT))
            caller.send(
                frames.encode(Kind.READY, steps=0, fresh=False),
                frames.encode(Kind.AFTER, at=[0, 0]),
            )
            caller.send(*messages(caller.next(Kind.HEADER).body))
            caller.hung_up()
            deadline = time.monotonic() + 10
            while "lost the link to a" not in log.text and time.monotonic() < deadline:
                time.sleep(0.01)
            assert cause in log.text
    assert not os.path.exists("unpickled")


def test_a_key_is_private_and_never_overwritten(tmp_path, monkeypatch, capsys):
    def run(*words):
        monkeypatch.setattr("sys.argv", ["decentral-key", *words])
        keys.main()
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    line, secret = run("north"), (tmp_path / "north.key").read_bytes()
    assert (line.count("\n"), (tmp_path / "north.key").stat().st_mode & 0o777) == (1, 0o600)
    with pytest.raises(SystemExit, match="2"):
        run("north")
    assert (tmp_path / "north.key").read_bytes() == secret
    assert run("--show", "north") == line
    assert keys.certificate_in(line[:100] + "\n  " + line[100:]) == keys.certificate_in(line)
    (tmp_path / "north.key").chmod(0o640)
    with pytest.raises(ValueError, match="chmod 600"):
        keys.read(tmp_path / "north.key")


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda text, r: text.replace(r.lines["b"], r.lines["b"][:-40]), "key of b.*cut short"),
        (lambda text, r: text.replace(r.lines["b"], r.lines["c"]), "b and c have the same key"),
        (lambda text, r: text.replace(r.lines["a"], keys.create(r.key("x"))), "not the key that"),
        (lambda text, r: text.replace(r.lines["b"], r.key("b").read_text()), "holds a secret key"),
        (lambda text, r: text.replace("c: {", "b: {"), "repeats a name"),
        (lambda text, r: text.replace("a: {", "e: {"), "unknown site 'a'"),
        (lambda text, r: text.replace("address", "adress"), "did you mean 'address'"),
        (lambda text, r: text.replace(f":{r.ports['c']}", ""), "address of c.*host:port"),
        (lambda text, r: text.replace("}", "", 1), "not YAML at line"),
        (lambda text, r: text.splitlines()[0], "2 to 256 sites"),
    ],
)
def test_a_bad_roster_is_refused_with_the_cause(edit, cause, roster):
    roster.path.write_text(edit(roster.path.read_text(), roster))
    with pytest.raises(ValueError, match=cause) as caught:
        dt.Sites(roster.path, "a", roster.key("a"))
    assert roster.key("b").read_text().splitlines()[1] not in str(caught.value)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"algorithm": "extra"}, "use nids"),
        ({"faults": dt.Faults(0.1)}, "sites have real ones"),
        ({"topology": dt.Topology.ring(5)}, "5 agents, and the roster 4"),
        ({"topology": nx.path_graph("abcx")}, "the graph has x, and the roster d"),
        ({"models": Quadratic(4).models()}, "one model"),
    ],
)
def test_what_sites_cannot_do_is_refused_before_any_waiting(settings, cause, roster):
    arguments = {"models": Point(torch.ones(2)), "topology": dt.Topology.ring(4), "lr": 0.1}
    with pytest.raises(ValueError, match=cause):
        dt.DecentralizedOptimizer(
            **arguments | settings, sites=dt.Sites(roster.path, "a", roster.key("a"))
        )
