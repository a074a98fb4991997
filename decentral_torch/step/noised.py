"""A private step's gradients: the clipped sums, with the noise that it turns out to need."""

import logging
import math

import torch

from decentral_torch.federation.base import Federation
from decentral_torch.privacy.privacy import Privacy
from decentral_torch.step.inner import Group
from decentral_torch.step.state import BlockState

log = logging.getLogger(__name__)

_FINE = 256  # steps of the grid in a deviation. A float's last bits could betray what was added


class Noised:
    """Nothing is charged, and the gradients stay zero, until ``cover`` is called.

    ``unsaved`` counts the steps that the ledger has beyond the model's, which a crash undid.
    """

    def __init__(
        self,
        privacy: Privacy,
        blocks: list[BlockState],
        groups: list[Group],
        federation: Federation,
        agents: int,
        is_summed: bool,
        steps: int,
    ) -> None:
        self._privacy = privacy
        self._federation = federation
        self._steps = steps
        sums, self._secret = privacy.take_draw()
        if steps >= privacy.steps:
            raise RuntimeError(f"the privacy budget is spent: it was for {privacy.steps:,} steps")
        for state in blocks:
            _check(state)
        self._agents = agents
        self._is_summed = is_summed
        self.unsaved = max(0, min(privacy.ledger.spent, privacy.steps - 1) - steps)
        self.is_spent = privacy.ledger.spent >= privacy.steps
        self._variances: dict[BlockState, float] = {}  # that each agent has added, as a share
        self._is_charged = False
        self._is_shared = {b: is_summed and not groups[b.group].get("private") for b in blocks}
        self._values = {}
        for state in blocks:
            values = state.block.values.new_zeros(len(sums), state.x.shape[1], dtype=torch.float64)
            for name, rows in state.block.split(values).items():
                for row, own in zip(rows, sums, strict=True):
                    row.add_(own.get(name, 0))
            self._values[state] = values
        self._whole = privacy.noise_multiplier * privacy.clip
        # So that the agents' mean is the total over the expected batch, and never the drawn one.
        self._gain = agents / (privacy.sample_rate * (privacy.rows or 1))
        self.deviation = self._gain * self._whole * math.sqrt(self._share(0))  # the least of any

    def cover(self, absent: int = 0) -> None:
        """Write the gradients, with enough noise for a sum that lacks so many agents."""
        if not self._is_charged:
            self._is_charged = True
            self._charge()
        grid = self.deviation / self._gain / _FINE
        for state, values in self._values.items():
            wanted = self._share(absent) if self._is_shared[state] else 1.0
            if self.is_spent and not self._is_shared[state]:
                wanted = 0.0  # it has no rows to hide, and nobody else counts on its noise
            if (more := wanted - self._variances.get(state, 0.0)) > 0:
                grads = state.block.grads
                self._variances[state] = wanted
                pooled = len(grads) / len(values)
                self._secret.add_noise(values, self._whole * math.sqrt(more * pooled))
                grads[: len(values)] = (values / grid).round_().mul_(grid * self._gain)

    def _share(self, absent: int) -> float:
        """Of the variance. What the colluders cannot take away must add up to all of it."""
        colluders = self._privacy.colluders
        if not self._is_summed or colluders > self._federation.most_colluders:
            return 1.0
        return 1 / max(1, self._agents - absent - colluders)

    def _charge(self) -> None:
        self.is_spent = not self._privacy.ledger.charge(self._steps)
        if not self.is_spent:
            return
        if not self._federation.lossy:
            raise RuntimeError("the privacy budget is spent, as its ledger shows")
        log.warning("this site's budget is spent, so it adds no rows to this step")
        for values in self._values.values():
            values.zero_()


def _check(state: BlockState) -> None:
    if (dtype := state.block.values.dtype) not in (torch.float32, torch.float64):
        raise TypeError(f"privacy needs float32 or float64 parameters to train, and not {dtype}")
    if state.block.gradients(attach=True).any():
        raise RuntimeError(
            "with privacy, gradients come from privacy.backward alone, but .grad holds others; "
            "remove the loss's own backward(), and use weight_decay or a prox for a penalty"
        )
