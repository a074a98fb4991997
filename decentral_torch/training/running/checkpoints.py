"""Checkpoints: one file with a row for each agent, so any number of processes can resume it.

The leader alone touches the disk. The others' parts cross the wire, so hosts share no folder.
"""

import logging
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from decentral_torch.agents import sharing
from decentral_torch.checks import differences
from decentral_torch.gossip.network import links_of
from decentral_torch.randomness import random_state, set_random_state
from decentral_torch.topology.links import Links
from decentral_torch.training.methods.optimizer import Run
from decentral_torch.training.running.folder import existing
from decentral_torch.training.saved import atomically

log = logging.getLogger(__name__)

VERSION = 1
_KEPT = 2

Checkpoint = dict[str, Any]


def save(run: Run, folder: Path) -> None:
    states = [replica.state_dict() for replica in run.replicas]
    random = {"agents": [run.agents.start, run.agents.stop], **random_state(run.settings.device)}
    models = {key: _rows([state[key] for state in states]) for key in states[0]}
    parts = run.processes.collect(
        {"models": models, "optimizer": run.optimizer.state_dict(), "random": random}
    )
    with run.processes.together():
        if run.processes.leads:
            _write(_merged(parts, run), folder)


def find(source: Path, identity: dict[str, str], steps: int) -> Checkpoint | None:
    """The newest whole checkpoint at or before ``source``; ``None`` if the run never saved one."""
    for path in (candidates := _candidates(source)):
        checkpoint = _read(path)
        if checkpoint is None:
            log.warning("%s is damaged, and was passed over", path)
            continue
        if found := differences(checkpoint["identity"], identity, "in the checkpoint", "now"):
            raise ValueError(f"cannot resume from {path}: {found}; repeat the first run's settings")
        if checkpoint["step"] > steps:
            raise ValueError(
                f"{path} is at step {checkpoint['step']}, past steps={steps}; raise steps"
            )
        log.info("Resuming from %s", path)
        return checkpoint
    if candidates:
        raise ValueError(f"every checkpoint in {source} is damaged; start again in a new folder")
    return None


def conventions_of(source: Path) -> int | None:
    """Those that the run began with; ``None`` if it has no whole checkpoint."""
    checkpoint = next(filter(None, map(_read, _candidates(source))), None)
    return None if checkpoint is None else int(checkpoint.get("conventions", 1))


def _candidates(source: Path) -> list[Path]:
    if source.is_dir():
        return list(existing(source.parent if source.name == "checkpoints" else source).values())
    siblings = [p.resolve() for p in existing(source.parent.parent).values()]
    return siblings if siblings[:1] == [source.resolve()] else [source]


def restore(run: Run, checkpoint: Checkpoint | None) -> None:
    """Every process calls it. Only the leader has the checkpoint."""
    part = run.processes.deal(
        lambda rank: checkpoint and _share(checkpoint, run.blocks[rank], run.topology.links)
    )
    if part is None:
        return
    held = range(len(run.replicas))
    run.replicas.load_state_dict(
        {f"{i}.{key}": rows[i] for i in held for key, rows in part["models"].items()}
    )
    run.optimizer.load_state_dict(part["optimizer"])
    run.step = part["step"]
    run.seed_dropout()
    for random in part["random"]:
        set_random_state(random, run.settings.device)


def _rows(tensors: list[Tensor]) -> Tensor:
    """What the agents share takes the room of one row."""
    if sharing.is_lent(tensors[0]) and sharing.are_one(tensors):
        return sharing.lend(tensors[0]).expand(len(tensors), *tensors[0].shape)
    return torch.stack(tensors)


def _merged(parts: list[dict[str, Any]], run: Run) -> Checkpoint:
    def joined(tables: list[dict[str, Any]]) -> dict[str, Any]:
        if len(tables) == 1:
            return tables[0]
        return {
            key: torch.cat([table[key].cpu() for table in tables])
            if isinstance(value, Tensor)
            else value
            for key, value in tables[0].items()
        }

    optimizers = [part["optimizer"] for part in parts]
    first = optimizers[0]
    optimizer = {
        **first,
        "agents": [run.blocks[0].start, run.blocks[-1].stop],
        "state": {
            name: joined([each["state"][name] for each in optimizers]) for name in first["state"]
        },
        "traffic": {**first["traffic"], "bytes": sum(o["traffic"]["bytes"] for o in optimizers)},
    }
    if "links" in first:
        # A link between two processes is in both parts, with the same bits.
        held, rows = np.unique(
            np.concatenate([o["links"]["held"].numpy() for o in optimizers]), return_index=True
        )
        states = [each["links"]["state"] for each in optimizers]
        whole = {name: joined([each[name] for each in states]) for name in states[0]}
        optimizer["links"] = _some_links(whole, held, rows if len(parts) > 1 else slice(None))
    return {
        "version": VERSION,
        "step": run.step,
        "conventions": run.settings.conventions,
        "identity": run.identity,
        "models": joined([part["models"] for part in parts]),
        "optimizer": optimizer,
        "random": [part["random"] for part in parts],
    }


def _share(checkpoint: Checkpoint, agents: range, links: Links) -> dict[str, Any]:
    first = checkpoint["optimizer"]["agents"][0]  # a site's has its own row alone

    def rows(table: dict[str, Any]) -> dict[str, Any]:
        return {
            k: v[agents.start - first : agents.stop - first] if isinstance(v, Tensor) else v
            for k, v in table.items()
        }

    whole, ends = checkpoint["optimizer"], [agents.start, agents.stop]
    optimizer = {
        **whole,
        "agents": ends,
        "state": {name: rows(state) for name, state in whole["state"].items()},
        # Only the total is ever reported, so the leader carries it.
        "traffic": {**whole["traffic"], **({"bytes": 0} if agents.start != first else {})},
    }
    if "links" in whole:
        held = links_of(links, agents)
        optimizer["links"] = _some_links(
            whole["links"]["state"], held, np.searchsorted(whole["links"]["held"], held)
        )
    return {
        "step": checkpoint["step"],
        "models": rows(checkpoint["models"]),
        "optimizer": optimizer,
        "random": [random for random in checkpoint["random"] if random["agents"] == ends],
    }


def _some_links(states: dict[str, Any], held: np.ndarray, rows: Any) -> dict[str, Any]:
    chosen = {name: {k: v[rows] for k, v in state.items()} for name, state in states.items()}
    return {"held": torch.from_numpy(held), "state": chosen}


def _write(checkpoint: Checkpoint, folder: Path) -> None:
    path = folder / "checkpoints" / f"step-{checkpoint['step']:08d}.pt"
    path.parent.mkdir(exist_ok=True)
    try:
        with atomically(path) as file:
            torch.save(checkpoint, file)
    except RuntimeError as error:  # how torch.save reports a full disk
        raise OSError(f"could not write {path}; is the disk full? ({error})") from error
    earlier = [each for step, each in existing(folder).items() if step <= checkpoint["step"]]
    for stale in [*earlier[_KEPT:], *path.parent.glob("*.partial")]:
        stale.unlink()


def _read(path: Path) -> Checkpoint | None:
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip():  # torch.load does not look at the checksums
                return None
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # damage can surface as nearly any error
        return None
    if not isinstance(checkpoint, dict) or not {"version", "step"} <= checkpoint.keys():
        raise ValueError(f"{path} is not a checkpoint; give resume= the run's folder")
    if checkpoint["version"] != VERSION:
        raise ValueError(f"{path} has format {checkpoint['version']}; upgrade decentral-torch")
    return checkpoint
