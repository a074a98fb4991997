"""``run``: all of a plan, over one connection or in one process."""

from __future__ import annotations

import logging
import os
from pathlib import Path
from typing import Any

from decentral_torch import disclosure
from decentral_torch.checks import explain, listing
from decentral_torch.federation import Federation, Forbidden, Outgoing
from decentral_torch.study import cohort as cohorts
from decentral_torch.study import sources
from decentral_torch.study.cohort import Cohort
from decentral_torch.study.findings import Finding
from decentral_torch.study.joint import SEAL, Joint
from decentral_torch.study.kinds.analysis import Analysis
from decentral_torch.study.plan import Plan
from decentral_torch.study.results import Study
from decentral_torch.study.screening import Screening
from decentral_torch.study.variables import OUTLINE

log = logging.getLogger(__name__)

_END = Outgoing("that it has finished", "announcement", exact=False)


def run(
    plan: Any,
    rows: Any,
    sites: Federation | None = None,
    *,
    folder: str | os.PathLike[str] | None = None,
    **reading: Any,
) -> Study:
    """Run every analysis of a plan. One that fails is in ``Study.failed``, and stops no other.

    Args:
        plan: its file, or a dict.
        rows: a ``DataFrame`` or a file. To rehearse sites, a folder or a dict with one for each.
        sites: a ``Sites``, whose own rows these are. Every site calls it with the same plan.
        folder: where to write the results, which is done after each analysis.
        **reading: a file's ``sheet``, ``delimiter``, ``decimal`` or ``encoding``.
    """
    federation = sites or Federation()
    if federation.size > 1 and federation.site is None:
        raise TypeError("a study runs in one process, or between Sites")
    plan, cohort, joint = _set_up(plan, rows, federation, reading)
    joint.meet(dict(plan.entries.flat()), cohort.values())
    variables = cohort.agree(joint)
    for analysis in plan.analyses:
        with analysis.entries.at():
            analysis.prepare(variables, joint, cohort.wanted[analysis])

    screening = Screening(joint, cohort.wanted)
    for site, lines in cohort.lines(~screening.kept).items():
        log.info("Withheld at %s: rows %s", site or "this site", listing(lines, 100))
    flow = cohort.flow(joint, screening.kept)
    study = Study(plan.title, plan.min_count, _names(joint), flow, screening.causes, joint.is_open)
    study.pending = [analysis.name for analysis in plan.analyses]
    for analysis in plan.analyses:
        log.info("Running %s", analysis.name)
        try:
            study.findings[analysis.name] = _finding(analysis, joint, cohort, screening, study)
        except Forbidden:
            raise
        except ValueError as error:
            study.failed[analysis.name] = explain(error)
            log.warning("%s failed: %s", analysis.name, explain(error))
        study.pending.remove(analysis.name)
        if folder is not None:
            study.write(Path(folder))
    if federation.site:  # a site that returns after all have left could finish with nobody
        joint.announce("the end", {federation.site: None}, _END)
    return study


def preview(plan: Any, rows: Any, sites: Federation | None = None, **reading: Any) -> list[str]:
    """A sentence for each thing that ``run`` would send. It checks the rows, and sends nothing."""
    federation = sites or Federation()
    _set_up(plan, rows, federation, reading)
    return [outgoing.sentence(site or "Each site") for site, outgoing in federation.declared]


def _set_up(
    given: Any, rows: Any, federation: Federation, reading: dict[str, Any]
) -> tuple[Plan, Cohort, Joint]:
    plan = Plan(given)
    policy = federation.policy
    policy.check(columns=plan.columns, min_count=plan.min_count, max_epsilon=None)
    policy.check(total_epsilon=None)
    how = {**reading, "missing": plan.missing, "columns": plan.header}
    tables = sources.read(rows, federation.site, plan.site_column, plan.columns[0], **how)
    cohort = Cohort(plan, tables)
    policy.check(min_rows=min(int(marks.sum()) for marks in cohort.wanted.values()))
    names = [table.site for table in tables]
    joint = Joint(federation, plan.min_count, names, list(map(len, tables)))

    for site, outline in cohort.outlines().items():
        named = {key.partition(" ")[2]: words[1:] for key, words in outline.items() if words[1:]}
        details = (f"categories of {name}: {listing(each, 200)}" for name, each in named.items())
        federation.declare(OUTLINE.detailed(*details), site=site or "Each site")
    users: dict[Outgoing, list[str]] = {}
    for analysis in plan.analyses:
        for outgoing in dict.fromkeys(analysis.sends(plan.min_count, policy)):
            users.setdefault(outgoing, []).append(analysis.name)
    common = [*federation.sends, SEAL, disclosure.CHECKS, cohorts.FLOW, _END]
    each = [
        outgoing.detailed(f"for {listing(names, 100)}")
        for outgoing, names in users.items()
        if outgoing not in common
    ]
    federation.declare(*common, *each, site=federation.site or "Each site")
    return plan, cohort, joint


def _finding(
    analysis: Analysis, joint: Joint, cohort: Cohort, screening: Screening, study: Study
) -> Finding:
    if analysis in screening.refused:
        raise ValueError(screening.refused[analysis])
    if not study.analysed(analysis.name):
        raise ValueError("no row is left for it; see the flow of rows")
    return analysis.run(joint, cohort.wanted[analysis] & screening.kept)


def _names(joint: Joint) -> list[str]:
    return sorted(joint.federation.names if joint.federation.site else filter(None, joint.names))
