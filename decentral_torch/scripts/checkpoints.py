"""A site's checkpoint, from which a run resumes if every site has stopped."""

import time
from pathlib import Path
from typing import Any

import torch

from decentral_torch.checks import differences, explain
from decentral_torch.disk import atomically

_VERSION = 1
_REST = 20  # times as long as a checkpoint took, before the next one
_WITHIN_AN_EPOCH = 30  # seconds between them, at least


class Checkpoints:
    """With no folder, it keeps nothing."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
        saved = self.read("checkpoint.pt")
        # One from before the first step holds nothing but what may be about to be mended.
        self.saved: dict[str, Any] = saved if saved and saved["optimizer"]["steps"] else {}
        self._written = time.monotonic()
        self._took = 0.0

    def take(self, settings: dict[str, str]) -> dict[str, Any]:
        """What was saved, if it is of this run. It is given once."""
        saved = self.saved
        self.saved = {}
        if saved and (found := differences(saved["settings"], settings, "there", "now")):
            raise ValueError(
                f"{self.folder} holds another run: {found}. To resume it, repeat its settings; for "
                "a new run, give every site a new --folder"
            )
        return saved

    def is_due(self, between_epochs: bool) -> bool:
        rest = max(_REST * self._took, 0 if between_epochs else _WITHIN_AN_EPOCH)
        return self.folder is not None and time.monotonic() - self._written >= rest

    def save(self, content: dict[str, Any]) -> None:
        started = time.monotonic()
        self.write("checkpoint.pt", content)
        self._written = time.monotonic()
        self._took = self._written - started

    def read(self, name: str) -> Any:
        if self.folder is None or not (path := self.folder / name).exists():
            return None
        try:
            content = torch.load(path, "cpu", weights_only=True)
            version = content["version"]
        except Exception as error:  # damage surfaces as several kinds
            raise ValueError(
                f"{path} is damaged ({explain(error)[:200]}); move it away, and this site takes "
                "the others' state"
            ) from None
        if version != _VERSION:
            raise ValueError(f"{path} has format {version}; upgrade decentral-torch")
        return content

    def write(self, name: str, content: dict[str, Any]) -> None:
        if self.folder:
            with atomically(self.folder / name) as file:
                torch.save({"version": _VERSION, **content}, file)

    @property
    def ending(self) -> str | None:
        """Who is known to hold the finished model: ``"all"``, ``"some"``, or nobody."""
        if self.folder is None or not (path := self.folder / "finished").exists():
            return None
        return "all" if path.read_text().strip() == "all" else "some"

    @ending.setter
    def ending(self, who: str | None) -> None:
        if self.folder and who:
            with atomically(self.folder / "finished") as file:
                file.write(f"{who}\n".encode())
        elif self.folder:
            (self.folder / "finished").unlink(missing_ok=True)
