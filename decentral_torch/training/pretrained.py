"""``model=pretrained``: a LoRA adapter and a head, on a frozen model from Hugging Face.

The frozen base is no part of the module. So all copies share it, and it is in no state dict,
checkpoint or message.
"""

import contextlib
import os
import re
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn

from decentral_torch.checks import digest, explain, whole
from decentral_torch.sketches import checksum
from decentral_torch.training.declarations import Model, Recipe

PADDING = -1
_RANK = 8
_HEADS = ("classifier", "score")  # peft trains these by itself


@Model(
    recipe=Recipe(lr=0.003, batch_size=8),
    evaluations=5,
    glance=200,
    rows_at_once=64,
    in_turn=True,
    base_keys=("name",),
    folder_keys=("name",),
    exports={"adapter": lambda model, folder: model.save_adapter(folder)},
)
class Pretrained(nn.Module):
    """It takes rows of token numbers, filled up with -1. ``lora`` is the rank; 0 for none."""

    def __init__(
        self, name: str, outputs: int, class_names: Sequence[str] | None = None, lora: Any = _RANK
    ) -> None:
        super().__init__()
        rank = _RANK if lora is True else whole("model.lora", lora or 0, 0)
        self._base = _Base(str(name), len(class_names) if class_names else outputs, rank)
        self.base_checksum = self._base.checksum
        self.lora, self.head = nn.ParameterDict(), nn.ParameterDict()
        self._places: dict[str, str] = {}  # of our parameters in the base
        for place, param in self._base.reader.named_parameters():
            kind = "lora" if ".lora_" in place else "head"
            if param.requires_grad and (rank or kind == "head"):
                words = re.sub(
                    r"network\.base_model\.model\.|(modules_to_save\.)?default\.", "", place
                )
                getattr(self, kind)[key := words.replace(".", "_")] = param.detach().clone()
                self._places[f"{kind}.{key}"] = place
            param.requires_grad_(False)

    def forward(self, tokens: Tensor) -> Tensor:
        if tokens.is_floating_point() or tokens.ndim != 2:
            raise ValueError("model=pretrained reads tokens, so it needs data=text")
        ours = {place: self.get_parameter(name) for name, place in self._places.items()}
        reader = self._base.reader
        like = next(iter(ours.values()))
        if (first := next(reader.parameters())).dtype != like.dtype or first.device != like.device:
            reader.to(like.device, like.dtype)
        output: Tensor = torch.func.functional_call(reader, ours, (tokens,), tie_weights=False)
        return output

    def get_parameter(self, target: str) -> Any:
        """Also while a caller has swapped it for a plain tensor."""
        kind, _, key = target.partition(".")
        return getattr(self, kind)[key] if key else super().get_parameter(target)

    @torch.no_grad()
    def save_adapter(self, folder: Path) -> None:
        """As ``peft`` opens it."""
        for name, place in self._places.items():
            self._base.reader.get_parameter(place).copy_(self.get_parameter(name))
        self._base.reader.network.save_pretrained(str(folder), save_embedding_layers=False)
        (folder / "README.md").unlink(missing_ok=True)  # an empty form


class _Base:
    def __init__(self, name: str, labels: int, rank: int) -> None:
        with _opening(name) as (transformers, peft):
            network, loaded = transformers.AutoModelForSequenceClassification.from_pretrained(
                name,
                num_labels=labels,
                ignore_mismatched_sizes=True,
                output_loading_info=True,
                trust_remote_code=False,
            )
        misfits = (each if isinstance(each, str) else each[0] for each in loaded["mismatched_keys"])
        new = {*loaded["missing_keys"], *misfits}
        named = dict(network.float().named_parameters())
        if not (sums := sorted(checksum(param) for key, param in named.items() if key not in new)):
            raise ValueError(f"none of the weights in {name} fit a model of text")
        # Without their names, which releases of transformers change.
        self.checksum = f"checksum {digest(sums):08x}"
        config = network.config
        if getattr(config, "pad_token_id", None) is None:
            config.pad_token_id = torch.tensor(getattr(config, "eos_token_id", 0) or 0).min().item()
        # What the checkpoint lacks is random, so it must be trained and kept.
        layers = {key.rpartition(".")[0] for key in new & named.keys()}
        usual = peft.utils.TRANSFORMERS_MODELS_TO_LORA_TARGET_MODULES_MAPPING.get(config.model_type)
        adapter = peft.LoraConfig(
            task_type="SEQ_CLS",
            r=rank or 1,  # one that is never trained changes nothing, and lets peft open the head
            lora_alpha=2 * (rank or 1),
            target_modules=usual or "all-linear",
            fan_in_fan_out=any(type(each).__name__ == "Conv1D" for each in network.modules()),
            modules_to_save=sorted(each for each in layers if each.split(".")[0] not in _HEADS),
        )
        self.reader = _Reader(peft.get_peft_model(network, adapter), config.pad_token_id).eval()

    def __deepcopy__(self, memo: Any) -> "_Base":
        return self


class _Reader(nn.Module):
    """Rows of like length run together, so that little time goes on padding."""

    def __init__(self, network: Any, pad: int) -> None:
        super().__init__()
        self.network = network
        self._pad = pad

    def forward(self, tokens: Tensor) -> Tensor:
        lengths = (tokens != PADDING).sum(1).clamp(min=1)
        sizes = (lengths / 24).log2().ceil().clamp(min=0)
        groups = [(sizes == size).nonzero()[:, 0] for size in sizes.unique()]
        parts = []
        for rows in groups:
            own = tokens[rows, : int(lengths[rows].max())]
            given = {"input_ids": own.where(own != PADDING, self._pad)}
            parts.append(self.network(**given, attention_mask=(own != PADDING).long()).logits)
        return torch.cat(parts)[torch.cat(groups).argsort()]


class Tokenizer:
    def __init__(self, name: str, length: int) -> None:
        with _opening(name) as (transformers, _):
            self._own = transformers.AutoTokenizer.from_pretrained(name, trust_remote_code=False)
        if len(self._own) <= len(self._own.all_special_ids):
            raise ValueError(f"{name} has no tokenizer; save one there, or give data.tokenizer")
        self.length = min(whole("data.length", length, 3), self._own.model_max_length)
        words = repr(sorted(self._own.get_vocab().items())).encode()
        trial = self._own("Ärzte, 2 BEDS!", verbose=False)["input_ids"]
        self.checksum = f"checksum {digest([zlib.crc32(words), trial]):08x}"

    def __call__(self, texts: Sequence[str]) -> Tensor:
        tokens = torch.full((len(texts), self.length), PADDING)
        given = (
            self._own(list(texts), truncation=True, max_length=self.length) if len(texts) else {}
        )
        for row, numbers in zip(tokens, given.get("input_ids", ()), strict=True):
            row[: len(numbers)] = torch.tensor(numbers, dtype=torch.int64)
        return tokens


@contextlib.contextmanager
def _downloading_only() -> Iterator[None]:
    """No telemetry; and transformers would post the name of a model that has only old weights to
    a service that converts them."""
    from huggingface_hub import constants
    from transformers import modeling_utils

    switches = {"HF_HUB_DISABLE_TELEMETRY": "1", "DISABLE_SAFETENSORS_CONVERSION": "1"}
    with (
        mock.patch.dict(os.environ, switches),
        mock.patch.object(constants, "HF_HUB_DISABLE_TELEMETRY", True),
        # Older releases have no switch for it.
        mock.patch.object(modeling_utils, "auto_conversion", lambda *_, **__: None, create=True),
    ):
        yield


@contextlib.contextmanager
def _opening(name: str) -> Iterator[tuple[Any, Any]]:
    """Without transformers' report of a head that is new, which it is meant to be."""
    try:
        import peft
        import transformers
    except ImportError as error:
        raise ValueError(
            f"text and pretrained models need transformers and peft ({error}); install the extra "
            "`text`, as with pip install -e '.[text]' in a checkout"
        ) from None
    voice = transformers.utils.logging
    level = voice.get_verbosity()
    had_bars = voice.is_progress_bar_enabled()
    voice.set_verbosity_error()
    if Path(name).is_dir():  # a download's progress is worth seeing
        voice.disable_progress_bar()
    try:
        with _downloading_only():
            yield transformers, peft
    except (OSError, ValueError) as error:
        raise ValueError(
            f"{name} is no folder or Hugging Face name that can be opened here: "
            f"{explain(error)[:300]}"
        ) from error
    finally:
        voice.set_verbosity(level)
        if had_bars:
            voice.enable_progress_bar()
