"""What the holders of a table make of its columns, from what each has announced."""

import math
from collections import ChainMap, Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from decentral_torch.checks import listing, unknown
from decentral_torch.federation import Federation
from decentral_torch.tables.encoded import Gaps, check_classes
from decentral_torch.tables.read import text
from decentral_torch.tables.schema import columns as judge
from decentral_torch.tables.schema import encoding as codec
from decentral_torch.tables.schema import kinds, totals
from decentral_torch.tables.schema.local_table import LocalTable
from decentral_torch.tables.schema.options import TableOptions
from decentral_torch.tables.schema.positive import two_classes

Said = dict[str, Any]  # by holder
LocalTables = Mapping[str, LocalTable]


class Agreement:
    """The outlines settle which totals are wanted, and ``settle`` takes those."""

    gaps: Gaps | None = None  # of all sites, where they have been added up

    def __init__(self, outlines: Said, target: str, options: TableOptions) -> None:
        self._outlines = outlines
        self._target = target
        self._options = options
        self._names: dict[str, str] = {}  # in the first holder's order and spelling
        for outline in outlines.values():
            for key, column in outline["columns"].items():
                self._names.setdefault(key, column["name"])
        # A codebook lacks what is dropped.
        for key in ("keep", "categorical") if options.codebook else ("drop", "keep", "categorical"):
            for name in getattr(options, key):
                if text.fold(name) not in map(text.fold, self._names.values()):
                    raise unknown(f"column in data.{key}", name, self._names.values())
        self.site_rows = {site: each["rows"] for site, each in outlines.items() if "rows" in each}
        self._orders: dict[str, dict[str, float]] = {}  # of the labels, where a file gives one
        for key in self._names:
            self._take_order(key, [each.get("order", {}) for each in self._about(key).values()])
        self.control: dict[str, Any] = {}  # what disclosure control did, as fields of ``Details``
        self.reasons: dict[str, list[str]] = {}  # why the other columns are not used
        self.kinds = {key: kind for key in self._names if (kind := self._kind(key))}
        if options.positive and self.site_rows and self._different(target) > kinds.MOST_CODES:
            raise ValueError(
                f"the target {self._names[target]!r} has over {kinds.MOST_CODES} values, which the "
                "sites would have to share; give it two values in each file, in place of "
                "data.positive"
            )
        self.may_classify = self._classifies(0)

    @classmethod
    def reach(
        cls, holders: LocalTables, options: TableOptions, federation: Federation
    ) -> "Agreement":
        """For one who has the whole table, and so hides nothing."""
        own = totals.at_each(holders, lambda holder: holder.outline())
        outlines = cls._tell(federation, "the outline", own)
        with totals.checked(federation):
            agreed = cls(outlines, next(iter(holders.values())).target, options)
        for holder in holders.values():
            agreed._drop_gaps(holder)
        for topic in ("the totals", "the totals, with a target of numbers"):
            own = totals.at_each(holders, lambda h: h.totals(agreed.kinds, agreed.may_classify))
            sums = cls._tell(federation, topic, own)
            with totals.checked(federation):
                if agreed.settle(sums):
                    break
        return agreed

    @staticmethod
    def _tell(federation: Federation, topic: str, words: Said) -> Said:
        """Only to the processes that read the same table."""
        return federation.announce(topic, words)

    def settle(self, sums: Said) -> bool:
        """False if the target's classes prove too many, and so its sums are wanted instead."""
        said = {key: {holder: each[key] for holder, each in sums.items()} for key in self.kinds}
        labelled = [key for key, kind in self.kinds.items() if kind == "text"]
        if self.may_classify:
            labelled.append(self._target)
        self._usual = {key: usual_spellings(said[key], self._fold) for key in labelled}
        if self.may_classify and not self._classifies(self._joint(self._target)):
            self.may_classify = False
            return False
        self._settle_target(said.pop(self._target))
        self.columns = {key: column for key in said if (column := self._column(key, said[key]))}
        return True

    def respelled(self, key: str, content: pd.Series) -> pd.Series:
        if content.dtype == float or not self.site_rows:
            return content
        usual = self._usual[key]
        folded = {self._fold(value): spelling for value, spelling in usual.items()}
        spelled = {v: usual.get(v, folded.get(self._fold(v), v)) for v in content.unique()}
        return content.map(spelled)

    def _drop_gaps(self, holder: LocalTable) -> None:
        """A column that is sure to go unused costs no row."""

        def varies(about: Said) -> bool:
            return about["kind"] != "empty" and about.get("different") != 1

        if self._options.analysis.drops_gaps:
            used = (key for key in self.kinds if any(map(varies, self._about(key).values())))
            holder.drop_gaps(
                {k: self.kinds[k] for k in used if k != self._target}, self.may_classify
            )

    def _about(self, key: str, kind: str | None = None) -> Said:
        found = {s: o["columns"][key] for s, o in self._outlines.items() if key in o["columns"]}
        return {s: each for s, each in found.items() if kind in (None, each.get("kind"))}

    def _take_order(self, key: str, said: Sequence[Mapping[str, float]]) -> None:
        """Where two holders' codes differ, the first's count."""
        self._orders[key] = dict(ChainMap(*map(dict, said)))

    def _different(self, key: str) -> int:
        """The least that there can be."""
        return max(each["different"] for each in self._about(key).values())

    def _joint(self, key: str) -> int:
        """How many different values the totals have shown."""
        return len(set(self._usual[key].values()) - {""}) * self._options.rules.joint_columns

    def _fold(self, value: str) -> str:
        folded = value.casefold()
        return text.bare_code(folded) if self._options.rules.joint_columns else folded

    def _drop(self, key: str, reason: str) -> None:
        self.reasons.setdefault(reason, []).append(self._names[key])

    def _kind(self, key: str) -> str | None:
        name = self._names[key]
        about = self._about(key)
        numbers, texts = self._about(key, "number"), self._about(key, "text")
        # One site's codes may have lost the zeros that show another's to be codes.
        codes = self._options.rules.joint_columns and all(t["codes"] for t in texts.values())
        if numbers and texts and not codes:
            raise ValueError(
                f"the column {name!r} holds numbers at {listing(numbers)} but text at "
                f"{listing(texts)}; correct it, or list it in data.categorical=[...] or "
                "data.drop=[...]"
            )
        unused = [each["unused"] for each in about.values() if "unused" in each]
        if reason := next(iter(unused), None) or self._too_varied(key, 0):
            self._drop(key, reason)
            return None
        if lacking := [site for site in self._outlines if site not in about]:
            raise ValueError(
                f"the column {name!r} is at {listing(about)} but not at {listing(lacking)}; add "
                "or rename it there, or list it in data.drop=[...]"
            )
        return "text" if texts else "number"

    def _too_varied(self, key: str, different: int) -> str | None:
        """Why these labels are no categories, if they are none and nobody insists."""
        wanted = map(text.fold, (*self._options.keep, *self._options.categorical))
        texts, about = self._about(key, "text").values(), self._about(key).values()
        if not texts or key == self._target or text.fold(self._names[key]) in wanted:
            return None
        least = max(different, self._different(key))
        values = sum(each["values"] for each in about)
        if any(each["codes"] for each in texts) and not kinds.are_categories(least, values):
            return judge.CODES
        return judge.IDENTIFIER if self._is_free_text(key, different) else None

    def _is_free_text(self, key: str, different: int) -> bool:
        """It is first judged before any of it is shared, which a small site cannot do by itself."""
        texts = self._about(key, "text").values()
        values, once = (sum(each[count] for each in texts) for count in ("values", "once"))
        sizes = [(different, values), *((each["different"], each["values"]) for each in texts)]
        return any(kinds.are_varied(*size) for size in sizes) or 2 * once > values > 5

    def _classifies(self, different: int) -> bool:
        key = self._target
        options = self._options
        name = self._names[key]
        if text.fold(name) in map(text.fold, options.categorical):
            return True
        if options.task:
            return options.task != "regression"
        if self.kinds[key] == "text":
            if self._is_free_text(key, different):
                raise ValueError(
                    f"the target {name!r} is text that differs in most rows; choose another "
                    "data.target, or insist with data.task=classification"
                )
            return True
        return self._are_classes(different)

    def _are_classes(self, different: int) -> bool:
        key = self._target
        options = self._options
        name = self._names[key]
        about = self._about(key).values()
        whole = all(each["whole"] for each in about)
        rows = sum(each["values"] for each in about)
        different = max(2, different, self._different(key))
        return kinds.are_classes(name, different, whole, rows, options.rules)

    def _settle_target(self, said: Said) -> None:
        key = self._target
        name = self._names[key]
        self.classes = None
        numeric = self.kinds[key] == "number"
        goal: codec.Column | None = None
        if not self.may_classify:
            goal = self._number(key, said)
        elif len(classes := set(self._usual[key].values())) > numeric:
            goal = {"name": name}
            self.classes = sorted(classes, key=float if numeric else str)
            self.classes = codec.in_order(self.classes, self._orders[key])
            places: Any = range(len(classes))
            values = self.classes
            if self._options.positive:
                self.classes, places = two_classes(name, values, self._options.positive)
                goal["values"] = values
            check_classes(len(self.classes))
            self.class_of = dict(zip(values, places, strict=True))
        if goal is None:
            raise ValueError(f"the target {name!r} has only one value; there is nothing to learn")
        self.goal = goal

    def _column(self, key: str, said: Said) -> codec.Column | None:
        column, reason = None, None
        if self.kinds[key] == "number":
            column = self._number(key, said)
        elif not (reason := self._too_varied(key, self._joint(key))):
            counts = Counter[str]()
            for value, count in (pair for each in said.values() for pair in each.items()):
                counts[self._usual[key][value]] += count
            if len(counts) > 1:
                column = codec.fit_text(self._names[key], counts, self._orders[key])
        if column is None:
            self._drop(key, reason or judge.CONSTANT)
        return column

    def _number(self, key: str, said: Said) -> codec.Column | None:
        """From totals alone a gap gets the mean, and so adds nothing to the squares."""
        count, mean, squares = totals.pooled(each[:3] for each in said.values())
        scale = math.sqrt(squares / (sum(n for n, _ in self.site_rows.values()) or count or 1))
        fill, *ends = next(iter(said.values()))[3:] or [mean]
        if ends[0] == ends[1] if ends else scale <= 1e-13 * abs(mean):
            return None
        name = self._names[key]
        units = {each["unit"]: site for site, each in self._about(key).items() if each.get("unit")}
        if len(units) > 1:
            places = " but ".join(f"in {unit} at {site}" for unit, site in units.items())
            raise ValueError(
                f"the column {name!r} is {places}; convert it, or list it in data.drop=[...]"
            )
        column = {"name": name, "kind": "number", "fill": fill, "mean": mean, "scale": scale or 1.0}
        more = {"range": ends, "unit": next(iter(units), "")}
        return column | {key: value for key, value in more.items() if value}


def usual_spellings(counts: Mapping[Any, Any], fold: Callable[[str], str]) -> dict[str, str]:
    """Each value's commonest spelling. Two that fold alike differ only if one holder has both."""
    total = sum(map(Counter, counts.values()), Counter[str]())
    folded = [Counter(map(fold, each)) for each in counts.values()]
    apart = {value for each in folded for value, spellings in each.items() if spellings > 1}
    usual: dict[str, str] = {}
    same = {value: text.sameness(value if fold(value) in apart else fold(value)) for value in total}
    return {v: usual.setdefault(same[v], v) for v in sorted(total, key=lambda v: (-total[v], v))}
