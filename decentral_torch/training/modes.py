"""Training and evaluation modes. A layer that its user put in ``eval()`` stays there."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import nn


def begin_training(model: nn.Module) -> None:
    """Loaders return a whole model in ``eval()``. Then only its frozen parts were meant to stay."""
    if model.training:
        return
    model.train()
    for module in model.modules():
        params = list(module.parameters())
        if params and not any(param.requires_grad for param in params):
            module.eval()


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    before = [(module, module.training) for module in model.modules()]
    model.eval()
    try:
        yield
    finally:
        model.train(before[0][1])  # its own ``train`` may do more than set the flags
        for module, was_training in before:
            if module.training != was_training:
                module.training = was_training
