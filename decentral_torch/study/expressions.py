"""A plan's filters, and the terms of its formulas. They come from other sites, and run no code.

The text is cut into known tokens. Names and quoted words are set aside, Python's parser finds the
structure of what is left, and only the kinds of node that are listed here have any meaning.
"""

from __future__ import annotations

import ast
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np

from decentral_torch.checks import listing
from decentral_torch.tables.read import text as texts

TOKEN = re.compile(
    r"""\s*(?:`(?P<quoted>[^`]+)`
    |(?P<text>"[^"]*"|'[^']*'|[“„”][^“”]*[“”]|[‘‚’][^‘’]*[‘’])
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))
    |(?P<name>[^\W\d][\w.]*)
    |(?P<sign>%in%|\*\*|&&|\|\||[<>=!]=|<>|[-+*/^<>=!&|(),\[\]≤≥≠−~:]))""",
    re.VERBOSE,
)
_LONGEST = 2000  # characters
_SIGNS = {"%in%": "in", "&&": "and", "&": "and", "||": "or", "|": "or", "!": "not", "^": "**"}
_SIGNS |= {"=": "==", "<>": "!=", "≠": "!=", "≤": "<=", "≥": ">=", "−": "-"}
_WORDS = {"and": "and", "or": "or", "not": "not", "in": "in", "true": "True", "false": "False"}
_MATH: dict[str, Any] = {
    name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
}
_CALLS = {**{name: name for name in (*_MATH, "I", "missing", "c")}, "is.na": "missing"}
_ARITHMETIC: dict[type, Any] = {ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply}
_ARITHMETIC |= {ast.Div: np.divide, ast.Pow: np.power}
_ORDER: dict[type, Any] = {ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater}
_ORDER |= {ast.GtE: np.greater_equal, ast.Eq: np.equal, ast.NotEq: np.not_equal}


class Columns(Protocol):
    """NaN, or "" among labels, is a gap."""

    def __len__(self) -> int: ...

    def named(self, name: str) -> str: ...

    def numbers(self, name: str) -> np.ndarray: ...

    def labels(self, name: str) -> np.ndarray: ...

    def truths(self, name: str) -> np.ndarray: ...


# Numbers are infinite where they cannot be computed, as the logarithm of zero.
Reading = Callable[[Columns], np.ndarray]


def tokens(text: str) -> Iterator[re.Match[str]]:
    if len(text) > _LONGEST:
        raise ValueError(f"it is longer than {_LONGEST:,} characters")
    place = 0
    while place < len(text.rstrip()):
        if (token := TOKEN.match(text, place)) is None:
            raise ValueError(
                f"cannot read {text[place:].strip()[:20]!r}; put a column's name in `backticks` if "
                'it has signs or begins with a digit, and a category in "quotes"'
            )
        yield token
        place = token.end()


class Expression:
    """A column, a number computed from columns, or a condition on them.

    Attributes:
        text: as a table shows it.
        column: its name, if it is nothing but a column.
        compared: each column with a category that it is compared with.
    """

    def __init__(self, text: str) -> None:
        self.text = texts.clean(text)
        self.columns: list[str] = []
        self.compared: list[tuple[str, str]] = []
        self._words: list[str] = []
        try:
            tree = ast.parse(" ".join(self._skeleton()).strip(), mode="eval").body
            self.column = self._name(tree)
            self.is_a_condition = _is_a_condition(tree)
            self._read = self._truth(tree) if self.is_a_condition else self._number(tree)
        except (SyntaxError, RecursionError, MemoryError):
            raise ValueError(
                f"cannot read {self.text[:80]!r}; check its brackets and operators, and put a "
                "column's name in `backticks` if it has spaces"
            ) from None
        if not self.columns:
            raise ValueError(f"{self.text!r} names no column")
        self.text = self.column or self.text.replace("`", "")

    @classmethod
    def of_a_name(cls, text: str) -> Expression:
        """Where a column's name may stand as it is. With a comparison it is a condition."""
        return cls(text if re.search(r"[`<>=≤≥≠]|%in%", text) or not text.strip() else f"`{text}`")

    def numbers(self, columns: Columns) -> np.ndarray:
        """A condition's are 1 and 0."""
        for name in self.columns:
            columns.named(name)
        with np.errstate(all="ignore"):
            return np.broadcast_to(self._read(columns), len(columns)).astype(float)

    def truths(self, columns: Columns) -> np.ndarray:
        return self.numbers(columns) if self.column is None else columns.truths(self.column)

    def _skeleton(self) -> Iterator[str]:
        found = list(tokens(self.text))
        for token, after in zip(found, [*found[1:], None], strict=False):
            kind = str(token.lastgroup)
            word = token[kind]
            if kind == "name" and word.lower() in _WORDS:
                yield _WORDS[word.lower()]
            elif kind == "name" and after and after["sign"] == "(":
                if word not in _CALLS:
                    raise ValueError(
                        f"{word}() is not allowed; the functions are {listing(_CALLS, 20)}, and a "
                        "column's name with brackets goes in `backticks`"
                    )
                yield _CALLS[word]
            elif kind in ("name", "quoted", "text"):
                self._words.append(texts.clean(word[1:-1] if kind == "text" else word))
                yield f"'{len(self._words) - 1}'" if kind == "text" else f"_{len(self._words) - 1}"
            else:
                yield _SIGNS.get(word, word) if kind == "sign" else _finite(word)

    def _name(self, node: ast.expr) -> str | None:
        if not (isinstance(node, ast.Name) and node.id[0] == "_"):
            return None
        if (name := self._words[int(node.id[1:])]) not in self.columns:
            self.columns.append(name)
        return name

    def _number(self, node: ast.expr) -> Reading:
        if name := self._name(node):
            return lambda columns: columns.numbers(name)
        match node:
            case ast.Constant(value=float(value)):
                return lambda columns: np.float64(value)  # type: ignore[return-value]
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=inner):
                function = np.negative if isinstance(sign, ast.USub) else np.positive
                return functools.partial(_applied, function, [self._number(inner)])
            case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _ARITHMETIC:
                sides = [self._number(left), self._number(right)]
                return functools.partial(_applied, _ARITHMETIC[type(sign)], sides)
            case ast.Call(func=ast.Name(id=call), args=[inner], keywords=[]) if call in _MATH:
                return functools.partial(_applied, _MATH[call], [self._number(inner)])
            case ast.Call(func=ast.Name(id="I"), args=[inner], keywords=[]):
                return self._number(inner)
        if _is_a_condition(node):
            raise ValueError(
                f"in {self.text!r} a condition stands for a number; in a formula, write their "
                "product as I(condition):number"
            )
        raise SyntaxError

    def _truth(self, node: ast.expr) -> Reading:
        if name := self._name(node):
            return lambda columns: columns.truths(str(name))
        match node:
            case ast.Constant(value=bool(value)):
                return lambda columns: np.float64(value)  # type: ignore[return-value]
            case ast.UnaryOp(op=ast.Not(), operand=inner):
                read = self._truth(inner)
                return lambda columns: 1 - read(columns)
            case ast.BoolOp(op=sign, values=parts):
                decisive = float(isinstance(sign, ast.Or))
                return functools.partial(_joined, decisive, list(map(self._truth, parts)))
            case ast.Compare(left=left, ops=signs, comparators=rest):
                pairs = map(self._comparison, [left, *rest], signs, rest)
                return functools.partial(_joined, 0.0, list(pairs))
            case ast.Call(func=ast.Name(id="I"), args=[inner], keywords=[]):
                return self._truth(inner)
            case ast.Call(func=ast.Name(id="missing"), args=[inner], keywords=[]):
                if column := self._name(inner):
                    return lambda columns: (columns.labels(column) == "").astype(float)
        raise SyntaxError

    def _comparison(self, left: ast.expr, sign: ast.cmpop, right: ast.expr) -> Reading:
        if isinstance(sign, ast.In | ast.NotIn):
            equals = [self._comparison(left, ast.Eq(), each) for each in _listed(right)]
            if isinstance(sign, ast.In):
                return functools.partial(_joined, 1.0, equals)
            return lambda columns: 1 - _joined(1.0, equals, columns)
        if type(sign) not in _ORDER:
            raise SyntaxError
        constants = {type(getattr(side, "value", None)): side for side in (left, right)}
        if quoted := constants.get(str):
            name = self._name(right if quoted is left else left)
            if name is None or not isinstance(sign, ast.Eq | ast.NotEq):
                raise ValueError(
                    f"in {self.text!r}, a quoted category can only equal a column, or differ from "
                    "it; a column's own name goes in `backticks`"
                )
            word = self._words[int(getattr(quoted, "value", ""))]
            self.compared.append((name, word))
            return functools.partial(_is_labelled, name, word, isinstance(sign, ast.Eq))
        read = self._truth if bool in constants else self._number
        return functools.partial(_compared, _ORDER[type(sign)], read(left), read(right))


def key_of(label: str) -> str:
    """Equal for two spellings of one category."""
    return texts.sameness(texts.whole_code(label))


def _finite(number: str) -> str:
    if not np.isfinite(float(number)):
        raise ValueError(f"the number {number} is too large")
    return repr(float(number))


def _is_a_condition(node: ast.expr) -> bool:
    match node:
        case ast.Call(func=ast.Name(id="I"), args=[inner]):
            return _is_a_condition(inner)
        case ast.Call(func=ast.Name(id="missing")) | ast.UnaryOp(op=ast.Not()):
            return True
    return isinstance(node, ast.BoolOp | ast.Compare)


def _listed(node: ast.expr) -> list[ast.expr]:
    match node:
        case ast.List(elts=[_, *_] as items) | ast.Tuple(elts=[_, *_] as items):
            return list(items)
        case ast.Call(func=ast.Name(id="c"), args=[_, *_] as items, keywords=[]):
            return list(items)
        case ast.Constant():  # one value in round brackets
            return [node]
    raise SyntaxError


def _applied(function: Any, parts: list[Reading], columns: Columns) -> np.ndarray:
    given = np.broadcast_arrays(*(read(columns) for read in parts))
    found = function(*given)
    found = np.where(np.isfinite(found) & np.isfinite(given).all(0), found, np.inf)
    return np.where(np.isnan(given).any(0), np.nan, found)


def _compared(function: Any, left: Reading, right: Reading, columns: Columns) -> np.ndarray:
    sides = left(columns), right(columns)
    return np.where(np.isfinite(sides[0]) & np.isfinite(sides[1]), function(*sides), np.nan)


def _is_labelled(name: str, word: str, wanted: bool, columns: Columns) -> np.ndarray:
    labels = columns.labels(name)
    same = [label for label in set(labels) if key_of(label) == key_of(word)]
    return np.where(labels == "", np.nan, np.isin(labels, same) == wanted)


def _joined(decisive: float, parts: list[Reading], columns: Columns) -> np.ndarray:
    """``or`` if 1 is decisive, and ``and`` if 0 is. A gap leaves it open, as in R and SQL."""
    given = np.array(np.broadcast_arrays(*(read(columns) for read in parts)))
    undecided = np.where(np.isnan(given).any(0), np.nan, 1 - decisive)
    return np.where((given == decisive).any(0), decisive, undecided)
