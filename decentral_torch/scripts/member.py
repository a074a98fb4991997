"""A script as one member of a federation: its calls, its marks, its restart and its end."""

from __future__ import annotations

import functools
import logging
import math
import time
import types
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn

from decentral_torch import DecentralizedOptimizer, carrying
from decentral_torch.checks import digest, listing
from decentral_torch.eager import eager
from decentral_torch.federation import CutOff, FellBehind, Outgoing, Unfinished
from decentral_torch.scripts import loaders
from decentral_torch.scripts.board import Board, step_values
from decentral_torch.scripts.connection import Connection
from decentral_torch.scripts.handover import Handover
from decentral_torch.scripts.options import Options
from decentral_torch.scripts.progress import Place, Progress
from decentral_torch.scripts.schedule import Schedule
from decentral_torch.scripts.updates import CHANGE, Parts, update_for
from decentral_torch.scripts.weights import START, Named, Weights
from decentral_torch.sketches import are_all_equal

log = logging.getLogger(__name__)

SCORES = Outgoing(
    "the scores, and other numbers, that its script asks to have added up",
    details=("No disclosure rule covers these totals",),
)
_MODEL = DecentralizedOptimizer.sends()[-1]
_PRESENCE = Outgoing("whether it has finished, and a checksum of its model", exact=False)


class Member:
    """``federate`` and the callbacks move it from place to place, and make their calls here."""

    def __init__(
        self,
        connection: Connection,
        model: nn.Module,
        optimizer: torch.optim.Optimizer,
        options: Options,
    ) -> None:
        self.connection = connection
        self.federation = federation = connection.federation
        self.options = options
        self.weights = Weights(model, options.private)
        self.progress = Progress()
        self.schedule = Schedule(optimizer, self.weights, options.carry, bool(options.privacy))
        self.board = Board(connection.folder)
        self._handover = Handover(self.progress, self.weights, self.schedule)
        self._checkpoints = connection.checkpoints
        self._settings = self._description()
        self._is_online = False
        self._has_ended = False
        self._has_rows = False
        self._was_whole = time.monotonic()  # when all the sites were last in a sum
        saved = self._checkpoints.take(self._settings)

        if options.privacy and connection.folder:
            options.privacy.keep_ledger(connection.folder / "privacy.json")
        if connection.is_joint:
            self._declare()
            self.weights.take_the_first_sites_frozen(federation, self._checkpoints)
        parts = Parts(
            options, self.weights, self.schedule, self.progress, self._live, self._updated
        )
        place = {"topology": connection.topology, "sites": federation, "carry": [self._handover]}
        self.update = self._handover.update = update_for(parts, **place)
        self.update.watch.wants_losses = self.board.wants(1)
        self._resume(saved)
        self._take_over_the_step(optimizer)
        connection.leave = self._leave

    @property
    def best(self) -> dict[str, Named]:
        return self._handover.best

    def go(self, place: Place) -> None:
        self.progress.go(place)

    def begin_epoch(self, place: Place) -> None:
        progress = self.progress
        self.update.before_a_call()
        self.go(place)
        if progress.has_reached_the_mark():
            self._handover.load_the_mark()
        elif progress.is_skipping:
            self._handover.load_the_epochs_start()
        else:
            progress.start = [progress.steps, self.schedule.state()]
            if not (progress.is_repeating or self.update.is_accumulating):
                self._mark(progress.start[1], between_epochs=True)

    def take_share(self, share: loaders.Share) -> None:
        self.update.weight = share.weight
        self.schedule.pass_length = share.length
        self._has_rows = True

    def call(self, name: str, make: Callable[[], Any]) -> Any:
        """The result of a joint call, which is the same if the script comes here again."""
        self.update.before_a_call()
        if earlier := self.progress.earlier_answer(name):
            return carrying.decoded(earlier[0])
        with self._live():
            answer = make()
        self.progress.keep_answer(name, carrying.encoded(answer))
        return answer

    def total(self, tensors: Any, about: str) -> Any:
        """``None`` if a fault broke the sum, and a second one could give a site's share away."""

        def add() -> Any:
            try:
                with self.federation.sending(SCORES):
                    return self.federation.total(tensors, about=about)
            except Unfinished as error:
                log.warning("%s has no result: %s", about, error)
                return None

        if self.options.privacy and self.connection.is_joint:
            _warn_once("epsilon does not cover the scores and totals that this script adds up")
        if self.connection.is_joint:
            self.federation.declare(SCORES)
        found = self.call(about, add)
        if self._has_ended:
            self._wait_for_the_others()
        return found

    def share_of(self, cycle: loaders.Cycle, usual: int | None) -> loaders.Share:
        """While a site is away, an epoch keeps its ``usual`` length, which schedules count on."""

        def ask() -> tuple[Tensor, int | None]:
            totals = self._insisting(cycle.counts, "run.batches", loaders.ROWS)
            return totals, usual if totals[-1] < self.federation.size else None

        totals, length = self.call("run.batches", ask)
        share = cycle.share(totals, self.options.averages)
        return share if length is None or self.options.averages else share._replace(length=length)

    def means(self, sums: dict[str, tuple[float, float]], about: str) -> dict[str, float]:
        """From each name's sum, and its weight."""
        names = sorted(sums)
        own = torch.tensor([sums[name] for name in names], dtype=torch.float64).view(-1, 2)
        # Each has a tensor of its own, since one NaN spoils all of a tensor.
        totals = self.total(list(own), about) or list(torch.full_like(own, math.nan))
        found = {name: float(t[0] / t[1]) for name, t in zip(names, totals, strict=True)}
        if not self.progress.is_skipping:
            self.board.write(self.progress.steps, {f"joint/{n}": v for n, v in found.items() if n})
        return found

    def keep_best(self, name: str) -> None:
        """The joint model as it is now."""
        if (joint := self._joint_weights()) is not None and not self.progress.is_skipping:
            self.best[name] = joint

    def finish(self, best: str | None = None) -> None:
        """Give every site the same model, and stay until each has it on disk."""
        self.update.before_a_call()
        if self.progress.is_skipping:
            return
        if joint := self.best.get(best or "") or self._joint_weights():
            self._handover.arrive()
            self.weights.load(joint)
        self._has_ended = True
        self._wait_for_the_others()

    def _declare(self) -> None:
        options = self.options
        algorithm = "summed" if options.is_on_sums else options.algorithm
        step, *others = DecentralizedOptimizer.sends(algorithm, bool(options.privacy))
        sends = CHANGE if options.averages else step, *others, loaders.ROWS, START, _PRESENCE
        self.federation.declare(*self.federation.sends, *sends)

    def _description(self) -> dict[str, str]:
        shapes = [
            [name, list(p.shape), str(p.dtype)] for name, p in self.weights.parameters.items()
        ]
        return {
            "the site": f"{self.connection.name} of {listing(self.federation.names, 256)}",
            "algorithm": str(self.options.algorithm),
            "compression": str(self.options.compression),
            "privacy": str(self.options.privacy),
            "the optimizer": type(self.schedule.optimizer).__name__,
            "the model": f"checksum {digest([shapes, sorted(self.weights.private)]):08x}",
            **self.schedule.terms(),
        }

    def _resume(self, saved: dict[str, Any]) -> None:
        """From the checkpoint, and then from the others if they are further on."""
        engine = self.update.engine
        if saved:
            self._handover.load_state_dict(saved["script"])
            engine.load_state_dict(saved["optimizer"])
        ending = self._checkpoints.ending if saved else None
        self._is_finished_on_disk = self._checkpoints.ending is not None
        try:
            if ending != "all":
                engine.rejoin(self.connection.patience if ending else None)
                self._is_online = True
        except CutOff:
            if not ending:
                raise
        self._handover.hold()
        self.connection.note_start(self.federation.quorum if self.options.is_on_sums else 2)
        if ending:
            log.warning(
                "the run in %s has finished, and the script goes on from its end; for a new run, "
                "give every site a new --folder",
                self.connection.folder,
            )
        elif (mark := self.progress.mark) and mark.steps:
            log.info("Going on after step %d", mark.steps)

    def _take_over_the_step(self, optimizer: Any) -> None:
        """As a bound method, since a scheduler wraps one, and looks for its own wrapper's note."""
        real = optimizer.step

        @functools.wraps(getattr(real, "__func__", real))
        def step(self_: Any, closure: Callable[[], Any] | None = None) -> Any:
            self_._opt_called = True
            if not (self._has_rows or self.options.privacy):
                self._note_unknown_rows()
            return self.update.step(real, closure)

        optimizer.step = types.MethodType(eager(step), optimizer)

    def _note_unknown_rows(self) -> None:
        self.federation.policy.check(min_rows=0)
        self._has_rows = True
        if self.connection.is_joint:
            log.warning(
                "this loop does not use run.batches(loader), so all sites weigh the same, and a "
                "restart must go through every step again"
            )

    @contextmanager
    def _live(self) -> Iterator[None]:
        try:
            if not self._is_online:
                self._go_online()
            self._handover.arrive()
            if self._is_finished_on_disk:
                self._is_finished_on_disk = False
                self._checkpoints.ending = None
            yield
        except FellBehind as error:
            self.connection.ask_for_restart()
            how = "" if self.connection.launch else "; run the same command again to catch up"
            raise FellBehind(f"{error}{how}") from None
        except CutOff:
            self._save()
            raise
        if len(self.federation.members) == self.federation.size:
            self._was_whole = time.monotonic()

    def _go_online(self) -> None:
        """The script goes on past the end that it had reached."""
        self._checkpoints.ending = None
        weights = self.weights.copy()
        self.update.engine.rejoin()
        self.weights.load(weights)
        self._is_online = True
        if self.progress.is_repeating:
            raise FellBehind("the other sites have gone on since this one finished")

    def _updated(self) -> None:
        progress, watch = self.progress, self.update.watch
        progress.count_update()
        if progress.has_reached_the_mark():
            self._handover.load_the_mark()
        elif not progress.is_skipping:
            if self.board.wants(progress.steps):
                self.board.write(progress.steps, step_values(self.update, self.connection.order))
            self._mark(self.schedule.state(), between_epochs=self.options.averages)
        watch.losses = []
        watch.wants_losses = self.board.wants(progress.steps + 1)

    def _mark(self, state: Any, between_epochs: bool) -> None:
        self._has_ended = False
        self.weights.training()
        self.progress.make_mark(state)
        # Only this site could give its private parameters back.
        is_needed = between_epochs and self.weights.private and self.connection.folder
        if is_needed or self._checkpoints.is_due(between_epochs):
            self._save()

    def _save(self) -> None:
        is_whole = not (self.update.is_torn or self.update.is_behind or self.progress.is_repeating)
        if is_whole and self.connection.folder:
            content = {"settings": self._settings, "agreed": self.federation.agreed}
            content |= {
                "optimizer": self.update.engine.state_dict(),
                "script": self._handover.own(),
            }
            self._checkpoints.save(content)

    def _insisting(self, tensor: Tensor, about: str, declared: Outgoing) -> Tensor:
        """For numbers that are no secret, so that a broken sum can simply be made again."""
        while True:
            try:
                with self.federation.sending(declared):
                    return self.federation.total(tensor, about=about)
            except Unfinished:
                continue

    def _joint_weights(self) -> Named | None:
        """``None`` if this has been asked before, and so what came of it was handed on."""
        if self.update.holds_equal_models:

            def compare() -> Tensor:
                return self._insisting(
                    self.weights.fingerprint(), "the model's checksum", _PRESENCE
                )

            if are_all_equal(*self.call("a comparison of the models", compare).tolist()):
                return self.weights.copy()
        found: list[Named] = []

        def average() -> None:
            while not found:
                with suppress(Unfinished), self.federation.sending(_MODEL):
                    found.append(self.weights.mean(self.federation))

        self.call("the mean of the models", average)
        if found and self.update.holds_equal_models and self.weights.are_far_from(found[0]):
            log.warning(
                "the sites' models have come apart, so all take their mean; a script must change "
                "the joint gradients and the shared parameters alike at every site"
            )
        return found[0] if found else None

    def _wait_for_the_others(self) -> None:
        """A site that comes back after all have left could get the model from nobody."""
        self.board.flush()
        if not self.federation.lossy or self.progress.earlier_answer("the end"):
            return
        if self._is_online:
            with self._live():
                self._save()
                self._checkpoints.ending = "some"
                self._is_finished_on_disk = True
                with suppress(CutOff):
                    if self.connection.linger(self._count_the_willing, self._was_whole):
                        self._checkpoints.ending = "all"
        self.progress.keep_answer("the end", None)

    def _count_the_willing(self, is_willing: bool) -> int:
        return int(self._insisting(torch.tensor(int(is_willing)), "the end", _PRESENCE))

    def _leave(self, failure: BaseException | None) -> None:
        if isinstance(failure, KeyboardInterrupt):
            self._save()
        elif failure is None and not self._has_ended and not self.progress.is_skipping:
            self.finish()
        self.board.flush()


@functools.cache
def _warn_once(text: str) -> None:
    log.warning("%s", text)
