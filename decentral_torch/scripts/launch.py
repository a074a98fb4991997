"""What ``decentral-run`` and the script that it starts tell each other."""

from __future__ import annotations

import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path

_VARIABLE = "DECENTRAL_LAUNCH"

# The notes that either may leave about a site.
BEGAN = "began"  # it has met the others
AGAIN = "again"  # it fell behind, and will catch up if it is started again
GONE = "gone"  # it has ended, and will not be started again


@dataclass(frozen=True)
class Launch:
    site: str
    roster: str
    key: str
    folder: str
    notes: str  # a folder that lasts as long as the launcher
    is_rehearsal: bool = False
    listen: str | None = None
    proxy: str | None = None
    policy: str | None = None
    wait: float | None = None
    timeout: float | None = None

    @staticmethod
    def of_this_process() -> Launch | None:
        text = os.environ.get(_VARIABLE)
        return Launch(**json.loads(text)) if text else None

    @property
    def environment(self) -> dict[str, str]:
        return {_VARIABLE: json.dumps(asdict(self)), "DECENTRAL_SITE": self.site}

    def note(self, kind: str, site: str | None = None) -> Path:
        return Path(self.notes, f"{site or self.site}.{kind}")
