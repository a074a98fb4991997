"""``Privacy``: what a user's loop sees of it."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from decentral_torch.checks import real, whole
from decentral_torch.eager import eager
from decentral_torch.federation import Federation
from decentral_torch.privacy import budget
from decentral_torch.privacy.clipping import Clipper, refuse_mixing
from decentral_torch.privacy.secret import Secret
from decentral_torch.randomness import random_state, set_random_state

log = logging.getLogger(__name__)

_Path = str | os.PathLike[str]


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
        keys = "epsilon", "delta", "steps", "sample_rate", "clip", "colluders"
        self.terms = {key: getattr(self, key) for key in keys}
        paths = [ledger] if isinstance(ledger, str | os.PathLike) else ledger or ()
        self.ledger = budget.Ledger([Path(path).expanduser() for path in paths], self.terms)
        self.noise_multiplier = budget.noise_for(self.epsilon, self.sample_rate, steps, self.delta)
        self._clipper = Clipper(self.clip)
        self._trainer: Trainer | None = None
        self._draw: Draw | None = None

    @property
    def route(self) -> str:
        """How rows are clipped: many at once under ``"vmap"``, or in a ``"loop"``."""
        return self._clipper.route

    def report(self) -> dict[str, Any]:
        """The ``epsilon`` that the ``steps`` so far have spent, and all that it follows from."""
        steps, noise = self.ledger.spent, self.noise_multiplier
        spent = min(self.epsilon, budget.epsilon_of(noise, self.sample_rate, steps, self.delta))
        return {**self.terms, "epsilon": spent, "steps": steps, "noise_multiplier": noise}

    @eager
    def backward(self, loss: Callable[[Any, Any], Tensor], x: Any, y: Any) -> float:
        """Draw rows, and keep the sum of their clipped gradients for the next step.

        ``x`` and ``y`` hold *all* the training rows, with a list entry or a first dimension for
        each agent; one module's have neither. An agent's ``x`` may be a tuple of positional
        inputs, or a dict of keywords. ``loss(output, y)`` is given one row, as a batch of one.

        It returns the mean loss of the rows drawn, which ε does not cover.
        """
        if (trainer := self._trainer) is None:
            raise ValueError("first give this to DecentralizedOptimizer(..., privacy=)")
        models, self._draw = trainer.models, None
        tables, form = _tables([(x, y)] if trainer.is_one_module else _by_agent(x, y, len(models)))
        if self.rows is None:
            ours = torch.tensor(sum(len(table[0]) for table in tables))
            self.rows = self._counted(int(trainer.federation.total(ours, once="the rows")))
        secret = self._secret(trainer)
        drawn = [(table, secret.sample(len(table[0]), self.sample_rate)) for table in tables]
        sums, total, count = [], 0.0, sum(len(picks) for _, picks in drawn)
        with _secret_dice(secret, next(models[0].parameters()).device), torch.enable_grad():
            shares = [drawn] if trainer.pools() else [[each] for each in drawn]
            for model, share in zip(models, shares, strict=False):
                trained = ((n, p) for n, p in model.named_parameters() if p.requires_grad)
                sums.append({name: torch.zeros_like(param) for name, param in trained})
                rows = partial(_taken, share), sum(len(picks) for _, picks in share)
                total += self._clipper.add(
                    model, partial(_loss, model, loss, form), *rows, sums[-1]
                )
        self._draw = Draw(sums, secret)
        return total / max(1, count)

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
        self._trainer = trainer

    def take_draw(self) -> Draw:
        """The optimizer calls it. A draw serves one step."""
        draw, self._draw = self._draw, None
        if draw is None:
            raise RuntimeError("with privacy, call privacy.backward(loss, x, y) before each step")
        return draw

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_draw": None}

    def __repr__(self) -> str:
        return f"Privacy({', '.join(f'{key}={value:g}' for key, value in self.terms.items())})"

    def _secret(self, trainer: Trainer) -> Secret:
        seeded = self.seed is not None
        return Secret([self.seed, trainer.federation.rank, self.ledger.spent] if seeded else None)

    def _counted(self, rows: int) -> int:
        if self.delta * rows >= 1:
            log.warning(
                "delta=%g lets about %d of the %d rows be given away; keep it well under %.0e",
                *(self.delta, math.floor(self.delta * rows), rows, 1 / rows),
            )
        return max(1, rows)


def _by_agent(x: Any, y: Any, agents: int) -> list[tuple[Any, Any]]:
    def is_all(node: Any) -> bool:
        return isinstance(node, list | Tensor)

    leaves, form = pytree.tree_flatten((x, y), is_leaf=is_all)
    if not all(is_all(leaf) and len(leaf) == agents for leaf in leaves):
        raise ValueError(f"x and y need a list entry, or a first dimension, for {agents} agents")
    return [pytree.tree_unflatten([leaf[i] for leaf in leaves], form) for i in range(agents)]


def _tables(pairs: list[tuple[Any, Any]]) -> tuple[list[list[Tensor]], Any]:
    """Each agent's tensors, and how they make up its ``x`` and ``y``."""
    tables, forms = zip(*map(pytree.tree_flatten, pairs), strict=True)
    for table in tables:
        if not all(isinstance(each, Tensor) and each.ndim for each in table):
            raise TypeError(
                "x and y must be tensors with a row for each, or tuples or dicts of them"
            )
        if len(lengths := {len(each) for each in table}) != 1:
            raise ValueError(f"an agent's x and y differ in their rows: {sorted(lengths)}")
    if len({tuple(each.shape[1:] for each in table) for table in tables}) > 1:
        raise ValueError("the agents' rows differ in shape")
    return list(tables), forms[0]


def _taken(drawn: list[tuple[list[Tensor], Tensor]], places: Tensor) -> list[Tensor]:
    """``places`` rise, and count the rows that were drawn, agent after agent."""
    found = [each.new_empty(len(places), *each.shape[1:]) for each in drawn[0][0]]
    ends = torch.tensor([len(picks) for _, picks in drawn]).cumsum(0)
    first, start = 0, 0
    for (table, picks), stop in zip(drawn, torch.searchsorted(places, ends).tolist(), strict=True):
        for each, out in zip(table, found, strict=True) if stop > start else ():
            rows = picks[places[start:stop] - first].to(each.device)
            torch.index_select(each.detach(), 0, rows, out=out[start:stop])
        first, start = first + len(picks), stop
    return found


def _loss(model: nn.Module, loss: Any, form: Any, row: Sequence[Tensor]) -> Tensor:
    x, y = pytree.tree_unflatten([each[None] for each in row], form)
    output = model(**x) if isinstance(x, dict) else model(*x) if isinstance(x, tuple) else model(x)
    if (value := loss(output, y)).numel() != 1:
        raise ValueError(
            f"the loss of one row must be one number, and has shape {list(value.shape)}"
        )
    return value.sum()


@contextmanager
def _secret_dice(secret: Secret, device: torch.device) -> Iterator[None]:
    """With known dropout masks, one more row would shift every later row's, and so its gradient."""
    before = random_state(device)
    # torch.manual_seed would cost a millisecond, and seed devices that are not restored.
    seed = int(secret.words(1)[0])
    torch.default_generator.manual_seed(seed)
    if device.type != "cpu":
        state = torch.Generator(device).manual_seed(seed).get_state()
        torch.get_device_module(device).set_rng_state(state, device)
    try:
        yield
    finally:
        set_random_state(before, device)
