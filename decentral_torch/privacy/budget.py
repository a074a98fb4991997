"""A run's budget: the file that counts the steps that it has been charged."""

import json
import logging
import secrets
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import filelock

from decentral_torch.checks import differences, explain
from decentral_torch.disk import atomically
from decentral_torch.federation import Policy
from decentral_torch.privacy.account import Account
from decentral_torch.privacy.accountants import epsilon_of, noise_for

__all__ = ["Ledger", "epsilon_of", "noise_for", "run_in"]

log = logging.getLogger(__name__)

_VERSION = 1


class Ledger:
    """The steps that were charged. It only rises, and is on disk before their numbers leave."""

    _account: Account | None = None

    def __init__(self, paths: Sequence[Path], terms: dict[str, Any]) -> None:
        self.paths = list(dict.fromkeys(path.resolve() for path in paths))
        self._terms = terms
        self.spent = max(map(self._read, self.paths), default=0)

    def join(self, policy: Policy, noise_multiplier: float) -> None:
        """At a site, the account beside its key is charged too."""
        if policy.account is None:
            return
        try:
            with _locked(policy.account):
                account = Account(policy.account, policy)
                self.spent = max(self.spent, account.spent(run_in(self.paths)))
        except OSError as error:
            fault = f"{policy.account} cannot be written ({explain(error)})"
            if policy.limit("total_epsilon") is not None:
                raise ValueError(f"total_epsilon needs a site's account, and {fault}") from None
            log.warning("%s, so a later total_epsilon will not count this run", fault)
        else:
            self._account = account
            self._noise_multiplier = noise_multiplier

    def charge(self, least: int) -> bool:
        """One more step, after at least so many, if any is left. Others may share the files."""
        account = self._account
        with ExitStack() as locks:
            for path in [*sorted(self.paths), *([account.path] if account else [])]:
                locks.enter_context(_locked(path))
            run = run_in(self.paths) or secrets.token_hex(8)
            counts = [least, self.spent, *map(self._read, self.paths)]
            self.spent = max(*counts, account.spent(run) if account else 0)
            if self.spent >= self._terms["steps"]:
                return False
            self.spent += 1
            # The run's name comes first, or a crash between the two could charge its ε twice.
            for path in self.paths:
                self._write(path, run)
            if account:
                terms = self._terms | {"noise_multiplier": self._noise_multiplier}
                account.write(run, terms, self.spent)
            return True

    def _read(self, path: Path) -> int:
        if (record := _record(path)) is None:
            return 0
        if found := differences(record["terms"], self._terms, "there", "now"):
            raise ValueError(f"{path} is another run's budget: {found}; repeat its settings")
        return int(record["spent"])

    def _write(self, path: Path, run: str) -> None:
        record = {"version": _VERSION, "run": run, "terms": self._terms, "spent": self.spent}
        with atomically(path) as file:
            file.write(json.dumps(record, indent=2).encode() + b"\n")


def run_in(paths: Sequence[Path]) -> str | None:
    """The name that these ledgers' run has in a site's account, once it has been charged."""
    names = (record.get("run") for record in map(_record, paths) if record)
    return next((str(name) for name in names if name), None)


def _record(path: Path) -> dict[str, Any] | None:
    if not path.exists():
        return None
    try:
        record = dict(json.loads(path.read_text(encoding="utf-8")))
        version = record["version"]
        record |= {"terms": dict(record["terms"]), "spent": int(record["spent"])}
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"{path} is damaged, so what was spent is unknown") from None
    if version != _VERSION:
        raise ValueError(f"{path} has format {version}; upgrade decentral-torch")
    return record


def _locked(path: Path) -> filelock.BaseFileLock:
    return filelock.FileLock(f"{path}.lock")
