"""Where a script runs: alone, under ``torchrun``, or as a site, with its folder."""

from __future__ import annotations

import atexit
import logging
import os
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from decentral_torch import PeerError, Sites, Topology
from decentral_torch.checks import explain, listing, unknown
from decentral_torch.federation import Federation, FellBehind, Forbidden, Processes
from decentral_torch.scripts.checkpoints import Checkpoints
from decentral_torch.scripts.launch import AGAIN, BEGAN, GONE, Launch
from decentral_torch.topology import as_topology

log = logging.getLogger(__name__)

_GRAPHS = ("ring", "path", "star", "complete", "exponential", "one_peer")


class Connection:
    """It sends nothing until a call needs it to.

    Attributes:
        leave: what to do at exit. It is told the exception that ended the script, if any.
    """

    _was_launched = False  # in this process

    def __init__(self, sites: Federation | None, topology: Any, folder: Any) -> None:
        self.launch = launch = None if sites else Launch.of_this_process()
        if not isinstance(sites, Federation | None):
            raise TypeError(f"sites must be a Sites(roster, site, key), got {sites!r}")
        folder = launch.folder if launch else folder
        self.federation = sites or (self._as_launched(launch) if launch else _in_group())
        self.leave: Callable[[BaseException | None], None] = lambda _: None
        self.failure: BaseException | None = None
        federation = self.federation
        self.is_joint = federation.size > 1
        self.topology = _graph(topology if self.is_joint else None, federation)
        self.folder = Path(folder).expanduser() if folder and federation.site else None
        self.checkpoints = Checkpoints(self.folder)
        self._needed = federation.size
        if federation.site:
            # A script's rows are counted later, and no step is taken until they have been.
            federation.policy.check(min_rows=federation.policy.limit("min_rows"))
            remembered = self.checkpoints.saved.get("agreed", {})
            federation.introduce({"the program": "federate"}, self.topology, remembered)
        if launch:
            atexit.register(self._exit, os.getpid())
        if launch and launch.is_rehearsal:
            threading.Thread(target=self._watch_the_others, daemon=True).start()

    @property
    def name(self) -> str | None:
        return self.federation.names[self.federation.rank] if self.is_joint else None

    @property
    def order(self) -> list[str]:
        """The sites' names, as the graph numbers them."""
        nodes = list(map(str, self.topology.nodes))
        names = self.federation.names
        return nodes if sorted(nodes) == sorted(names) else names

    @property
    def patience(self) -> float:
        """For how long a site that was lost may be about to return."""
        return getattr(self.federation, "timeout", 0.0)

    def note_start(self, needed: int) -> None:
        """From now on the run can go on with so many sites."""
        self._needed = needed
        if self.launch:
            self.launch.note(BEGAN).touch()

    def ask_for_restart(self) -> None:
        if self.launch:
            self.launch.note(AGAIN).touch()

    def linger(self, count: Callable[[bool], int], was_whole: float) -> bool:
        """Whether all came, before the last site gave up on them.

        ``count`` adds up who is willing to wait. ``was_whole`` is when all were last in a sum.
        """
        federation = self.federation
        absent: set[str] = set()
        while True:
            if self.launch and self.launch.is_rehearsal:  # its launcher knows who will return
                willing = count(not absent or bool(absent - self.gone()))
            else:
                willing = count(time.monotonic() - was_whole < self.patience)
            before = absent
            absent = set(federation.names) - set(federation.members)
            if not absent:
                return True
            if not willing:
                log.warning(
                    "the run ends without %s, which gets the model if all run their command again",
                    listing(sorted(absent)),
                )
                return False
            if absent != before:
                log.info("Finished, and waiting a little for %s", listing(sorted(absent)))
            time.sleep(0.25)

    def gone(self) -> set[str]:
        launch = self.launch
        return {
            name for name in self.federation.names if launch and launch.note(GONE, name).exists()
        }

    def _as_launched(self, launch: Launch) -> Sites:
        if Connection._was_launched:
            raise RuntimeError(
                "a script that decentral-run starts can federate one model, once; for several "
                "runs, start it several times, each with its own --folder"
            )
        if "WORLD_SIZE" in os.environ and os.environ["WORLD_SIZE"] != "1":
            raise RuntimeError("a site is one process, so start it without torchrun")
        Connection._was_launched = True
        Path(launch.folder).mkdir(parents=True, exist_ok=True)
        self._report = sys.excepthook
        sys.excepthook = self._note_failure
        ours = logging.getLogger("decentral_torch")
        if not ours.hasHandlers():
            ours.addHandler(logging.StreamHandler())
            ours.setLevel(logging.INFO)
            ours.propagate = False
        own = {
            key: getattr(launch, key) for key in ("listen", "proxy", "policy", "wait", "timeout")
        }
        record = Path(launch.folder, "sent.jsonl")
        return Sites(launch.roster, launch.site, launch.key, record=record, **own)

    def _note_failure(self, kind: Any, error: BaseException, traceback: Any) -> None:
        self.failure = error
        if isinstance(error, PeerError) and self._is_hopeless():
            print(
                f"error: too few sites are left without {listing(sorted(self.gone()))}",
                file=sys.stderr,
            )
        elif isinstance(error, PeerError | Forbidden):
            word = "note" if isinstance(error, FellBehind) else "error"
            print(f"{word}: {explain(error)}", file=sys.stderr)
        elif not isinstance(error, KeyboardInterrupt):
            self._report(kind, error, traceback)

    def _exit(self, process: int) -> None:
        if process != os.getpid():  # a loader's worker
            return
        if self.failure:
            self.federation.interrupt()
        try:
            self.leave(self.failure)
        except (PeerError, ValueError) as error:
            log.warning("this site ended apart from the others: %s", explain(error))
        finally:
            self.federation.close()

    def _is_hopeless(self) -> bool:
        return self.federation.size - len(self.gone()) < self._needed

    def _watch_the_others(self) -> None:
        """Real sites would wait for one to be mended. In a rehearsal nobody will."""
        while not self._is_hopeless():
            time.sleep(0.2)
        while True:  # it may not have connected yet
            self.federation.interrupt()
            time.sleep(0.2)


def _in_group() -> Federation:
    if not dist.is_available():
        return Federation()
    if not dist.is_initialized() and "RANK" in os.environ and "WORLD_SIZE" in os.environ:
        dist.init_process_group("gloo")
        atexit.register(lambda: dist.destroy_process_group() if dist.is_initialized() else None)
    if not dist.is_initialized() or dist.get_world_size() == 1:
        return Federation()
    return Processes(None, torch.device("cuda") if dist.get_backend() == "nccl" else None)


def _graph(topology: Any, federation: Federation) -> Topology:
    if topology is None:
        return federation.usual_graph()
    if isinstance(topology, str):
        if topology not in _GRAPHS:
            raise unknown("topology", topology, _GRAPHS)
        return getattr(Topology, topology)(federation.size)
    return as_topology(topology)
