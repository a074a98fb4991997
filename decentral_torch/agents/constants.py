"""What training never mixes, so that the agents must start with it alike."""

from collections.abc import Collection, Sequence

from torch import Tensor, nn

from decentral_torch.agents import reparametrised, sharing
from decentral_torch.naming import STATISTICS, private_buffers


def constants(model: nn.Module, private: Collection[str]) -> dict[str, Tensor]:
    """Frozen parameters, and the buffers that are not known to follow the agent's own data."""
    own = {*private, *private_buffers(model, private), *reparametrised.estimates(model)}
    found: dict[str, Tensor] = {n: p for n, p in model.named_parameters() if not p.requires_grad}
    found |= {n: b for n, b in model.named_buffers() if not n.endswith(STATISTICS)}
    return {name: t for name, t in found.items() if name not in own and sharing.is_dense(t)}


def unlike_constants(models: Sequence[nn.Module], private: Collection[str]) -> list[str]:
    if not (names := list(constants(models[0], private))):
        return []
    held = [dict(model.named_parameters()) | dict(model.named_buffers()) for model in models]
    return [n for n in names if not sharing.are_equal([each[n] for each in held if n in each])]
