"""What training never mixes, so that the agents must start with it alike."""

from collections.abc import Collection, Sequence

from torch import Tensor, nn

from decentral_torch.agents import reparametrised, sharing

STATISTICS = ("running_mean", "running_var", "num_batches_tracked")


def constants(model: nn.Module, private: Collection[str]) -> dict[str, Tensor]:
    """Frozen parameters, and the buffers that are not known to follow the agent's own data."""
    own = {*private, *private_buffers(model, private), *reparametrised.estimates(model)}
    found: dict[str, Tensor] = {n: p for n, p in model.named_parameters() if not p.requires_grad}
    found |= {n: b for n, b in model.named_buffers() if not n.endswith(STATISTICS)}
    return {name: t for name, t in found.items() if name not in own and sharing.is_dense(t)}


def statistics(model: nn.Module, private: Collection[str]) -> dict[str, Tensor]:
    """BatchNorm's, outside the private layers."""
    found = {name: each for name, each in model.named_buffers() if name.endswith(STATISTICS)}
    own = private_buffers(model, private) if found and private else ()
    return {name: each for name, each in found.items() if name not in own}


def unlike_constants(models: Sequence[nn.Module], private: Collection[str]) -> list[str]:
    if not (names := list(constants(models[0], private))):
        return []
    held = [dict(model.named_parameters()) | dict(model.named_buffers()) for model in models]
    return [n for n in names if not sharing.are_equal([each[n] for each in held if n in each])]


def private_buffers(model: nn.Module, private: Collection[str]) -> list[str]:
    """The buffers of layers whose parameters are all private, such as BatchNorm's statistics."""
    kept = {id(param) for name, param in model.named_parameters() if name in private}
    return [
        name
        for name, _ in model.named_buffers()
        if (ids := set(map(id, model.get_submodule(name.rpartition(".")[0]).parameters())))
        and ids <= kept
    ]
