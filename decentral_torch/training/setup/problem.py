"""``Problem``: what a method is given. It joins the source's rows, the model and the task."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from decentral_torch import DecentralizedOptimizer, Faults, Replicas, Topology, disclosure, memory
from decentral_torch.federation import Federation
from decentral_torch.training import saved, tasks
from decentral_torch.training.choices import Config, described
from decentral_torch.training.partitions import label_counts
from decentral_torch.training.setup import class_weights, inspection, terms
from decentral_torch.training.setup.batches import Batches
from decentral_torch.training.setup.feed import Feed
from decentral_torch.training.setup.plan import Plan, Sends
from decentral_torch.training.setup.settings import Settings

log = logging.getLogger(__name__)

_AT_ONCE = 1 << 26  # activations of fixed features, few of which are held together


class Problem(Plan):
    """Agent ``i``'s loss is ``weights[i]`` times its mean over its rows, plus any ridge.

    Attributes:
        federation: who else there is, and the only way to reach them.
        topology, names, sizes, weights: the graph, and each agent's name, count of rows and weight.
        agents: the ``range`` of those that this process runs.
        model, task: the module that every agent starts from, and what its outputs mean.
        batches: the rows of the agents here. ``data`` has the source's, until training begins.
        liars: the agents that the scores leave out, since they lie.
        prox, faults: as the config gives them, for a method that takes them.
        warnings: a list, which the closing summary prints.
    """

    def __init__(
        self,
        settings: Settings,
        federation: Federation | None = None,
        resumed: Path | None = None,
        folder: Path | None = None,
        sends: Sends = lambda *_: (),
        without: int | None = None,
    ) -> None:
        super().__init__(settings, federation, resumed, folder, sends, without=without)
        data, details = self.data, self.data.details
        self.min_count = self._min_count()
        self.withheld = details.withheld
        self.warnings = details.warnings
        self.gaps = details.gaps
        self.site_effects = self._has_site_effects()
        graph = self.topology if self.chosen.method.uses_graph else None
        settings.complete(graph, self.rows, data.shape, bool(data.classes))
        # In proportion to its rows, so that the optimum is that of the pooled data.
        self.weights = np.array([self._scale * n * len(self.sizes) / self.rows for n in self.sizes])
        self.agents = self.federation.agents(self.topology)

        arguments = inspection.model_arguments(
            settings, data, self.earlier.encoding if self.earlier else None
        )
        outputs, features, at_once = self._build_model(arguments)
        self.spared, self.asked_private = inspection.sorted_parameters(self.model, settings)
        self.private = list(self.asked_private)
        if self.site_effects and "bias" not in self.private:
            self.private.append("bias")
        self.task = self._build_task(outputs)
        self.encoding = {"model": arguments, "classes": data.classes, **details.encoding}
        self.label_counts = label_counts(data, self.shards)
        self.liars = self.faults.lying(len(self.names))
        if self.liars and self.faults.lie == "labels":
            self.faults = self._flip_labels()
        self.feed = Feed(settings, data, self.task, features, at_once)
        own = torch.from_numpy(np.concatenate(self.shards[self.agents.start : self.agents.stop]))
        rows = self.feed.rows(data.x[own], data.y[own], are_trained_on=True)
        self.batches = Batches(rows, self.sizes, self.agents, settings.seed, self.batch_size)

    def losses(self, replicas: Replicas, x: Any, y: Any, weights: Tensor) -> Iterator[Tensor]:
        """Parts of the sum of the agents' weighed losses. Differentiate each before the next."""
        if not self.settings.model.in_turn:
            yield (replicas.losses(self.task.loss, x, y) * weights).sum()
            return
        for replica, inputs, targets, weight in zip(replicas, x, y, weights, strict=True):
            yield self.task.loss(replica(inputs), targets) * weight

    def backward(self, replicas: Replicas, x: Any, y: Any, weights: Tensor | None = None) -> Tensor:
        """Add the gradient of each agent's weighed loss to its replica, and return their sum."""
        if weights is None:
            weights = self.cast(
                torch.from_numpy(self.weights[self.agents.start : self.agents.stop])
            )
        losses = []
        for loss in self.losses(replicas, x, y, weights):
            loss.backward()
            losses.append(loss.detach())
        return sum(losses[1:], losses[0])

    def optimizer(
        self, models: Sequence[nn.Module], topology: Topology, lr: float, **more: Any
    ) -> DecentralizedOptimizer:
        """With this problem's penalties and private layers."""
        settings, spared, private = self.settings, self.spared, self.private
        free = {"prox": None, "weight_decay": 0.0}
        groups: list[Config] = [
            {"params": [name for name in spared if name not in private], **free},
            {"params": [name for name in private if name not in spared], "private": True},
            {"params": [name for name in private if name in spared], "private": True, **free},
        ]
        more["param_groups"] = [group for group in groups if group["params"]]
        return DecentralizedOptimizer(
            models, topology, lr, prox=self.prox, weight_decay=settings.weight_decay, **more
        )

    def cast(self, x: Tensor) -> Tensor:
        return x.to(self.settings.device, self.settings.dtype if x.is_floating_point() else x.dtype)

    def targets(self, y: Tensor) -> Tensor:
        return self.cast(self.task.targets(y))

    def require_memory(self, state: float, what: str) -> None:
        """For the parameters, gradients and work, a method's ``state``, and a checkpoint."""
        held = len(self.agents)
        crew = self.federation.crew.size
        models = held * self.model_bytes
        # The leader of a crew gathers everyone's part, and then joins them.
        size = 3 * models + state + (models if crew == 1 else 2 * (models + state))
        remedy = "use fewer agents or links, a smaller model or a smaller batch_size"
        memory.require(size + self._step_bytes, f"{held:,} agents' {what}", remedy)

    def identity(self) -> dict[str, str]:
        """What must be the same for a checkpoint, or another process, to belong to this run."""
        settings, config = self.settings, self.settings.config
        optimizer = settings.optimizer_class.__name__
        found = {
            "the graph": self.topology.links.summary,
            "model": described(config["model"], without=settings.model.base_keys),
            "the data": self.data.fingerprint(),
            "partition": described(config["partition"], without=["column"]),
            "optimizer": described({"_target_": optimizer, **settings.options}),
            "prox": described(config["prox"]),
            "batch_size": str(settings.batch_size or "full"),
            **{k: str(getattr(settings, k)) for k in ("seed", "weight_decay", "penalize_bias")},
            **{k: v for k, v in terms.shared(settings).items() if k.partition(".")[0] == "task"},
            **saved.base_of(self.encoding),
        }
        if self.site_effects:
            found["site_effects"] = "True"
        for key in ("augment", "class_weight"):
            if getattr(settings, key):
                found[key] = str(getattr(settings, key))
        if self.asked_private:
            found["private"] = str(self.asked_private)
        if self.liars:
            found["liars"] = f"{self.liars}, with the lie {self.faults.lie}"
        if self.clock:
            found["clock"] = str(self.clock.costs)
        if self.earlier:
            found["init"] = self.earlier.checksum()
        if self.federation.site:
            found["the site"] = self.federation.site
        return found

    def _flip_labels(self) -> Faults:
        """Mirror the liars' targets in their range. It gives the faults that remain."""
        data = self.data
        if data.y.ndim > 1:
            raise ValueError("faults.lie=labels needs a class or a number in each row; choose sign")
        if data.x_test is None:  # the scores would be of the wrong labels
            raise ValueError("faults.lie=labels needs held-out rows to score on; choose sign")
        rows = torch.from_numpy(np.concatenate([self.shards[agent] for agent in self.liars]))
        ends = len(data.classes) - 1 if data.classes else data.y.min() + data.y.max()
        data.y = data.y.index_put((rows,), ends - data.y[rows])
        return replace(self.faults, liars=())

    def _min_count(self) -> int:
        """The fewest of the other sites' rows that a total may rest on; 1 if there is no rule."""
        details, settings = self.data.details, self.settings
        if not (details.site_rows and settings.rules.disclosure_control) or settings.privacy:
            return 1
        return details.min_count or max(
            disclosure.MIN_COUNT, self.federation.policy.limit("min_count") or 1
        )

    def _has_site_effects(self) -> bool:
        settings, details = self.settings, self.data.details
        if not settings.site_effects or details.task == "survival":
            return False
        if len(self.sites or ()) < 2:
            log.info("The rows are of one site, so site_effects changes nothing")
            return False
        has_intercept = settings.model.is_linear and details.intercept
        if not has_intercept or settings.method.pools_rows or not settings.lr:
            raise ValueError(
                "site_effects needs model=linear, without lr=auto or algorithm=centralized"
            )
        return True

    def _build_model(self, arguments: Config) -> tuple[list[int], Any, int]:
        """Returns the shape of a row's output, any fixed features, and how many rows they take."""
        data, settings, encoding = self.data, self.settings, self.data.details.encoding
        self.model_bytes = settings.dtype.itemsize * inspection.parameter_count(settings, arguments)
        self._step_bytes = 0
        self.require_memory(0, "models")
        self.model = inspection.build_model(settings, arguments)
        if settings.model.base_keys:
            encoding["base"] = self.model.base_checksum
        if base := saved.base_of(encoding):
            self.federation.agree("the pretrained model", base)
        if self.earlier:
            self.earlier.load_into(self.model, encoding)
        row = self.cast(data.trial_row())
        outputs, self.activations = inspection.try_model(self.model, row)
        at_once = max(1, min(64, _AT_ONCE // self.activations))
        features: Any = None
        if settings.model.has_fixed_features:
            features = self.model.features
            with torch.no_grad():
                self.activations = inspection.try_model(self.model, features(row))[1]

        rows = sum(self.batch_size or self.sizes[agent] for agent in self.agents)
        parameters = sum(param.numel() for param in self.model.parameters())
        self.step_size = rows * (parameters + 30 * self.activations)  # in multiplications, roughly
        if self.privacy:  # it takes rows a few at a time
            rows = 1
        elif settings.model.in_turn:
            rows //= len(self.agents)
        numbers = 2 * rows * self.activations
        if torch.is_tensor(data.x):
            numbers += data.length * data.features
        self._step_bytes = settings.dtype.itemsize * numbers
        self.require_memory(0, "models and batches")
        return outputs, features, at_once

    def _build_task(self, shape: list[int]) -> tasks.Task:
        data = self.data
        outputs = (
            len(data.classes or "1") if shape[:1] == [len(data.classes or "1")] else data.outputs
        )
        task = tasks.chosen(self.settings.config.get("task"), data, outputs)
        needed = [outputs, *data.shape[1:]] if data.task == "segmentation" else [outputs]
        if shape != needed:
            advice = "; use model=unet" if len(needed) > len(shape) else ""
            raise ValueError(
                f"the model gives {shape} outputs a row, and this data needs {needed}{advice}"
            )
        if self.settings.class_weight is not None:
            self._weigh_classes(task)
        task.is_within_sites = self.site_effects
        if self.privacy and not task.rows_are_apart:
            raise ValueError("privacy.epsilon cannot cover this task, whose loss compares rows")
        if self.data.details.task and self.settings.has_auto:
            raise ValueError(f"lr=auto and rounds=auto cannot take data.task={self.data.task}")
        return task

    def _weigh_classes(self, task: tasks.Task) -> None:
        data = self.data
        has_sites = data.details.site_rows is not None
        sites = [data.y[shard] for shard in self.shards if len(shard)] if has_sites else []
        others = self.federation if has_sites and self.federation.site else Federation()
        given = self.settings.class_weight
        class_weights.apply(
            given, task, data.classes or (), sites or [data.y], others, self.min_count
        )
