"""All that a run may send once its data are agreed on, from the parts' own declarations."""

from decentral_torch.federation import Outgoing
from decentral_torch.training import methods
from decentral_torch.training.choices import target_of
from decentral_torch.training.declarations import is_a_rule, method_named
from decentral_torch.training.methods import Method, auto
from decentral_torch.training.reporting import joint
from decentral_torch.training.running import early_stop
from decentral_torch.training.setup import class_weights
from decentral_torch.training.setup.algorithm import Chosen
from decentral_torch.training.setup.settings import Settings

_TOO_WIDE = "only if the table proves too wide for Newton's method"


def of_a_run(settings: Settings, chosen: Chosen, task: str | None) -> list[Outgoing]:
    """``task`` is ``None`` while it is unknown."""
    found = list(_of_the_method(settings, chosen))
    if chosen.why and chosen.method.is_direct:  # algorithm=auto may yet fall back on sums
        fallback = methods.in_full(method_named("summed"))
        found += [each.detailed(_TOO_WIDE) for each in fallback.outgoing(settings)]
    found += class_weights.sends(settings)
    if settings.early_stop:
        found += early_stop.SENDS
    if settings.has_auto:
        found.append(auto.CURVATURE if settings.rules.masked_set_up else auto.OWN_CURVATURE)
    return found if settings.privacy else found + joint.sends(settings, task)


def _of_the_method(settings: Settings, chosen: Chosen) -> tuple[Outgoing, ...]:
    if chosen.name is None:
        target = target_of(settings.config["algorithm"])
        # A user's function may return a method of any kind.
        is_known = target is chosen.method or is_a_rule(target)
        if not (is_known or target.__module__.startswith("decentral_torch.")):
            return getattr(target, "sends", Method.sends)
    return methods.in_full(chosen.method).outgoing(settings)
