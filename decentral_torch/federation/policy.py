"""A site's own rules. They come from files alone, so no command can relax one."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from decentral_torch import typed_yaml
from decentral_torch.checks import listing, unknown

_VERSION = "1"
_OF_THE_DATA = ("columns", "min_count", "min_rows")
_TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_REMEDIES = {
    "min_count": "this run has {}; give data.min_count={limit} at every site",
    "min_rows": "this site has {} to train on",
    "min_sites": "a sum would have {}",
}


class Forbidden(ValueError):
    """It would break a site's policy."""


class _Rule(NamedTuple):
    path: Path
    name: str
    limit: Any

    def broken(self, how: str) -> Forbidden:
        shown = (
            f"[{listing(self.limit, 30)}]" if self.name == "columns" else str(self.limit).lower()
        )
        return Forbidden(f"the policy {self.path} has the rule `{self.name}: {shown}`, and {how}")


class Policy:
    """The rules of all those files. A site does not connect until its data's have been checked."""

    def __init__(self, *paths: Path) -> None:
        self._rules = [rule for path in paths for rule in _read(path)]
        self._checked: set[str] = set()

    @classmethod
    def of_site(cls, key: Any, path: Any) -> "Policy":
        """The file given, if any, and the one beside the key, which no command can leave out."""
        beside = [Path(key).expanduser().with_suffix(f".policy.{end}") for end in ("yaml", "yml")]
        given = [] if path is None else [Path(path).expanduser()]
        return cls(*given, *filter(Path.exists, beside))

    def check(self, **run: Any) -> None:
        """Raise ``Forbidden`` if a run breaks a rule. Give what it has under the rule's name.

        ``max_epsilon=None`` stands for no privacy.
        """
        for rule in (rule for rule in self._rules if rule.name in run):
            if how := _breach(rule, run[rule.name]):
                raise rule.broken(how)
        self._checked |= run.keys()

    def require_checked(self) -> None:
        for rule in self._rules:
            if rule.name in _OF_THE_DATA and rule.name not in self._checked:
                raise rule.broken(
                    "nothing shows that this data keeps it; use data=table, or call "
                    f"policy.check({rule.name}=...) on the sites before anything is sent"
                )

    def may_name(self, column: str) -> bool:
        return not any(_unlisted([column], r.limit) for r in self._rules if r.name == "columns")

    @property
    def min_sites(self) -> int:
        return max((rule.limit for rule in self._rules if rule.name == "min_sites"), default=0)


def _breach(rule: _Rule, value: Any) -> str:
    if rule.name == "columns":
        others = listing(_unlisted(value, rule.limit), 100)
        return others and f"this run would also use {others}; list those in data.drop=[...]"
    if rule.name == "masked":
        how = (
            "this run would show this site's own numbers; use algorithm=summed, and no conventions"
        )
        return how * (rule.limit and not value)
    if rule.name == "max_epsilon":
        spends = "has no privacy" if value is None else f"would spend {value:g}"
        remedy = f"give privacy.epsilon={rule.limit:g} or less at every site"
        return f"this run {spends}; {remedy}" * (value is None or value > rule.limit)
    return _REMEDIES[rule.name].format(value, limit=rule.limit) * (value < rule.limit)


def _unlisted(columns: Iterable[str], allowed: list[str]) -> list[str]:
    def fold(name: str) -> str:
        return " ".join(name.replace("_", " ").replace("’", "'").casefold().split())

    return [name for name in columns if fold(name) not in map(fold, allowed)]


def _read(path: Path) -> list[_Rule]:
    given = typed_yaml.read(path, "the policy")
    if given.pop("version", _VERSION) != _VERSION:
        raise ValueError(f"the policy {path} is of a later release; upgrade decentral-torch")
    if not given:
        raise ValueError(f"the policy {path} has no rules; add one, or remove the file")
    return [_Rule(path, name, _limit(path, name, value)) for name, value in given.items()]


def _limit(path: Path, name: str, value: Any) -> Any:
    try:
        if name == "columns":
            wanted = "a list of names, such as [age, sex]"
            if isinstance(value, list) and all(isinstance(each, str) for each in value):
                return value
        elif name == "masked":
            wanted = "true or false"
            return _TRUTHS[str(value).lower()]
        elif name == "max_epsilon":
            wanted = "a number above 0"
            if 0 < float(value) < math.inf:
                return float(value)
        elif name in _REMEDIES:
            wanted = "a whole number"
            if int(value) >= 0:
                return int(value)
        else:
            wanted = ""
    except (KeyError, TypeError, ValueError):
        pass
    if not wanted:
        raise unknown(
            f"rule in the policy {path}:", name, ["columns", *_REMEDIES, "masked", "max_epsilon"]
        )
    raise ValueError(f"in the policy {path}, {name} must be {wanted}, and is {value!r}")
