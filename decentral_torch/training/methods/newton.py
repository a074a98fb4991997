"""A linear model's exact fit, by ``fits.newton``, which is given the columns in their own units."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from decentral_torch import disclosure, fits
from decentral_torch.federation import Outgoing
from decentral_torch.tables import Gaps
from decentral_torch.tables.disclosure import pooling
from decentral_torch.tables.schema import encoding as codec
from decentral_torch.training import tasks
from decentral_torch.training.methods.method import Method
from decentral_torch.training.setup.algorithm import OF_GOSSIP
from decentral_torch.training.setup.problem import Problem
from decentral_torch.training.setup.settings import Settings

GAPS = Outgoing("its numbers of incomplete rows and of gaps")
_MOST_STEPS = 100
_NEVER = 30.0  # log odds or a log rate, which stand in a model for infinite ones
_WORD = 268  # bytes of a number that is summed exactly


class Newton(Method):
    takes = ("weight_decay", "prox", "site_effects")
    refuses = (
        *("a task of your own", "a model that is not linear", "privacy.epsilon", "a wide table"),
        *("a prox other than L1", "lr or optimizer", "batch_size", "a schedule", "compression"),
        *("penalize_bias", "private", "class_weight", "early_stop", "augment", *OF_GOSSIP),
    )
    is_direct = True
    uses_graph = False

    @classmethod
    def outgoing(cls, settings: Settings) -> tuple[Outgoing, ...]:
        return disclosure.CHECKS if settings.rules.disclosure_control else GAPS, *fits.SENDS

    @classmethod
    def caveats(cls, sites: int) -> list[str]:
        if sites != 3:
            return []
        return ["With three sites, each can work out the other two's means of the columns."]

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        data, details = problem.data, problem.data.details
        if not tasks.is_built_in(self.settings.config.get("task")) or (
            details.ridge and details.intercept
        ):
            raise ValueError("algorithm=newton cannot take this task or objective; choose another")
        self._shift, self._unit = codec.output_units(problem.encoding)
        l1, l2 = self._penalties()
        names, self._kept, self._mean, self._scale = _features(problem, bool(l1 or l2))
        rows = self._own_rows()
        x, y = data.rows(rows)
        x = x.flatten(1)[:, self._kept].double().mul_(self._scale).add_(self._mean)
        self._given: dict[str, Any] = {"x": x, "names": names, **self._outcomes(y.double())}
        self._given |= {"l1": l1 * self._unit * self._scale, "l2": l2 * self._scale**2}
        of_rows = {"strata": details.sites, "groups": details.groups}
        of_rows |= {"weights": details.weights, "start": details.start}
        self._given |= {key: None if each is None else each[rows] for key, each in of_rows.items()}
        self._given["robust"] = self.settings.config.get("robust")
        self._given |= {"intercept": details.intercept, "site_effects": problem.site_effects}
        # A table's rows were screened before its own totals.
        is_screened = details.is_screened or not problem.settings.rules.disclosure_control
        self._given |= {"min_count": problem.min_count, "screen": not is_screened}
        self._model = copy.deepcopy(problem.model)

    def advance(self) -> None:
        problem, gaps = self.problem, self.problem.gaps
        if gaps.filled and problem.federation.site and not gaps.are_of_all_sites:
            own = [gaps.left_out, *gaps.filled.values()]
            left_out, *filled = map(int, pooling.total(problem.federation, own, "the gaps", GAPS))
            problem.gaps = Gaps(left_out, dict(zip(gaps.filled, filled, strict=True)))
        steps = min(self.settings.steps, _MOST_STEPS)
        self.fit = fit = fits.newton(
            **self._given, steps=steps, sites=problem.federation, likelihood=False
        )
        self.step = min(fit.sums, steps)
        self._put(self._model, fit.weights, fit.intercepts)
        # A process may have fitted another's sites.
        said = problem.federation.crew.gather(
            {k: v.nan_to_num().tolist() for k, v in fit.site_intercepts.items()}
        )
        own_intercepts = {site: each for part in said.values() for site, each in part.items()}
        for agent, replica in zip(problem.agents, self.replicas, strict=True):
            found = own_intercepts.get(problem.names[agent], fit.intercepts)
            gap = torch.as_tensor(found, dtype=torch.float64) - fit.intercepts
            self._put(
                replica,
                fit.weights,
                fit.intercepts + gap.where(gap.abs() < 1e300, gap.sign() * _NEVER),
            )

    def is_done(self) -> bool:
        return self.fit is not None

    def model(self) -> nn.Module:
        return self._model

    def snapshot(self) -> dict[str, Any] | None:
        return {} if self.problem.federation.leads else None

    def restore(self, checkpoint: dict[str, Any] | None) -> None:
        """It is fitted again, in step with the others, who tell it the totals so far."""
        self.step = 0

    def measures(self, model: nn.Module) -> dict[str, Any]:
        return {"consensus_error": 0.0}

    def traffic(self) -> tuple[int, int]:
        if self.fit is None:
            return 0, 0
        agents, here = len(self.problem.names), len(self.problem.agents)
        return self.fit.sums, self.fit.numbers * _WORD * 2 * (agents - 1) * here // agents

    def headline(self) -> str:
        sums, _ = self.traffic()
        return f"Fitted by Newton's method in {sums:,} sums"

    def withheld(self) -> int:
        return self.fit.withheld if self.fit else 0

    def remedy(self) -> str:
        return "see its warnings"

    def _penalties(self) -> tuple[float, float]:
        """For the rows' mean loss, which the problem's weights may multiply."""
        problem, prox = self.problem, self.problem.prox
        l1 = getattr(prox, "l1", getattr(prox, "strength", 0.0))
        l2 = getattr(prox, "l2", 0.0) + self.settings.weight_decay + 2 * problem.data.details.ridge
        return l1 / problem.weights.mean(), l2 / problem.weights.mean()

    def _own_rows(self) -> Any:
        """Its agents' rows; but the leader has all, if a site or a patient could span processes."""
        problem, details = self.problem, self.problem.data.details
        federation, agents = problem.federation, problem.agents
        are_apart = details.site_rows or (details.sites is not None and details.groups is None)
        if federation.site or (are_apart and federation.size > 1):
            return np.concatenate(problem.shards[agents.start : agents.stop])
        return slice(None) if federation.leads else slice(0)

    def _outcomes(self, y: Tensor) -> dict[str, Any]:
        encoding = self.problem.encoding
        classes = encoding["classes"]
        task = encoding.get("task", {})
        if task.get("name") == "count":
            return {"family": "poisson", "y": y[:, 0], "exposure": y[:, 1] / task["rate"]}
        if task:
            return {"family": "cox", "y": y[:, 0], "event": y[:, 1]}
        if not classes:
            return {"family": "least_squares", "y": y * self._unit + self._shift}
        if len(classes) == 2:
            return {"family": "logistic", "y": y}
        return {"family": "multinomial", "y": y, "classes": classes}

    @torch.no_grad()
    def _put(self, model: Any, weights: Tensor, intercepts: Tensor) -> None:
        model.weight.zero_()[:, self._kept] = (weights * self._scale / self._unit).to(model.weight)
        if model.bias is not None and self._given["family"] != "cox":
            model.bias.copy_((intercepts + weights @ self._mean - self._shift) / self._unit)


def _features(problem: Problem, penalised: bool) -> tuple[list[str], list[int], Tensor, Tensor]:
    """The names, places, means and scales of those to fit. A penalty takes the references too."""
    found = []
    for column in codec.columns_of(problem.encoding, problem.data.features):
        if column["kind"] == "number":
            found.append((column["name"], True, column["mean"], column["scale"]))
        for value in column.get("values", ()):
            found.append((codec.level(column, value), value != column["reference"], 0.0, 1.0))
    kept = [i for i, (_, is_term, *_) in enumerate(found) if is_term or penalised]
    means, scales = torch.tensor([found[i][2:] for i in kept], dtype=torch.float64).T
    return [found[i][0] for i in kept], kept, means, scales
