"""Each group's survival at agreed times, from counts of rows.

Under the disclosure rules, rows are counted only between those times, and only where enough of
them are. Without the rules, the counts go down to single times, and give the exact estimate.
"""

from __future__ import annotations

import bisect
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from decentral_torch.federation import Outgoing
from decentral_torch.study import quantiles
from decentral_torch.study.joint import Joint

COUNTS = Outgoing("its numbers of rows, of events and of censored rows between the plan's times")
EVENT_TIMES = Outgoing(
    "its counts of events in ever shorter stretches of time",
    details=("with a min_count of 1 they give each event's time, though not its site",),
)
_TRIES = (1 / 2, 1 / 4, 3 / 4)  # places to cut a stretch. More would home in on one event's time
_LEAST_SHARE = 1 / 8  # of the stretch that is cut; unless a part has so much of the time so far:
_LEAST_OF_THE_TIME = 0.05
_PARTS = 16


class Times(NamedTuple):
    key: str  # of the column
    values: np.ndarray
    is_event: np.ndarray


class Step(NamedTuple):
    time: float
    at_risk: int
    events: int  # since the step before
    survival: float
    variance: float  # Greenwood's, of its logarithm


def of(
    joint: Joint, times: Times, groups: list[np.ndarray], sizes: list[int], agreed: list[float]
) -> list[list[Step]]:
    """A time at which a group has nobody left is no step of its."""
    if not joint.is_guarded:
        return _exact(joint, times, groups, agreed)
    cuts = _cuts(joint, times, groups, agreed)
    joint.cuts.setdefault(times.key, set()).update(*cuts)
    stretches = [(g, *ends) for g, own in enumerate(cuts) for ends in pairwise([-np.inf, *own])]
    if not stretches:
        return [[] for _ in groups]
    # A row that is censored at an agreed time itself was never at risk after it.
    gone = [groups[g] & ~times.is_event & (times.values == start) for g, start, _ in stretches]
    cells: list[np.ndarray] = []
    for (g, start, end), at_once, is_thin in zip(
        stretches, gone, joint.are_thin(gone), strict=True
    ):
        leaving = groups[g] & _leave(times, start, end)
        cells += leaving & times.is_event, leaving & ~times.is_event, at_once & ~is_thin
    counts = iter(joint.count(cells, COUNTS).reshape(-1, 3).tolist())
    return [list(_actuarial(own, size, counts)) for own, size in zip(cuts, sizes, strict=True)]


def reaching(times: np.ndarray, when: Sequence[float] | np.ndarray) -> np.ndarray:
    """How many of ``times`` are at or after each of those."""
    return np.asarray(len(times) - np.searchsorted(np.sort(times), when))


def at(times: np.ndarray, when: np.ndarray) -> np.ndarray:
    return np.asarray(reaching(times, when) - reaching(times, np.nextafter(when, np.inf)))


def _leave(times: Times, start: float, end: float) -> np.ndarray:
    """Marks the events after ``start`` and up to ``end``, and the rows censored from ``start``."""
    time = times.values
    return np.where(times.is_event, (start < time) & (time <= end), (start <= time) & (time < end))


def _actuarial(cuts: list[float], left: int, counts: Iterator[list[int]]) -> Iterator[Step]:
    survival, variance = 1.0, 0.0
    for time in cuts:
        events, censored, at_once = next(counts)
        exposed = left - (censored + at_once) / 2
        if events:
            survival *= 1 - events / exposed
            variance += events / exposed / (exposed - events) if survival else 0
        left -= events + censored
        if left or events:
            yield Step(time, left, events, survival, variance)


def _cuts(
    joint: Joint, times: Times, groups: list[np.ndarray], agreed: list[float]
) -> list[list[float]]:
    """For each group, the times at which it may be counted. Long stretches are cut first.

    Less another curve's counts, ours would give those between its times and ours.
    """
    earlier = [-np.inf, *sorted(joint.cuts.get(times.key, ())), np.inf]
    around = {
        t: (earlier[bisect.bisect(earlier, t) - 1], earlier[bisect.bisect_left(earlier, t)])
        for t in agreed
    }
    usable = [t for t in agreed if t in earlier or not _leaves_a_sliver(t, *around[t])]
    found: list[list[float]] = [[] for _ in groups]
    due = [(g, -np.inf, np.inf, 0) for g in range(len(groups))]
    while tries := [
        (each, cut) for each in due if (cut := _next_cut(usable, *each[1:])) is not None
    ]:
        cells: list[np.ndarray] = []
        for (g, start, end, _), cut in tries:
            before, after = max(start, around[cut][0]), min(end, around[cut][1])
            for ends in ((start, cut), (cut, end), (before, cut), (cut, after)):
                leaving = groups[g] & _leave(times, *ends)
                cells += leaving, leaving & times.is_event & (ends[1] < np.inf)
        due = []
        for ((g, start, end, tried), cut), is_thin in zip(
            tries, joint.are_thin(cells, 8), strict=True
        ):
            if is_thin:
                due.append((g, start, end, tried + 1))
            else:
                found[g].append(cut)
                due += (g, start, cut, 0), (g, cut, end, 0)
    return list(map(sorted, found))


def _next_cut(agreed: list[float], start: float, end: float, tried: int) -> float | None:
    inside = [t for t in agreed if start < t < end and not _leaves_a_sliver(t, start, end)]
    places = list(dict.fromkeys(int(share * len(inside)) for share in _TRIES if inside))
    return inside[places[tried]] if tried < len(places) else None


def _leaves_a_sliver(cut: float, start: float, end: float) -> bool:
    """Even the test of so short a stretch would tell when some row had its event."""
    start = max(start, 0.0)
    least = _LEAST_SHARE * (end - start)
    return any(b - a < min(least, _LEAST_OF_THE_TIME * b) for a, b in ((start, cut), (cut, end)))


def _exact(
    joint: Joint, times: Times, groups: list[np.ndarray], agreed: list[float]
) -> list[list[Step]]:
    rows = np.any(groups, 0)
    when = _event_times(joint, times.values[rows & times.is_event & (times.values <= agreed[-1])])
    own = []
    for group in groups:
        values = times.values[group]
        events = at(times.values[group & times.is_event], when)
        own.append(np.r_[events, reaching(values, when), reaching(values, agreed)])
    found = []
    for counts in joint.total(np.array(own, np.int64), EVENT_TIMES):
        events, at_risk, left = np.split(counts, [len(when), 2 * len(when)])
        at_risk = at_risk.clip(1)
        survival = np.r_[1, np.cumprod(1 - events / at_risk)]
        variance = np.r_[0, np.cumsum(events / at_risk / (at_risk - events).clip(1))]
        places = np.searchsorted(when, agreed, "right")
        since = np.diff(np.r_[0, events.cumsum()][places], prepend=0)
        steps = map(Step, agreed, left.tolist(), since.tolist(), survival[places], variance[places])
        found.append([step for step in steps if step.at_risk])
    return found


def _event_times(joint: Joint, own: np.ndarray) -> np.ndarray:
    """All sites' different ones. Each total shows four more bits of them."""
    if joint.federation.site is None:
        return np.unique(own)
    keys = quantiles.ordered(own)
    starts = np.zeros(1, np.int64)
    for shift in range(60, -1, -4):
        parts = (starts[:, None] << 4 | np.arange(_PARTS)).ravel()
        counts = np.bincount(np.searchsorted(parts, keys >> shift), minlength=len(parts))
        starts = parts[joint.total(counts, EVENT_TIMES) > 0]
    return starts.view(float)
