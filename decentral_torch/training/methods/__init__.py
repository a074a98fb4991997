"""What the loop advances. A new method is a file here, and a config in ``configs/algorithm/``."""

import logging
from typing import Any

from decentral_torch.checks import listing
from decentral_torch.training.choices import build
from decentral_torch.training.declarations import MethodTraits, method_named
from decentral_torch.training.methods.method import Method
from decentral_torch.training.setup.problem import Problem

log = logging.getLogger(__name__)


def in_full(traits: type[MethodTraits]) -> type[Method]:
    assert issubclass(traits, Method)
    return traits


def for_problem(problem: Problem) -> Method:
    """The config gives a name, or a ``_target_`` for an algorithm, a rule or a ``Method``."""
    found: Any = problem.algorithm or build(problem.settings.config["algorithm"], problem=problem)
    if not isinstance(found, Method):
        kind = in_full(method_named(found))
        method = kind.create(problem, found)
        _warn_of_ignored_keys(problem, kind.takes, f"algorithm={found}", "leave that out")
        return method
    name = f"the method {type(found).__name__}"
    if problem.privacy:
        raise ValueError(f"privacy.epsilon does not cover {name}")
    if problem.clock and found.traffic() is None:
        raise ValueError(f"the clock needs rounds and bytes, so give {name} a traffic()")
    _warn_of_ignored_keys(problem, found.takes, name, "if it reads one, list that in its `takes`")
    return found


def _warn_of_ignored_keys(problem: Problem, takes: tuple[str, ...], name: str, advice: str) -> None:
    given = problem.settings.optional_keys()
    if ignored := [key for key in given if key.partition(".")[0] not in takes]:
        warning = f"{name} does not take {listing(ignored)}; {advice}"
        log.warning("%s", warning)  # now too, before a long run is wasted
        problem.warnings.append(warning)
