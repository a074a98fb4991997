"""`decentral-check`, and the causes that it and a waiting site name."""

import contextlib
import datetime
import re
import socket
import ssl
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from sites import Cable, Roster, Service, WebProxy, know_no_names
from test_sites import log  # noqa: F401

import decentral_torch as dt
from decentral_torch.federation.sites import check, keys
from decentral_torch.federation.sites.network import connections, frames, neighbours
from decentral_torch.federation.sites.network.frames import Kind

# ruff: noqa: F811


class Scene(contextlib.ExitStack):
    """The site b, which only calls out, and something wrong between it and a."""

    def __init__(self, folder, monkeypatch):
        super().__init__()
        self.group, self.patch, self.proxy = Roster(folder, "ab"), monkeypatch, None
        self.theirs = self.group.write("theirs.yaml", b=None)
        self.ours = self.group.write("ours.yaml", b=None)

    def edit(self, path, old, new):
        path.write_text(path.read_text().replace(str(old), str(new)))

    def service(self, serve):
        self.edit(self.ours, self.group.ports["a"], self.enter_context(Service(serve)).port)

    def web(self, user="", **how):
        self.web_proxy = self.enter_context(WebProxy(**how))
        self.proxy = f"http://{user}127.0.0.1:{self.web_proxy.port}"

    def wait_at_a(self):
        self.enter_context(dt.Sites(self.theirs, "a", self.group.key("a"))).connect()

    def stale(self, path, name):
        self.edit(path, self.group.lines[name], keys.create(self.group.key("old")))
        self.wait_at_a()

    def silence(self):
        """A port whose queue is full drops calls, as a firewall does."""
        address = "127.0.0.1", self.group.ports["a"]
        self.enter_context(socket.create_server(address, backlog=0))
        with contextlib.suppress(TimeoutError):
            for _ in range(200):
                self.enter_context(socket.create_connection(address, 0.1))

    def inspector(self):
        """It copies a site's name into a certificate that it signs itself, as such boxes do."""
        own = keys.read(self.group.key("b"))
        secret = serialization.load_pem_private_key(own.secret, None)
        names = (x509.Name.from_rfc4514_string(f"CN={n}") for n in ("Filter CA", keys.TLS_NAME))
        days = datetime.datetime(2000, 1, 1), datetime.datetime(2100, 1, 1)
        made = x509.CertificateBuilder(*names, secret.public_key(), 1, *days)
        pem = made.sign(secret, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)
        (file := self.group.folder / "filter.pem").write_bytes(own.secret + pem)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(file)
        return lambda link: context.wrap_socket(link, server_side=True).recv(1)

    def other_version(self):
        def encode(kind, real=frames.encode, **body):
            return real(kind, **body | ({"version": 7} if kind is Kind.HELLO else {}))

        self.patch.setattr(frames, "encode", encode), self.wait_at_a()

    def unknown_name(self, **variables):
        know_no_names(self.patch), self.edit(self.ours, "127.0.0.1", "nosuch.test")
        for name, value in variables.items():
            self.patch.setenv(name, value)


def web_server(link):
    link.recv(999), link.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")


CAUSES = {
    "the name nosuch.test is unknown": lambda s: s.unknown_name(),
    "in http_proxy was not used": lambda s: s.unknown_name(http_proxy="http://127.0.0.1:1"),
    "By way of https_proxy, it must be an http": lambda s: s.unknown_name(https_proxy="socks5://x"),
    "in https_proxy was not used": lambda s: s.unknown_name(https_proxy="x.test", no_proxy=".test"),
    "the port is closed": lambda s: None,
    "silence; a firewall": lambda s: s.silence(),
    "takes the call, and then stays silent": lambda s: s.service(lambda link: None),
    "takes the call, and hangs up": lambda s: s.service(lambda link: link.close()),
    "another service answers": lambda s: s.service(web_server),
    "'CN=Filter CA' answers, so a firewall": lambda s: s.service(s.inspector()),
    r"so the proxy \S+ intercepts TLS": lambda s: s.web(
        instead=s.enter_context(Service(s.inspector())).port
    ),
    r"refuses \(HTTP 403\); ask for CONNECT": lambda s: s.web(refusal="403 No"),
    "wants a password": lambda s: s.web(login="me:right"),
    "refuses the user name or the password": lambda s: s.web("me:hunter2@", login="me:right"),
    "ask for Basic": lambda s: s.web(refusal="407 No\r\nProxy-Authenticate: NTLM"),
    r"cannot reach it \(HTTP 502": lambda s: s.web(),
    "is no HTTP proxy": lambda s: s.web(refusal="ready"),
    "its key is not the one in our roster": lambda s: s.stale(s.ours, "a"),
    "does not accept our key": lambda s: s.stale(s.theirs, "b"),
    "another version": lambda s: s.other_version(),
}


@pytest.fixture
def scene(tmp_path, monkeypatch):
    monkeypatch.setattr(connections, "_FIRST_PATIENCE", 0.4)
    monkeypatch.setattr(neighbours, "_FIRST_NOTICE", 0.05)
    with Scene(tmp_path, monkeypatch) as found:
        yield found


def run_check(monkeypatch, *words):
    monkeypatch.setattr("sys.argv", ["decentral-check", *map(str, words)])
    with pytest.raises(SystemExit) as caught:
        check.main()
    return caught.value.code


@pytest.mark.parametrize("cause", CAUSES)
def test_a_check_and_a_waiting_site_name_the_cause(cause, scene, monkeypatch, capsys, log):
    CAUSES[cause](scene)
    key, proxy = scene.group.key("b"), ["--proxy", scene.proxy] if scene.proxy else []

    def missing(self, real=check.Check.missing):  # there is no need to sit out the wait
        return [] if re.search(cause, self.troubles.get(0, "")) and not self.closed else real(self)

    monkeypatch.setattr(check.Check, "missing", missing)
    assert run_check(monkeypatch, scene.ours, "b", key, *proxy) == 1
    assert re.search(f"a: FAILS: .*{cause}", said := capsys.readouterr().out)
    with dt.Sites(scene.ours, "b", key, proxy=scene.proxy) as sites:
        waiting = sites.connect().node
        with waiting.changed:
            assert waiting.wait(lambda: re.search(f"for a .*{cause}", log.text), lambda: [0], 30)
    assert "hunter2" not in said + log.text


def test_a_wrong_password_is_not_tried_until_the_account_locks(scene, monkeypatch):
    scene.web("me:wrong@", login="me:right")
    words = scene.ours, "b", scene.group.key("b"), "--proxy", scene.proxy, "--wait", 0.6
    assert (run_check(monkeypatch, *words), scene.web_proxy.calls) == (1, 1)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [("c: ", "x: ", "has c, x"), ("KEY", "OTHER", "different keys for c"), ("", "", "address")],
)
def test_a_roster_that_is_stale_about_others_fails(old, new, cause, tmp_path, monkeypatch, capsys):
    group = Roster(tmp_path, "abcd")
    ours = group.write("ours.yaml", **{} if old else {"c": None, "d": None})
    words = {"KEY": group.lines["c"], "OTHER": keys.create(group.key("other"))}
    ours.write_text(ours.read_text().replace(words.get(old, old), words.get(new, new)))
    with dt.Sites(group.path, "a", group.key("a")) as sites:
        sites.connect()
        assert run_check(monkeypatch, ours, "b", "--key", group.key("b"), "--wait", 0.5) == 1
    assert re.search(f"a: FAILS: .*{cause}.*stale", capsys.readouterr().out)


def test_sites_check_together_and_measure_what_the_link_has(tmp_path):
    group = Roster(tmp_path, "abc")
    slow = Cable(group.ports["a"], delay=0.02, rate=1e6)
    for name, port in {"a": group.ports["a"], "b": slow.port, "c": group.ports["a"]}.items():
        group.write(f"{name}.yaml", a=port, b=None, c=None)

    def run(name):
        code = "from decentral_torch.federation.sites.check import main; main()"
        words = [sys.executable, "-c", code, f"{name}.yaml", name, "--wait", "60"]
        return subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, timeout=90)

    with ThreadPoolExecutor(3) as pool:
        a, b, c = pool.map(run, "abc")
    slow.close()
    assert [each.returncode for each in (a, b, c)] == [0] * 3, (a, b, c)
    trip, *speeds = map(float, re.findall(r"[\d.]+", re.search("a: works.*", b.stdout)[0]))
    assert trip >= 40 and max(speeds) < 8.8  # which no load on the machine can break
    assert f"b: works; round trip {trip} ms" in a.stdout and "c: works" in a.stdout


def test_a_check_disturbs_no_run(tmp_path, monkeypatch, capsys, log):
    group, checked = Roster(tmp_path, "abcd"), []
    path = group.write("roster.yaml", d=None)

    def site(name):
        with dt.Sites(path, name, group.key(name), wait=30) as sites:
            while not sites.total(torch.tensor(len(checked))):
                assert len(sites.members) == 4
                time.sleep(0.01)

    with ThreadPoolExecutor(4) as pool:
        runs = [pool.submit(site, name) for name in "abc"]
        try:
            # Before d starts, and then beside a running a.
            assert run_check(monkeypatch, path, "d", group.key("d"), "--all") == 0
            runs.append(pool.submit(site, "d"))
            assert run_check(monkeypatch, path, "a", group.key("a")) == 0
        finally:
            checked.append(True)
        [each.result(60) for each in runs]
    said = capsys.readouterr().out
    assert said.count("works") == 4 and "a is running here already" in said
    assert "lost the link" not in log.text and "turned away" not in log.text


def test_a_waiting_site_that_only_calls_out_is_measured_when_it_calls(scene, monkeypatch, capsys):
    with dt.Sites(scene.ours, "b", scene.group.key("b")) as sites:
        sites.connect()
        assert run_check(monkeypatch, scene.theirs, "a", scene.group.key("a")) == 0
    assert "b: works" in capsys.readouterr().out


def test_a_password_that_https_proxy_refuses_holds_up_no_direct_call(scene, monkeypatch):
    scene.web("me:wrong@", login="me:right"), scene.unknown_name(https_proxy=scene.proxy)
    with dt.Sites(scene.ours, "b", scene.group.key("b")) as sites:
        waiting = sites.connect().node
        with waiting.changed:
            assert waiting.wait(lambda: "password" in waiting.described([0]), list, 30)
        scene.wait_at_a()
        here = [(socket.AF_INET, socket.SOCK_STREAM, 0, "", ("127.0.0.1", scene.group.ports["a"]))]
        monkeypatch.setattr(socket, "getaddrinfo", lambda *_: here)
        with waiting.changed:
            assert waiting.wait(waiting.live, list, 30) and scene.web_proxy.calls == 1
