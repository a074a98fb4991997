"""How a run ended, and getting that back from wherever a launcher ran it."""

from __future__ import annotations

import json
import os
import secrets
import shutil
import sys
from pathlib import Path
from typing import Any, NamedTuple

from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from decentral_torch.checks import explain

# What bad input raises, as opposed to a fault in the program.
BAD_INPUT = (ValueError, TypeError, OSError, HydraException, OmegaConfBaseException)


class Ending(NamedTuple):
    status: int
    errors: tuple[str, ...] = ()

    @classmethod
    def of(cls, error: Exception, status: int) -> Ending:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise error
        return cls(status, (explain(error),))

    def show(self) -> None:
        for error in self.errors:
            print(f"error: {error}", file=sys.stderr, flush=True)


class JobsFailed(Exception):
    """Hydra passes on only the first job's exception, so this one says where all are recorded."""


class Endings:
    """A command's jobs. A launcher that runs them in other processes gives each a copy."""

    def __init__(self) -> None:
        self.status = 0
        self._token, self.is_copy = secrets.token_hex(4), False

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "is_copy": True}

    def add(self, ending: Ending) -> None:
        ending.show()
        self.status = max(self.status, ending.status)

    def send_home(self, ending: Ending, sweep: Path, number: int, overrides: list[str]) -> None:
        if ending.status:
            folder = sweep.resolve() / f".failures-{self._token}"
            folder.mkdir(parents=True, exist_ok=True)
            job = f"job {number} ({' '.join(overrides)})"
            errors = [f"{job}: {error}" for error in ending.errors or ["it was stopped"]]
            (folder / f"{number:08d}").write_text(json.dumps([ending.status, errors]))
            raise JobsFailed(str(folder))

    def collect(self, failed: JobsFailed) -> None:
        folder = Path(failed.args[0])
        records = [Ending(*json.loads(file.read_text())) for file in sorted(folder.glob("*"))]
        for ending in records or [Ending(2, ("a job failed; see the launcher's logs",))]:
            self.add(ending)
        shutil.rmtree(folder, ignore_errors=True)
