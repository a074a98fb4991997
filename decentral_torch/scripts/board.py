"""A site's curves in TensorBoard. They stay at the site."""

from pathlib import Path
from typing import Any

from decentral_torch.scripts.updates import Update


class Board:
    """With no folder, it writes nothing."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._writer: Any = None

    def wants(self, step: int) -> bool:
        """Each of the first hundred steps, and then fewer and fewer, so that it costs little."""
        return self._folder is not None and step % (1 << (step // 100).bit_length()) == 0

    def write(self, step: int, values: dict[str, float]) -> None:
        if self._folder is None:
            return
        if self._writer is None:
            from torch.utils.tensorboard import SummaryWriter

            # Points that a crash undid are dropped.
            self._writer = SummaryWriter(str(self._folder), purge_step=step + 1, flush_secs=10)
        for name, value in values.items():
            self._writer.add_scalar(name, value, step)

    def flush(self) -> None:
        if self._writer:
            self._writer.flush()


def step_values(update: Update, names: list[str]) -> dict[str, float]:
    """``names`` are the sites', as the graph numbers them."""
    traffic, present = update.engine.traffic, update.engine.presence.awake
    values = {"lr": float(update.optimizer.param_groups[0]["lr"])}
    values |= {"traffic/bytes": traffic.bytes, "traffic/rounds": traffic.rounds}
    values["sites/present"] = float(present.sum())
    if len(names) <= 32:
        values |= {f"sites/{name}": float(up) for name, up in zip(names, present, strict=True)}
    waits = update.engine.federation.waits
    values |= {f"seconds_waited_for/{name}": seconds for name, seconds in waits.items()}
    if losses := update.watch.losses:
        scalers = update.parts.schedule.scalers
        scale = scalers[0].get_scale() if len(scalers) == 1 else 1.0
        values["loss"] = sum(map(float, losses)) / scale / update.local_steps
    return values
