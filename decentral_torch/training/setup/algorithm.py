"""``algorithm=auto``: gossip, sums, or Newton's method."""

import logging

from decentral_torch import Faults, Topology, fits, prox
from decentral_torch.checks import listing
from decentral_torch.training.choices import target_of
from decentral_torch.training.setup.settings import AVERAGING, Settings

log = logging.getLogger(__name__)


def choose(
    settings: Settings, topology: Topology, faults: Faults, are_sites: bool, size: int = 0
) -> str | None:
    """Its name; ``None`` where the config has a ``_target_``. ``size`` is a linear model's."""
    name, why = choice(settings, topology, faults, are_sites, size)
    if why:
        log.info("algorithm=auto chose %s, as %s", name, why)
    return name


def choice(
    settings: Settings, topology: Topology, faults: Faults, are_sites: bool, size: int = 0
) -> tuple[str | None, str]:
    """With the reason, if there was a choice."""
    config = settings.config
    of_gossip = {
        "rounds": config["rounds"] is not None,
        "chebyshev": config["chebyshev"] is not None,
        "local_steps": settings.local_steps > 1,
        "lr=auto": settings.lr is None,
        "compression=int4": settings.compression == "int4",
        "faults": faults.any,
        "a changing graph": topology.period > 1,
    }
    found = next(filter(of_gossip.get, of_gossip), None)
    _check_baseline(settings, [key for key in of_gossip if of_gossip[key]])
    obstacle = _against_newton(settings, size) or found
    if (name := config["algorithm"].get("name")) != "auto":
        if name == "newton" and obstacle:
            raise ValueError(f"algorithm=newton cannot take {obstacle}; leave one of them out")
        return None if "_target_" in config["algorithm"] else str(name), ""
    # The command line clears ``usual_steps`` when it is given ``steps``.
    if settings.steps != (config.get("usual_steps") or {}).get("None"):
        obstacle = obstacle or "a set number of steps"
    if found:
        name, why = "nids", f"{found} is for gossip"
        why += "; so neighbours see each site's steps" * are_sites
        return name, why + "; so each agent adds all the noise" * bool(settings.privacy)
    if settings.is_table and not obstacle:
        return "newton", "it fits a table's linear model exactly, in about ten sums"
    if are_sites:
        name, why = "summed", "sites then see only the totals of their steps"
    elif settings.privacy:
        name, why = "summed", "the agents can then share the noise"
    elif not settings.can_gossip:
        name, why = "summed", "gossip cannot take this optimizer or compression"
    else:
        name, why = "nids", "the agents are not separate sites"
    instead = f". It gives no intervals; newton does, but not with {obstacle}"
    return name, why + instead * (settings.is_table and settings.linear)


def may_be_newton(settings: Settings) -> bool:
    """Before the rows and the graph are known, which may yet speak against it."""
    return choice(settings, Topology.complete(1), Faults(), True)[0] == "newton"


def is_on_sums(name: str | None) -> bool:
    """So that nothing of the training leaves a site unmasked."""
    return name in ("summed", "newton", "local", *AVERAGING)


def _check_baseline(settings: Settings, of_gossip: list[str]) -> None:
    name = settings.config["algorithm"].get("name")
    if settings.averages:
        odd = [key for key in of_gossip if key not in ("local_steps", "a changing graph")]
        odd += ["a prox"] * bool(settings.config["prox"])
        odd += ["LBFGS"] * (settings.optimizer_class.__name__ == "LBFGS")
    elif settings.is_alone:
        odd = [key for key in of_gossip if key in ("lr=auto", "faults")]
        odd += ["rounds=auto"] * (settings.rounds is None)
    elif settings.participation < 1 and name:
        raise ValueError(
            f"participation is for {listing(AVERAGING)}; under gossip, give faults.agent_absence"
        )
    else:
        return
    if odd := odd + ["privacy.epsilon"] * bool(settings.privacy):
        raise ValueError(f"algorithm={name} cannot take {odd[0]}; leave one of them out")


def _against_newton(settings: Settings, size: int) -> str | None:
    config, most = settings.config, fits.MOST_COEFFICIENTS
    penalty = target_of(config["prox"]) if config["prox"] else prox.L1
    task = (config.get("task") or {}).get("_target_", "decentral_torch.")
    obstacles = {
        "a task of your own": not str(task).startswith("decentral_torch."),
        "a model that is not linear": not settings.linear,
        "privacy.epsilon": bool(settings.privacy),
        f"a table as wide as {size:,} coefficients, over its limit of {most}": size > most,
        "this prox": penalty not in (prox.L1, prox.ElasticNet),
        "lr or optimizer": not settings.has_no_optimizer,
        "batch_size": config["batch_size"] not in (None, "full"),
        "a schedule": config["schedule"] is not None or settings.warmup > 0,
        "compression": settings.compression is not None,
        "penalize_bias": settings.penalize_bias,
        "private": bool(settings.private),
    }
    return next(filter(obstacles.get, obstacles), None)
