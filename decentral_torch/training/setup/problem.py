"""What a config asks for, put together: the data, its split, the graph and the model."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from decentral_torch import Algorithm, DecentralizedOptimizer, Faults, Topology, algorithms, memory
from decentral_torch.agents.structure import describe
from decentral_torch.step.inner import defaults_of, rule_for
from decentral_torch.step.plan import ExchangePlan
from decentral_torch.topology import as_topology
from decentral_torch.training.data.dataset import Dataset
from decentral_torch.training.setup.losses import loss_of
from decentral_torch.training.setup.settings import Config, Settings, accepts, build

DEFAULT_AGENTS = 16


class Problem:
    """Agent ``i``'s loss is ``weights[i]`` times its mean over ``shards[i]``, plus any ridge."""

    shards: list[np.ndarray]
    topology: Topology

    def __init__(self, settings: Settings, processes: int = 1) -> None:
        self.settings = settings
        config = settings.config
        self.algorithm = _algorithm(config["algorithm"])
        self.prox = build(config["prox"]) if config["prox"] else None
        self._split(config)
        agents, rows = len(self.shards), len(self.data.y)
        self.names = self.sites or list(map(str, self.topology.nodes))
        self.faults = settings.faults(self.names)
        self.batch_size = settings.batch_size
        scale = self.data.details.summed * rows / agents or 1.0
        if settings.centralized:
            if processes > 1:
                raise ValueError(
                    "algorithm=centralized pools the data in one process; use backend=simulated"
                )
            self.topology, self.shards = Topology.complete(1), [np.arange(rows)]
            self.batch_size = self.batch_size and self.batch_size * agents
            self.names, self.faults = ["0"], Faults()
        self.chebyshev = settings.chebyshev(self.topology)
        # In proportion to its rows, so that the optimum is that of the pooled data.
        self.weights = np.array([scale * len(s) * len(self.shards) / rows for s in self.shards])
        self._build_model(config["model"], processes)

    def _split(self, config: Config) -> None:
        seed, agents = self.settings.seed, self.settings.agents
        column = config["partition"].get("column")
        sized = accepts(config["topology"], "n")
        topology = None
        if column is None and (not sized or "n" in config["topology"]):
            topology = as_topology(build(config["topology"], seed=seed))
            agents = _count(agents, topology.num_agents, "the graph")
        self.data: Dataset = build(
            config["data"], seed=seed, agents=agents or DEFAULT_AGENTS, site_column=column
        )
        if not isinstance(self.data, Dataset):
            raise TypeError(
                "data._target_ must return a decentral_torch.training.Dataset, "
                f"got {type(self.data).__name__}"
            )
        self.sites = (
            None if self.data.details.sites is None else np.unique(self.data.details.sites).tolist()
        )
        agents = (
            _count(agents, len(self.sites), f"the column {column!r}")
            if self.sites
            else agents or DEFAULT_AGENTS
        )
        if agents > len(self.data.y):
            raise ValueError(
                f"{agents} agents cannot share {len(self.data.y)} training rows; lower agents"
            )
        shards = build(config["partition"], data=self.data, agents=agents, seed=seed)
        self.shards = [np.asarray(shard) for shard in shards]
        if len(self.shards) != agents or not all(map(len, self.shards)):
            raise ValueError(f"the partition must give rows to each of the {agents} agents")
        self.topology = topology or as_topology(
            build(config["topology"], n=agents, seed=seed, sites=self.sites)
        )
        _count(agents, self.topology.num_agents, "the graph")

    def _build_model(self, choice: Config, processes: int) -> None:
        data, settings = self.data, self.settings
        self.model_arguments = {
            "shape": list(data.x.shape[1:]),
            "outputs": data.outputs,
            "bias": data.details.intercept,
        }
        if not accepts(choice, "outputs"):
            self.model_arguments.pop("bias")  # someone else's class may mean another thing by it
        held = -(-len(self.shards) // processes)
        remedy = "use fewer agents, a smaller model or a smaller batch_size"
        size = torch.empty(0, dtype=settings.dtype).element_size()
        kind = settings.optimizer_class
        inner = len(rule_for(kind).tensors(defaults_of(kind, settings.options)))
        # Parameters, gradients, dual and work; then the copies that a checkpoint is made of.
        copies = held * (4 + inner) + len(self.shards) * (
            1 if processes == 1 else 2 * (2 + inner) / processes
        )
        if settings.compression:
            # Each link's references. The leader also gathers them all for a checkpoint.
            vectors = ExchangePlan(self.algorithm).most_vectors() + rule_for(kind).adaptive
            copies += vectors * self.topology.links.count * (1 if processes == 1 else 4 / processes)
            remedy = f"use a sparser graph or no compression, or {remedy.removeprefix('use ')}"
        state = copies * size * _parameter_count(choice, self.model_arguments)
        memory.require(
            state, f"{held:,} agents' models{' and links' * bool(settings.compression)}", remedy
        )

        torch.manual_seed(settings.seed)
        model = build(choice, **self.model_arguments)
        if not isinstance(model, nn.Module):
            raise TypeError(
                f"model._target_ must return a torch.nn.Module, got {type(model).__name__}"
            )
        self.model = model.to(settings.device, settings.dtype)
        outputs, self.activations = _try_model(self.model, self.cast(data.x[:1]))
        if outputs not in ([data.outputs], [len(data.classes or "1")]):
            raise ValueError(
                f"the model gives {outputs} outputs a row, and this data needs [{data.outputs}]"
            )
        self.outputs = outputs[0]
        self.loss = loss_of(data, self.outputs)
        rows = held * self.batch_size if self.batch_size else len(data.y) / processes
        memory.require(
            state + size * (2 * rows * self.activations + data.x.numel()), "a step", remedy
        )

    def cast(self, x: Tensor) -> Tensor:
        return x.to(self.settings.device, self.settings.dtype if x.is_floating_point() else x.dtype)

    def targets(self, y: Tensor) -> Tensor:
        return self.cast(y.double() if self.outputs == 1 else y)

    def optimizer(
        self, models: Sequence[nn.Module], topology: Topology, lr: float, **more: Any
    ) -> DecentralizedOptimizer:
        """With this problem's penalties, which spare biases and other vectors unless told."""
        settings = self.settings
        spared = [name for name, param in models[0].named_parameters() if param.ndim < 2]
        if spared and not settings.penalize_bias and (self.prox or settings.weight_decay):
            more["param_groups"] = [{"params": spared, "prox": None, "weight_decay": 0.0}]
        return DecentralizedOptimizer(
            models, topology, lr, prox=self.prox, weight_decay=settings.weight_decay, **more
        )

    def identity(self) -> dict[str, str]:
        """What must be the same for a checkpoint, or another process, to belong to this run."""
        settings, config = self.settings, self.settings.config
        return {
            "the graph": self.topology.links.summary,
            "algorithm": "centralized" if settings.centralized else self.algorithm.summary,
            "model": _short(config["model"]),
            "the data": self.data.fingerprint(),
            "partition": _short({k: v for k, v in config["partition"].items() if k != "column"}),
            "optimizer": _short(
                {"_target_": settings.optimizer_class.__name__, **settings.options}
            ),
            "prox": _short(config["prox"]),
            "batch_size": str(settings.batch_size or "full"),
            **{
                key: str(getattr(settings, key))
                for key in ("seed", "weight_decay", "penalize_bias")
            },
            **describe(self.model),
        }


def _algorithm(choice: Config) -> Algorithm:
    if "_target_" in choice:
        return algorithms.resolve(build(choice))
    return algorithms.resolve("dgd" if choice["name"] == "centralized" else choice["name"])


def _count(agents: int | None, found: int, source: str) -> int:
    if agents not in (None, found):
        raise ValueError(f"agents={agents}, but {source} has {found}; leave agents out")
    return found


def _parameter_count(choice: Config, arguments: Config) -> int:
    """Counted without allocating, where the model allows it."""
    with contextlib.suppress(Exception), torch.device("meta"):
        return sum(param.numel() for param in build(choice, **arguments).parameters())
    return 0


@torch.no_grad()
def _try_model(model: nn.Module, row: Tensor) -> tuple[list[int], int]:
    """The shape of a row's output, and about how many numbers computing it takes."""
    sizes = [row.numel()]
    hooks = [
        module.register_forward_hook(
            lambda _, __, out: sizes.append(out.numel() if torch.is_tensor(out) else 0)
        )
        for module in model.modules()
    ]
    try:
        output = model.eval()(row)
    except RuntimeError as error:
        raise ValueError(
            f"the model cannot take rows of shape {list(row.shape[1:])}: {error}"
        ) from error
    for hook in hooks:
        hook.remove()
    model.train()
    if not isinstance(output, Tensor):
        raise TypeError(f"the model must return one tensor, got {type(output).__name__}")
    return list(output.shape[1:]), sum(sizes)


def _short(choice: Config) -> str:
    keys = ", ".join(f"{key}={choice[key]}" for key in sorted(choice) if key != "_target_")
    return f"{choice['_target_'].rpartition('.')[2]}({keys})" if choice else "none"
