"""A ``transformers`` classifier with a LoRA adapter, which answers a text as it would alone."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from decentral_torch.checks import digest, explain, listing
from decentral_torch.compat.conventions import Conventions
from decentral_torch.sketches import checksum
from decentral_torch.training.backbones.hub import opening_text

log = logging.getLogger(__name__)

PADDING = -1
_HEADS = ("classifier", "score")  # peft trains these by itself


class TextBase:
    """All copies of a model share it."""

    def __init__(
        self, name: str, labels: int, classes: Sequence[str], rank: int, rules: Conventions
    ) -> None:
        self._name = name
        self._labels = labels
        self._classes = list(classes)
        with opening_text(name) as (transformers, peft):
            own = transformers.AutoConfig.from_pretrained(name, trust_remote_code=False).id2label
            network, loaded = self._open(transformers, output_loading_info=True)
        misfits = [each if isinstance(each, str) else each[0] for each in loaded["mismatched_keys"]]
        new = {*loaded["missing_keys"], *misfits}
        named = dict(network.float().named_parameters())
        if not (sums := sorted(checksum(param) for key, param in named.items() if key not in new)):
            raise ValueError(f"none of the weights in {name} fit a model of text")
        # Without their names, which releases of transformers change.
        self.checksum = f"checksum {digest(sums):08x}"

        # What the checkpoint lacks is random, so it must be trained and kept.
        layers = {key.rpartition(".")[0] for key in new & named.keys()}
        theirs = [str(own[place]).casefold() for place in sorted(own or ())]
        self._has_other_head = bool(misfits)
        if rules.any_text_model:
            heads = _heads(network) or {_last_layer(network, labels)}
            layers = heads | {each for each in layers if each.split(".")[0] not in heads}
            if classes and not new and not theirs[0].startswith("label_"):
                self._follow_classes(network, theirs)
        config = network.config
        usual = peft.utils.TRANSFORMERS_MODELS_TO_LORA_TARGET_MODULES_MAPPING.get(config.model_type)
        kinds = {name: type(each).__name__ for name, each in network.named_modules()}
        if usual and not any(name.endswith(tuple(usual)) for name in kinds):
            usual = None
        adapter = peft.LoraConfig(
            task_type="SEQ_CLS",
            r=rank or 1,  # one that is never trained changes nothing, and lets peft open the head
            lora_alpha=2 * (rank or 1),
            target_modules=usual or "all-linear",
            exclude_modules=[name for name, kind in kinds.items() if "Router" in kind] or None,
            fan_in_fan_out="Conv1D" in kinds.values(),
            modules_to_save=sorted(each for each in layers if each.split(".")[0] not in _HEADS),
        )
        try:
            self.reader = _Reader(peft.get_peft_model(network, adapter), rules)
        except Exception as error:  # each family fails in its own way
            raise ValueError(
                f"{name}, a model of the kind {config.model_type}, cannot classify tokens alone "
                f"with an adapter ({explain(error)[:200]}); choose another model.name"
            ) from error

    def save(self, folder: Path) -> None:
        """peft opens the base with its own head, so one with other classes needs a copy."""
        network = self.reader.network
        if self._has_other_head:
            with opening_text(self._name) as (transformers, _):
                names = {"id2label": dict(enumerate(self._classes))} if self._classes else {}
                copy = self._open(transformers, **names)
                copy.config.label2id = {v: k for k, v in copy.config.id2label.items()}
                copy.save_pretrained(folder / "base")
            network.peft_config["default"].base_model_name_or_path = str(folder.resolve() / "base")
        network.save_pretrained(str(folder), save_embedding_layers=False)
        (folder / "README.md").unlink(missing_ok=True)  # an empty form

    def __deepcopy__(self, memo: Any) -> "TextBase":
        return self

    def _open(self, transformers: Any, **more: Any) -> Any:
        return transformers.AutoModelForSequenceClassification.from_pretrained(
            self._name,
            num_labels=self._labels,
            ignore_mismatched_sizes=True,
            trust_remote_code=False,
            **more,
        )

    @torch.no_grad()
    def _follow_classes(self, network: nn.Module, theirs: list[str]) -> None:
        """A head that knows these very classes keeps what it has learnt."""
        ours = [name.casefold() for name in self._classes]
        self._has_other_head = ours != theirs
        if ours == theirs or sorted(ours) != sorted(theirs):
            return
        log.info("The base's head has these classes, and is put in the order %s", listing(ours))
        for param in network.get_submodule(_last_layer(network, len(ours))).parameters():
            param.copy_(param[list(map(theirs.index, ours))])


def _heads(network: Any) -> set[str]:
    """The layers on top of the base model, whatever their family calls them."""
    if network.base_model is network:
        return set()
    children = (pair for pair in network.named_children() if pair[1] is not network.base_model)
    return {name for name, child in children if list(child.parameters())}


def _last_layer(network: nn.Module, labels: int) -> str:
    layers = (pair for pair in network.named_modules() if isinstance(pair[1], nn.Linear))
    return [name for name, layer in layers if layer.out_features == labels][-1]


class _Reader(nn.Module):
    """Rows of like length run together, so that little time goes on padding."""

    def __init__(self, network: Any, rules: Conventions) -> None:
        super().__init__()
        self.network = network
        self.eval()
        config = network.config.get_text_config()
        self._configs = config, network.config
        self._words = getattr(config, "vocab_size", None) or 256
        ends = getattr(config, "eos_token_id", None)
        self._end = None if ends is None else int(torch.tensor(ends).min())
        self._pad: int | None = getattr(config, "pad_token_id", None)
        if self._pad is None and not rules.any_text_model:
            self._pad = self._end or 0
        elif self._pad is not None and self._pad < 0:
            self._pad = None
        self._may_pad = self._ignores_padding()

    def forward(self, tokens: Tensor) -> Tensor:
        lengths = (tokens != PADDING).sum(1).clamp(min=1)
        sizes = (lengths / 24).log2().ceil().clamp(min=0).long() if self._may_pad else lengths
        # BART and T5 insist on as many end tokens in each row, and a text may contain one.
        ends = torch.zeros_like(sizes) if self._end is None else (tokens == self._end).sum(1)
        kinds = sizes * (tokens.shape[1] + 1) + ends
        groups = [(kinds == kind).nonzero()[:, 0] for kind in kinds.unique()]
        parts = [self._logits(tokens[rows, : int(lengths[rows].max())]) for rows in groups]
        return torch.cat(parts)[torch.cat(groups).argsort()]

    def _logits(self, tokens: Tensor) -> Tensor:
        pad = self._pad
        if pad is None:
            # A decoder answers at the last token that is not padding, so any that is absent serves.
            present = set(tokens.unique().tolist())
            pad = next((word for word in range(self._words) if word not in present), 0)
        for config in self._configs:
            config.pad_token_id = pad
        is_real = tokens != PADDING
        given = {"input_ids": tokens.where(is_real, pad), "attention_mask": is_real.long()}
        return self.network(**given).logits  # type: ignore[no-any-return]

    @torch.no_grad()
    def _ignores_padding(self) -> bool:
        """Some families answer at the last place, or mix all places whatever the mask says."""
        words = [word for word in range(min(self._words, 12)) if word not in (self._pad, self._end)]
        for length in (5, 6):  # some pool their tokens in twos or fours
            row = [*words[-length:], *([] if self._end is None else [self._end])]
            alone, padded = (self._logits(torch.tensor([row + [PADDING] * n])) for n in (0, 7))
            if (alone - padded).abs().max() > 1e-5 * alone.abs().max():
                return False
        return True
