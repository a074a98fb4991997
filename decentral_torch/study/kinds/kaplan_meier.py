"""Survival curves on agreed times, and the log-rank test within sites."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy import special

from decentral_torch import drawing
from decentral_torch.federation import Outgoing, Policy
from decentral_torch.fits import Test
from decentral_torch.study import life_tables
from decentral_torch.study.entries import Entries
from decentral_torch.study.findings import Figure, Finding, Shown, in_words, plain
from decentral_torch.study.joint import Joint
from decentral_torch.study.kinds.analysis import Analysis, groups_in
from decentral_torch.study.life_tables import Times
from decentral_torch.study.variables import Readings

LOG_RANK = Outgoing("each group's observed less expected events, with their covariance")
_HEADINGS = ["group", "time", "at_risk", "events", "survival", "std_error", "ci_low", "ci_high"]
_MOST_TIMES = 2000
_MOST_SHOWN = 12  # times in the report's table
_Z = float(special.ndtri(0.975))


class KaplanMeier(Analysis):
    keys = ("time", "event", "by", "times")

    def __init__(self, name: str, entries: Entries, site_effects: bool) -> None:
        super().__init__(name, entries, site_effects)
        for key in ("time", "event"):
            entries.text(key, str)
        self._need("time", "number"), self._need("event", "event")
        self._time, self._event = self.required
        self.by = self._need("by", "category")
        self._times = sorted(set(entries.listed("times", _time)))
        with entries.at("times"):
            if len(self._times) > _MOST_TIMES:
                raise ValueError(f"a curve takes up to {_MOST_TIMES:,} times")

    def sends(self, min_count: int, policy: Policy) -> list[Outgoing]:
        exact = [life_tables.EVENT_TIMES] if min_count == 1 else []
        return [life_tables.COUNTS, *exact, *([LOG_RANK] if self.by else [])]

    def check(self, readings: Mapping[str, Readings], rows: np.ndarray) -> None:
        time = readings[self._time.key]
        time.refuse(rows & (time.numbers() < 0), "0 or more")

    def run(self, joint: Joint, rows: np.ndarray) -> Finding:
        time, event = (self._variables[need.key] for need in (self._time, self._event))
        by = self.groups()
        times = Times(self._time.key, time.values, event.values == 1)
        groups = groups_in(by, joint, rows, life_tables.COUNTS)
        marks = [mark for mark, _ in groups.values()]
        found = life_tables.of(joint, times, marks, [n for _, n in groups.values()], self._times)
        lines = [
            [name, *step[:3], *_with_errors(step)]
            for name, steps in zip(groups, found, strict=True)
            for step in steps
        ]
        table = pd.DataFrame(lines, columns=_HEADINGS)

        title = f"Time to {event.name}{f', by {by.name}' if by else ''}"
        finding = Finding(title, {"rows": sum(size for _, size in groups.values())}, {"": table})
        has_few = joint.are_thin(mark & times.is_event for mark in marks).any()
        events = (
            None if has_few else int(joint.count([rows & times.is_event], life_tables.COUNTS)[0])
        )
        test = _log_rank(joint, times, marks) if len(groups) > 1 and not has_few else None
        finding.numbers |= {"events": events, "log_rank": plain(test)}
        labels = {name: f"{by.name}={name}" if by else name for name in groups}
        sizes = {name: size for name, (_, size) in groups.items()}
        finding.parts.append(Figure(title, _picture(table, labels, time.name)))
        finding.parts.append(Shown("", list(_shown(table, labels, sizes))))
        if test:
            finding.parts.append(f"Log-rank test within sites: {in_words(test)}.")
        if has_few:
            finding.warnings.append("a group has too few events for their number, or a test")
        if joint.is_guarded and len(table) < len(groups) * len(self._times):
            finding.parts.append(
                "A time is left out where too few rows have an event since the one before, or are "
                "still at risk, or where it lies just beside another."
            )
        finding.methods = _METHODS[joint.is_guarded] + (
            " Groups are compared by the log-rank test, stratified by site." if test else ""
        )
        return finding


_METHODS = {
    False: "Survival is Kaplan and Meier's estimate on the pooled rows, with Greenwood's variance "
    "and intervals on the log scale.",
    True: "Survival is the product-limit estimate on the agreed times, in which a row that is "
    "censored between two counts as half at risk, with Greenwood's variance and intervals on the "
    "log scale.",
}


def _time(text: str) -> float:
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise ValueError(f"each of times must be a number from 0, and one is {text!r}")


def _with_errors(step: life_tables.Step) -> list[float]:
    if not step.survival:
        return [0.0, math.nan, math.nan, math.nan]
    error = math.sqrt(step.variance)
    low, high = (min(1.0, step.survival * math.exp(z * error)) for z in (-_Z, _Z))
    return [step.survival, step.survival * error, low, high]


def _log_rank(joint: Joint, times: Times, groups: list[np.ndarray]) -> Test | None:
    own = np.zeros((len(groups) + 1, len(groups)))  # the excess of events, and its covariance
    for time, is_event, marks in zip(
        *map(joint.by_site, (times.values, times.is_event, np.array(groups))), strict=True
    ):
        when = np.unique(time[is_event & marks.any(0)])
        at_risk = np.array([life_tables.reaching(time[mark], when) for mark in marks], float)
        events = np.array([life_tables.at(time[mark & is_event], when) for mark in marks], float)
        everyone, deaths = at_risk.sum(0), events.sum(0)
        shares = at_risk / everyone
        spread = deaths * (everyone - deaths) / np.maximum(everyone - 1, 1)
        own[0] += (events - shares * deaths).sum(1)
        own[1:] += np.diag(shares @ spread) - (shares * spread) @ shares.T
    excess, *covariance = joint.total(own, LOG_RANK)
    values, axes = np.linalg.eigh(covariance)
    is_used = values > 1e-10 * max(values[-1], 1e-2)
    statistic = float(((excess @ axes[:, is_used]) ** 2 / values[is_used]).sum())
    return Test.of(statistic, int(is_used.sum())) if is_used.any() else None


def _picture(table: pd.DataFrame, labels: dict[str, str], unit: str) -> np.ndarray:
    """Between a few agreed times nothing is known, so the line is dotted."""
    with drawing.axes((7.5, 4.2)) as plot:
        plot.figure.set_dpi(150)
        handles = []
        for name in labels:
            own = table[table["group"] == name]
            time = [0, *own["time"]]
            survival, low, high = ([1, *own[key]] for key in ("survival", "ci_low", "ci_high"))
            is_fine = len(own) > _MOST_SHOWN
            style = {"drawstyle": "steps-post"} if is_fine else {"ls": ":", "marker": "o", "ms": 4}
            handles += plot.plot(time, survival, **style)
            shade = {"alpha": 0.15, "color": handles[-1].get_color(), "lw": 0}
            plot.fill_between(time, low, high, step="post" if is_fine else None, **shade)
        plot.set(xlabel=unit[:60], ylabel="share with no event, with its 95% interval")
        plot.set(ylim=(0, 1.02), xlim=(0, None))
        plot.legend(handles, [f" {label[:40]}" for label in labels.values()], loc="lower left")
        return drawing.pixels(plot)


def _shown(
    table: pd.DataFrame, labels: dict[str, str], sizes: dict[str, int]
) -> Iterator[list[str]]:
    yield ["group", "time", "at risk", "events so far", "survival (95% interval)"]
    for name, label in labels.items():
        own = table[table["group"] == name].assign(events=lambda own: own["events"].cumsum())
        yield [label, "start", f"{sizes[name]:,}", "0", ""]
        for line in own.iloc[:: -math.ceil(max(1, len(own)) / _MOST_SHOWN)].iloc[::-1].itertuples():
            ends = f" ({line.ci_low:.3f} to {line.ci_high:.3f})" if line.survival else ""
            counts = f"{line.time:,g}", f"{line.at_risk:,}", f"{line.events:,}"
            yield ["", *counts, f"{line.survival:.3f}{ends}"]
