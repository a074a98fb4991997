"""Opening a model from Hugging Face, or from a folder, with a library that is an extra."""

import contextlib
import importlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

from decentral_torch.checks import explain


def needed(module: str, extra: str, what: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ValueError(
            f"{what} needs {module.partition('.')[0]} ({error}); install the extra `{extra}`, as "
            f"with pip install -e '.[{extra}]' in a checkout"
        ) from None
    except AttributeError as error:  # it uses a name that a later torch has dropped, say
        raise ValueError(
            f"{what} needs {module.partition('.')[0]}, which does not fit the other packages "
            f"here ({error}); upgrade it, or install an earlier torch"
        ) from error


@contextlib.contextmanager
def opening(name: str) -> Iterator[None]:
    """With no telemetry, and an error that names the model."""
    from huggingface_hub import constants

    try:
        with (
            mock.patch.dict(os.environ, HF_HUB_DISABLE_TELEMETRY="1"),
            mock.patch.object(constants, "HF_HUB_DISABLE_TELEMETRY", True),
        ):
            yield
    except (OSError, RuntimeError, ValueError) as error:
        raise ValueError(
            f"{name} is no folder or Hugging Face name that can be opened here: "
            f"{explain(error)[:300]}"
        ) from error


@contextlib.contextmanager
def opening_text(name: str) -> Iterator[tuple[Any, Any]]:
    """Gives transformers and peft, without their report of a head that is meant to be new."""
    transformers, peft = (needed(each, "text", "text") for each in ("transformers", "peft"))
    from transformers import modeling_utils

    voice = transformers.utils.logging
    level = voice.get_verbosity()
    had_bars = voice.is_progress_bar_enabled()
    voice.set_verbosity_error()
    if Path(name).is_dir():  # a download's progress is worth seeing
        voice.disable_progress_bar()
    try:
        with (
            opening(name),
            # It would post the name of a model that has only old weights to a service that
            # converts them. Older releases have no switch for that.
            mock.patch.dict(os.environ, DISABLE_SAFETENSORS_CONVERSION="1"),
            mock.patch.object(modeling_utils, "auto_conversion", _nothing, create=True),
        ):
            yield transformers, peft
    finally:
        voice.set_verbosity(level)
        if had_bars:
            voice.enable_progress_bar()


def _nothing(*_: Any, **__: Any) -> None:
    pass
