"""``Privacy``: what a user's loop sees of it."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from decentral_torch.checks import real, whole
from decentral_torch.eager import eager
from decentral_torch.federation import Federation, Outgoing, Policy
from decentral_torch.privacy import budget
from decentral_torch.privacy.account import Account
from decentral_torch.privacy.clipping import Clipper, refuse_mixing
from decentral_torch.privacy.datasets import DatasetRows
from decentral_torch.privacy.rows import PrivateRows, taken
from decentral_torch.privacy.secret import Secret

log = logging.getLogger(__name__)

_Path = str | os.PathLike[str]
_TERMS = ("epsilon", "delta", "steps", "sample_rate", "clip", "colluders")
_FIXED = {*_TERMS, "noise_multiplier", "rows", "seed", "ledger"}
ROW_COUNT = Outgoing("its number of training rows", exact=False)


class Trainer(NamedTuple):
    """What an optimizer tells its ``Privacy``."""

    models: Sequence[nn.Module]
    is_one_module: bool  # and so its rows come with no dimension for the agents
    federation: Federation
    pools: Callable[[], bool]  # whether only the sum over this process's agents is needed


class Draw(NamedTuple):
    """One step's clipped sums, for each agent or for all together. They have no noise yet."""

    sums: list[dict[str, Tensor]]
    secret: Secret


class Privacy:
    """Differential privacy for each row, as ``DecentralizedOptimizer(..., privacy=)``.

    Call ``backward`` in place of the loss's own, and then the optimizer's ``step``, which adds the
    noise. On sums the agents share the noise, and under gossip each adds all of it.
    The noise follows from all the arguments together, so none can be changed afterwards.

    Args:
        epsilon, delta: what the whole run may spend. Keep ``delta`` well under one over the rows.
        steps: how many it is spread over. A further one is refused.
        sample_rate: each row's chance of being in a step.
        clip: the most that one row's gradient may measure.
        colluders: how many other agents may pool what they know, their own noise included.
        rows: those of all agents together, which is public. By default they are counted.
        ledger: a file that counts the steps spent, so that a crash refunds none; or several, which
            are kept alike. A site must have one.
        seed: makes a simulation repeatable, and so private from nobody who knows it.
    """

    _rows_given: int | None = None  # to the last ``backward``; -1 once that has changed

    def __init__(
        self,
        epsilon: float,
        delta: float = 1e-5,
        *,
        steps: int = 200,
        sample_rate: float = 0.1,
        clip: float = 1.0,
        colluders: int = 1,
        rows: int | None = None,
        ledger: _Path | Sequence[_Path] | None = None,
        seed: int | None = None,
    ) -> None:
        self.epsilon = real("epsilon", epsilon, positive=True)
        self.delta = real("delta", delta, positive=True, high=0.5)
        self.steps = whole("steps", steps)
        self.sample_rate = real("sample_rate", sample_rate, positive=True, high=1)
        self.clip = real("clip", clip, positive=True)
        self.colluders = whole("colluders", colluders, 0)
        self.rows = None if rows is None else self._counted(whole("rows", rows))
        self.seed = None if seed is None else whole("seed", seed, 0)
        self.ledger = budget.Ledger(_paths(ledger), self.terms)
        self.noise_multiplier = budget.noise_for(self.epsilon, self.sample_rate, steps, self.delta)
        self._clipper = Clipper(self.clip)
        self._trainer: Trainer | None = None
        self._draw: Draw | None = None

    @staticmethod
    def check_policy(
        policy: Policy, terms: Mapping[str, Any] | None, ledger: _Path | Sequence[_Path] | None = ()
    ) -> None:
        """Raise ``Forbidden`` if a site's policy does not allow a run, before any of it is built.

        ``terms`` has its ``epsilon``, ``delta`` and ``colluders``; ``None`` is for no privacy.
        """
        if terms is None:
            policy.check(max_epsilon=None, total_epsilon=None)
            return
        epsilon = terms["epsilon"]
        policy.check(
            max_epsilon=epsilon, max_delta=terms["delta"], min_colluders=terms["colluders"]
        )
        if policy.account:
            Account(policy.account, policy).check(budget.run_in(_paths(ledger)), epsilon)
        policy.check(total_epsilon=epsilon)

    @property
    def terms(self) -> dict[str, Any]:
        """The settings that the noise follows from."""
        return {key: getattr(self, key) for key in _TERMS}

    @property
    def route(self) -> str:
        """How rows are clipped: many at once under ``"vmap"``, or in a ``"loop"``."""
        return self._clipper.route

    def report(self) -> dict[str, Any]:
        """The ``epsilon`` that the ``steps`` so far have spent, and all that it follows from."""
        steps, noise = self.ledger.spent, self.noise_multiplier
        spent = budget.epsilon_of(noise, self.sample_rate, steps, self.delta)
        return {**self.terms, "epsilon": spent, "steps": steps, "noise_multiplier": noise}

    @eager
    def backward(
        self, loss: Callable[[Any, Any], Tensor], x: Any, y: Any = ..., collate_fn: Any = None
    ) -> float:
        """Draw rows, and keep the sum of their clipped gradients for the next step.

        ``x`` and ``y`` hold *all* the training rows, with a list entry or a first dimension for
        each agent; one module's have neither. An agent's ``x`` may be a tuple of positional
        inputs, or a dict of keywords. ``loss(output, y)`` is given one row, as a batch of one.
        ``y`` may be ``None``, for a model that computes its own loss.

        Or call ``backward(loss, dataset, collate_fn=None)``, with a list of datasets for several
        agents. Only the drawn rows are read. Each must collate to ``(x, y)``, or to such a dict.

        It returns the mean loss of the rows drawn, which ε does not cover.
        """
        if (trainer := self._trainer) is None:
            raise ValueError("first give this to DecentralizedOptimizer(..., privacy=)")
        if self._draw is not None:
            raise RuntimeError(
                "privacy.backward was called twice before a step, and only one draw of rows fits "
                "in a step; add your losses up in one call, which takes its rows a few at a time"
            )
        models = trainer.models
        agents = None if trainer.is_one_module else len(models)
        rows: DatasetRows | PrivateRows
        if y is ... or callable(y) or isinstance(x, Dataset):
            rows = DatasetRows(x, y if callable(y) else collate_fn, agents)
            lengths = list(map(len, rows.datasets))
        else:
            rows = PrivateRows(x, y, agents)
            lengths = [len(table[0]) for table in rows.tables]
        self._note_rows(sum(lengths), trainer)
        secret = self._secret(trainer)
        drawn = dict(enumerate(secret.sample(length, self.sample_rate) for length in lengths))
        sums = []
        total = 0.0
        device = next(models[0].parameters()).device
        with secret.seeding_torch(device), torch.enable_grad():
            shares = [drawn] if trainer.pools() else [{i: picks} for i, picks in drawn.items()]
            for model, share in zip(models, shares, strict=False):
                trained = ((n, p) for n, p in model.named_parameters() if p.requires_grad)
                sums.append({name: torch.zeros_like(param) for name, param in trained})
                for held, picked in _in_memory(rows, share):
                    count = sum(len(picks) for _, picks in picked)
                    loss_of_a_row = partial(_loss, model, loss, held)
                    take = partial(taken, picked, device=device)
                    total += self._clipper.add(model, loss_of_a_row, take, count, sums[-1])
        self._draw = Draw(sums, secret)
        return total / max(1, sum(map(len, drawn.values())))

    def keep_ledger(self, path: _Path) -> None:
        """Before the optimizer is made: count the steps in this file, unless others were given."""
        if not self.ledger.paths and self._trainer is None:
            vars(self)["ledger"] = budget.Ledger(_paths(path), self.terms)

    def attach(self, trainer: Trainer) -> None:
        """The optimizer calls it."""
        if self._trainer is not None:
            raise ValueError("this Privacy has an optimizer already; give each its own")
        if trainer.federation.site and self.seed is not None:
            raise ValueError("noise from a seed hides nothing from other sites; leave its seed out")
        if trainer.federation.site and not self.ledger.paths:
            raise ValueError("a site keeps its budget on disk; give Privacy(..., ledger=FILE)")
        for model in trainer.models:
            refuse_mixing(model)
        self.ledger.join(trainer.federation.policy, self.noise_multiplier)
        self._trainer = trainer

    def take_draw(self) -> Draw:
        """The optimizer calls it. A draw serves one step."""
        draw = self._draw
        self._draw = None
        if draw is None:
            raise RuntimeError("with privacy, call privacy.backward(loss, x, y) before each step")
        return draw

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _FIXED and vars(self).get(name) not in (None, value):
            raise AttributeError(
                f"privacy.{name} cannot change, since the noise was set for it; make a new "
                "Privacy and a new optimizer, whose epsilon adds to this one's"
            )
        if name == "seed" and "seed" in vars(self) and value is not None:
            raise AttributeError("privacy.seed must be given to Privacy(...) itself")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_draw": None}

    def __repr__(self) -> str:
        return f"Privacy({', '.join(f'{key}={value:g}' for key, value in self.terms.items())})"

    def _secret(self, trainer: Trainer) -> Secret:
        seeded = self.seed is not None
        return Secret([self.seed, trainer.federation.rank, self.ledger.spent] if seeded else None)

    def _note_rows(self, given: int, trainer: Trainer) -> None:
        """Count all the agents' rows if need be, and warn of what would leave mostly noise."""
        trainer.federation.policy.check(min_rows=given)
        if self.rows is None:
            with trainer.federation.sending(ROW_COUNT):
                total = trainer.federation.total(torch.tensor(given), once="the rows")
            self.rows = self._counted(int(total))
        if self._rows_given is None:
            self._rows_given = given
            self._warn_if_drowned(given if trainer.federation.size == 1 else self.rows, trainer)
        elif self._rows_given not in (given, -1):
            log.warning("backward had %d rows, and now has %d; %s", self._rows_given, given, _ALL)
            self._rows_given = -1

    def _warn_if_drowned(self, rows: int, trainer: Trainer) -> None:
        """Even if every row's gradient were the same, the run's noise would be longer."""
        size = sum(param.numel() for param in trainer.models[0].parameters() if param.requires_grad)
        signal = self.sample_rate * rows * self.steps
        if signal < self.noise_multiplier * math.sqrt(size * self.steps):
            log.warning(
                "with %s rows for %s parameters, the model will be mostly noise; %s, or train "
                "fewer parameters",
                *(f"{rows:,}", f"{size:,}", _ALL),
            )

    def _counted(self, rows: int) -> int:
        if self.delta * rows >= 1:
            log.warning(
                "delta=%g lets about %d of the %d rows be given away; keep it well under %.0e",
                *(self.delta, math.floor(self.delta * rows), rows, 1 / rows),
            )
        return max(1, rows)


_ALL = "give privacy.backward all the training rows, and not a batch, since it draws its own"


def _paths(ledger: _Path | Sequence[_Path] | None) -> list[Path]:
    given = [ledger] if isinstance(ledger, str | os.PathLike) else ledger or ()
    return [Path(path).expanduser() for path in given]


def _in_memory(
    rows: DatasetRows | PrivateRows, drawn: dict[int, Tensor]
) -> Iterator[tuple[PrivateRows, list[tuple[list[Tensor], Tensor]]]]:
    """The agents' drawn rows, some at a time: tables, each with the places to take from it."""
    if isinstance(rows, PrivateRows):
        yield rows, [(rows.tables[agent], picks) for agent, picks in drawn.items()]
        return
    for agent, picks in drawn.items():
        for some in rows.read(agent, picks):
            yield some, [(some.tables[0], torch.arange(len(some)))]


def _loss(model: nn.Module, loss: Any, rows: PrivateRows, row: Sequence[Tensor]) -> Tensor:
    x, y = rows.as_batch(row)
    output = model(**x) if isinstance(x, dict) else model(*x) if isinstance(x, tuple) else model(x)
    if (value := loss(output, y)).numel() != 1:
        raise ValueError(
            f"the loss of one row must be one number, and has shape {list(value.shape)}"
        )
    return value.sum()
