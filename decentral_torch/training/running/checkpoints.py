"""Checkpoints: one file with a row for each agent, so any number of processes can resume it.

The leader alone touches the disk. The others' parts cross the wire, so hosts share no folder.
"""

import logging
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from decentral_torch.checks import differences
from decentral_torch.disk import atomically
from decentral_torch.randomness import random_state, set_random_state
from decentral_torch.training.methods import Method
from decentral_torch.training.running.early_stop import EarlyStop
from decentral_torch.training.running.folder import existing

log = logging.getLogger(__name__)

VERSION = 1
_KEPT = 2

Checkpoint = dict[str, Any]
Identity = dict[str, str]  # what a run must share with a checkpoint, to resume from it


def save(
    method: Method, identity: Identity, folder: Path, stopper: EarlyStop | None = None
) -> None:
    agents, federation = method.problem.agents, method.problem.federation
    random = {"agents": [agents.start, agents.stop], **random_state(method.settings.device)}
    snapshot = method.snapshot()
    best = stopper and stopper.snapshot()
    randoms = federation.crew.collect(random)
    with federation.together(OSError):
        if snapshot is not None:
            about = {"version": VERSION, "step": method.step, "identity": identity}
            about["conventions"] = method.settings.conventions
            if clock := method.problem.clock:
                about["clock"] = clock.times.tolist()
            if best:
                about["best"] = best
            _write({**about, **snapshot, "random": randoms}, folder)


def find(source: Path) -> Checkpoint | None:
    """The newest whole checkpoint at or before ``source``; ``None`` if the run never saved one."""
    for path in (candidates := _candidates(source)):
        if (checkpoint := _read(path)) is not None:
            return {**checkpoint, "path": path}
        log.warning("%s is damaged, and was passed over", path)
    if candidates:
        raise ValueError(f"every checkpoint in {source} is damaged; start again in a new folder")
    return None


def check(checkpoint: Checkpoint, method: Method, identity: Identity) -> None:
    path = checkpoint["path"]
    then = checkpoint["identity"]
    steps = method.settings.steps
    if re.fullmatch(r".*], checksum \w+", then["the data"]):  # an earlier release's
        now, sure = method.problem.data.released_fingerprint()
        if not sure and now != then["the data"] and now[:-8] == then["the data"][:-8]:
            causes = "they were changed, or this machine rounds them differently"
            log.warning("the rows' checksum is not that in %s: %s", path, causes)
            now = then["the data"]
        identity = {**identity, "the data": now}
    if found := differences(then, identity, "in the checkpoint", "now"):
        raise ValueError(f"cannot resume from {path}: {found}; repeat the first run's settings")
    if checkpoint["step"] > steps:
        raise ValueError(f"{path} is at step {checkpoint['step']}, past steps={steps}; raise steps")
    log.info("Resuming from %s", path)


def restore(method: Method, checkpoint: Checkpoint | None) -> None:
    """Every process calls it, also at a fresh start. Only the leader has the checkpoint."""
    agents, settings = method.problem.agents, method.settings
    about = checkpoint and {key: checkpoint.get(key) for key in ("step", "random", "clock")}
    if about := method.problem.federation.crew.deal(lambda rank: about):
        method.step = about["step"]
        method.restore(checkpoint)
        if method.problem.clock and not method.is_direct:  # a fit is made again
            method.problem.clock.times = np.array(about["clock"])
    privacy = method.problem.privacy
    saved = about["step"] if about else 0
    if privacy and (lost := privacy.ledger.spent - saved) > 0:
        log.warning(
            "%d steps were charged to the privacy budget and not saved; they stay spent", lost
        )
    # Dropout's masks must differ between processes, which all built the model from one seed.
    entropy = np.random.SeedSequence([settings.seed, agents.start, method.step])
    torch.manual_seed(int(entropy.generate_state(1)[0]))
    for random in about["random"] if about else ():
        if random["agents"] == [agents.start, agents.stop]:
            set_random_state(random, settings.device)


def _candidates(source: Path) -> list[Path]:
    if source.is_dir():
        return list(existing(source.parent if source.name == "checkpoints" else source).values())
    siblings = [p.resolve() for p in existing(source.parent.parent).values()]
    return siblings if siblings[:1] == [source.resolve()] else [source]


def _write(checkpoint: Checkpoint, folder: Path) -> None:
    path = folder / "checkpoints" / f"step-{checkpoint['step']:08d}.pt"
    path.parent.mkdir(exist_ok=True)
    with atomically(path) as file:
        torch.save(checkpoint, file)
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
