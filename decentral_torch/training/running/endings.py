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
from hydra.experimental.callback import Callback
from omegaconf.errors import OmegaConfBaseException

from decentral_torch.checks import explain
from decentral_torch.disk import atomically

# What bad input raises, as opposed to a fault in the program.
BAD_INPUT = (ValueError, TypeError, OSError, MemoryError, HydraException, OmegaConfBaseException)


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
    """For a launcher to see. Hydra passes on only the first job's, so the records have the rest."""


class Sweep(Callback):
    """Hydra tells the launching process of a sweep's folder in no other way."""

    folder: Path | None = None

    def on_multirun_start(self, config: Any, **kwargs: Any) -> None:
        Sweep.folder = Path(config.hydra.sweep.dir).resolve()


class Endings:
    """A command's jobs. A launcher that runs them in other processes gives each a copy."""

    def __init__(self) -> None:
        self.status = 0
        Sweep.folder = None
        self._records = f".jobs-{secrets.token_hex(4)}"
        self.is_copy = False

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "is_copy": True}

    def add(self, ending: Ending) -> None:
        ending.show()
        self.status = max(self.status, ending.status)

    def record(self, job: Any, ending: Ending) -> None:
        """``job`` is Hydra's config of one in a sweep."""
        folder = Path(job.sweep.dir).resolve() / self._records
        folder.mkdir(parents=True, exist_ok=True)
        errors = ending.errors or (["it was stopped"] if ending.status else [])
        about = [list(job.overrides.task), str(Path(job.runtime.output_dir).resolve()), errors]
        with atomically(folder / f"{job.job.num:08d}.json") as file:
            file.write(json.dumps([ending.status, self.is_copy, about]).encode())

    def conclude(self, sweep: Path) -> None:
        """Say what failed elsewhere, and write the table."""
        jobs = []
        for file in sorted((sweep / self._records).glob("*.json")):
            status, was_apart, (overrides, folder, errors) = json.loads(file.read_text())
            if status and was_apart:
                job = f"job {int(file.stem)} ({' '.join(overrides)})"
                self.add(Ending(status, tuple(f"{job}: {error}" for error in errors)))
            jobs.append((overrides, folder, errors))
        if jobs:
            from decentral_torch.training.reporting import sweep as table

            text = table.write(sweep, [table.Job(*job) for job in jobs])
            print(f"\n{text}\nThat is results.md in {sweep}, beside the CSVs and the figures.")
        shutil.rmtree(sweep / self._records, ignore_errors=True)
