"""The sum of rows' gradients, each clipped as a whole, and each as if it were alone."""

import logging
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor, nn

from decentral_torch.agents.batching.refusals import Unsupported
from decentral_torch.agents.batching.vmapped import replaced
from decentral_torch.checks import explain, listing
from decentral_torch.privacy import layers, parts, together
from decentral_torch.privacy.parts import Dense, Part
from decentral_torch.privacy.together import Loss

log = logging.getLogger(__name__)

_AT_ONCE = 1 << 23  # numbers that one pass may make
_ROUTES = ("channels last", "vmap", "loop")  # each is tried when the one before has failed

Take = Callable[[Tensor], list[Tensor]]  # new tensors with the rows at these places
_Piece = tuple[Tensor, dict[str, Part]]


def refuse_mixing(model: nn.Module) -> None:
    """Such layers would put unclipped rows into the model, or into each other's gradients."""
    for name, layer in model.named_modules():
        if isinstance(layer, nn.Embedding | nn.EmbeddingBag) and layer.max_norm is not None:
            raise ValueError(f"with max_norm, {name or 'the model'} shows which rows it saw")
        if isinstance(layer, nn.modules.batchnorm._NormBase):
            is_batch = isinstance(layer, nn.modules.batchnorm._BatchNorm)
            if layer.training if layer.track_running_stats else is_batch:
                raise ValueError(
                    f"privacy cannot cover {name or 'the model'}, a {type(layer).__name__} that "
                    "takes statistics of the rows; use GroupNorm or LayerNorm, or freeze it with "
                    "eval()"
                )


class Clipper:
    _has_looked = False  # at whether the first rows moved every parameter

    def __init__(self, clip: float) -> None:
        self._clip = clip
        self._rows_at_once = 2
        self._route = 0
        self._was_warned = False

    @property
    def route(self) -> str:
        return "loop" if _ROUTES[self._route] == "loop" else "vmap"

    def add(
        self, model: nn.Module, loss: Loss, take: Take, count: int, sums: dict[str, Tensor]
    ) -> float:
        """Add so many rows' clipped gradients to ``sums``, and give the sum of their losses."""
        refuse_mixing(model)
        done = 0
        total = 0.0
        reached = set[str]()
        while done < count:
            pieces = -(-(count - done) // self._rows_at_once)
            places = torch.arange(done, done := done + -(-(count - done) // pieces))
            for losses, found in self._gradients(model, loss, take, places):
                total += self._add_clipped(losses, found, sums)
                reached.update(found)
        if count and not self._has_looked:
            self._has_looked = True
            _warn_of_noise_alone(sums, reached)
        return total

    def _gradients(
        self, model: nn.Module, loss: Loss, take: Take, places: Tensor
    ) -> Iterator[_Piece]:
        if self.route == "loop":
            yield from (_alone(model, loss, take(place)) for place in places[:, None])
            return
        try:
            losses, found, size = together.gradients(model, loss, take(places), not self._route)
        except together.Branches as branches:
            sides = branches.args[0].cpu()
            again = [places[sides], places[~sides]]
        except Exception as error:  # if the fault is the model's own, the loop will raise it
            self._route += 1
            again = [places]
            if self.route == "loop":
                why = "" if isinstance(error, Unsupported) else f" ({explain(error)[:200]})"
                log.warning("this model cannot run under vmap%s, so rows are clipped singly", why)
        else:
            self._rows_at_once = max(1, _AT_ONCE // max(1, size))
            again = []
            yield losses, found
        for some in again:
            yield from self._gradients(model, loss, take, some)

    @torch.no_grad()
    def _add_clipped(
        self, losses: Tensor, found: dict[str, Part], sums: dict[str, Tensor]
    ) -> float:
        norms = sum((part.squares() for part in found.values()), torch.zeros_like(losses)).sqrt()
        scales = (self._clip / norms).clamp_(max=1)
        # An error would tell the others that the row was drawn.
        if len(broken := (~norms.isfinite()).nonzero()[:, 0]):
            found = {name: parts.without(part, broken) for name, part in found.items()}
            scales = scales.index_fill(0, broken, 0)
            losses = losses.index_fill(0, broken, 0)
            if not self._was_warned:
                log.warning("a row's gradient has a NaN or an infinity; such rows count as zero")
            self._was_warned = True
        for name, part in found.items():
            sums[name] += part.total(scales.to(part.values.dtype))
        return float(losses.sum())


def _warn_of_noise_alone(sums: dict[str, Tensor], reached: set[str]) -> None:
    """It depends on the rows that were drawn, so it is no error: that would tell the others."""
    if reached and not any(total.any() for total in sums.values()):
        log.warning(
            "every row's gradient is zero, so the model would train on noise alone; the loss is "
            "given one row at a time, and cannot compare rows"
        )
    elif idle := [name for name in sums if name not in reached]:
        log.warning(
            "no gradient reached %s, which would train on noise alone; freeze what the loss does "
            "not use, and look for a detach() or a no_grad()",
            listing(idle),
        )


def _refuse_reentrant(value: Tensor) -> None:
    """Such a checkpoint hides its layers from the graph, so their gradients would be lost."""
    due = [value.grad_fn]
    seen = set()
    while due:
        if (node := due.pop()) is None or node in seen:
            continue
        if node.name() == "CheckpointFunctionBackward":
            raise ValueError(
                "privacy cannot clip through a reentrant checkpoint; give it use_reentrant=False"
            )
        seen.add(node)
        due += [earlier for earlier, _ in node.next_functions]


def _alone(model: nn.Module, loss: Loss, row: Sequence[Tensor]) -> _Piece:
    params = {name: param for name, param in model.named_parameters() if param.requires_grad}
    buffers = dict(model.named_buffers())
    copies = {id(each): each.clone() for each in buffers.values()}
    versions = {name: param._version for name, param in model.named_parameters()}
    changed = []
    try:
        with replaced(model, copies), layers.Rewriting():
            value = loss([each[0] for each in row])
    except Unsupported:
        changed = ["a buffer or a parameter"]
    changed += [
        name for name, param in model.named_parameters() if param._version != versions[name]
    ]
    changed += [n for n, b in buffers.items() if not b.isclose(copies[id(b)], 0, 0, True).all()]
    if changed:
        raise ValueError(
            f"the model's forward pass changes {listing(changed)}, which privacy cannot cover"
        )
    grads: Sequence[Tensor | None] = ()
    if value.requires_grad:
        grads = torch.autograd.grad(value, list(params.values()), allow_unused=True)
    if any(grad is None for grad in grads):
        _refuse_reentrant(value)
    pairs = zip(params, grads, strict=False)
    return value.detach()[None], {n: Dense(g.to_dense()[None]) for n, g in pairs if g is not None}
