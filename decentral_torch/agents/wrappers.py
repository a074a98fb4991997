"""Refusing wrappers that would let one agent's rows change another's gradient."""

import sys
from typing import Any

import torch.distributed as dist
from torch import nn

_SYNCHRONISED = ("DistributedDataParallel", "FullyShardedDataParallel", "SyncBatchNorm")


def refuse_opacus(agents: int, caller: str) -> None:
    """It wraps without a word to what it wraps, so only the calls from its module show it."""
    frame: Any = sys._getframe(1) if agents > 1 and "opacus" in sys.modules else None
    while frame:
        if frame.f_globals.get("__name__", "").startswith(caller):
            raise TypeError(
                "Opacus would clip row j of every agent as one sample, which couples the agents. "
                "Give this optimizer a dt.Privacy instead; or use make_private on each agent's own "
                "model, with a plain optimizer, and call each one's pre_step() before our step()"
            )
        frame = frame.f_back


def refuse_synchronised(model: nn.Module, group: Any) -> None:
    """``group`` holds the other agents. A wrapper over one agent's own processes does no harm."""
    ours = set(dist.get_process_group_ranks(group))
    for module in model.modules():
        if (name := type(module).__name__) in _SYNCHRONISED:
            theirs: Any = module.process_group or dist.group.WORLD
            if len(ours.intersection(dist.get_process_group_ranks(theirs))) > 1:
                raise TypeError(
                    f"{name} averages over the processes, which couples their agents, and is what "
                    "this optimizer replaces; give it the plain model"
                )
