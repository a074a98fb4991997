"""``model=pretrained``: a LoRA adapter and a head, on a frozen model from Hugging Face.

The frozen base is no part of the module. So all copies share it, and it is in no state dict,
checkpoint or message.
"""

import re
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from decentral_torch.checks import digest, whole
from decentral_torch.compat import conventions as known
from decentral_torch.training.backbones.hub import opening_text
from decentral_torch.training.backbones.text import PADDING, TextBase
from decentral_torch.training.declarations import Model, Recipe

_RANK = 8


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
        self,
        name: str,
        outputs: int,
        class_names: Sequence[str] | None = None,
        lora: Any = _RANK,
        conventions: int = known.CURRENT,
    ) -> None:
        super().__init__()
        rank = _RANK if lora is True else whole("model.lora", lora or 0, 0)
        classes = class_names or ()
        rules = known.of(conventions)
        self._base = TextBase(str(name), len(classes) or outputs, classes, rank, rules)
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
        self._base.save(folder)


class Tokenizer:
    def __init__(self, name: str, length: int) -> None:
        with opening_text(name) as (transformers, _):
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
