"""The source's rows, which agent holds each, and the graph between the agents."""

import contextlib
import logging
from collections.abc import Callable
from pathlib import Path

import numpy as np

from decentral_torch import Topology
from decentral_torch.federation import Federation
from decentral_torch.numbering import numbered
from decentral_torch.tables.read.sources import is_folder
from decentral_torch.topology import as_topology
from decentral_torch.training.choices import accepts, build
from decentral_torch.training.data import sides
from decentral_torch.training.data.dataset import BY_CLASS, Dataset
from decentral_torch.training.data.pool import WORKERS
from decentral_torch.training.setup import algorithm, own_rows, terms
from decentral_torch.training.setup.earlier import Earlier
from decentral_torch.training.setup.settings import Settings

log = logging.getLogger(__name__)

DEFAULT_AGENTS = 16
_USUAL_PARTITION = {"_target_": "decentral_torch.training.partitions.dirichlet", "alpha": 0.3}


class Split:
    """The agents are counted by the first of these that can: roster, data, graph, config."""

    data: Dataset
    shards: list[np.ndarray]  # each agent's rows; empty for a site whose rows are elsewhere
    sizes: list[int]
    sites: list[str] | None
    topology: Topology

    def __init__(
        self,
        settings: Settings,
        federation: Federation,
        resumed: Path | None,
        check_policy: Callable[[Topology], None],
        foresee: Callable[[str], None] | None,
        without: int | None = None,
    ) -> None:
        """A site calls ``check_policy`` before it sends anything.

        The agent ``without`` takes no part, and its rows are the ones that are scored.
        """
        self._settings = settings
        self._federation = federation
        self._column = settings.config["partition"].get("column")
        self.sites = federation.names if federation.site else None
        agents = settings.agents
        topology = None
        if self.sites or self._graph_counts_agents():
            topology = self._graph(len(self.sites or ()))
            agents = _count(
                agents, topology.num_agents, "the roster" if self.sites else "the graph"
            )
        if federation.site and topology:
            check_policy(topology)
            federation.declare(*federation.sends)
        federation.introduce(terms.shared(settings), topology, terms.remembered(resumed))
        has_init = settings.config.get("init")
        self.earlier = Earlier(settings, federation, resumed) if has_init else None
        self._usual_agents = 1 if settings.method.only_scores else DEFAULT_AGENTS
        self._read(agents or self._usual_agents, foresee)
        self._share_out(agents)
        self.topology = topology or self._graph(len(self.shards))
        _count(len(self.shards), self.topology.num_agents, "the graph")
        if without is not None:
            self._leave_out(without)

    def _leave_out(self, agent: int) -> None:
        names = self.sites or list(map(str, self.topology.nodes))
        rows = self.shards.pop(agent)
        del self.sizes[agent]
        is_kept = ~np.isin(np.arange(self.data.length), rows)
        sides.leave_out(self.data, rows, names[agent])
        self.shards = [(np.cumsum(is_kept) - 1)[shard] for shard in self.shards]
        self.sites = self.sites and [site for site in self.sites if site != names[agent]]
        graph = self._settings.config["topology"]
        if accepts(graph, "n") and "n" not in graph and not accepts(graph, "sites"):
            with contextlib.suppress(ValueError):  # a hypercube has only some sizes
                self.topology = self._graph(len(self.shards))
        if self.topology.num_agents != len(self.shards):
            log.info("The graph cannot be made for one site fewer, so the rest form a ring")
            self.topology = Topology.ring(len(self.shards))

    def _graph_counts_agents(self) -> bool:
        source, graph = self._settings.config["data"], self._settings.config["topology"]
        has_files = accepts(source, "site_column") and is_folder(source.get("path"))
        if has_files or self._column is not None or source.get("by_site", False) is not False:
            return False
        return "n" in graph or not accepts(graph, "n")

    def _graph(self, agents: int) -> Topology:
        """With its agents in the order of any sites, which a graph's own names are matched to."""
        settings, sites = self._settings, self.sites
        offered = {"seed": settings.seed, "conventions": settings.conventions}
        if agents:
            offered |= {"n": agents, "sites": sites}
        topology = as_topology(build(settings.config["topology"], **offered))
        nodes = list(topology.nodes)
        if self._federation.site and settings.may_change_the_graph:
            usual = self._federation.usual_graph()
            if usual.links.summary != Topology.ring(agents).links.summary:
                log.info("The sites without an address call those with one, in place of a ring")
                return usual
        if sites and nodes != sites and set(nodes) == set(sites):
            return topology.reordered(list(map(nodes.index, sites)))
        return topology

    def _read(self, agents: int, foresee: Callable[[str], None] | None) -> None:
        settings, federation, earlier = self._settings, self._federation, self.earlier
        WORKERS.set(settings.workers)
        choice = dict(settings.config["data"])
        choice.pop("val_fraction", None)
        self.data = build(
            choice,
            val_fraction=settings.val_fraction,
            partition_column=self._column,
            seed=settings.seed,
            agents=agents,
            federation=federation,
            site_column=self._column,
            conventions=settings.conventions,
            is_private=bool(settings.privacy),
            earlier=earlier.encoding if earlier else None,
            may_fit=algorithm.may_be_direct(settings),
            site_effects=settings.site_effects,
            foresee=foresee,
        )
        if not isinstance(self.data, Dataset):
            raise TypeError(
                "data._target_ must return a decentral_torch.training.Dataset, "
                f"got {type(self.data).__name__}"
            )
        self._settle_the_sides(accepts(choice, "val_fraction"))
        if federation.site and self.data.details.site_rows is None:
            own_rows.declare(self.data, federation, settings)
        if earlier:
            earlier.conform(self.data)
            earlier.settle_budget()

    def _settle_the_sides(self, has_validation: bool) -> None:
        settings, data = self._settings, self.data
        if data.details.task in BY_CLASS:
            data.details.encoding["task"] = {"name": data.details.task}
        if settings.method.only_scores:
            sides.score_only(data)
        elif settings.val_fraction and not has_validation and data.x_val is None:
            sides.set_aside_validation(
                data, settings.val_fraction, settings.seed, bool(settings.privacy)
            )

    def _share_out(self, agents: int | None) -> None:
        details = self.data.details
        if details.site_rows is not None:
            self.sites = list(details.site_rows)
            _count(agents, len(self.sites), "the data")
            self.shards = [np.flatnonzero(details.sites == site) for site in self.sites]
            self.sizes = [train for train, _ in details.site_rows.values()]
            if self._settings.config["partition"] != _USUAL_PARTITION and self._column is None:
                details.warnings.append("partition does nothing, since each site has its own rows")
            return
        if details.sites is not None:
            self.sites = numbered(details.sites)[0].tolist()
            agents = _count(agents, len(self.sites), f"the column {self._column!r}")
        self._partition(agents or self._usual_agents)

    def _partition(self, agents: int) -> None:
        settings, data = self._settings, self.data
        if agents > data.length:
            raise ValueError(
                f"{agents} agents cannot share {data.length} training rows; lower agents"
            )
        shards = build(settings.config["partition"], data=data, agents=agents, seed=settings.seed)
        self.shards = [np.asarray(shard) for shard in shards]
        if len(self.shards) != agents or not all(map(len, self.shards)):
            raise ValueError(f"the partition must give rows to each of the {agents} agents")
        self.sizes = list(map(len, self.shards))


def _count(agents: int | None, found: int, source: str) -> int:
    if agents not in (None, found):
        raise ValueError(f"agents={agents}, but {source} has {found}; leave agents out")
    return found
