"""What steps cost in ε, by Opacus's accountants, and the file that counts them."""

import json
import logging
import math
import warnings
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import filelock

from decentral_torch.checks import differences
from decentral_torch.disk import atomically

_VERSION = 1
_LEAST_NOISE, _MOST_NOISE = 0.04, 1e4
_ORDERS = [1.01, 1.03, 1.1, 1.2, 1.35, 1.5, 1.75, 2.5, *range(2, 33), 48, 64, 128, 256, 512, 1024]
_LEAST_FOR_PRV = 0.4  # below it that accountant takes seconds, or overflows


def _accountants() -> tuple[Any, Any]:
    # Importing Opacus configures the root logger, unless that has a handler.
    logging.root.addHandler(guard := logging.NullHandler())
    try:
        from opacus.accountants import PRVAccountant, RDPAccountant
    finally:
        logging.root.removeHandler(guard)
    return RDPAccountant(), PRVAccountant()


@lru_cache(256)
def epsilon_of(noise: float, rate: float, steps: int, delta: float) -> float:
    """An upper bound, for so many steps of the sampled Gaussian mechanism."""
    if not steps:
        return 0.0
    renyi, tight = _accountants()
    renyi.history = tight.history = [(noise, rate, steps)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the range of orders, and of log(0) at a rate of 1
        loose = float(renyi.get_epsilon(delta, alphas=_ORDERS))
        if noise < _LEAST_FOR_PRV or loose > 100:
            return loose
        try:
            return min(loose, max(0.0, tight.get_epsilon(delta, eps_error=max(1e-3, loose / 400))))
        except (RuntimeError, ValueError):  # a delta too small for its floats
            return loose


@lru_cache(256)
def noise_for(epsilon: float, rate: float, steps: int, delta: float) -> float:
    """The least multiplier that spends no more, to a part in a thousand."""
    from scipy.optimize import brentq

    def excess(log_noise: float) -> float:
        return math.log(max(1e-9, epsilon_of(math.exp(log_noise), rate, steps, delta)) / epsilon)

    # From the middle outward, since the accountants take seconds at the ends.
    near, stride = 0.0, math.copysign(1, excess(0.0))
    while _LEAST_NOISE < math.exp(far := near + stride) < _MOST_NOISE and excess(far) * stride > 0:
        near = far
    if math.exp(far) >= _MOST_NOISE:
        raise ValueError(f"no noise reaches epsilon={epsilon:g} in {steps:,} steps; raise epsilon")
    noise = math.exp(brentq(excess, near, far, xtol=3e-4) if math.exp(far) > _LEAST_NOISE else near)
    while epsilon_of(noise := float(f"{noise:.4g}"), rate, steps, delta) > epsilon:
        noise *= 1.001
    return noise


class Ledger:
    """The steps that were charged. It only rises, and is on disk before their numbers leave."""

    def __init__(self, paths: Sequence[Path], terms: dict[str, Any]) -> None:
        self.paths, self._terms = list(dict.fromkeys(path.resolve() for path in paths)), terms
        self.spent = max(map(self._read, self.paths), default=0)

    def charge(self, least: int) -> bool:
        """One more step, after at least so many, if any is left. Others may share the file."""
        locks = [filelock.FileLock(f"{path}.lock") for path in sorted(self.paths)]
        try:
            for lock in locks:
                lock.acquire()
            self.spent = max([least, self.spent, *map(self._read, self.paths)])
            if self.spent >= self._terms["steps"]:
                return False
            self.spent += 1
            for path in self.paths:
                self._write(path)
            return True
        finally:
            for lock in locks:
                lock.release()

    def _read(self, path: Path) -> int:
        if not path.exists():
            return 0
        try:
            record = json.loads(path.read_text(encoding="utf-8"))
            version, terms, spent = record["version"], dict(record["terms"]), int(record["spent"])
        except (KeyError, TypeError, ValueError):
            raise ValueError(f"{path} is damaged, so what was spent is unknown") from None
        if version != _VERSION:
            raise ValueError(f"{path} has format {version}; upgrade decentral-torch")
        if found := differences(terms, self._terms, "there", "now"):
            raise ValueError(f"{path} is another run's budget: {found}; repeat its settings")
        return spent

    def _write(self, path: Path) -> None:
        record = {"version": _VERSION, "terms": self._terms, "spent": self.spent}
        with atomically(path) as file:
            file.write(json.dumps(record, indent=2).encode() + b"\n")
