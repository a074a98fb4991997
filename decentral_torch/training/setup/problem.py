"""What a config asks for, put together: the data, its split, the graph, the model and the task."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from decentral_torch import (
    DecentralizedOptimizer,
    Faults,
    Privacy,
    Replicas,
    Topology,
    disclosure,
    memory,
)
from decentral_torch.federation import Federation, Forbidden, Outgoing
from decentral_torch.numbering import numbered
from decentral_torch.tables.read.sources import is_folder
from decentral_torch.topology import as_topology
from decentral_torch.training import saved, tasks
from decentral_torch.training.choices import Config, accepts, build, described
from decentral_torch.training.data.dataset import Dataset
from decentral_torch.training.partitions import label_counts
from decentral_torch.training.setup import algorithm, inspection, own_rows, terms
from decentral_torch.training.setup.batches import Batches
from decentral_torch.training.setup.earlier import Earlier
from decentral_torch.training.setup.settings import Settings

log = logging.getLogger(__name__)

DEFAULT_AGENTS = 16
_LEDGER = "privacy.json"
_USUAL_TASK = {"_target_": "decentral_torch.training.tasks.for_data"}


class Problem:
    """Agent ``i``'s loss is ``weights[i]`` times its mean over ``shards[i]``, plus any ridge.

    ``data`` is dropped before training, so that only the rows in ``batches`` stay.
    """

    shards: list[np.ndarray]  # empty for a site whose rows are elsewhere
    sizes: list[int]
    sites: list[str] | None
    topology: Topology

    def __init__(
        self,
        settings: Settings,
        federation: Federation | None = None,
        source: Path | None = None,
        folder: Path | None = None,
        sends: Callable[[Settings, str | None, str | None], Sequence[Outgoing]] = lambda *_: (),
        foresee: Callable[[str], None] | None = None,
    ) -> None:
        """``source`` is what the run resumes from, and ``folder`` where this process writes.

        ``sends`` gives what an algorithm and its scores would send. A preview builds no model, and
        gives ``foresee``, which a source tells the task as soon as its own rows show it.
        """
        self.settings, self.federation = settings, federation or Federation()
        config = settings.config
        self.prox = build(config["prox"]) if config["prox"] else None
        # A run that goes on in a new folder is charged in its old one too.
        self._ledgers = [
            *filter(None, [folder and folder / _LEDGER, saved.beside(source, _LEDGER)])
        ]
        self._sends, self._foresee = sends, foresee
        self._split(config, source)
        data, agents, rows = self.data, len(self.shards), len(self.data.y)
        rows = sum(self.sizes) if data.details.site_rows else rows
        self.names = self.sites or list(map(str, self.topology.nodes))
        self.faults = settings.faults(self.names)
        self.batch_size = settings.batch_size
        scale = data.details.summed * rows / agents or 1.0
        self.privacy = self._privacy(rows, agents) if settings.privacy else None
        if settings.centralized:
            if self.federation.size > 1:
                raise ValueError(
                    "algorithm=centralized pools the data in one process; use backend=simulated"
                )
            self.topology, self.shards = Topology.complete(1), [np.arange(rows)]
            self.batch_size = self.batch_size and self.batch_size * agents
            self.names, self.faults, self.sizes = ["0"], Faults(), [rows]
        are_sites = bool(self.federation.site or data.details.site_rows)
        size = max((data.features + 1) * data.outputs, data.details.coefficients)
        self.algorithm = algorithm.choose(settings, self.topology, self.faults, are_sites, size)
        if self.federation.site:
            self.federation.declare(*sends(settings, self.algorithm, data.task))
        if foresee:
            return
        self.min_count = self._min_count()
        self.withheld, self.warnings = data.details.withheld, data.details.warnings
        self.site_effects, self.gaps = self._has_site_effects(), data.details.gaps
        self.is_on_sums = algorithm.is_on_sums(self.algorithm)
        gossips_on = None if self.is_on_sums else self.topology
        settings.fit(gossips_on, rows, data.x.shape[1], bool(data.classes))
        # In proportion to its rows, so that the optimum is that of the pooled data.
        self.weights = np.array([scale * size * len(self.sizes) / rows for size in self.sizes])
        self.agents = self.federation.agents(self.topology)
        self._build_model(config["model"])
        self.spared, self.asked_private = inspection.sorted_parameters(self.model, settings)
        self.private = list(dict.fromkeys(self.asked_private + ["bias"] * self.site_effects))
        task = config["task"] if isinstance(config.get("task"), dict) else _USUAL_TASK
        self.task: tasks.Task = build(task, data=data, outputs=self._outputs)
        if self.privacy and not self.task.rows_are_apart:
            raise ValueError("privacy.epsilon cannot cover this task, whose loss compares rows")
        if data.details.task and None in (settings.lr, settings.rounds):
            raise ValueError(f"lr=auto and rounds=auto cannot take data.task={data.details.task}")
        self.encoding = {"model": self._arguments, "classes": data.classes, **data.details.encoding}
        self.label_counts = label_counts(data, self.shards)
        mine = torch.from_numpy(np.concatenate(self.shards[self.agents.start : self.agents.stop]))
        x, y = self.cast(data.x[mine]), self.targets(data.y[mine])
        self.batches = Batches(x, y, self.sizes, self.agents, settings.seed, self.batch_size)

    def _split(self, config: Config, resumed: Path | None) -> None:
        settings, federation, choice = self.settings, self.federation, config["data"]
        agents, column = settings.agents, config["partition"].get("column")
        # The agents are counted by the first of these that can: roster, data, graph, config.
        self.sites, topology = federation.names if federation.site else None, None
        folder = accepts(choice, "site_column") and is_folder(choice.get("path"))
        sized = not accepts(config["topology"], "n") or "n" in config["topology"]
        if self.sites or (sized and not (column is not None or folder or choice.get("by_site"))):
            topology = self._graph(len(self.sites or ()))
            source = "the roster" if self.sites else "the graph"
            agents = _count(agents, topology.num_agents, source)
        if federation.site and topology:
            self._check_policy(topology, resumed)
            federation.declare(*federation.sends)
        federation.introduce(terms.shared(config), topology, terms.remembered(resumed))
        earlier = self.earlier = (
            Earlier(settings, federation, resumed) if config.get("init") else None
        )
        offered = {"seed": settings.seed, "agents": agents or DEFAULT_AGENTS, "site_column": column}
        offered |= {"conventions": settings.conventions, "federation": federation}
        offered |= {"is_private": bool(settings.privacy), "earlier": earlier and earlier.encoding}
        offered |= {"may_fit": algorithm.may_be_newton(settings), "foresee": self._foresee}
        offered["site_effects"] = settings.site_effects
        self.data: Dataset = build(choice, **offered)
        if not isinstance(self.data, Dataset):
            raise TypeError(
                "data._target_ must return a decentral_torch.training.Dataset, "
                f"got {type(self.data).__name__}"
            )
        details = self.data.details
        if federation.site and details.site_rows is None:
            own_rows.declare(self.data, federation, settings)
        if earlier:
            earlier.conform(self.data)
            earlier.settle_budget()
        if details.site_rows is not None:
            self.sites = list(details.site_rows)
            _count(agents, len(self.sites), "the data")
            self.shards = [np.flatnonzero(details.sites == site) for site in self.sites]
            self.sizes = [train for train, _ in details.site_rows.values()]
        else:
            if details.sites is not None:
                self.sites = numbered(details.sites)[0].tolist()
                agents = _count(agents, len(self.sites), f"the column {column!r}")
            self._partition(config["partition"], agents or DEFAULT_AGENTS)
        self.topology = topology or self._graph(len(self.shards))
        _count(len(self.shards), self.topology.num_agents, "the graph")

    def _check_policy(self, topology: Topology, resumed: Path | None) -> None:
        """Now, since the optimizer comes only after the data have been agreed on."""
        settings, policy = self.settings, self.federation.policy
        chosen, _ = algorithm.choice(settings, topology, settings.faults(self.sites or ()), True)
        Privacy.check_policy(policy, settings.privacy or None, self._ledgers)
        policy.allow(*self._sends(settings, chosen, None))
        policy.check(min_sites=settings.in_a_round(self.federation.size))
        # Only a run that began under older rules may go on under them.
        if (
            not settings.rules.disclosure_control
            and terms.conventions_of(resumed) != settings.conventions
        ):
            self._refuse_older_rules()

    def _refuse_older_rules(self) -> None:
        rules = ("max_epsilon", "total_epsilon") if self.settings.privacy else ("min_count",)
        for rule in rules:
            if (limit := self.federation.policy.limit(rule)) and (rule, limit) != ("min_count", 1):
                raise Forbidden(
                    f"this site's policy has the rule `{rule}: {limit:g}`, which a new run with "
                    f"conventions={self.settings.conventions} does not keep; leave conventions out"
                )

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
        if not (settings.linear and details.intercept) or settings.centralized or not settings.lr:
            raise ValueError(
                "site_effects needs model=linear, without lr=auto or algorithm=centralized"
            )
        return True

    def _privacy(self, rows: int, agents: int) -> Privacy:
        settings, details = self.settings, self.data.details
        if details.summed or details.ridge:
            raise ValueError(
                "this data has an objective of its own, which is no mean over rows, so "
                "privacy.epsilon cannot cover it"
            )
        self.batch_size = None  # it draws its own, from all the rows
        sampling: Config = {
            "steps": settings.steps,
            "sample_rate": settings.sample_rate(rows, agents),
        }
        return Privacy(**settings.privacy, **sampling, rows=rows, ledger=self._ledgers)

    def _graph(self, agents: int) -> Topology:
        """With its agents in the order of any sites, which a graph's own names are matched to."""
        settings, sites = self.settings, self.sites
        offered = {"seed": settings.seed, "conventions": settings.conventions}
        offered |= {"n": agents, "sites": sites} if agents else {}
        topology = as_topology(build(settings.config["topology"], **offered))
        nodes = list(topology.nodes)
        if self.federation.site and settings.may_change_the_graph:
            usual = self.federation.usual_graph()
            if usual.links.summary != Topology.ring(agents).links.summary:
                log.info("The sites without an address call those with one, in place of a ring")
                return usual
        if sites and nodes != sites and set(nodes) == set(sites):
            return topology.reordered(list(map(nodes.index, sites)))
        return topology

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

    def _build_model(self, choice: Config) -> None:
        data, settings = self.data, self.settings
        self._arguments = {"shape": list(data.x.shape[1:]), "outputs": data.outputs}
        if accepts(choice, "outputs"):  # someone else's class may mean another thing by it
            self._arguments["bias"] = data.details.intercept
        if settings.is_pretrained:
            self._arguments["class_names"] = data.classes
        self.model_bytes = settings.dtype.itemsize * inspection.parameter_count(
            choice, self._arguments
        )
        self._step_bytes = 0
        self.require_memory(0, "models")
        torch.manual_seed(settings.seed)
        model = build(choice, **self._arguments)
        if not isinstance(model, nn.Module):
            raise TypeError(
                f"model._target_ must return a torch.nn.Module, got {type(model).__name__}"
            )
        self.model = model.to(settings.device, settings.dtype)
        self._agree_on_the_base()
        if self.earlier:
            self.earlier.load_into(self.model, data.details.encoding)
        row = data.x[:1].clamp(min=0) if "text" in data.details.encoding else data.x[:1]  # in full
        row = row if len(row) else row.new_zeros(1, *row.shape[1:])
        outputs, self.activations = inspection.try_model(self.model, self.cast(row))
        if outputs not in ([data.outputs], [len(data.classes or "1")]):
            raise ValueError(
                f"the model gives {outputs} outputs a row, and this data needs [{data.outputs}]"
            )
        self._outputs = outputs[0]
        rows = sum(self.batch_size or self.sizes[agent] for agent in self.agents)
        parameters = sum(param.numel() for param in self.model.parameters())
        self.step_size = rows * (parameters + 30 * self.activations)  # in multiplications, roughly
        rows = rows // len(self.agents) if settings.is_pretrained else rows
        rows = 1 if self.privacy else rows  # it takes them a few at a time
        self._step_bytes = settings.dtype.itemsize * (2 * rows * self.activations + data.x.numel())
        self.require_memory(0, "models and batches")

    def _agree_on_the_base(self) -> None:
        encoding = self.data.details.encoding
        if self.settings.is_pretrained:
            encoding["base"] = self.model.base_checksum
        self._base = saved.base_of(encoding)
        if self._base:
            self.federation.agree("the pretrained model", self._base)

    def backward(self, replicas: Replicas, x: Any, y: Any, weights: Tensor) -> Tensor:
        """The weighed losses' sum. A pretrained model's activations are held agent by agent."""
        if not self.settings.is_pretrained:
            (total := (replicas.losses(self.task.loss, x, y) * weights).sum()).backward()
            return total
        parts = []
        for replica, inputs, targets, weight in zip(replicas, x, y, weights, strict=True):
            parts.append(self.task.loss(replica(inputs), targets) * weight)
            parts[-1].backward()
        return torch.stack(parts).detach().sum()

    @property
    def lacks_a_codebook(self) -> bool:
        choice = self.settings.config["data"]
        is_ours = choice["_target_"].startswith("decentral_torch.")
        return is_ours and accepts(choice, "codebook") and choice.get("codebook") is None

    def require_memory(self, state: float, what: str) -> None:
        """For the parameters, gradients and work, a method's ``state``, and a checkpoint."""
        held, crew = len(self.agents), self.federation.crew.size
        models = held * self.model_bytes
        # The leader of a crew gathers everyone's part, and then joins them.
        size = 3 * models + state + (models if crew == 1 else 2 * (models + state))
        remedy = "use fewer agents or links, a smaller model or a smaller batch_size"
        memory.require(size + self._step_bytes, f"{held:,} agents' {what}", remedy)

    def cast(self, x: Tensor) -> Tensor:
        return x.to(self.settings.device, self.settings.dtype if x.is_floating_point() else x.dtype)

    def targets(self, y: Tensor) -> Tensor:
        return self.cast(self.task.targets(y))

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

    def identity(self) -> dict[str, str]:
        """What must be the same for a checkpoint, or another process, to belong to this run."""
        settings, config = self.settings, self.settings.config
        optimizer = settings.optimizer_class.__name__
        return {
            "the graph": self.topology.links.summary,
            "model": described(config["model"]),
            "the data": self.data.fingerprint(),
            "partition": described({k: v for k, v in config["partition"].items() if k != "column"}),
            "optimizer": described({"_target_": optimizer, **settings.options}),
            "prox": described(config["prox"]),
            "batch_size": str(settings.batch_size or "full"),
            **{k: str(getattr(settings, k)) for k in ("seed", "weight_decay", "penalize_bias")},
            **{k: v for k, v in terms.shared(config).items() if k.partition(".")[0] == "task"},
            **({"site_effects": "True"} if self.site_effects else {}),
            **({"private": str(self.asked_private)} if self.asked_private else {}),
            **self._base,
            **({"init": self.earlier.checksum()} if self.earlier else {}),
            **({"the site": self.federation.site} if self.federation.site else {}),
        }


def _count(agents: int | None, found: int, source: str) -> int:
    if agents not in (None, found):
        raise ValueError(f"agents={agents}, but {source} has {found}; leave agents out")
    return found
