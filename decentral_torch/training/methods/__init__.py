"""What the loop advances. A new method is a file here, and a config in ``configs/algorithm/``."""

from decentral_torch.checks import listing
from decentral_torch.training.choices import build
from decentral_torch.training.methods.baselines import BASELINES
from decentral_torch.training.methods.method import Method
from decentral_torch.training.methods.newton import Newton
from decentral_torch.training.methods.optimizer import Optimizing
from decentral_torch.training.methods.summed import Summing
from decentral_torch.training.setup.problem import Problem


def for_problem(problem: Problem) -> Method:
    """The config gives a ``Method``, or an algorithm for the optimizer."""
    choice = problem.settings.config["algorithm"]
    found = problem.algorithm or build(choice, problem=problem)
    if found == "newton":
        return Newton(problem)
    if isinstance(found, str) and found in BASELINES:
        return BASELINES[found](problem)
    if found == "summed" or (found == "centralized" and not problem.settings.can_gossip):
        return Summing(problem, "summed")
    if not isinstance(found, Method):
        return Optimizing(problem, found)
    if problem.privacy:
        raise ValueError(f"privacy.epsilon does not cover the method {type(found).__name__}")
    given = problem.settings.optional_keys()
    if ignored := [key for key in given if key.partition(".")[0] not in found.takes]:
        problem.warnings.append(
            f"the method {type(found).__name__} does not take {listing(ignored)}; if it reads "
            "them, list them in its `takes`"
        )
    return found
