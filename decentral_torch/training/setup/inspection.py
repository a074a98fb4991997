"""What a model is like: its size, its outputs, and which of its parameters are treated apart."""

import contextlib
from fnmatch import fnmatchcase
from typing import Any

import torch
from torch import Tensor, nn

from decentral_torch.checks import listing
from decentral_torch.training.choices import Config, build, is_pretrained
from decentral_torch.training.setup.settings import Settings


def parameter_count(choice: Config, arguments: Config) -> int:
    """Counted without allocating, where the model allows it."""
    if is_pretrained(choice):
        return 0
    with contextlib.suppress(Exception), torch.device("meta"):
        return sum(param.numel() for param in build(choice, **arguments).parameters())
    return 0


@torch.no_grad()
def try_model(model: nn.Module, row: Tensor) -> tuple[list[int], int]:
    """The shape of a row's output, and about how many numbers computing it takes."""
    sizes = [row.numel()]

    def count(module: nn.Module, inputs: Any, output: Any) -> None:
        sizes.append(output.numel() if torch.is_tensor(output) else 0)

    hook = nn.modules.module.register_module_forward_hook(count)  # it sees a hidden base too
    try:
        output = model.eval()(row)
    except (IndexError, RuntimeError) as error:
        raise ValueError(
            f"the model cannot take rows of shape {list(row.shape[1:])}: {error}"
        ) from error
    finally:
        hook.remove()
    model.train()
    if not isinstance(output, Tensor):
        raise TypeError(f"the model must return one tensor, got {type(output).__name__}")
    return list(output.shape[1:]), sum(sizes)


def sorted_parameters(model: nn.Module, settings: Settings) -> tuple[list[str], list[str]]:
    """Those that penalties spare, which are biases and other vectors, and the private ones."""
    named = dict(model.named_parameters())
    spares = not settings.penalize_bias and (settings.config["prox"] or settings.weight_decay)
    trained = [name for name, param in named.items() if param.requires_grad]
    for pattern in settings.private:
        if not any(fnmatchcase(name, pattern) for name in trained):
            raise ValueError(
                f"private has {pattern!r}, which matches none of {listing(trained, 20)}; "
                "give names, or patterns such as *.bias"
            )
    patterns = ["*"] if settings.is_alone else settings.private
    private = [name for name in trained if any(fnmatchcase(name, each) for each in patterns)]
    if settings.private and settings.lr is None:
        raise ValueError("lr=auto rests on a theory of one joint model, so it cannot take private")
    if settings.averages and private == trained:
        raise ValueError("every parameter is private, so give algorithm=local")
    return [name for name, param in named.items() if spares and param.ndim < 2], private
