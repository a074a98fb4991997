"""The callback for Hugging Face's ``Trainer``.

A callback cannot change an epoch's length or a score, or resume. So this one finds the trainer
that is being built, and wraps its ``train``, ``get_train_dataloader`` and ``evaluation_loop``.
"""

from __future__ import annotations

import math
import numbers
import os
import sys
import tempfile
from collections.abc import Iterator
from typing import Any

from torch.utils.data import DataLoader, IterableDataset

from decentral_torch.scripts.frameworks import ONE_PROCESS, OWN_STEPS, Feed, Joining, refusal
from decentral_torch.scripts.member import Member

try:
    import transformers
    from transformers.trainer_callback import ExportableState
except ImportError as error:
    raise ImportError("dt.transformers needs that library; pip install transformers") from error

_BEST = "load_best_model_at_end"


class Federated(transformers.TrainerCallback):
    """Make ``trainer.train`` one site's part of a joint training. It takes ``federate``'s keywords.

    Evaluation gives the means over all sites' rows, so early stopping and the best model are the
    same everywhere. Under plain ``python`` it does nothing.
    """

    _trainer: Any = None
    _state: _State

    def __init__(self, **keywords: Any) -> None:
        self._joining = Joining(**keywords)

    def on_init_end(self, args: Any, *_: Any, **__: Any) -> None:
        if self._trainer is not None:
            raise refusal("a second Trainer", "give each its own callback, in a run of its own")
        frame: Any = sys._getframe()
        while not isinstance(frame.f_locals.get("self"), transformers.Trainer):
            frame = frame.f_back
        trainer = frame.f_locals["self"]
        self._trainer = trainer
        if args.world_size > 1:
            raise refusal("torchrun, or accelerate launch", ONE_PROCESS)
        if not self._joining.connect():
            return
        _check(trainer, args, self._joining.options.averages)
        args.output_dir = os.path.join(args.output_dir, self._joining.own_folder).rstrip(os.sep)
        self._own_train = trainer.train
        self._own_loader = trainer.get_train_dataloader
        self._own_evaluation = trainer.evaluation_loop
        trainer.train = self._train
        trainer.get_train_dataloader = self._loader
        trainer.evaluation_loop = self._evaluation
        trainer._load_best_model = lambda: None  # its file may be from before a crash

    def on_train_begin(self, *_: Any, **__: Any) -> None:
        if self._trainer is None and self._joining.connect():
            raise refusal("add_callback", "give it to the constructor, as Trainer(callbacks=[...])")

    def on_step_begin(self, args: Any, state: Any, *_: Any, **__: Any) -> None:
        if member := self._joining.member:
            self._keep_the_best(member)
            epoch = state.global_step // self._state.steps_in_an_epoch
            self._joining.begin_batch(epoch, state.global_step)

    def on_epoch_end(self, *_: Any, **__: Any) -> None:
        if self._joining.member:
            self._joining.end_pass()

    def on_train_end(self, args: Any, state: Any, *_: Any, **__: Any) -> None:
        if (member := self._joining.member) is None:
            return
        self._keep_the_best(member)
        has_best = _BEST in member.best
        member.finish(_BEST if has_best else None)
        is_stale = state.best_global_step == self._state.taken
        if (
            has_best
            and state.best_global_step
            and (is_stale or not member.update.holds_equal_models)
        ):
            folder = os.path.join(args.output_dir, f"checkpoint-{state.best_global_step}")
            self._trainer.save_model(folder, _internal_call=True)
            state.best_model_checkpoint = folder

    def _member(self) -> Member:
        joining, trainer = self._joining, self._trainer
        if joining.member:
            return joining.member
        feed = joining.feed or joining.feed_from(self._own_loader())
        steps = math.ceil(feed.share.length / trainer.args.gradient_accumulation_steps)
        self._state = _State(trainer, steps)
        trainer.create_optimizer()
        member = joining.join(trainer.model, trainer.optimizer, self._state)
        member.take_share(feed.share)
        return member

    def _train(self, resume_from_checkpoint: Any = None, trial: Any = None, **more: Any) -> Any:
        if trial is not None:
            raise refusal("hyperparameter_search", "each trial would be a run of its own")
        member = self._member()
        if member.progress.place.loops:
            raise refusal("a second train()", "a run has one; start the script again for the next")
        if (mark := member.progress.mark) is None:
            return self._own_train(resume_from_checkpoint, **more)
        step = mark.place.batch
        if member.options.averages:
            step = (mark.place.epoch + 1) * self._state.steps_in_an_epoch - 1
        with tempfile.TemporaryDirectory(dir=member.connection.folder) as folder:
            self._write_a_checkpoint(folder, step)
            return self._own_train(folder, **more)

    def _write_a_checkpoint(self, folder: str, step: int) -> None:
        """It only says where to begin. All other state is loaded when that step has been made."""
        trainer, steps = self._trainer, self._state.steps_in_an_epoch
        args = trainer.args
        every = [*trainer.callback_handler.callbacks, trainer.control]
        stateful: Any = [each for each in every if isinstance(each, ExportableState)]
        state = transformers.TrainerState(
            global_step=step,
            epoch=step / steps,
            train_batch_size=args.train_batch_size,
            stateful_callbacks=stateful,
        )
        last = args.max_steps if args.max_steps > 0 else math.ceil(args.num_train_epochs * steps)
        state.compute_steps(args, last)
        trainer.save_model(folder, _internal_call=True)
        state.save_to_json(os.path.join(folder, "trainer_state.json"))

    def _loader(self) -> DataLoader[Any]:
        feed = self._joining.feed or self._joining.feed_from(self._own_loader())
        return DataLoader(_Batches(self._trainer, feed), batch_size=None, collate_fn=lambda b: b)

    def _evaluation(self, dataloader: Any, description: str, *given: Any, **more: Any) -> Any:
        member = self._member() if description == "Evaluation" else None
        output = self._own_evaluation(dataloader, description, *given, **more)
        if member:
            rows = float(output.num_samples)
            sums = {
                name: (float(value) * rows, rows)
                for name, value in output.metrics.items()
                if isinstance(value, numbers.Real) and not name.endswith("_time")
            }
            output.metrics.update(member.means(sums, f"the metrics {', '.join(sorted(sums))}"))
        return output

    def _keep_the_best(self, member: Member) -> None:
        trainer = self._trainer
        best = trainer.state.best_metric
        is_new = best != self._state.kept and not member.progress.is_skipping
        if is_new and trainer.args.load_best_model_at_end:
            self._state.kept = best
            member.keep_best(_BEST)


class _Batches(IterableDataset[Any]):
    def __init__(self, trainer: Any, feed: Feed) -> None:
        self._trainer = trainer
        self._feed = feed

    def __len__(self) -> int:
        return self._feed.share.length

    def __iter__(self) -> Iterator[Any]:
        accumulated = self._trainer.args.gradient_accumulation_steps
        epoch, step = divmod(self._trainer.state.global_step, math.ceil(len(self) / accumulated))
        yield from [None] * (step * accumulated)  # a trainer that resumes skips these
        yield from self._feed.batches(epoch, step * accumulated)


class _State:
    """What the trainer's decisions rest on, as a site that starts again must be given it."""

    def __init__(self, trainer: Any, steps_in_an_epoch: int) -> None:
        self._trainer = trainer
        self.steps_in_an_epoch = steps_in_an_epoch
        self.kept: float | None = None  # the score of the weights that the member has
        self.taken: int | None = None  # the step of a best checkpoint that we may lack

    def state_dict(self) -> dict[str, Any]:
        state = self._trainer.state
        step = state.best_global_step
        return {
            "best": [state.best_metric, step and step / self.steps_in_an_epoch, self.kept],
            "waited": [each.early_stopping_patience_counter for each in self._stoppers()],
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        state = self._trainer.state
        state.best_metric, epochs, self.kept = saved["best"]
        state.best_global_step = self.taken = epochs and round(epochs * self.steps_in_an_epoch)
        for stopper, waited in zip(self._stoppers(), saved["waited"], strict=True):
            stopper.early_stopping_patience_counter = waited

    def _stoppers(self) -> list[Any]:
        callbacks = self._trainer.callback_handler.callbacks
        return [c for c in callbacks if isinstance(c, transformers.EarlyStoppingCallback)]


def _check(trainer: Any, args: Any, averages: bool) -> None:
    optimizer = str(getattr(args.optim, "value", args.optim))
    steps_in_backward = "lomo" in optimizer or "layerwise" in optimizer
    refused = {
        "deepspeed": (args.deepspeed, ONE_PROCESS),
        "fsdp": (args.fsdp, ONE_PROCESS),
        "model_init": (
            trainer.model_init,
            "it makes the model anew; give Trainer the model itself",
        ),
        "auto_find_batch_size": (args.auto_find_batch_size, "one site would begin again alone"),
        "ignore_data_skip": (args.ignore_data_skip, "a site resumes at the group's batch"),
        f"optim={optimizer}": (steps_in_backward, "it steps before the gradients can be added up"),
        "max_steps": (averages and args.max_steps > 0, OWN_STEPS),
        "part of an epoch in num_train_epochs": (averages and args.num_train_epochs % 1, OWN_STEPS),
        "eval_strategy=steps": (averages and args.eval_strategy == "steps", OWN_STEPS),
    }
    for name, (is_given, why) in refused.items():
        if is_given:
            raise refusal(name, why)
