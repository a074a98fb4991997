"""Who waits for whom. A site that is itself waiting holds nobody up, so the log looks past it."""

import logging
import time
from collections.abc import Collection, Iterable
from typing import Any

from decentral_torch.federation.sites.network import frames
from decentral_torch.federation.sites.network.frames import Kind

log = logging.getLogger(__name__)

_FIRST_HOLD_UP = 10  # seconds in all
_MUCH = 0.3  # of the time


class HoldUps:
    """It tells the log of a site that is never late by much, and always late."""

    def __init__(self) -> None:
        self._began: float | None = None
        self._logged: dict[str, float] = {}

    def note(self, waits: dict[str, float]) -> None:
        self._began = self._began or time.monotonic() - sum(waits.values())
        passed = time.monotonic() - self._began
        for site, seconds in waits.items():
            if seconds >= max(_FIRST_HOLD_UP, _MUCH * passed, 4 * self._logged.get(site, 0)):
                self._logged[site] = seconds
                log.warning(
                    "%.0f of the last %.0f s went on waiting for %s; balance gives a slow site "
                    "smaller batches",
                    *(seconds, passed, site),
                )


class Waits:
    """Each site's latest word, which all pass on. It lapses, since its site may have died."""

    def __init__(self, me: int) -> None:
        self._me = me
        self._said: dict[int, tuple[int, list[int], float]] = {}  # serial, whom, and until when

    def say(self, whom: list[int], seconds: float) -> list[bytes]:
        """Ours. The serial is the time, so that it still grows after a restart."""
        serial = max(time.time_ns(), self._said.get(self._me, (0,))[0] + 1)
        words = {"site": self._me, "serial": serial, "whom": whom, "seconds": float(seconds)}
        return self.take(words)

    def take(self, words: dict[str, Any]) -> list[bytes]:
        """The messages to pass on: none, if we knew it."""
        site, serial = words["site"], words["serial"]
        if site in self._said and serial <= self._said[site][0]:
            return []
        whom, seconds = words["whom"], words["seconds"]
        self._said[site] = serial, whom, time.monotonic() + seconds
        return [frames.encode(Kind.WAITING, site=site, serial=serial, whom=whom, seconds=seconds)]

    def waiting(self, within: float) -> set[int]:
        """The sites that wait, or that stopped waiting within so many seconds."""
        now = time.monotonic()
        said = self._said.items()
        return {site for site, (_, whom, until) in said if now < until + (0 if whom else within)}

    def causes(self, awaited: Iterable[int], unlinked: Collection[int]) -> list[int]:
        """Those at the end of each chain of waiting sites. It ends too at one that is unlinked."""
        now = time.monotonic()
        reached = list(awaited)
        found = []
        for site in reached:
            _, whom, until = self._said.get(site, (0, [], now))
            if whom and now < until and site not in unlinked:
                reached += [each for each in whom if each not in reached and each != self._me]
            else:
                found.append(site)
        return sorted(found)
