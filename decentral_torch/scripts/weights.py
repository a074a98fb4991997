"""A model's tensors by name: which of them the sites share, and making those equal."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from decentral_torch import naming
from decentral_torch.checks import close
from decentral_torch.federation import Federation, Outgoing
from decentral_torch.scripts.checkpoints import Checkpoints
from decentral_torch.sketches import are_far, fingerprint, sketch

Named = dict[str, Tensor]

START = Outgoing("its frozen weights, if it is the first site and they differ", "hand-over", False)


class Weights:
    """Buffers other than BatchNorm's statistics may follow a site's own rows, and never leave."""

    def __init__(self, model: nn.Module, private: Any) -> None:
        self.model = model
        self.parameters = dict(model.named_parameters())
        self.private = _selected(private, self.parameters)
        self.trained: set[str] = set()  # at any time so far
        self.statistics = set(naming.statistics(model, self.private))

    def training(self) -> list[str]:
        names = [name for name, param in self.parameters.items() if param.requires_grad]
        self.trained.update(names)
        return names

    def train_only(self, names: Iterable[str]) -> None:
        names = set(names)
        for name, param in self.parameters.items():
            if param.requires_grad != (name in names):
                param.requires_grad_(name in names)

    def changing(self) -> Named:
        """All that training may have changed. They are no copies."""
        self.training()
        found = {name: p.detach() for name, p in self.parameters.items() if name in self.trained}
        kept = self.model.state_dict().keys()
        return found | {name: b for name, b in self.model.named_buffers() if name in kept}

    def copy(self) -> Named:
        return {name: tensor.to("cpu", copy=True) for name, tensor in self.changing().items()}

    def shared(self, named: dict[str, Any]) -> dict[str, Any]:
        shared = self.parameters.keys() - self.private | self.statistics
        return {name: each for name, each in named.items() if name in shared}

    @torch.no_grad()
    def load(self, named: Named) -> None:
        """Through ``data``, since a graph that is still in use may have saved them."""
        buffers = dict(self.model.named_buffers())
        for name, value in named.items():
            if (own := self.parameters.get(name, buffers.get(name))) is None:
                continue
            if name in self.parameters or own.shape == value.shape:
                own.data.copy_(value)

    def fingerprint(self) -> Tensor:
        """Its total over the sites shows whether they hold the same bits."""
        return torch.tensor([1, *fingerprint(*self.shared(self.changing()).values())])

    def mean(self, federation: Federation) -> Named:
        own = self.copy()
        wide = {name: tensor.double() for name, tensor in self.shared(own).items()}
        totals = federation.total(wide, about="the model")
        members = len(federation.members)
        return own | {name: (each / members).to(own[name].dtype) for name, each in totals.items()}

    def are_far_from(self, named: Named) -> bool:
        ours = self.shared(self.copy())
        return are_far(
            (t.double(), named[n].double()) for n, t in ours.items() if n in self.parameters
        )

    def take_the_first_sites_frozen(self, federation: Federation, store: Checkpoints) -> None:
        """A large base is usually equal already, and is then not sent."""
        frozen = {
            n: p.detach() for n, p in self.shared(self.parameters).items() if not p.requires_grad
        }
        ours = {name: sketch(tensor) for name, tensor in frozen.items()}
        me = federation.names[federation.rank]
        with federation.sending(federation.sends[0]):
            said = federation.announce("the frozen weights", {me: ours}, exact=False)
        first = said[federation.names[0]]
        alike = [n for n in first if all(close(each.get(n), first[n]) for each in said.values())]
        unlike = [name for name in first if name not in alike]
        if not unlike or any(each.keys() != first.keys() for each in said.values()):
            return  # the optimizer's own check names what differs
        held = (store.read("frozen.pt") or {}).get("weights")
        if not federation.rank and close(ours, first):
            held = {name: frozen[name].cpu() for name in unlike}
        elif held and not close(
            {n: sketch(t) for n, t in held.items()}, {n: first[n] for n in unlike}
        ):
            held = None
        with federation.sending(START):
            held = federation.share("the first site's frozen weights", held)
        if all(name in frozen and frozen[name].shape == held[name].shape for name in unlike):
            store.write("frozen.pt", {"weights": held})
            self.load(held)


def _selected(patterns: Any, parameters: dict[str, Any]) -> set[str]:
    chosen: set[str] = set()
    for pattern in [patterns] if isinstance(patterns, str) else patterns or ():
        if not isinstance(pattern, str):
            raise TypeError(f"private takes names or patterns, such as 'head.*'; got {pattern!r}")
        chosen.update(naming.matching(pattern, parameters))
    return chosen
