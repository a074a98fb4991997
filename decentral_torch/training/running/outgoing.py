"""All that a run may send once its data are agreed on, from the parts' own declarations."""

from decentral_torch import DecentralizedOptimizer, disclosure, fits
from decentral_torch.federation import Outgoing
from decentral_torch.training.choices import target_of
from decentral_torch.training.methods import Method, auto, baselines, newton, optimizer
from decentral_torch.training.reporting import joint
from decentral_torch.training.setup.settings import AVERAGING, Settings

_TOO_WIDE = "only if the table proves too wide for Newton's method"


def of_a_run(settings: Settings, algorithm: str | None, task: str | None) -> list[Outgoing]:
    """``algorithm`` is ``None`` where the config has a ``_target_``, and ``task`` if unknown."""
    found = _of_the_method(settings, algorithm)
    if algorithm == "newton" and settings.config["algorithm"]["name"] == "auto":
        found += [each.detailed(_TOO_WIDE) for each in _of_the_method(settings, "summed")]
    if None in (settings.lr, settings.rounds):
        found.append(auto.CURVATURE if settings.rules.masked_set_up else auto.OWN_CURVATURE)
    return found if settings.privacy else found + joint.sends(settings, task)


def _of_the_method(settings: Settings, algorithm: str | None) -> list[Outgoing]:
    if algorithm == "newton":
        return [
            disclosure.CHECKS if settings.rules.disclosure_control else newton.GAPS,
            *fits.SENDS,
        ]
    if algorithm is None:
        target = target_of(settings.config["algorithm"])
        if not target.__module__.startswith("decentral_torch."):
            return list(getattr(target, "sends", Method.sends))
    if algorithm == "local":
        found = []
    elif algorithm in AVERAGING:
        found = [baselines.CHANGE, *DecentralizedOptimizer.sends("summed")[1:]]
    else:
        found = list(DecentralizedOptimizer.sends(algorithm, bool(settings.privacy)))
    return [*found, optimizer.INTERCEPT] if settings.site_effects else found
