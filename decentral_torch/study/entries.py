"""A mapping in a plan, whose errors name the line that they are on."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from decentral_torch import typed_yaml
from decentral_torch.checks import explain, unknown
from decentral_torch.tables.read import text as texts

_T = TypeVar("_T")

_LARGEST = 1 << 20  # bytes
_DEEPEST = 4
_MOST_VALUES = 50_000  # aliases can make a short file a huge one
_TRUTHS = {"true": True, "yes": True, "false": False, "no": False}
_COMMA = "; inside { }, put a value that has a comma in quotes"


class PlanError(ValueError):
    """It says where the fault is already."""


class Entries:
    """Each value is text, a list of texts, or more entries."""

    def __init__(self, origin: str, line: int | None = None) -> None:
        self._origin = origin
        self._line = line
        self.values: dict[str, Any] = {}
        self._lines: dict[str, int | None] = {}

    @classmethod
    def read(cls, plan: Any) -> Entries:
        """From a file, or from a dict."""
        import yaml

        origin = "the plan" if isinstance(plan, Mapping) else str(plan)
        if isinstance(plan, Mapping):
            raw = yaml.safe_dump(_plain(plan), sort_keys=False, width=math.inf).encode()
        elif not (path := Path(plan).expanduser()).is_file() or path.stat().st_size > _LARGEST:
            raise ValueError(f"{plan} is no plan: it is not a file, or is over a megabyte")
        else:
            raw = path.read_bytes()
        try:
            root = typed_yaml.composed(raw, _unquoted)
        except (yaml.YAMLError, ValueError, RecursionError) as error:
            mark = getattr(error, "problem_mark", None)
            where = f"{origin}, line {mark.line + 1}" if mark else origin
            raise PlanError(
                f"{where}: this is not valid YAML ({getattr(error, 'problem', explain(error))}); "
                "check the indentation, and put a value in quotes if it begins with a sign or "
                "has a colon or brackets"
            ) from None
        if root is None or root.id != "mapping":
            raise PlanError(f"{origin} must have lines of the form `key: value`")
        found: Entries = _Reader(origin, not isinstance(plan, Mapping)).value(root, 0)
        return found

    def __contains__(self, key: str) -> bool:
        return key in self.values

    @contextmanager
    def at(self, key: str | None = None) -> Iterator[None]:
        """An error within it is that key's."""
        try:
            yield
        except PlanError:
            raise
        except ValueError as error:
            line = self._lines.get(key or "", self._line)
            where = self._origin if line is None else f"{self._origin}, line {line}"
            raise PlanError(f"{where}: {explain(error)}") from None

    def allow(self, keys: Collection[str], what: str) -> None:
        for key, value in self.values.items():
            with self.at(key):
                if key not in keys:
                    raise ValueError(f"{unknown(what, key, keys)}{_COMMA if value == '' else ''}")

    def text(self, key: str, read: Callable[[str], _T]) -> _T:
        """What ``read`` makes of a value that must be there."""
        with self.at(key):
            if not isinstance(value := self.values.get(key, ""), str):
                raise ValueError(f"{key} takes one value")
            if not value:
                raise ValueError(f"{key} needs a value")
            return read(value)

    def optional(self, key: str, read: Callable[[str], _T]) -> _T | None:
        return self.text(key, read) if key in self else None

    def flag(self, key: str) -> bool | None:
        with self.at(key):
            if (word := self.optional(key, str.lower)) not in (None, *_TRUTHS):
                raise ValueError(f"{key} must be true or false, and is {word!r}")
        return _TRUTHS.get(word or "")

    def listed(self, key: str, read: Callable[[str], _T]) -> list[_T]:
        """One value counts as a list."""
        with self.at(key):
            value = self.values.get(key) or []
            items = [value] if isinstance(value, str) else value
            if not (isinstance(items, list) and items and all(isinstance(i, str) for i in items)):
                raise ValueError(f"{key} needs a list, such as [a, b]")
            return list(map(read, items))

    def within(self, key: str) -> Entries:
        """Empty, if the key is not there."""
        with self.at(key):
            if not isinstance(value := self.values.get(key, Entries(self._origin)), Entries):
                raise ValueError(f"{key} needs indented lines of the form `key: value`, or {{ }}")
            return value

    def flat(self, prefix: str = "") -> Iterator[tuple[str, str]]:
        for key, value in self.values.items():
            if isinstance(value, Entries):
                yield from value.flat(f"{prefix}{key}.")
            else:
                yield f"{prefix}{key}", str(value)


class _Reader:
    def __init__(self, origin: str, has_lines: bool) -> None:
        self._origin = origin
        self._has_lines = has_lines
        self._count = 0

    def value(self, node: Any, depth: int) -> Any:
        found = Entries(self._origin, self._line(node))
        self._count += 1
        with found.at():
            if depth > _DEEPEST or self._count > _MOST_VALUES:
                raise ValueError("this is nested too deeply, or has too many values")
            source = node.start_mark.buffer[node.start_mark.pointer :][:1]
            if source == "!" or not node.tag.endswith((":str", ":seq", ":map")):
                raise ValueError("YAML takes a value that begins with ! for code; write `not`")
        if node.id == "scalar":
            return texts.clean(node.value)
        if node.id == "sequence":
            return [self.value(each, depth + 1) for each in node.value]
        for key, value in node.value:
            name = str(self.value(key, depth + 1))
            found._lines[name] = self._line(key)
            with found.at(name):
                if name in found:
                    raise ValueError(f"{name!r} is given a second time")
            found.values[name] = self.value(value, depth + 1)
        return found

    def _line(self, node: Any) -> int | None:
        return node.start_mark.line + 1 if self._has_lines else None


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items() if each is not None}
    if isinstance(value, str) or not hasattr(value, "__iter__"):
        return str(value)
    return list(map(_plain, value))


def _unquoted(text: str) -> str:
    """A reply by mail marks every line."""
    if all(line.startswith(">") for line in text.splitlines() if line.strip()):
        text = re.sub(r"(?m)^>+ ?", "", text)
    # YAML keeps the backtick for itself, where a value begins.
    return re.sub(r"(?m)^( *\w+: +)(`.*?) *(?:( #.*))?$", _in_quotes, text)


def _in_quotes(found: re.Match[str]) -> str:
    doubled = found[2].replace("'", "''")
    return f"{found[1]}'{doubled}'"
