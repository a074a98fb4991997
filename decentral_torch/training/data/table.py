"""``data=table``: one encoding, which all holders agree on. One file is a federation of one."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from decentral_torch.checks import unknown, whole
from decentral_torch.federation import Federation
from decentral_torch.training import conventions as known
from decentral_torch.training.data import codebook as codebooks
from decentral_torch.training.data import design, listed, totals
from decentral_torch.training.data import study as studies
from decentral_torch.training.data.agreement import Agreement
from decentral_torch.training.data.columns import Wishes
from decentral_torch.training.data.dataset import Dataset
from decentral_torch.training.data.discreet import Discreet
from decentral_torch.training.data.discretion import DiscreetFile
from decentral_torch.training.data.holder import Holder
from decentral_torch.training.data.site_file import SiteFile, site_files
from decentral_torch.training.files import text
from decentral_torch.training.files.cells import as_list
from decentral_torch.training.files.sources import is_folder

MAX_FEATURES = 50_000
_TASKS, _GAPS = ("classification", "regression", *studies.ROLES), ("fill", "drop")


def table(
    path: str,
    target: str,
    seed: int,
    site_column: str | None = None,
    task: str | None = None,
    test_fraction: float = 0.2,
    drop: Sequence[str] = (),
    keep: Sequence[str] = (),
    categorical: Sequence[str] = (),
    missing: Any = (),
    columns: Sequence[str] | None = None,
    federation: Federation | None = None,
    positive: Any = None,
    conventions: int = known.CURRENT,
    min_count: int = totals.MIN_COUNT,
    codebook: str | None = None,
    is_private: bool = False,
    predictors: Sequence[str] = (),
    reference: Any = None,
    gaps: str = "fill",
    group: Any = None,
    exposure: str | None = None,
    event: str | None = None,
    earlier: dict[str, Any] | None = None,
    prose: tuple[str, Any] | None = None,
    may_fit: bool = False,
    site_effects: bool = False,
    foresee: Callable[[str], None] | None = None,
    **reading: Any,
) -> Dataset:
    if task not in (None, *_TASKS):
        raise unknown("data.task", task, _TASKS)
    drop, keep, categorical, positive = map(as_list, (drop, keep, categorical, positive))
    roles = {"exposure": exposure, "event": event}
    study = _study(task, as_list(predictors), reference, gaps, group, roles, positive)
    categorical += [name for name in study.reference if text.fold(name) != text.fold(target)]
    if study.task:
        task, positive = "regression", []
    elif positive:
        if task == "regression":
            raise ValueError("data.positive makes two classes, so leave out data.task=regression")
        task = "classification"
    missing = missing or (earlier or {}).get("missing") or ()
    reading |= {
        "missing": as_list(studies.mapping("missing", missing)),
        "columns": as_list(columns),
    }
    reading["conventions"] = conventions
    book = codebooks.of_a_run(earlier) if earlier else codebooks.given(codebook, is_private)
    wishes = Wishes(
        *(str(target), task, test_fraction, drop, keep, categorical, reading, MAX_FEATURES),
        *(positive, seed, known.of(conventions), whole("data.min_count", min_count)),
        *(book, is_private, study, earlier or {}),
        *(prose or (None, None)),
    )._replace(may_fit=may_fit, site_effects=site_effects)
    if wishes.codebook:
        listed.check(wishes.codebook, wishes)
    federation = federation or Federation()
    holders = _holders(path, wishes, site_column, federation.site)
    is_discreet = any(isinstance(holder, DiscreetFile) for holder in holders.values())
    for holder in (each for each in holders.values() if isinstance(each, SiteFile)):
        federation.policy.check(
            columns=[holder.names[key] for key in holder.used()] + holder.roles.used,
            min_count=wishes.min_count if is_discreet or wishes.codebook else 1,
            min_rows=int((~holder.test).sum()),
        )
    if "" not in holders and study.task == "count" and study.second and not is_private:
        totals.declare(federation, design.EXPOSURE)
    if foresee and (known_task := _task(wishes, next(iter(holders.values())))):
        foresee(known_task)
    kind: Any = listed.Listed if wishes.codebook else Discreet if is_discreet else Agreement
    return design.encoded(
        list(holders.values()), kind.reach(holders, wishes, federation), wishes, federation
    )


def _task(wishes: Wishes, holder: Holder) -> str | None:
    """As far as the command and one site's file show it."""
    if task := wishes.study.task or wishes.task:
        return task
    if wishes.codebook:
        return "classification" if wishes.codebook[holder.target].categories else "regression"
    return (
        "regression" if isinstance(holder, DiscreetFile) and not holder.may_have_classes else None
    )


def _study(
    task: str | None,
    predictors: list[str],
    reference: Any,
    gaps: str,
    group: Any,
    roles: dict[str, Any],
    positive: list[Any],
) -> studies.Study:
    if gaps not in _GAPS:
        raise unknown("data.gaps", gaps, _GAPS)
    if not isinstance(reference := studies.mapping("reference", reference) or {}, Mapping):
        raise TypeError("data.reference gives columns their levels, as in {stage:I,sex:F}")
    for owner, role in studies.ROLES.items():
        if roles[role] is not None and task != owner:
            raise ValueError(f"data.{role} is for data.task={owner}; give that too")
    if task == "survival" and roles["event"] is None:
        raise ValueError(
            "data.task=survival needs data.event, the column that tells an event from censoring"
        )
    if task == "count" and positive:
        raise ValueError("data.positive makes two classes, so leave out data.task=count")
    group = False if group is False or str(group) == "none" else group
    study = studies.Study(
        predictors, {str(k): v for k, v in reference.items()}, gaps == "drop", group
    )
    if task not in studies.ROLES:
        return study
    return study._replace(task=task, second=roles[studies.ROLES[task]], events=positive)


def _holders(path: str, wishes: Wishes, column: str | None, site: str | None) -> dict[str, Holder]:
    """A site's own file, a folder with every site's, or one table, whose holder has no name."""
    if site is None and not is_folder(path):
        return {"": Holder(path, wishes, column)}
    if column is not None:
        raise ValueError("each site has a file of its own here, so leave out partition=column")
    place = Path(str(path)).expanduser()
    files = {site: place} if site else site_files(place)
    named = {name: (name, files[name]) for name in sorted(files)}
    kind = DiscreetFile if wishes.rules.discreet_sites and not wishes.codebook else SiteFile
    return totals.at_each(named, lambda pair: kind(pair[0], pair[1], wishes))
