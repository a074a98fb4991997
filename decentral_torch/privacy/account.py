"""A site's account: the ε of all the runs with its key, and its policy's limits on them."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from decentral_torch.disk import atomically
from decentral_torch.federation import Policy
from decentral_torch.privacy.accountants import epsilon_of

_VERSION = 1


class Account:
    """A run is charged its whole ε at its first step, so two at once cannot both fit.

    Its steps are counted here too, so a copy of its folder is no second budget.
    """

    def __init__(self, path: Path, policy: Policy) -> None:
        self.path = path
        self._policy = policy

    def check(self, run: str | None, epsilon: float) -> None:
        """Raise ``Forbidden`` unless the policy has room for this run beside all the others."""
        if self._policy.limit("total_epsilon") is not None:
            others = [self._worth(entry) for name, entry in self._runs().items() if name != run]
            self._policy.check(total_epsilon=math.fsum([*others, epsilon]))

    def spent(self, run: str | None) -> int:
        return int(self._runs().get(run or "", {"spent": 0})["spent"])

    def write(self, run: str, terms: Mapping[str, Any], spent: int) -> None:
        """``terms`` are those of ``Privacy``, with its ``noise_multiplier``."""
        runs = self._runs()
        if run not in runs:
            self.check(run, terms["epsilon"])
        runs[run] = {**terms, "spent": spent}
        with atomically(self.path) as file:
            file.write(json.dumps({"version": _VERSION, "runs": runs}, indent=2).encode() + b"\n")

    def _worth(self, run: Mapping[str, Any]) -> float:
        """A run from before the rule may have had a larger δ, or allowed for fewer colluders."""
        delta = self._policy.limit("max_delta")
        unplanned = max(0, self._policy.limit("min_colluders") - run["colluders"])
        if run["delta"] <= delta and not unplanned:
            return float(run["epsilon"])
        noise = run["noise_multiplier"] / math.sqrt(1 + unplanned)
        return epsilon_of(noise, run["sample_rate"], run["steps"], min(delta, run["delta"]))

    def _runs(self) -> dict[str, dict[str, Any]]:
        if not self.path.exists():
            return {}
        try:
            record = json.loads(self.path.read_text(encoding="utf-8"))
            if record["version"] == _VERSION:
                runs = record["runs"].items()
                return {name: {key: run[key] + 0 for key in _NUMBERS} for name, run in runs}
        except (AttributeError, KeyError, TypeError, ValueError):
            raise ValueError(f"{self.path} is damaged, so what was spent is unknown") from None
        raise ValueError(f"{self.path} is of a later release; upgrade decentral-torch")


_NUMBERS = (
    *("epsilon", "delta", "steps", "sample_rate", "clip", "colluders"),
    *("noise_multiplier", "spent"),
)
