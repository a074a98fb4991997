"""A site's own record of what it sent: a line of JSON for each thing, written before it leaves."""

import json
import os
import time
from pathlib import Path
from typing import Any

from decentral_torch.disk import writing
from decentral_torch.federation.outgoing import Outgoing

_VERSION = 1


class Record:
    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._may_be_torn = True

    def __call__(self, sent: str, outgoing: Outgoing, **about: Any) -> None:
        if self._path is None:
            return
        when = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
        line = {"version": _VERSION, "time": when, "sent": sent, "declared": outgoing.words}
        start = "\n" if self._may_be_torn and _ends_in_half_a_line(self._path) else ""
        self._may_be_torn = True
        with writing(self._path), self._path.open("a", encoding="utf-8") as file:
            file.write(start + json.dumps(line | about, ensure_ascii=False) + "\n")
        self._may_be_torn = False


def _ends_in_half_a_line(path: Path) -> bool:
    """A crash or a full disk may leave one. What it began to describe was never sent."""
    if not path.is_file() or not path.stat().st_size:
        return False
    with path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read() != b"\n"
