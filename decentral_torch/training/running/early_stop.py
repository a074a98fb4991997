"""``early_stop=PATIENCE``: all sites keep the model with the least joint validation loss."""

import logging
import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from decentral_torch import disclosure
from decentral_torch.disclosure import Seats
from decentral_torch.federation import Federation, FellBehind, Outgoing, Unfinished
from decentral_torch.naming import private_buffers
from decentral_torch.training.reporting import outputs
from decentral_torch.training.reporting.evaluation import Evaluation

log = logging.getLogger(__name__)

LOSS = Outgoing(
    "the loss on its validation rows, and their number", details=("at each evaluation",)
)
STANDING = Outgoing("which step has had the least joint validation loss", "announcement", False)
BEST = Outgoing("its copy of the best model, if some site lacks that", exact=False)
SENDS = disclosure.CHECKS, LOSS, STANDING, BEST

_State = dict[str, Tensor]


@dataclass
class _Standing:
    checked: int = 0  # the step of the last validation
    step: int = 0  # and of the best, if there is one
    loss: float = 0.0
    rows: int = 0  # on which that rests
    waited: int = 0


class EarlyStop:
    """Every member makes the same calls. One that missed some learns their outcome at the next."""

    def __init__(self, evaluation: Evaluation) -> None:
        self._method = method = evaluation.method
        self._validation = evaluation.validation
        self._problem = problem = method.problem
        self._federation = problem.federation
        self._patience = method.settings.early_stop or 0
        self._standing = _Standing()
        self._private = {*problem.private, *private_buffers(problem.model, problem.private)}
        self._kept_step = 0
        self._joint: _State = {}
        self._own: dict[int, _State] = {}  # each agent's private layers
        self._refuse_too_few_rows()

    @property
    def has_run_out(self) -> bool:
        return self._standing.waited >= self._patience

    def consider(self) -> None:
        """Whether it is due follows from the step alone, since a site may have jumped to that.

        So the sites also meet at a step from which they resume, though it was validated.
        """
        method, settings = self._method, self._method.settings
        stride = settings.local_steps if method.averages else 1
        is_due = method.step % settings.eval_every < stride or method.is_done()
        if not (is_due and method.step):
            return
        try:
            self._learn_the_standing()
            if method.step <= self._standing.checked:
                return
            model = method.model()
            loss, rows = self._joint_loss(model)
        except (FellBehind, Unfinished) as error:
            log.warning("step %d was not validated: %s", method.step, error)
            return
        best = self._standing
        best.checked = method.step
        if not rows:
            log.warning("the sites that are here have too few validation rows to judge the model")
            return
        if best.rows not in (0, rows):
            log.info(
                "The sites have changed, so losses cannot be compared, and patience begins anew"
            )
        if math.isfinite(loss) and (loss < best.loss or best.rows != rows):
            self._standing = _Standing(method.step, method.step, loss, rows)
            self._keep(model)
        else:
            best.waited += 1
        if self.has_run_out and not method.is_done():
            log.info("Stopping, since the validation loss has not fallen since step %d", best.step)

    def go_back(self) -> dict[str, int]:
        """Put the best model in every agent's place. It gives what the summary says of that."""
        holders = self._learn_the_standing()
        step = self._standing.step
        if not (step and any(holders)):
            log.warning("no validated model is at hand, so the last one is kept")
            return {}
        if step != self._method.step:
            if not all(holders):
                self._fetch()
            for agent, replica in zip(self._problem.agents, self._method.replicas, strict=True):
                own = self._own.get(agent, {}) if self._kept_step == step else {}
                replica.load_state_dict(self._joint | own, strict=False)
        return {"best_step": step}

    def snapshot(self) -> dict[str, Any]:
        own = {k: v for part in self._federation.crew.collect(self._own) for k, v in part.items()}
        kept = {"step": self._kept_step, "joint": self._joint, "own": own}
        return {"standing": asdict(self._standing), **kept}

    def restore(self, checkpoint: dict[str, Any] | None) -> None:
        if saved := self._federation.crew.deal(lambda rank: checkpoint and checkpoint.get("best")):
            self._standing = _Standing(**saved["standing"])
            self._kept_step = saved["step"]
            self._joint = saved["joint"]
            self._own = {i: own for i, own in saved["own"].items() if i in self._problem.agents}

    def _seats(self, once: bool) -> Seats:
        others = self._federation if self._federation.site else Federation()
        return Seats(others, self._problem.min_count, "the validation rows", once)

    def _counts(self) -> list[np.ndarray]:
        return [np.array([count]) for count in self._validation.counts]

    def _refuse_too_few_rows(self) -> None:
        seats = self._seats(once=True)
        if not seats.anywhere(self._counts()).any():
            raise ValueError("early_stop needs validation rows; give a larger data.val_fraction")
        if seats.min_count > 1 and seats.thin(self._counts()).any():
            raise ValueError(
                f"early_stop would tell of a loss on under {seats.min_count} rows of some site's "
                "others; give a larger data.val_fraction"
            )

    def _learn_the_standing(self) -> list[bool]:
        """It gives whether each member holds the best model."""
        ours = [asdict(self._standing), self._kept_step]
        if self._federation.lossy:
            with self._federation.sending(STANDING):
                said = list(self._federation.gather(ours).values())
        else:
            said = [ours]
        self._standing = _Standing(**max((each for each, _ in said), key=lambda s: s["checked"]))
        return [kept == self._standing.step for _, kept in said]

    def _joint_loss(self, model: nn.Module) -> tuple[float, int]:
        """With no rows if too few would be in it."""
        problem, federation, rows = self._problem, self._federation, self._validation.rows
        sums = torch.zeros(2, dtype=torch.float64)
        if federation.leads and len(rows):
            losses = problem.task.row_losses(*outputs.scored(problem, model, rows))
            sums += torch.tensor([float(losses.double().sum()), len(rows)], dtype=torch.float64)
        is_checked = bool(federation.site) and problem.min_count > 1
        if is_checked and self._seats(once=False).thin(self._counts()).any():
            return math.nan, 0
        about = f"the validation after step {self._method.step}"
        with federation.sending(LOSS):
            loss, count = federation.total(list(sums), about=about, same_members=is_checked)
        return float(loss / count), int(count)

    def _keep(self, model: nn.Module) -> None:
        def copied(module: nn.Module, private: bool) -> _State:
            state = module.state_dict().items()
            return {n: t.to("cpu", copy=True) for n, t in state if (n in self._private) == private}

        self._kept_step = self._method.step
        self._joint = copied(model, False)
        pairs = zip(self._problem.agents, self._method.replicas, strict=True)
        self._own = {agent: copied(replica, True) for agent, replica in pairs if self._private}

    def _fetch(self) -> None:
        """As the mean of the copies that there are."""
        holds = self._kept_step == self._standing.step
        shapes = {
            n: t for n, t in self._problem.model.state_dict().items() if n not in self._private
        }
        own = [
            (self._joint[n] if holds else torch.zeros_like(t)).cpu().double()
            for n, t in shapes.items()
        ]
        with self._federation.sending(BEST):
            count, *sums = self._federation.total(
                [torch.tensor(int(holds)), *own], about="the best model"
            )
        self._joint = {name: total / count for name, total in zip(shapes, sums, strict=True)}
