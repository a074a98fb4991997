"""Building a model, and finding its size, its outputs, and the parameters that are set apart."""

import contextlib
import warnings
from fnmatch import fnmatchcase
from typing import Any

import torch
from torch import Tensor, nn

from decentral_torch.checks import listing
from decentral_torch.training import modes, saved
from decentral_torch.training.choices import Config, accepts, build
from decentral_torch.training.data.dataset import Dataset
from decentral_torch.training.setup.settings import Settings


def model_arguments(settings: Settings, data: Dataset, earlier: Config | None) -> Config:
    """What a model may ask for by name. A run stores these, to build it again."""
    choice = settings.config["model"]
    arguments: Config = {"shape": list(data.shape), "outputs": data.outputs}
    if accepts(choice, "outputs"):  # someone else's class may mean another thing by ``bias``
        arguments["bias"] = data.details.intercept
        if accepts(choice, "class_names"):
            arguments["class_names"] = data.classes
        if accepts(choice, "pixels"):
            arguments["pixels"] = data.details.encoding.get("pixels")
        if accepts(choice, "conventions"):  # it must be built as it was when it was trained
            then = earlier and earlier["model"].get("conventions", saved.UNRECORDED_CONVENTIONS)
            arguments["conventions"] = then or settings.conventions
    return arguments


def build_model(settings: Settings, arguments: Config) -> nn.Module:
    torch.manual_seed(settings.seed)
    model = build(settings.config["model"], **arguments)
    name = type(model).__name__
    if not isinstance(model, nn.Module):
        raise TypeError(f"model._target_ must return a torch.nn.Module, got {name}")
    if settings.model.is_linear and not isinstance(model, nn.Linear):
        raise TypeError(f"a model that is declared linear must be a torch.nn.Linear, got {name}")
    if settings.model.base_keys and not hasattr(model, "base_checksum"):
        raise TypeError(f"{name} declares base_keys, so it needs a text `base_checksum`")
    modes.begin_training(model)
    return model.to(settings.device, settings.dtype)


def parameter_count(settings: Settings, arguments: Config) -> int:
    """Counted without allocating, where the model allows it."""
    choice = settings.config["model"]
    if settings.model.base_keys or accepts(choice, "is_restored"):  # it would be read twice
        return 0
    with contextlib.suppress(Exception), torch.device("meta"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # such as that loading weights did nothing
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
        with modes.evaluating(model):
            output = model(row)
    except (IndexError, RuntimeError) as error:
        raise ValueError(
            f"the model cannot take rows of shape {list(row.shape[1:])}: {error}"
        ) from error
    finally:
        hook.remove()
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
    patterns = ["*"] if settings.method.is_alone else settings.private
    private = [name for name in trained if any(fnmatchcase(name, each) for each in patterns)]
    if settings.private and settings.lr is None:
        raise ValueError("lr=auto rests on a theory of one joint model, so it cannot take private")
    if settings.method.averages and private == trained:
        raise ValueError("every parameter is private, so give algorithm=local")
    return [name for name, param in named.items() if spares and param.ndim < 2], private
