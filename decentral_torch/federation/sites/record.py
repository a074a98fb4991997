"""A site's own record of what it sent: a line of JSON for each thing, written before it leaves."""

import json
import time
from pathlib import Path
from typing import Any

_VERSION = 1


class Record:
    def __init__(self, path: Path | None) -> None:
        self._path = path

    def __call__(self, sent: str, **about: Any) -> None:
        if self._path is not None:
            when = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
            line = {"version": _VERSION, "time": when, "sent": sent, **about}
            with self._path.open("a", encoding="utf-8") as file:
                file.write(json.dumps(line, ensure_ascii=False) + "\n")
