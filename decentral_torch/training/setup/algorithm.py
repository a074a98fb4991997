"""Which method runs: what ``algorithm=auto`` chooses, and what a chosen one refuses."""

import logging
from typing import NamedTuple

from decentral_torch import Faults, Topology, fits, prox
from decentral_torch.checks import listing
from decentral_torch.training import tasks
from decentral_torch.training.choices import target_of
from decentral_torch.training.declarations import MethodTraits, method_named, methods_that_take
from decentral_torch.training.setup.settings import Settings

log = logging.getLogger(__name__)

# The requests that only gossip can meet.
OF_GOSSIP = (
    *("rounds", "chebyshev", "local_steps", "lr=auto", "compression=int4", "faults"),
    "a changing graph",
)


class Chosen(NamedTuple):
    name: str | None  # ``None`` where the config has a ``_target_``
    method: type[MethodTraits]
    why: str = ""  # if it was ours to choose

    def log(self) -> None:
        if self.why:
            log.info("algorithm=auto chose %s, as %s", self.name, self.why)


def choose(
    settings: Settings, topology: Topology, faults: Faults, are_sites: bool, size: int = 0
) -> Chosen:
    """``size`` is how many coefficients a linear model of the rows has."""
    choice = settings.config["algorithm"]
    name = None if "_target_" in choice else str(choice.get("name"))
    asked = _requests(settings, topology, faults, size)
    # Where agents train alone it changes nothing, so that one sweep can hold them and FedAvg.
    allows_participation = "participation" in settings.method.takes or settings.method.is_alone
    if name and settings.participation < 1 and not allows_participation:
        takers = listing(methods_that_take("participation"))
        raise ValueError(f"participation is for {takers}; under gossip, give faults.agent_absence")
    if name == "auto":
        name, why = _automatic(settings, asked, are_sites)
        return Chosen(name, method_named(name), why)
    if obstacle := _first(asked, settings.method.refuses):
        what = f"algorithm={name}" if name else f"the method {target_of(choice).__name__}"
        raise ValueError(f"{what} cannot take {obstacle}; leave one of them out")
    return Chosen(name, settings.method)


def may_be_direct(settings: Settings) -> bool:
    """Before the rows and the graph are known, which may yet speak against an exact fit."""
    chosen = choose(settings, Topology.complete(1), Faults(), are_sites=True)
    return chosen.method.is_direct and not chosen.method.only_scores


def _automatic(settings: Settings, asked: dict[str, str], are_sites: bool) -> tuple[str, str]:
    """The name, and the reason."""
    if request := _first(asked, OF_GOSSIP):
        why = f"{request} is for gossip"
        if not settings.suits_nids:
            why += f", and nids cannot take {settings.optimizer_class.__name__}"
        if are_sites:
            why += "; so neighbours see each site's steps"
        if settings.privacy:
            why += "; so each agent adds all the noise"
        return "nids" if settings.suits_nids else "tracked", why

    obstacle = _first(asked, (*method_named("newton").refuses, "steps"))
    if settings.source.is_table and not obstacle:
        return "newton", "it fits a table's linear model exactly, in about ten sums"
    if are_sites:
        name = "summed"
        why = "sites then see only the totals of their steps"
    elif settings.privacy:
        name = "summed"
        why = "the agents can then share the noise"
    elif settings.balance:
        name = "summed"
        why = "balance is for sums"
    elif not settings.can_gossip:
        name = "summed"
        why = "nids cannot take this optimizer or compression"
    else:
        name = "nids"
        why = "the agents are not separate sites"
    if settings.source.is_table and settings.model.is_linear:
        why += f". It gives no intervals; newton does, but not with {obstacle}"
    return name, why


def _first(asked: dict[str, str], names: tuple[str, ...]) -> str | None:
    return next((asked[name] for name in names if name in asked), None)


def _requests(settings: Settings, topology: Topology, faults: Faults, size: int) -> dict[str, str]:
    """All that this run asks of a method and that some cannot give, with the words for each."""
    config = settings.config
    penalty = target_of(config["prox"]) if config["prox"] else None
    is_asked = {
        "rounds": config["rounds"] is not None,
        "rounds=auto": settings.rounds is None,
        "chebyshev": config["chebyshev"] is not None,
        "local_steps": settings.local_steps > 1,
        "faults": faults.interrupts or (bool(faults.liars) and faults.lie != "labels"),
        "a changing graph": topology.period > 1,
        "compression": settings.compression is not None,
        "compression=int4": settings.compression == "int4",
        "lr=auto": settings.lr is None,
        "lr or optimizer": not settings.has_no_optimizer,
        "LBFGS": settings.optimizer_class.__name__ == "LBFGS",
        "batch_size": config["batch_size"] not in (None, "full"),
        "a schedule": config["schedule"] is not None or settings.warmup > 0,
        # The command line clears ``usual_steps`` when it is given ``steps``.
        "steps": settings.steps != (config.get("usual_steps") or {}).get("None"),
        "a prox": penalty is not None,
        "a prox other than L1": penalty not in (None, prox.L1, prox.ElasticNet),
        "penalize_bias": settings.penalize_bias,
        "class_weight": settings.class_weight is not None,
        "early_stop": bool(settings.early_stop),
        "augment": bool(settings.augment),
        "private": bool(settings.private),
        "privacy.epsilon": bool(settings.privacy),
        "a task of your own": not tasks.is_built_in(config.get("task")),
        "a model that is not linear": not settings.model.is_linear,
        "a wide table": size > fits.MOST_COEFFICIENTS,
    }
    width = f"{size:,} coefficients, over its limit of {fits.MOST_COEFFICIENTS}"
    words = {
        "steps": "a set number of steps",
        "a prox other than L1": "this prox",
        "a wide table": f"a table as wide as {width}",
    }
    return {name: words.get(name, name) for name in is_asked if is_asked[name]}
