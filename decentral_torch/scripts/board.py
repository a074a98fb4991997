"""A site's curves in TensorBoard. They stay at the site."""

from pathlib import Path
from typing import Any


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
