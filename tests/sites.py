"""Sites on loopback: their keys and roster, processes that start quickly, and links to cut."""

import base64
import contextlib
import itertools
import multiprocessing
import os
import queue
import select
import signal
import socket
import sys
import threading
import time
from pathlib import Path

from decentral_torch.federation.sites import keys

# Below the range from which outgoing connections take theirs, and apart from other workers'.
_PORTS = itertools.cycle(range(first := 12_000 + os.getpid() % 40 * 500, first + 500))


def free_ports(count):
    found = []
    for port in itertools.islice(_PORTS, 500):
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            found.append(port)
        if len(found) == count:
            break
    return found


class Roster:
    def __init__(self, folder, names):
        self.folder, self.names = Path(folder), list(names)
        self.lines = {name: self._line(self.key(name)) for name in names}
        self.ports = dict(zip(names, free_ports(len(names)), strict=True))
        self.path = self.write("roster.yaml")

    def key(self, name):
        return self.folder / f"{name}.key"

    @staticmethod
    def _line(key):
        return keys.line_of(keys.read(key).certificate) if key.exists() else keys.create(key)

    def write(self, file, **ports):
        """A port of None leaves that site's address out."""
        rows = []
        for name, port in (self.ports | ports).items():
            address = f'address: "127.0.0.1:{port}", ' if port else ""
            rows.append(f'{name}: {{{address}key: "{self.lines[name]}"}}\n')
        (self.folder / file).write_text("".join(rows))
        return self.folder / file


class Cable:
    """Forwards a loopback port. While it is cut, nothing passes and nothing says so."""

    def __init__(self, port, delay=0, rate=None, uplinks=None):
        """`uplinks` are a lock for each end, held by the cables that share that end's `rate`."""
        self._uplinks = uplinks or (threading.Lock(), threading.Lock())
        self.delay, self.rate, self.whole = delay, rate, threading.Event()
        self.whole.set()
        self.carried = bytearray()
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port, self._sockets = self._server.getsockname()[1], [self._server]
        threading.Thread(target=self._accept, args=(port,), daemon=True).start()

    def close(self):
        self.whole.set()
        for each in self._sockets:
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()

    def _accept(self, port):
        with contextlib.suppress(OSError):
            while True:
                near = self._server.accept()[0]
                self.whole.wait()
                try:
                    far = socket.create_connection(("127.0.0.1", port), 5)
                except OSError:
                    near.close()
                    continue
                far.settimeout(None)
                self._sockets += [near, far]
                for pair in ((near, far, self._uplinks[0]), (far, near, self._uplinks[1])):
                    pair[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pump, args=pair, daemon=True).start()

    def _pump(self, source, target, uplink):
        on_the_way = queue.SimpleQueue()
        threading.Thread(target=self._deliver, args=(on_the_way, target), daemon=True).start()
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                with uplink:
                    time.sleep(len(data) / self.rate if self.rate else 0)
                on_the_way.put((time.monotonic() + self.delay, data))
        on_the_way.put(None)

    def _deliver(self, on_the_way, target):
        with contextlib.suppress(OSError):
            for due, data in iter(on_the_way.get, None):
                time.sleep(max(0, due - time.monotonic()))
                self.whole.wait()
                self.carried += data[: max(0, (1 << 22) - len(self.carried))]
                target.sendall(data)
        self.whole.wait()
        with contextlib.suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)


def skip_pictures(put=setattr):
    """Drawing them takes longer than a short run."""
    import numpy as np

    from decentral_torch.training.reporting import pictures

    for name in [name for name in vars(pictures) if name.endswith("_picture")]:
        put(pictures, name, lambda *_: np.zeros((1, 1, 3)))


def _pause_at(phase, nth, after=None):
    """Stop this process at that message of its set-up, training or ending, or else at the last.

    Its ending begins once the site `after` has saved, which needs what we may still be sending.
    """
    from decentral_torch.federation.sites.network.session import Session
    from decentral_torch.training.reporting.evaluation import Evaluation
    from decentral_torch.training.running import loop

    left, lock = [nth if phase == "set-up" else -1], threading.Lock()

    def count_down(by=1):
        with lock:  # any thread may send
            before, left[0] = left[0], left[0] - by
        if 0 <= before < by:
            Path("paused").touch(), os.kill(os.getpid(), signal.SIGSTOP)

    def sending(session, raw, send=Session.send):
        count_down(), send(session, raw)

    def training(*arguments, run=loop.run_steps):
        count_down(1000)
        left[0] = nth if phase == "training" else left[0]
        run(*arguments)
        while after and not any(Path("..", after).glob("run/checkpoints/*.pt")):
            time.sleep(0.01)
        left[0] = nth if phase == "ending" else -1

    def scoring(evaluation, final, score=Evaluation.__call__):
        found = score(evaluation, final=final)
        count_down(1000 * final)
        return found

    Session.send, loop.run_steps, Evaluation.__call__ = sending, training, scoring


def _train(folder, arguments, pause):
    import torch
    from hydra._internal.hydra import Hydra

    from decentral_torch.training.cli import main
    from decentral_torch.training.methods.optimizer import Optimizing as Run

    def advance(run, step=Run.advance):
        step(run)
        if run.optimizer.presence.away and Path("../slow").exists():
            time.sleep(0.1)

    Run.advance = advance
    Hydra.get_mode = lambda *_, **__: None  # which would compose the config a second time
    pause and _pause_at(*pause)
    os.chdir(folder)
    log = os.open("output", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    os.dup2(log, 1), os.dup2(log, 2)
    torch.set_num_threads(1)
    skip_pictures()
    sys.argv = ["decentral-train", *map(str, arguments)]
    main()


class Group:
    """One trainer for each site, each in a folder of its own. `cables` puts one on every link."""

    def __init__(self, folder, names, *arguments, cables=False, delay=0, rate=None):
        self.folder, self.roster = Path(folder), Roster(folder, names)
        self.arguments, self.processes, self.cables = arguments, {}, {}
        self._all, uplinks = [], {name: threading.Lock() for name in names}
        for name in names:
            (self.folder / name).mkdir(exist_ok=True)
            ports = {}
            for other in (other for other in names if cables and other != name):
                self.cables[name, other] = Cable(
                    self.roster.ports[other], delay, rate, (uplinks[name], uplinks[other])
                )
                ports[other] = self.cables[name, other].port
            self.roster.write(f"{name}/roster.yaml", **ports)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._all:
            process.kill()
            process.join()
        for cable in self.cables.values():
            cable.close()

    def start(self, name, *more, run="run", pause=None):
        own = ["backend=sites", "backend.roster=roster.yaml", f"backend.site={name}"]
        own += [f"backend.key={self.roster.key(name)}", f"hydra.run.dir={run}"]
        arguments = [a.replace("{site}", name) for a in (*self.arguments, *own, *more)]
        self.processes[name] = process = context().Process(
            target=_train, args=(self.folder / name, arguments, pause)
        )
        process.start()
        self._all.append(process)

    def start_all(self, *more):
        for name in self.roster.names:
            self.start(name, *more)

    def cut(self, side, whole=False):
        """Every link between these sites and the rest."""
        for ends, cable in self.cables.items():
            if (ends[0] in side) != (ends[1] in side):
                cable.whole.set() if whole else cable.whole.clear()

    def slow_down(self):
        """While a site is away, so that the rest cannot finish before it is back."""
        (self.folder / "slow").touch()

    def output(self, name):
        file = self.folder / name / "output"
        return file.read_text() if file.exists() else ""

    def until(self, condition, seconds=90):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline, [self.output(name) for name in self.processes]
            time.sleep(0.01)

    def step(self, name, run="run"):
        """That of its newest checkpoint."""
        found = (self.folder / name / run).glob("checkpoints/*.pt")
        return max((int(path.stem[5:]) for path in found), default=0)

    def finish(self, *names, seconds=120):
        """Their exit statuses."""
        processes = [self.processes[name] for name in names or self.processes]
        self.until(lambda: not any(process.is_alive() for process in processes), seconds)
        for name in self.processes:
            assert "Traceback" not in self.output(name), self.output(name)
        return [process.exitcode for process in processes]


PRELOADED = []  # a benchmark may add to it


def context():
    """The tests' fork server has the imports already; a benchmark's makes them once."""
    found = multiprocessing.get_context("forkserver")
    trainer = ["decentral_torch.training.running.launch", "decentral_torch.training.data.table"]
    found.set_forkserver_preload(["decentral_torch.optimizer", *trainer, *PRELOADED])
    return found


def write_tables(folder, sizes, seed=0):
    """A regression table for each site, with sites that differ."""
    import numpy as np
    import pandas as pd

    rng, frames = np.random.default_rng(seed), {}
    Path(folder).mkdir(exist_ok=True)
    for name, rows in sizes.items():
        x = rng.standard_normal((rows, 4)) + rng.standard_normal(4) / 2
        frame = frames[name] = pd.DataFrame(x, columns=["pulse_rate", "weight", "dose", "noise"])
        frame["outcome"] = (
            x @ [1, -2, 0.5, 0] + rng.standard_normal() / 2 + rng.standard_normal(rows) / 4
        )
        frame.to_csv(Path(folder, f"{name}.csv"), index=False)
    return frames


class Service:
    """Anything on a loopback port. `serve` gets each connection."""

    def __init__(self, serve):
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port, self._sockets = self._server.getsockname()[1], [self._server]
        threading.Thread(target=self._accept, args=(serve,), daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for each in self._sockets:
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()

    def _accept(self, serve):
        def quietly(link):
            with contextlib.suppress(OSError):
                serve(link)

        with contextlib.suppress(OSError):
            while link := self._server.accept()[0]:
                self._sockets.append(link)
                threading.Thread(target=quietly, args=(link,), daemon=True).start()


class WebProxy(Service):
    """It takes every host to be loopback. `instead` is a port that it calls whatever was asked."""

    def __init__(self, login=None, refusal=None, instead=None):
        self.login, self.refusal, self.instead = login, refusal, instead
        self.carried, self.calls = bytearray(), 0
        super().__init__(self._serve)

    def _serve(self, near):
        request, refusal, self.calls = near.recv(9999), self.refusal, self.calls + 1
        if self.login and base64.b64encode(self.login.encode()) not in request.split():
            refusal = "407 Who?\r\nProxy-Authenticate: Basic"
        try:
            port = self.instead or int(request.split()[1].split(b":")[1])
            far = refusal or socket.create_connection(("127.0.0.1", port))
        except OSError:
            refusal = "502 No answer"
        near.sendall(f"HTTP/1.1 {refusal or '200 OK'}\r\n\r\n".encode())
        while not refusal and (ready := select.select([near, far], [], [], 60)[0]):
            if not (data := ready[0].recv(1 << 16)):
                return near.close(), far.close()
            self.carried += data[: 10**5 * (len(self.carried) < 10**6)]
            (far if ready[0] is near else near).sendall(data)


def know_no_names(monkeypatch):
    """So that no resolver is asked."""

    def lookup(host, *rest, real=socket.getaddrinfo, **more):
        if str(host).endswith(".test"):
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return real(host, *rest, **more)

    monkeypatch.setattr(socket, "getaddrinfo", lookup)
