"""What a config asks for, put together: the data, its split, the graph and the model."""

from __future__ import annotations

import contextlib
import logging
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
from decentral_torch.training.data import totals
from decentral_torch.training.data.dataset import Dataset
from decentral_torch.training.files.sources import is_folder
from decentral_torch.training.setup.company import Company, topology_of
from decentral_torch.training.setup.settings import Config, Settings, accepts, build
from decentral_torch.training.tasks.losses import loss_of

log = logging.getLogger(__name__)

DEFAULT_AGENTS = 16


class Problem:
    """Agent ``i``'s loss is ``weights[i]`` times its mean over ``shards[i]``, plus any ridge."""

    shards: list[np.ndarray]  # empty for a site whose rows are elsewhere
    sizes: list[int]
    sites: list[str] | None
    topology: Topology

    def __init__(
        self, settings: Settings, processes: int = 1, company: Company | None = None
    ) -> None:
        self.settings, self.company = settings, company
        processes = len(company.names) if company else processes
        config = settings.config
        self.algorithm = _algorithm(config["algorithm"])
        self.prox = build(config["prox"]) if config["prox"] else None
        self._split(config)
        agents = len(self.shards)
        rows = sum(self.sizes) if self.data.details.site_rows else len(self.data.y)
        self.names = company.names if company else self.sites or list(map(str, self.topology.nodes))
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
            self.names, self.faults, self.sizes = ["0"], Faults(), [rows]
        settings.fit(self.topology, rows, self.data.x.shape[1], bool(self.data.classes))
        self.chebyshev = settings.chebyshev(self.topology)
        # In proportion to its rows, so that the optimum is that of the pooled data.
        self.weights = np.array([scale * size * len(self.sizes) / rows for size in self.sizes])
        self._build_model(config["model"], processes)

    def _split(self, config: Config) -> None:
        seed, agents, company = self.settings.seed, self.settings.agents, self.company
        column, choice = config["partition"].get("column"), config["data"]
        conventions = self.settings.conventions
        folder = accepts(choice, "site_column") and is_folder(choice.get("path"))
        named = column is not None or folder or choice.get("by_site")
        topology = company.topology if company else None
        if not (company or named) and (
            not accepts(config["topology"], "n") or "n" in config["topology"]
        ):
            topology = as_topology(build(config["topology"], seed=seed, conventions=conventions))
        if topology:
            agents = _count(agents, topology.num_agents, "the roster" if company else "the graph")
        self.data: Dataset = build(
            choice,
            seed=seed,
            agents=agents or DEFAULT_AGENTS,
            site_column=column,
            conventions=conventions,
            others=company and company.others,
        )
        if not isinstance(self.data, Dataset):
            raise TypeError(
                "data._target_ must return a decentral_torch.training.Dataset, "
                f"got {type(self.data).__name__}"
            )
        details = self.data.details
        if company and details.site_rows is None:
            _declare(self.data, company)
        if details.site_rows is not None:
            self.sites = list(details.site_rows)
            _count(agents, len(self.sites), "the data")
            self.shards = [np.flatnonzero(details.sites == site) for site in self.sites]
            self.sizes = [train for train, _ in details.site_rows.values()]
        else:
            self.sites = None if details.sites is None else np.unique(details.sites).tolist()
            if self.sites:
                agents = _count(agents, len(self.sites), f"the column {column!r}")
            self._partition(config["partition"], agents or DEFAULT_AGENTS)
        if topology is None and self.sites:
            topology = topology_of(config["topology"], self.sites, self.settings)
        self.topology = topology or as_topology(
            build(
                config["topology"],
                n=len(self.shards),
                seed=seed,
                sites=None,
                conventions=conventions,
            )
        )
        _count(len(self.shards), self.topology.num_agents, "the graph")

    def _partition(self, choice: Config, agents: int) -> None:
        if agents > len(self.data.y):
            raise ValueError(
                f"{agents} agents cannot share {len(self.data.y)} training rows; lower agents"
            )
        shards = build(choice, data=self.data, agents=agents, seed=self.settings.seed)
        self.shards = [np.asarray(shard) for shard in shards]
        if len(self.shards) != agents or not all(map(len, self.shards)):
            raise ValueError(f"the partition must give rows to each of the {agents} agents")
        self.sizes = list(map(len, self.shards))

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
            **({"the site": self.company.site} if self.company else {}),
        }


def _declare(data: Dataset, company: Company) -> None:
    """For a source that knows nothing of sites: its rows are this site's own.

    If every site has the same rows, as with the bundled sets, they are partitioned instead.
    """
    kind = f"rows of shape {list(data.x.shape[1:])} with the classes {data.classes}"
    rows = [len(data.y), 0 if data.y_test is None else len(data.y_test)]
    log.info(
        "%s shares its number of rows, their shape and checksum, and the classes", company.site
    )
    said = company.pool("the outline", {"kind": kind, "rows": rows, "sum": data.fingerprint()})
    with totals.checked(company.others):
        for site, each in said.items():
            if each["kind"] != kind:
                raise ValueError(f"{company.site} has {kind}, but {site} has {each['kind']}")
        if len({each["sum"] for each in said.values()}) == 1:
            log.info("Every site has the same rows, so each trains on its part of the partition")
            return
        data.details.site_rows = {
            s: (int(each["rows"][0]), int(each["rows"][1])) for s, each in said.items()
        }
    data.details.sites = np.full(len(data.y), company.site)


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
