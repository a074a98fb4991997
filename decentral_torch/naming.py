"""Choosing a model's parameters and buffers by name."""

from collections.abc import Collection
from fnmatch import fnmatchcase

from torch import Tensor, nn

from decentral_torch.checks import listing

STATISTICS = ("running_mean", "running_var", "num_batches_tracked")


def matching(pattern: str, names: Collection[str]) -> list[str]:
    """The parameters that a name, or a pattern such as ``"*bias"``, stands for."""
    matches = [name for name in names if name == pattern or fnmatchcase(name, pattern)]
    if not matches:
        raise ValueError(f"no parameter matches {pattern!r}; the names are {listing(names)}")
    return matches


def statistics(model: nn.Module, private: Collection[str]) -> dict[str, Tensor]:
    """BatchNorm's, outside the private layers."""
    found = {name: each for name, each in model.named_buffers() if name.endswith(STATISTICS)}
    own = private_buffers(model, private) if found and private else ()
    return {name: each for name, each in found.items() if name not in own}


def private_buffers(model: nn.Module, private: Collection[str]) -> list[str]:
    """The buffers of layers whose parameters are all private, such as BatchNorm's statistics."""
    kept = {id(param) for name, param in model.named_parameters() if name in private}
    return [
        name
        for name, _ in model.named_buffers()
        if (ids := set(map(id, model.get_submodule(name.rpartition(".")[0]).parameters())))
        and ids <= kept
    ]
