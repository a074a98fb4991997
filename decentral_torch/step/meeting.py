"""Finding this optimizer's peers in other processes, and checking that they match it."""

import warnings
from typing import Any

import torch.distributed as dist

from decentral_torch import memory
from decentral_torch.agents.block import memory_format
from decentral_torch.agents.constants import constants, private_buffers, unlike_constants
from decentral_torch.agents.store import AgentStore
from decentral_torch.agents.structure import describe
from decentral_torch.checks import close, listing
from decentral_torch.federation.agreement import digest
from decentral_torch.federation.processes import Peers, in_group
from decentral_torch.federation.sites.sites import Sites
from decentral_torch.gossip.network import links_of
from decentral_torch.gossip.quantiser import BLOCK
from decentral_torch.sketches import sketch
from decentral_torch.step.groups import private_names
from decentral_torch.step.inner import Group
from decentral_torch.step.layout import Layout
from decentral_torch.step.method import Method
from decentral_torch.step.state_dict import pack_group
from decentral_torch.step.stepper import Stepper


def meet(
    method: Method,
    store: AgentStore,
    groups: list[Group],
    process_group: Any,
    timeout: float | None,
) -> Peers | None:
    """``None`` where this process holds every agent."""
    held, agents, private = len(store.models), method.agents, private_names(groups)
    _warn_of(unlike_constants(store.models, private))
    spread = in_group() and (held != agents or process_group is not None)
    if spread and dist.get_world_size(process_group) != 1:
        peers = Peers(process_group, next(store.models[0].parameters()).device, timeout)
        peers.agree(_description(method, store, groups), held, agents)
        _compare_constants(peers, store, private)
        faults = peers.gather(_lack_of_memory(method, store, private, peers.blocks[peers.rank]))
        if any(faults):
            raise ValueError(next(f"on {peers.name(i)}: {f}" for i, f in enumerate(faults) if f))
        formats = _formats(store, private)
        if any(each != formats for each in peers.gather(formats)):
            store.drop_formats()  # a message's columns must mean the same at both ends
        return peers
    if held != agents:
        raise ValueError(
            f"got {held} models for a topology of {agents} agents; pass one for each, as in "
            f"Replicas(model, {agents}), or initialise torch.distributed to spread them out"
        )
    if fault := _lack_of_memory(method, store, private, range(agents)):
        raise ValueError(fault)
    return None


def meet_sites(
    method: Method, layout: Layout, groups: list[Group], sites: Sites, timeout: float | None
) -> Stepper:
    from decentral_torch.federation.sites.lockstep import Lockstep
    from decentral_torch.step.site_stepper import SiteStepper

    store, private = layout.store, private_names(groups)
    if len(store.models) != 1:
        raise ValueError(f"a site is one agent, so give it one model; got {len(store.models)}")
    node, assembly, patience = sites.connect(method.topology, timeout)
    if "the optimizer" in assembly.agreed:
        raise ValueError("these sites have an optimizer already; close() them before the next")
    try:
        if fault := _lack_of_memory(method, store, private, range(node.me, node.me + 1)):
            raise ValueError(fault)
        frozen = {
            n: t for n, t in constants(store.models[0], private).items() if n in store.columns
        }
        settings = {f"the frozen {n}": sketch(t) for n, t in frozen.items()}
        settings["the memory formats"] = f"checksum {digest(_formats(store, private)):08x}"
        assembly.agree(
            "the optimizer", sites.settings | _description(method, store, groups) | settings
        )
    except BaseException:
        sites.close()
        raise
    return SiteStepper(method, layout, Lockstep(node, patience), assembly.mark)


def _formats(store: AgentStore, private: set[str]) -> dict[str, str]:
    return {n: str(memory_format(c[0])) for n, c in store.columns.items() if n not in private}


def _lack_of_memory(method: Method, store: AgentStore, private: set[str], agents: range) -> str:
    sent = [c[0] for name, c in store.columns.items() if c[0].requires_grad and name not in private]
    if not (sent and (method.bits or method.between_sites)):
        return ""
    held = len(links_of(method.links, agents))
    size = sum(max(4, param.element_size()) * param.numel() for param in sent)
    uses = bool(method.bits) + method.between_sites  # references, and shares of the dual
    vectors = uses * (method.plan.most_vectors() + method.rule.adaptive)
    return memory.shortfall(
        held * (vectors * size + 8 * 4 * BLOCK),  # and the narrowest slice's temporaries
        f"each link keeps a copy of the parameters, and {held:,} links",
        "use a sparser graph, fewer agents, or no compression",
        sent[0].device,
    )


def _description(method: Method, store: AgentStore, groups: list[Group]) -> dict[str, str]:
    """Private parameters may have another shape, and other settings, in each process."""
    first, private = store.models[0], private_names(groups)
    own = {*private, *private_buffers(first, private)}
    found = {key: text for key, text in describe(first).items() if key.split(" ", 1)[1] not in own}
    found["the order of parameters"] = str([name for name in store.columns if name not in private])
    for i, group in enumerate(groups):
        packed = {} if group.get("private") else pack_group(group)
        found |= {f"{k} of param group {i}": str(v) for k, v in packed.items() if k != "private"}
    return {**method.settings, **found}


def _compare_constants(peers: Peers, store: AgentStore, private: set[str]) -> None:
    reports = peers.gather({n: sketch(t) for n, t in constants(store.models[0], private).items()})
    unlike = [n for n in reports[0] if not all(close(r.get(n), reports[0][n]) for r in reports)]
    if frozen := [name for name in unlike if name in store.columns]:
        raise ValueError(
            f"the processes disagree on the frozen {listing(frozen)}, and training never mixes "
            "what is frozen; seed or load the model alike on all, or make these private. To "
            "resume, load the models' state after building the optimizer"
        )
    _warn_of(unlike)


def _warn_of(unlike: list[str]) -> None:
    if unlike:
        warnings.warn(
            f"the agents start with different {listing(unlike)}. Training never mixes frozen "
            "parameters or buffers, so average_model() may work like none of the agents",
            stacklevel=4,
        )
