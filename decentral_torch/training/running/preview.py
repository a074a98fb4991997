"""``preview=true``: what this site would send, in words. It stops before anything could leave."""

import contextlib
import logging
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from decentral_torch import Topology
from decentral_torch.federation import Federation, Policy, Sites
from decentral_torch.training import methods
from decentral_torch.training.choices import Config, accepts
from decentral_torch.training.data import image_sets
from decentral_torch.training.running import outgoing
from decentral_torch.training.setup import algorithm, terms
from decentral_torch.training.setup.plan import Plan
from decentral_torch.training.setup.settings import Settings

log = logging.getLogger(__name__)


class _WouldSend(Exception):
    """A source declares all that it may send before it sends any."""


class _Unconnected(Federation):
    topology: Topology

    def __init__(self, names: list[str], site: str, policy: Policy) -> None:
        super().__init__(names, names.index(site))
        self.site = site
        self.policy = policy

    @property
    def crew(self) -> Federation:
        return Federation()

    def share(self, topic: str, tree: Any) -> Any:
        if tree is None:
            raise ValueError(f"a preview needs {topic}, which a run would get from another site")
        return tree

    def introduce(self, settings: Mapping[str, str], topology: Any, remembered: Any) -> None:
        self.topology = topology

    def announce(self, topic: str, words: dict[str, Any], *, exact: bool = True) -> dict[str, Any]:
        # What else images send is known only once they are read, and our own size serves for that.
        return words if self._outgoing is image_sets.SIZE else self.gather(words)

    def gather(self, value: Any) -> NoReturn:
        self.policy.require_checked()
        raise _WouldSend

    def _total(self, *_: Any) -> NoReturn:
        self.gather(None)


def show(config: Config) -> None:
    source = Path(str(config["resume"])).expanduser() if config["resume"] else None
    if config.get("conventions", 1) is None:
        config = {**config, "conventions": terms.conventions_of(source)}
    if config["data"].get("download"):
        config = {**config, "data": config["data"] | {"download": False}}
    settings = Settings(config)
    site = _site(config)
    log.info("A preview. Nothing is sent, and no port is opened.")
    tasks = list[str]()
    prepare = partial(Plan, settings, site, source, None, outgoing.of_a_run, tasks.append)
    if site is None:
        plan = prepare()
        if not plan.data.details.site_rows:
            log.info("One process holds all these rows, so nothing would leave it.")
            return
        federation = plan.federation
        count = len(plan.names)
        chosen = plan.chosen
        tasks.append(plan.data.task)
    else:
        with contextlib.suppress(_WouldSend):
            prepare()
        federation, count = site, site.size
        chosen = algorithm.choose(settings, site.topology, settings.faults(site.names), True)
        chosen.log()
    later = *federation.sends, *outgoing.of_a_run(settings, chosen, tasks[-1] if tasks else None)
    federation.declare(*later, site=federation.site or "Each site")
    for line in _caveats(settings, count, chosen):
        log.info("%s", line)


def _site(config: Config) -> _Unconnected | None:
    """As the backend has it; or else a lone table, as if it were one site's."""
    backend, data = config["backend"], config["data"]
    if backend["name"] == "sites":
        names = Sites.names_in(backend["roster"], backend["site"])
        policy = Policy.of_site(backend["key"], backend.get("policy"))
        policy.check(min_sites=len(names))
        return _Unconnected(names, str(backend["site"]), policy)
    path = Path(str(data.get("path"))).expanduser()
    if accepts(data, "site_column") and path.is_file() and "column" not in config["partition"]:
        others = [f"another site {i}" for i in range(1, config["agents"] or 4)]
        return _Unconnected(sorted([path.stem, *others]), path.stem, Policy())
    return None


def _caveats(settings: Settings, sites: int, chosen: algorithm.Chosen) -> list[str]:
    if privacy := settings.privacy:
        spent = f"epsilon {privacy['epsilon']:g} at delta {privacy['delta']:g}"
        return [f"Each row is clipped, and noise is added, for {spent}. No score leaves."]
    lines = []
    if sites == 2:
        lines.append("With two sites, each can subtract its own numbers from every total.")
    lines += methods.in_full(chosen.method).caveats(sites)
    if not settings.rules.disclosure_control:
        lines.append(f"With conventions={settings.conventions}, totals can single out one row.")
    return [
        *lines,
        "No noise is added. Exact totals come with rules and no guarantee, so they and the model "
        "may reveal rows; only privacy.epsilon bounds that.",
    ]
