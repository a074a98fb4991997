"""The callback for Lightning. It sets the loop's counters, for which Lightning has no interface."""

from __future__ import annotations

import importlib
import importlib.util
import math
import os
import sys
from collections import Counter
from collections.abc import Iterator
from typing import Any

import torch

from decentral_torch.scripts.cutting import rows_in
from decentral_torch.scripts.frameworks import ONE_PROCESS, OWN_CLOCK, OWN_STEPS, Joining, refusal
from decentral_torch.scripts.member import Member


def _package() -> Any:
    """A trainer takes only callbacks of the package that it is from, and there are two."""
    names = ("lightning.pytorch", "pytorch_lightning")
    for name in [*(name for name in names if name in sys.modules), *names]:
        if importlib.util.find_spec(name.partition(".")[0]):
            return importlib.import_module(name)
    raise ImportError("dt.lightning needs Lightning; pip install lightning")


pl = _package()
_COUNTS = ("ready", "started", "processed", "completed")
_REFUSED = {
    "Timer": OWN_CLOCK,
    "BatchSizeFinder": "its trial steps would differ between the sites",
    "LearningRateFinder": "its trial steps would differ between the sites",
    "StochasticWeightAveraging": "it replaces the scheduler, and a restart would lose its average",
    "ModelPruning": "it replaces the parameters that the sites agreed on",
}


class Federated(pl.Callback):  # type: ignore[name-defined]
    """Make ``trainer.fit`` one site's part of a joint training. It takes ``federate``'s keywords.

    Validation metrics in ``callback_metrics`` become the means over all sites' rows, so early
    stopping, checkpoints and schedulers decide alike. Under plain ``python`` it does nothing.
    """

    def __init__(self, **keywords: Any) -> None:
        self._joining = Joining(**keywords)
        self._member: Member | None = None  # while it fits
        self._first_batch = 0  # of the next epoch
        self._validated = Counter[int]()  # rows, by loader

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        joining = self._joining
        if stage != "fit":
            return
        if joining.connection:
            raise refusal("a second fit", "a run has one; start the script again for the next")
        if trainer.world_size > 1:
            raise refusal(f"devices={trainer.num_devices}, or num_nodes", ONE_PROCESS)
        if not joining.connect():
            return
        _check(trainer, pl_module, joining.options.averages)
        trainer.callbacks.sort(key=lambda each: each is not self)  # the rest must see joint metrics
        source = trainer.fit_loop._data_source
        own = source.dataloader
        source.dataloader = lambda: _Loader(self, trainer, own())

    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        if self._joining.connection and len(trainer.optimizers) != 1:
            raise refusal(f"{len(trainer.optimizers)} optimizers", "it takes one")
        for each in _savers(trainer) if self._joining.own_folder else ():
            each.dirpath = os.path.join(each.dirpath, self._joining.own_folder)

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        joining = self._joining
        if not joining.feed:
            return
        self._state = _State(trainer, joining.options.averages)
        self._member = member = joining.join(pl_module, trainer.optimizers[0], self._state)
        member.take_share(joining.feed.share)
        if mark := member.progress.mark:
            last = trainer.num_training_batches - 1
            self._first_batch = last if joining.options.averages else mark.first_batch
            _go_to_epoch(trainer, mark.place.epoch)

    def on_train_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        if self._member and not self._member.progress.is_skipping:
            self._state.refuse_own_monitors()
            self._state.release(self._state.of_training)

    def on_train_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int
    ) -> None:
        if self._member:
            self._keep_the_best(self._member)
            self._joining.begin_batch(trainer.current_epoch, batch_idx)

    def on_train_batch_end(self, trainer: Any, *_: Any) -> None:
        if self._member and trainer.is_last_batch:
            self._joining.end_pass()

    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        self._validated.clear()
        if self._member:
            self._state.release(self._state.joint.keys() - self._state.of_training)

    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self._validated[dataloader_idx] += rows_in(batch) or 1

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        if not self._member:
            return
        rows = {}
        for name in trainer._logger_connector.metrics["callback"]:
            _, is_of_one, index = name.rpartition("/dataloader_idx_")
            rows[name] = self._validated[int(index)] if is_of_one else self._validated.total()
        self._state.of_validation |= rows.keys()
        self._join_metrics(self._member, trainer, rows)

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        if self._member:
            self._state.release(self._state.of_training)
            self._join_metrics(self._member, trainer, {})

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        if (member := self._member) is None:
            return
        self._keep_the_best(member)
        member.finish()
        self._member = None
        self._state.release(set(self._state.joint))
        for i, saver in enumerate(_savers(trainer)):
            is_stale = saver.best_model_path in self._state.taken
            if str(i) in member.best and (is_stale or not member.update.holds_equal_models):
                last = member.weights.copy()
                member.weights.load(member.best[str(i)])
                trainer.save_checkpoint(saver.best_model_path, saver.save_weights_only)
                member.weights.load(last)

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        if self._joining.connection:  # Lightning turns some into an exit
            self._joining.connection.failure = exception

    def _join_metrics(self, member: Member, trainer: Any, rows: dict[str, int]) -> None:
        """These, and any of training's that a decision rests on."""
        state, own = self._state, trainer.callback_metrics
        for name in _monitors(trainer) & own.keys() - state.of_validation:
            state.of_training.add(name)
            rows[name] = self._joining.feed.cycle.rows if self._joining.feed else 1
        sums = {name: (float(own[name]) * count, float(count)) for name, count in rows.items()}
        if sums:
            state.hold(member.means(sums, f"the metrics {', '.join(sorted(sums))}"))

    def _keep_the_best(self, member: Member) -> None:
        state = self._state
        for i, best in enumerate(state.bests()):
            if best != state.kept[i] and not member.progress.is_skipping:
                state.kept[i] = best
                member.keep_best(str(i))


class _Loader:
    """The script's loader, with a joint epoch's length."""

    def __init__(self, callback: Federated, trainer: Any, loader: Any) -> None:
        if isinstance(loader, dict | list | tuple | pl.utilities.CombinedLoader):
            raise refusal("several training loaders", "join their datasets in one")
        self._loader = loader
        self._callback = callback
        self._trainer = trainer
        self._feed = callback._joining.feed_from(loader)

    def __len__(self) -> int:
        return self._feed.share.length

    def __getattr__(self, name: str) -> Any:
        if name.endswith("state_dict"):  # a restart goes by the group's place, and not by its own
            raise AttributeError(name)
        return getattr(vars(self)["_loader"], name)

    def __iter__(self) -> Iterator[Any]:
        trainer = self._trainer
        progress = trainer.fit_loop.epoch_loop.batch_progress
        if first := self._callback._first_batch:
            self._callback._first_batch = 0
            trainer.fit_loop._data_fetcher.fetched += first
            _set(progress.current, first)
            _set(progress.total, progress.total.ready + first)
        yield from self._feed.batches(trainer.current_epoch, progress.current.ready)


class _Metrics(dict[str, Any]):
    """Lightning writes a site's own metrics in again whenever they are read."""

    held: set[str]

    def update(self, other: Any) -> None:  # type: ignore[override]
        super().update({name: value for name, value in other.items() if name not in self.held})


class _State:
    """What Lightning's decisions rest on, as a site that starts again must be given it."""

    def __init__(self, trainer: Any, averages: bool) -> None:
        self._trainer = trainer
        self._averages = averages
        self._stoppers = [c for c in trainer.callbacks if isinstance(c, pl.callbacks.EarlyStopping)]
        self._savers = _savers(trainer)
        self._metrics = _Metrics(trainer._logger_connector._callback_metrics)
        self._metrics.held = set()
        trainer._logger_connector._callback_metrics = self._metrics
        self.joint: dict[str, float] = {}
        self.of_validation: set[str] = set()
        self.of_training: set[str] = set()
        self.kept = self.bests()  # those whose weights the member has
        self.taken: set[str] = set()  # best checkpoints that only another site has written

    def bests(self) -> list[Any]:
        return [
            [os.path.basename(each.best_model_path), float(each.best_model_score)]
            if each.monitor and each.best_model_score is not None
            else None
            for each in self._savers
        ]

    def hold(self, joint: dict[str, float]) -> None:
        self.joint |= joint
        self._metrics.held |= joint.keys()
        for name, value in joint.items():
            self._metrics[name] = torch.tensor(value)

    def release(self, names: set[str]) -> None:
        self._metrics.held -= names

    def refuse_own_monitors(self) -> None:
        if own := _monitors(self._trainer) & self._metrics.keys() - self.joint.keys():
            why = "it is logged after the sites have met; log it in a step, or in validation"
            raise refusal(f"monitor={min(own)!r}", why)

    def state_dict(self) -> dict[str, Any]:
        return {
            "step": self._trainer.global_step,
            "should_stop": self._trainer.should_stop,
            "stoppers": [each.state_dict() for each in self._stoppers],
            "bests": self.bests(),
            "kept": [best and best[1] for best in self.kept],
            "metrics": [self.joint, self.of_validation, self.of_training],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        trainer = self._trainer
        loop = trainer.fit_loop.epoch_loop
        step = state["step"]
        if self._averages:  # the round follows this site's own last step
            steps = math.ceil(trainer.num_training_batches / trainer.accumulate_grad_batches)
            step = (trainer.current_epoch + 1) * steps
        total = loop.automatic_optimization.optim_progress.optimizer.step.total
        total.completed = step
        total.ready = step if self._averages else step + 1
        loop._batches_that_stepped = total.ready - 1
        trainer.should_stop = state["should_stop"]
        for stopper, each in zip(self._stoppers, state["stoppers"], strict=True):
            stopper.load_state_dict(each)
        for saver, best in zip(self._savers, state["bests"], strict=True):
            if best:
                path = os.path.join(saver.dirpath, os.path.basename(best[0]))
                score = torch.tensor(best[1])
                saver.best_model_path = saver.kth_best_model_path = path
                saver.best_model_score = saver.kth_value = score
                saver.best_k_models = {path: score}
                self.taken.add(path)
        pairs = zip(self.bests(), state["kept"], strict=True)
        self.kept = [best if best and best[1] == kept else None for best, kept in pairs]
        joint, self.of_validation, self.of_training = state["metrics"]
        self.hold(joint)
        self.release(self.of_training)


def _check(trainer: Any, module: Any, averages: bool) -> None:
    if not module.automatic_optimization:
        raise refusal("automatic_optimization=False", "use dt.federate in a loop of your own")
    for kind in (kind for each in trainer.callbacks for kind in type(each).__mro__):
        if why := _REFUSED.get(kind.__name__):
            raise refusal(
                "max_time, or a Timer" if kind.__name__ == "Timer" else kind.__name__, why
            )
    if getattr(trainer, "_val_check_time_interval", None):
        raise refusal("a time as val_check_interval", OWN_CLOCK)
    for saver in _savers(trainer):
        if saver.monitor and (saver._train_time_interval or saver._every_n_train_steps):
            why = "a best checkpoint is chosen when the sites meet, after validation or an epoch"
            raise refusal("monitor with every_n_train_steps or train_time_interval", why)
    by_steps = {"max_steps": trainer.max_steps != -1, "min_steps": trainer.min_steps}
    by_steps["val_check_interval"] = str(trainer.val_check_interval) != "1.0"
    for name in (name for name, is_given in by_steps.items() if averages and is_given):
        raise refusal(name, OWN_STEPS)


def _savers(trainer: Any) -> list[Any]:
    return [each for each in trainer.callbacks if isinstance(each, pl.callbacks.ModelCheckpoint)]


def _monitors(trainer: Any) -> set[str]:
    deciders = [*trainer.early_stopping_callbacks, *_savers(trainer), *trainer.lr_scheduler_configs]
    return {each.monitor for each in deciders if each.monitor} - {"step", "epoch"}


def _go_to_epoch(trainer: Any, epoch: int) -> None:
    """Whatever a ``ckpt_path`` restored gives way to where the group is."""
    fit = trainer.fit_loop
    for loop in (fit, fit.epoch_loop, fit.epoch_loop.val_loop):
        loop._restarting = False
    fit.reset_restart_stage()
    fit.epoch_loop.reset_restart_stage()
    _set(fit.epoch_progress.total, epoch)
    _set(fit.epoch_progress.current, epoch)
    _set(fit.epoch_loop.batch_progress.total, epoch * trainer.num_training_batches)
    _set(fit.epoch_loop.automatic_optimization.optim_progress.optimizer.step.total, 0)


def _set(tracker: Any, count: int) -> None:
    for name in _COUNTS:
        if hasattr(tracker, name):
            setattr(tracker, name, count)
