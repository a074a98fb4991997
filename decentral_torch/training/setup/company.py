"""``backend=sites``: this site among the others, from the first connection to the last."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from decentral_torch import Sites, Topology
from decentral_torch.topology import as_topology
from decentral_torch.training import saved
from decentral_torch.training.data.totals import Others
from decentral_torch.training.setup.settings import Config, Settings, build

_FILE, _VERSION = "agreed.json", 1
# Each site chooses these for itself. The graph is compared by its links, and not by its keys.
_OWN = {
    *("backend", "resume", "device", "eval_every", "checkpoint_every", "topology"),
    *(f"data.{key}" for key in ("path", "download", "columns", "missing", "sheet")),
    *(f"data.{key}" for key in ("delimiter", "decimal", "encoding")),
}


class Company:
    def __init__(self, config: Config, timeout: float) -> None:
        backend, settings = config["backend"], Settings(config)
        self.sites = Sites(backend["roster"], backend["site"], backend["key"], wait=backend["wait"])
        self.site, self.names = self.sites.site, self.sites.names
        self.agent = self.names.index(self.site)
        self.topology = topology_of(config["topology"], self.names, settings)
        self._config, self._timeout = config, timeout
        self._remembered: dict[str, Any] = {}
        self.others = Others(self.site, self.pool)

    def remember(self, source: Path | None) -> None:
        """A run that is resumed need not wait for a site that is gone to speak again."""
        for folder in (source, *source.parents[:2]) if source else ():
            if (folder / _FILE).is_file():
                record = json.loads((folder / _FILE).read_text(encoding="utf-8"))
                if record["version"] != _VERSION:
                    raise ValueError(
                        f"{folder / _FILE} is of a later release; upgrade decentral-torch"
                    )
                self._remembered = record["agreed"]
                return

    def pool(self, topic: str, value: Any) -> dict[str, Any]:
        """Nothing is sent until this site's own file has been read, and the settings agree."""
        assembly = self.sites.connect(self.topology, self._timeout).assembly
        assembly.remembered = self._remembered
        if not assembly.agreed:
            shared = {"the graph": self.topology.links.summary, **dict(_flat(self._config))}
            # We cannot tell what the keys of someone else's source mean.
            if not shared["data"].startswith("decentral_torch."):
                shared = {key: text for key, text in shared.items() if not key.startswith("data.")}
            assembly.agree("the settings", self.sites.settings | shared)
        return assembly.pool(topic, value)

    def save(self, folder: Path) -> None:
        agreed = self.sites.connect(self.topology, self._timeout).assembly.agreed
        saved.write_json(folder / _FILE, {"version": _VERSION, "agreed": agreed})

    def interrupt(self) -> None:
        """Stop waiting for anyone. A signal handler may call it."""
        self.sites.connect(self.topology, self._timeout).node.interrupted = True


def topology_of(choice: Config, sites: list[str], settings: Settings) -> Topology:
    """With its agents in the order of the sites, which a graph's own names are matched to."""
    offered = {"seed": settings.seed, "conventions": settings.conventions}
    topology = as_topology(build(choice, n=len(sites), sites=sites, **offered))
    names = list(map(str, topology.nodes))
    named = all(isinstance(node, str) for node in topology.nodes)
    if not named or names == sites or sorted(names) != sorted(sites):
        return topology
    return topology.reordered([names.index(site) for site in sites])


def _flat(config: Config, prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in config.items():
        if prefix + key in _OWN:
            continue
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield (prefix + key).removesuffix("._target_"), str(value)
