"""The models and the state of a crew's agents, with a row for each: any crew can resume that."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from decentral_torch.agents import sharing
from decentral_torch.gossip.network import links_of
from decentral_torch.step.base import Stepping
from decentral_torch.topology.links import Links

Snapshot = dict[str, Any]

_BY_AGENT = {"private", "inner", "rule"}  # the state dict's lists with an entry for each agent


def collect(stepper: Stepping, state: dict[str, Any]) -> Snapshot | None:
    """``state`` is this process's state dict. Only the leader gets the result."""
    each = [model.state_dict() for model in stepper.layout.store.models]
    models = {key: _rows([own[key] for own in each]) for key in each[0]}
    if not (parts := stepper.federation.crew.collect({"models": models, "optimizer": state})):
        return None
    states = [part["optimizer"] for part in parts]
    whole = {
        **state,
        "agents": [state["agents"][0], states[-1]["agents"][1]],
        "state": {name: _joined([s["state"][name] for s in states]) for name in state["state"]},
        "traffic": {**state["traffic"], "bytes": sum(s["traffic"]["bytes"] for s in states)},
    }
    for key in state.keys() & _BY_AGENT:
        whole[key] = [own for each in states for own in each[key]]
    if "links" in state and len(parts) > 1:
        # A link between two processes is in both parts, with the same bits.
        links = [each["links"] for each in states]
        held, rows = np.unique(torch.cat([each["held"] for each in links]), return_index=True)
        joined = {n: _joined([each["state"][n] for each in links]) for n in links[0]["state"]}
        whole["links"] = _some_links(joined, held, rows)
    return {"models": _joined([part["models"] for part in parts]), "optimizer": whole}


def deal(stepper: Stepping, snapshot: Snapshot | None) -> Snapshot:
    """This process's part of the leader's."""
    crew, agents = stepper.federation.crew, stepper.transport.agents
    blocks = [range(*ends) for ends in crew.gather([agents.start, agents.stop]).values()]
    whole = snapshot or {}
    wanted = [blocks[0].start, blocks[-1].stop]
    if (held := crew.deal(lambda _: snapshot and whole["optimizer"]["agents"])) != wanted:
        raise ValueError(f"the first process's snapshot has the agents {held}, and not {wanted}")
    return dict(crew.deal(lambda rank: _share(whole, blocks[rank], stepper.method.links)))


def load_models(stepper: Stepping, rows: dict[str, Tensor]) -> None:
    models = stepper.layout.store.models
    state = {f"{i}.{key}": each[i] for i in range(len(models)) for key, each in rows.items()}
    sharing.load_once(models, state, "", False)
    for i, model in enumerate(models):
        model.load_state_dict({key: state[f"{i}.{key}"] for key in rows})


def _rows(tensors: list[Tensor]) -> Tensor:
    """What the agents share takes the room of one row."""
    if sharing.is_lent(tensors[0]) and sharing.are_one(tensors):
        return sharing.lend(tensors[0]).expand(len(tensors), *tensors[0].shape)
    return torch.stack(tensors)


def _joined(tables: list[dict[str, Any]]) -> dict[str, Any]:
    if len(tables) == 1:
        return tables[0]
    return {
        key: torch.cat([table[key].cpu() for table in tables]) if torch.is_tensor(value) else value
        for key, value in tables[0].items()
    }


def _share(snapshot: Snapshot, agents: range, links: Links) -> Snapshot:
    whole = snapshot["optimizer"]
    first = whole["agents"][0]  # a site's has its own row alone
    ours = slice(agents.start - first, agents.stop - first)

    def rows(table: dict[str, Any]) -> dict[str, Any]:
        return {k: v[ours] if isinstance(v, Tensor) else v for k, v in table.items()}

    state = {
        **whole,
        "agents": [agents.start, agents.stop],
        "state": {name: rows(entry) for name, entry in whole["state"].items()},
        # Only the total was kept, so the leader carries it.
        "traffic": {**whole["traffic"], **({"bytes": 0} if agents.start != first else {})},
    }
    for key in whole.keys() & _BY_AGENT:
        state[key] = whole[key][ours]
    if "links" in whole:
        held = links_of(links, agents)
        places = np.searchsorted(np.asarray(whole["links"]["held"]), held)
        state["links"] = _some_links(whole["links"]["state"], held, places)
    return {"models": rows(snapshot["models"]), "optimizer": state}


def _some_links(states: dict[str, Any], held: np.ndarray, rows: Any) -> dict[str, Any]:
    chosen = {name: {k: v[rows] for k, v in state.items()} for name, state in states.items()}
    return {"held": torch.from_numpy(held), "state": chosen}
