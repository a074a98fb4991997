"""``federate``, and the ``Run`` that it gives a script."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import nn

from decentral_torch import DecentralizedOptimizer, Privacy
from decentral_torch.checks import real, unknown, whole
from decentral_torch.federation import Federation, Unfinished
from decentral_torch.scripts import loaders
from decentral_torch.scripts.batches import Batches
from decentral_torch.scripts.connection import Connection
from decentral_torch.scripts.member import Member
from decentral_torch.scripts.options import Options
from decentral_torch.scripts.progress import Place
from decentral_torch.scripts.values import as_tensors, weighted_sum
from decentral_torch.scripts.weights import Named, Weights

__all__ = ["Run", "federate"]

log = logging.getLogger(__name__)

_BEST = "stop_early"
_WRAPPERS = {
    "opacus": "it would add its noise after the gradients had left; give federate a dt.Privacy",
    "accelerate": "call federate first, and accelerator.prepare after it",
}


def federate(
    model: nn.Module,
    optimizer: torch.optim.Optimizer,
    *,
    carry: Any = (),
    algorithm: Any = "summed",
    topology: Any = None,
    compression: str | None = None,
    private: str | Iterable[str] = (),
    privacy: Privacy | None = None,
    mu: float | None = None,
    rounds: int = 1,
    chebyshev: bool = False,
    balance: bool = False,
    deadline: float | None = None,
    sites: Federation | None = None,
    folder: str | os.PathLike[str] | None = None,
) -> Run:
    """Make this script one site of those that ``decentral-run`` or ``torchrun`` started.

    The model and the optimizer stay the script's own, and ``optimizer.step()`` now takes the joint
    step. Under plain ``python`` nothing changes.

    Args:
        carry: dicts, and objects with a ``state_dict``, that are the same at every site, and that a
            site needs after a restart. Schedulers and a ``GradScaler`` are found without it.
        algorithm: ``"summed"`` takes the pooled rows' steps. ``"fedavg"`` and ``"fedprox"`` average
            once an epoch. Any other is one of gossip's, such as ``"tracked"``.
        topology: a ``Topology``, a networkx graph, or a name such as ``"complete"``.
        compression: ``"int16"`` or ``"int8"``; under gossip, ``"int8"`` or ``"int4"``.
        private: names or patterns of the parameters that each site trains alone, and never sends.
        privacy: a ``Privacy``, whose ``backward`` then gives the gradients.
        mu: FedProx's pull toward the joint model; 0.01 by default.
        rounds, chebyshev: under gossip, the exchanges in a step, and whether to accelerate them.
        balance: ``run.batches`` gives a slow site fewer rows in each. Its loss must be their mean.
        deadline: the seconds after which a sum goes on without a site that is stuck.
        sites: a ``Sites`` of your own, in place of the launcher's.
        folder: with those, where this site's checkpoints and curves go.
    """
    if not isinstance(model, nn.Module) or not isinstance(optimizer, torch.optim.Optimizer):
        given = f"{type(model).__name__} and {type(optimizer).__name__}"
        raise TypeError(f"federate takes a torch module and its torch optimizer; got {given}")
    if isinstance(optimizer, DecentralizedOptimizer):
        raise TypeError(
            "federate takes your own optimizer, and makes a DecentralizedOptimizer itself"
        )
    if (library := type(optimizer).__module__.partition(".")[0]) in _WRAPPERS:
        raise TypeError(f"federate cannot take {type(optimizer).__name__}: {_WRAPPERS[library]}")
    own = {"carry": carry, "compression": compression, "private": private, "privacy": privacy}
    own |= {"balance": balance, "deadline": deadline}
    options = Options(algorithm=algorithm, mu=mu, rounds=rounds, chebyshev=chebyshev, **own)
    connection = Connection(sites, topology, folder)
    if connection.is_joint or privacy:
        return JointRun(connection, model, optimizer, options)
    return Run(model, optimizer, options)


class Run:
    """A script's place in the joint training. Every site makes the same calls, in the same order.

    Attributes:
        site: this site's name, or ``None`` when the script runs alone.
    """

    site: str | None = None
    _has_looped = False

    def __init__(
        self, model: nn.Module, optimizer: torch.optim.Optimizer, options: Options
    ) -> None:
        self._weights = Weights(model, options.private)
        self._stopping: dict[str, Any] = {"best": None, "bad": 0}
        self._best: Named = {}
        self._steps = 0
        optimizer.register_step_post_hook(self._count)

    @property
    def members(self) -> list[str]:
        """The sites that were in the last sum."""
        return []

    @property
    def steps(self) -> int:
        """The joint model's steps so far, or FedAvg's rounds. It is right after a restart too."""
        return self._steps

    def epochs(self, count: int) -> Iterable[int]:
        """``range(count)``, from where the group is. At its end, ``finish`` is called."""
        return _Sized(self._epochs, whole("the number of epochs", count, 0))

    def batches(self, loader: Any, rows: int | None = None) -> Any:
        """An epoch of the loader's batches, from where the group is. It has a ``len``.

        On sums and under gossip all sites get the same number, so a small site goes through its
        loader more than once. ``rows`` is for a loader that cannot say how many it has.
        """
        return loader

    def mean(self, values: Any, weight: Any = None, name: str = "mean") -> float:
        """Of all sites' values together; or of a number from each, with its ``weight``.

        ``name`` labels its curve in TensorBoard.
        """
        total, count = weighted_sum(values, weight)
        return total / count if count else math.nan

    def total(self, tensors: Any) -> Any:
        """The masked sum over the sites of a number or a tensor, or of each of a list or dict."""
        return as_tensors(tensors)

    def stop_early(
        self, score: Any, patience: int = 5, mode: str = "min", min_delta: float = 0.0
    ) -> bool:
        """Whether so many scores in a row were no better than the best. If so, it finishes."""
        whole("patience", patience, 0)
        if mode not in ("min", "max"):
            raise unknown("mode", mode, ("min", "max"))
        value = self._agreed(float(score)) * (1 if mode == "min" else -1)
        state = self._stopping
        best = math.inf if state["best"] is None else state["best"]
        if value < best - real("min_delta", min_delta):
            state.update(best=value, bad=0)
            self._keep_best()
            return False
        state["bad"] += 1
        if state["bad"] >= patience:
            self.finish()
        return bool(state["bad"] >= patience)

    def finish(self) -> None:
        """Give all sites one model: the best that ``stop_early`` saw, or else the last.

        Call it only after a loop that ends in some other way, before the model is saved.
        """
        self._weights.load(self._best)

    def _epochs(self, count: int) -> Iterator[int]:
        self._begin_loop()
        yield from range(count)
        self.finish()

    def _begin_loop(self) -> None:
        """A second loop may have another score."""
        if self._has_looped:
            self._stopping.update(best=None, bad=0)
            self._best = {}
        self._has_looped = True

    def _agreed(self, score: float) -> float:
        return score

    def _keep_best(self) -> None:
        self._best = self._weights.copy()

    def _count(self, *_: Any) -> None:
        self._steps += 1


class JointRun(Run):
    def __init__(
        self,
        connection: Connection,
        model: nn.Module,
        optimizer: torch.optim.Optimizer,
        options: Options,
    ) -> None:
        self.site = connection.name
        self._stopping = {"best": None, "bad": 0}
        # Of an epoch's passes, which a lost site must not change.
        self._lengths: dict[int, int] = {}
        options.carry += [self._stopping, self._lengths]
        self._member = Member(connection, model, optimizer, options)
        self._progress = self._member.progress
        self._cycles: list[loaders.Cycle] = []
        self._asked: list[Batches] = []  # in this epoch

    @property
    def members(self) -> list[str]:
        return list(self._member.federation.members) if self.site else []

    @property
    def steps(self) -> int:
        return self._progress.steps

    def batches(self, loader: Any, rows: int | None = None) -> Any:
        member = self._member
        for asked in self._asked:
            if asked.cycle.loader is loader:
                return asked
        batch_size = member.update.engine.batch_size if member.options.balance else None
        cycle = next((each for each in self._cycles if each.loader is loader), None)
        cycle = cycle or loaders.Cycle(loader, rows, member.federation, batch_size)
        number = len(self._asked)
        share = member.share_of(cycle, self._lengths.get(number))
        if not member.options.averages:
            self._lengths[number] = share.length
        if not self._cycles:
            cycle.warn_if_slow(share.length)
        self._cycles = [*(each for each in self._cycles[-3:] if each is not cycle), cycle]
        self._asked.append(Batches(member, cycle, share))
        return self._asked[-1]

    def mean(self, values: Any, weight: Any = None, name: str = "mean") -> float:
        own = weighted_sum(values, weight)
        if not math.isfinite(own[0]):
            log.warning("this site's values have a NaN or an infinity, so every site's mean is NaN")
        return self._member.means({name: own}, f"run.mean, named {name}")[name]

    def total(self, tensors: Any) -> Any:
        found = self._member.total(as_tensors(tensors), "run.total")
        if found is None:
            raise Unfinished("a fault broke this total; run the same command again at every site")
        return found

    def finish(self) -> None:
        self._member.update.before_a_call()
        if (loops := self._progress.place.loops) % 2:
            self._leave(loops)
        self._member.finish(None if self._stopping["best"] is None else _BEST)

    def _leave(self, loops: int) -> None:
        self._asked = []
        self._member.go(Place(loops + 1))

    def _epochs(self, count: int) -> Iterator[int]:
        member, progress = self._member, self._progress
        loops = progress.place.loops + 1 + progress.place.loops % 2
        self._begin_loop()
        first = 0
        if progress.mark and progress.is_skipping:
            there = progress.mark.place
            first = there.epoch if there.loops == loops else count * (there.loops > loops)
        try:
            for epoch in range(first, count):
                self._asked = []
                member.begin_epoch(Place(loops, epoch))
                yield epoch
            member.update.before_a_call()
        finally:  # after a break too, whenever Python then closes this generator
            if progress.place.loops <= loops:
                self._leave(loops)
        self.finish()
        if progress.is_skipping and progress.mark and progress.mark.place.loops == loops:
            raise RuntimeError(
                f"the run that this script resumes is in epoch {progress.mark.place.epoch}, which "
                "this loop never reaches; for a new run, give every site a new --folder"
            )

    def _agreed(self, score: float) -> float:
        """Rounded, so that equal scores stay equal whatever the number of sites."""
        mean = self._member.means({"": (score, 1.0)}, "run.stop_early")[""]
        if abs(mean - score) > 1e-6 * abs(mean) and not self._progress.is_repeating:
            log.warning("the sites gave stop_early different scores, so it takes their mean")
        return float(f"{mean:.12g}")

    def _keep_best(self) -> None:
        self._member.keep_best(_BEST)


class _Sized:
    def __init__(self, start: Any, count: int) -> None:
        self._start = start
        self._count = count

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[int]:
        return iter(self._start(self._count))
