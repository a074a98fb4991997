"""``preview=true``: what this site would send, in words. It stops before anything could leave."""

import contextlib
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NoReturn

from decentral_torch import Topology
from decentral_torch.checks import listing
from decentral_torch.federation import Federation, Policy, Sites
from decentral_torch.training.choices import Config, accepts
from decentral_torch.training.setup import algorithm
from decentral_torch.training.setup.problem import Problem
from decentral_torch.training.setup.settings import Settings

log = logging.getLogger(__name__)


class _WouldSend(Exception):
    """A source logs all that it may share before it shares any."""


class _Unconnected(Federation):
    topology: Topology

    def __init__(self, names: list[str], site: str, policy: Policy) -> None:
        super().__init__(names, names.index(site))
        self.site, self.policy = site, policy

    def introduce(self, settings: Mapping[str, str], topology: Any, remembered: Any) -> None:
        self.topology = topology

    def gather(self, value: Any) -> NoReturn:
        self.policy.require_checked()
        raise _WouldSend

    def _total(self, *_: Any) -> NoReturn:
        self.gather(None)


def show(config: Config) -> None:
    settings, site = Settings(config), _site(config)
    log.info("A preview. Nothing is sent, and no port is opened.")
    if site is None:
        problem = Problem(settings)
        if not problem.data.details.site_rows:
            log.info("One process holds all these rows, so nothing would leave it.")
            return
        chosen, who = problem.algorithm, "Each site"
    else:
        with contextlib.suppress(_WouldSend):
            Problem(settings, site)
        faults = settings.faults(site.names)
        chosen, who = algorithm.choose(settings, site.topology, faults, True), str(site.site)
    for line in _training(settings, chosen, who):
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


def _training(settings: Settings, chosen: str | None, who: str) -> list[str]:
    steps, privacy = f"each of the {settings.steps:,} steps", settings.privacy
    lines = [f"{who} also shares the command's settings, but for its own paths."]
    if not settings.privacy and not settings.config["data"].get("codebook"):
        lines += ["A category or class that another site names is used here too, in totals alone."]
    if None in (settings.lr, settings.rounds):
        how = "adds to a masked total" if settings.rules.discreet_sites else "shares"
        lines += [f"For lr=auto or rounds=auto, it {how} the curvature of its loss."]
    if chosen == "newton":
        lines += [
            "It adds to masked totals its numbers of gaps, events and groups, and about ten times "
            "its likelihood's derivatives. Those totals show how often any two categories coincide."
        ]
    elif chosen == "summed":
        lines += [f"In {steps}, it adds its rows' gradient to a masked total."]
    elif settings.averages:
        lines += [
            f"Every {settings.local_steps} steps, it adds its model's change to a masked total."
        ]
    elif settings.is_alone:
        lines += ["In training it sends nothing."]
    elif "name" in settings.config["algorithm"] or chosen:
        lines += [f"In {steps}, it shows its neighbours its parameters, with no mask."]
    else:
        lines += ["In training it sends what its algorithm does; under gossip, its parameters."]
    if privacy:
        spent = f"epsilon {privacy['epsilon']:g} at delta {privacy.get('delta', 1e-5):g}"
        return [*lines, f"Each row is clipped, and noise is added, for {spent}. No score leaves."]
    scores = (
        "its loss",
        "its counts of each class and of right answers",
        "its rows by predicted odds",
    )
    return [
        *lines,
        f"At the end it adds to masked totals: {listing(scores)}. Its own scores stay with it.",
        "No noise is added, so totals and the model may reveal rows; privacy.epsilon bounds that.",
    ]
