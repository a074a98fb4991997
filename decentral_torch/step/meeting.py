"""Checking that the optimizers of a federation match."""

import warnings

from decentral_torch import memory
from decentral_torch.agents.block import memory_format
from decentral_torch.agents.constants import constants, unlike_constants
from decentral_torch.agents.store import AgentStore
from decentral_torch.agents.structure import describe
from decentral_torch.checks import close, digest, listing
from decentral_torch.federation import Federation
from decentral_torch.gossip.network import links_of
from decentral_torch.gossip.quantiser import BLOCK
from decentral_torch.naming import private_buffers
from decentral_torch.sketches import sketch
from decentral_torch.step.base import Scheme
from decentral_torch.step.groups import private_names
from decentral_torch.step.inner import Group
from decentral_torch.step.state_dict import pack_group


def meet(
    federation: Federation, method: Scheme, store: AgentStore, groups: list[Group], agents: range
) -> None:
    private = private_names(groups)
    crew = federation.crew
    _warn_of(unlike_constants(store.models, private))
    for name, fault in crew.gather(_lack_of_memory(method, store, private, agents)).items():
        if fault:
            raise ValueError(f"on {name}: {fault}" if crew.size > 1 else fault)
    if federation.size == 1:
        return
    formats = _formats(store, private)
    if any(each != formats for each in crew.gather(formats).values()):
        store.drop_formats()  # a message's columns must mean the same at both ends
    # Buffers may follow a site's own rows, so only its crew is told of them.
    ours = {n: sketch(t) for n, t in constants(store.models[0], private).items()}
    reports = crew.gather(ours).values()
    unlike = [n for n in ours if not all(close(each.get(n, ours[n]), ours[n]) for each in reports)]
    if frozen := [name for name in unlike if name in store.columns]:
        raise ValueError(
            f"the processes disagree on the frozen {listing(frozen)}, and training never mixes "
            "what is frozen; seed or load the model alike on all, or make these private. To "
            "resume, load the models' state after building the optimizer"
        )
    settings = _description(method, store, groups)
    settings |= {f"the frozen {name}": text for name, text in ours.items() if name in store.columns}
    settings["the memory formats"] = f"checksum {digest(_formats(store, private)):08x}"
    settings |= {"deadline": str(federation.deadline)} if federation.deadline else {}
    settings |= {"balance": "on"} if method.balances else {}
    federation.agree("the optimizer", settings)
    _warn_of(unlike)


def state_bytes(method: Scheme, store: AgentStore, groups: list[Group], agents: range) -> int:
    own = len(agents) * method.agent_copies(groups[0]) * _trained_bytes(store, set())
    return round(own) + _link_bytes(method, store, private_names(groups), agents)[0]


def _trained_bytes(store: AgentStore, private: set[str]) -> int:
    sent = [c[0] for name, c in store.columns.items() if c[0].requires_grad and name not in private]
    return sum(max(4, param.element_size()) * param.numel() for param in sent)


def _link_bytes(
    method: Scheme, store: AgentStore, private: set[str], agents: range
) -> tuple[int, int]:
    """And the number of links."""
    if not (size := method.link_copies() * _trained_bytes(store, private)):
        return 0, 0
    held = len(links_of(method.links, agents))
    return held * (size + 8 * 4 * BLOCK), held  # with the narrowest slice's temporaries


def _lack_of_memory(method: Scheme, store: AgentStore, private: set[str], agents: range) -> str:
    size, held = _link_bytes(method, store, private, agents)
    if not size:
        return ""
    return memory.shortfall(
        size,
        f"each link keeps a copy of the parameters, and {held:,} links",
        "use a sparser graph, fewer agents, or no compression",
        next(store.models[0].parameters()).device,
    )


def _formats(store: AgentStore, private: set[str]) -> dict[str, str]:
    return {n: str(memory_format(c[0])) for n, c in store.columns.items() if n not in private}


def _description(method: Scheme, store: AgentStore, groups: list[Group]) -> dict[str, str]:
    """Private parameters may have another shape, and other settings, in each process."""
    first = store.models[0]
    private = private_names(groups)
    own = {*private, *private_buffers(first, private)}
    found = {key: text for key, text in describe(first).items() if key.split(" ", 1)[1] not in own}
    found["the order of parameters"] = str([name for name in store.columns if name not in private])
    for i, group in enumerate(groups):
        packed = {} if group.get("private") else pack_group(group)
        found |= {f"{k} of param group {i}": str(v) for k, v in packed.items() if k != "private"}
    return {**method.settings, **found}


def _warn_of(unlike: list[str]) -> None:
    if unlike:
        warnings.warn(
            f"the agents start with different {listing(unlike)}. Training never mixes frozen "
            "parameters or buffers, so average_model() may work like none of the agents",
            stacklevel=4,
        )
