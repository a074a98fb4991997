"""A site's own rules. They come from files alone, so no command can relax one."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from decentral_torch import typed_yaml
from decentral_torch.checks import listing, unknown
from decentral_torch.federation.outgoing import Outgoing

_VERSION = "1"
_OF_THE_DATA = ("columns", "min_count", "min_rows")
_MASKS = "use algorithm=summed, and no conventions"
_TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_REMEDIES = {
    "min_count": "this run has {}; give data.min_count={limit} at every site",
    "min_rows": "this site has {} to train on",
    "min_sites": "a sum would have {}",
    "min_colluders": "this run allows for {}; give privacy.colluders={limit} at every site",
}
_OF_EPSILON = ("max_epsilon", "total_epsilon")
# An ε means little without these, so a limit on it brings them along.
_WITH_EPSILON = {"max_delta": 1e-5, "min_colluders": 1}


class Forbidden(ValueError):
    """It would break a site's policy."""


class _Rule(NamedTuple):
    path: Path
    name: str
    limit: Any
    is_implied: bool = False

    def broken(self, how: str) -> Forbidden:
        shown = (
            f"[{listing(self.limit, 30)}]" if self.name == "columns" else str(self.limit).lower()
        )
        rule = f"the rule `{self.name}: {shown}`"
        if self.is_implied:
            rule += ", which comes with any limit on epsilon"
        return Forbidden(f"the policy {self.path} has {rule}, and {how}")


class Policy:
    """The rules of all those files. A site does not connect until its data's have been checked."""

    account: Path | None = None  # beside a site's key: the ε of all the runs with that key

    def __init__(self, *paths: Path) -> None:
        self._rules = [rule for path in paths for rule in _read(path)]
        self._checked: set[str] = set()

    @classmethod
    def of_site(cls, key: Any, path: Any) -> "Policy":
        """The file given, if any, and the one beside the key, which no command can leave out."""
        key = Path(key).expanduser()
        places = [key, key.resolve()] if key.is_symlink() else [key]
        beside = [each.with_suffix(f".policy.{end}") for each in places for end in ("yaml", "yml")]
        given = [] if path is None else [Path(path).expanduser()]
        policy = cls(*given, *filter(Path.exists, beside))
        policy.account = key.resolve().with_suffix(".budget.json")
        return policy

    def check(self, **run: Any) -> None:
        """Raise ``Forbidden`` if a run breaks a rule. Give what it has under the rule's name.

        ``max_epsilon=None`` and ``total_epsilon=None`` stand for no privacy.
        """
        for rule in (rule for rule in self._rules if rule.name in run):
            if how := _breach(rule, run[rule.name]):
                raise rule.broken(how)
        self._checked |= run.keys()

    def allow(self, *outgoing: Outgoing) -> None:
        """Raise ``Forbidden`` if a rule forbids sending one of these."""
        for rule in self._rules:
            for each in outgoing:
                if rule.name == "masked" and rule.limit and each.shows_own_numbers:
                    raise rule.broken(f"this site would show {each.words}; {_MASKS}")
                if rule.name in _OF_EPSILON and each.exact:
                    raise rule.broken(f"this site would send {each.words}, with no noise")

    def limit(self, name: str) -> Any:
        """The strictest of the numbers that the rules of this name have, or ``None``."""
        limits = [rule.limit for rule in self._rules if rule.name == name]
        return (max if name.startswith(("min_", "masked")) else min)(limits, default=None)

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
    def shows_estimates(self) -> bool:
        """Whether a study may announce this site's own. Some file must say so, and none deny it."""
        said = [rule.limit for rule in self._rules if rule.name == "site_estimates"]
        return bool(said) and all(said) and not self.limit("masked")

    @property
    def min_sites(self) -> int:
        return self.limit("min_sites") or 0


def _breach(rule: _Rule, value: Any) -> str:
    """How a run with this value breaks the rule; empty if it keeps it."""
    name, limit = rule.name, rule.limit
    if name == "columns":
        others = listing(_unlisted(value, limit), 100)
        return f"this run would also use {others}; list those in data.drop=[...]" if others else ""
    if name == "masked":
        is_kept = value or not limit
        return "" if is_kept else f"this run would show this site's own numbers; {_MASKS}"
    if name in _REMEDIES:
        return "" if value >= limit else _REMEDIES[name].format(value, limit=limit)
    if value is None:
        return f"this run has no privacy; give privacy.epsilon={limit:g} or less at every site"
    if value <= limit * (1 + 1e-12):  # a sum of several runs' may be rounded up
        return ""
    if name == "total_epsilon":
        return f"with this run, those with this site's key would spend {value:g}"
    key = name.removeprefix("max_")
    return f"this run would spend {value:g}; give privacy.{key}={limit:g} or less at every site"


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
    rules = [_Rule(path, name, _limit(path, name, value)) for name, value in given.items()]
    if given.keys() & set(_OF_EPSILON):
        implied = (name for name in _WITH_EPSILON if name not in given)
        rules += [_Rule(path, name, _WITH_EPSILON[name], is_implied=True) for name in implied]
    return rules


def _limit(path: Path, name: str, value: Any) -> Any:
    try:
        if name == "columns":
            wanted = "a list of names, such as [age, sex]"
            if isinstance(value, list) and all(isinstance(each, str) for each in value):
                return value
        elif name in ("masked", "site_estimates"):
            wanted = "true or false"
            return _TRUTHS[str(value).lower()]
        elif name == "max_delta":
            wanted = "a number between 0 and 1, such as 1e-5"
            if 0 < float(value) < 1:
                return float(value)
        elif name in _OF_EPSILON:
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
        known = ["columns", *_REMEDIES, "masked", "site_estimates", *_OF_EPSILON, "max_delta"]
        raise unknown(f"rule in the policy {path}:", name, known)
    raise ValueError(f"in the policy {path}, {name} must be {wanted}, and is {value!r}")
