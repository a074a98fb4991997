"""A formula as R writes one. ``formulaic`` expands its terms, and never sees the plan's text."""

from __future__ import annotations

import re
from dataclasses import dataclass

from decentral_torch.checks import unknown
from decentral_torch.study.expressions import Expression, tokens
from decentral_torch.tables.read import text as texts

_MOST_FACTORS = 200
_MOST_PRODUCTS = 8  # in one formula; each can double the terms
_MOST_DF = 20
_CATEGORIES = ("C", "factor", "as.factor")


@dataclass(frozen=True)
class Spline:
    """A natural cubic one. What is not given comes from the pooled quantiles."""

    df: int
    knots: tuple[float, ...] | None = None
    boundary: tuple[float, ...] | None = None


@dataclass(frozen=True, eq=False)
class Factor:
    name: str
    expression: Expression
    is_a_category: bool = False  # whatever it holds
    spline: Spline | None = None


Term = tuple[Factor, ...]


class Formula:
    """``outcome`` has one expression, or those of ``Surv``."""

    def __init__(self, text: str) -> None:
        self.text = texts.clean(text)
        sides = _parted(self.text, "~")
        if len(sides) != 2 or not all(sides):
            raise ValueError("a formula is an outcome, a ~ and the terms, as in died ~ age + sex")
        function, arguments = _call(sides[0])
        self.is_survival = function == "Surv"
        self.outcome = list(map(Expression, arguments if self.is_survival else sides[:1]))
        self.offsets: list[Expression] = []
        self.factors: list[Factor] = []
        self.terms = self._expanded(self._skeleton(sides[1]))
        if not self.terms:
            raise ValueError("the formula has no term to estimate")
        outcomes = {texts.fold(each.text) for each in self.outcome}
        if both := [each.name for each in self.factors if texts.fold(each.name) in outcomes]:
            raise ValueError(f"{both[0]} is on both sides of the formula")

    def _skeleton(self, text: str) -> str:
        """With a plain name in place of each factor."""
        found = []
        depth = 0
        start = None  # of the call that is being read
        every = list(tokens(text))
        for token, after in zip(every, [*every[1:], None], strict=False):
            sign = token["sign"]
            if start is not None:
                depth += (sign == "(") - (sign == ")")
                if not depth:
                    found.append(self._placeholder(text[start : token.end()]))
                    start = None
            elif token["name"] and after and after["sign"] == "(":
                start = token.start()
            elif token["name"] or token["quoted"]:
                found.append(self._placeholder(token[0]))
            elif token["number"] or sign in ("+", "-", "−", "*", ":", "/", "^", "**", "(", ")"):
                found.append(token[0].strip().replace("−", "-").replace("^", "**"))
            elif sign == "|":
                raise ValueError("mixed models are not supported; each site has its own intercept")
            else:
                raise ValueError(f"{token[0].strip()} cannot stand among the terms; use I(...)")
        if depth:
            raise ValueError("a bracket in the formula is never closed")
        return " ".join(found)

    def _placeholder(self, text: str) -> str:
        function, arguments = _call(text := text.strip())
        if function == "offset" and len(arguments) == 1:
            self.offsets.append(Expression(arguments[0]))
            return f"offset{len(self.offsets)}"
        factor = _factor(text, function, arguments)
        if factor.name not in (names := [each.name for each in self.factors]):
            self.factors.append(factor)
            names.append(factor.name)
        elif self.factors[names.index(factor.name)].is_a_category != factor.is_a_category:
            raise ValueError(f"{factor.name} is in the formula both with C() and without")
        return f"f{names.index(factor.name)}"

    def _expanded(self, skeleton: str) -> list[Term]:
        """Main effects first, as R orders them."""
        import formulaic

        if re.search(r"[\d)] [fo(]", skeleton):
            raise ValueError(
                "two terms have no + between them; put a column's name in `backticks` if it has "
                "spaces"
            )
        numbers = re.findall(r"(?:^|(?<=\s))(\*\* )?([\d.]\S*)", skeleton)
        if re.search(r"- 1\b", skeleton) or any(n != "1" for power, n in numbers if not power):
            raise ValueError("a formula always has its intercept; compute with numbers in I(...)")
        if re.search(r"f\d+ \*\*", skeleton):
            raise ValueError("in a formula ^ crosses terms; for a power, write I(x^2)")
        powers = [float(number) for power, number in numbers if power]
        growth = skeleton.split().count("*") + sum(2 * power for power in powers)
        if len(self.factors) > (_MOST_FACTORS if not powers else 30) or growth > _MOST_PRODUCTS:
            raise ValueError("the formula has too many terms or products")
        try:
            terms = [[each.expr for each in term.factors] for term in formulaic.Formula(skeleton)]
        except (formulaic.errors.FormulaicError, RecursionError):
            raise ValueError("cannot read the formula; check its brackets and operators") from None
        offsets = [term for term in terms if any(name[0] == "o" for name in term)]
        if len(offsets) != len(self.offsets) or any(len(term) > 1 for term in offsets):
            raise ValueError("an offset can only be added to the terms")
        places = [sorted(int(name[1:]) for name in t) for t in terms if t[0][0] == "f"]
        found = [tuple(self.factors[place] for place in term) for term in places]
        self.factors = [each for each in self.factors if any(each in term for term in found)]
        return found


def _factor(text: str, function: str | None, arguments: list[str]) -> Factor:
    if function in _CATEGORIES and len(arguments) == 1:
        inner = Expression(arguments[0])
        return Factor(inner.text, inner, is_a_category=True)
    if function == "ns" and arguments:
        return Factor(
            text.replace("`", ""), Expression(arguments[0]), spline=_spline(arguments[1:])
        )
    expression = Expression(text)
    return Factor(expression.text, expression)


def _spline(arguments: list[str]) -> Spline:
    given: dict[str, tuple[float, ...]] = {}
    for argument in arguments:
        key, _, value = (part.strip() for part in argument.rpartition("="))
        key = {"": "df", "Boundary.knots": "boundary"}.get(key, key)
        if key not in ("df", "knots", "boundary"):
            raise unknown("argument of ns", key, ("df", "knots", "boundary"))
        words = re.sub(r"^(c?\(|\[)|[\])]$", "", value).replace("−", "-").split(",")
        if key in given or not all(re.fullmatch(r"\s*-?\d{1,15}(\.\d+)?\s*", w) for w in words):
            raise ValueError(f"ns needs plain numbers for {key}, once, and has {value!r}")
        given[key] = tuple(sorted(map(float, words)))
    knots, boundary = given.get("knots"), given.get("boundary")
    counts = given.get("df") or ((len(knots) + 1,) if knots else ())
    if len(counts) != 1 or counts[0] not in range(1, _MOST_DF + 1):
        raise ValueError(f"write ns(x, 3) with up to {_MOST_DF} degrees of freedom, or give knots=")
    if knots and counts[0] != len(knots) + 1:
        raise ValueError("give ns its degrees of freedom or its knots, and not both")
    if boundary and len(boundary) != 2:
        raise ValueError("the boundary of ns is two numbers")
    return Spline(int(counts[0]), knots, boundary)


def _call(text: str) -> tuple[str | None, list[str]]:
    """The function and its arguments, if the text is one call."""
    found = re.fullmatch(r"([^\W\d][\w.]*)\s*\((.*)\)", text)
    if not found or not (arguments := _parted(found[2], ",")):
        return None, []
    return found[1], arguments


def _parted(text: str, sign: str) -> list[str]:
    """At that sign, outside any brackets. It is empty if a bracket closes that never opened."""
    parts = []
    depth = start = 0
    for token in tokens(text):
        depth += (token["sign"] in ("(", "[")) - (token["sign"] in (")", "]"))
        if depth < 0:
            return []
        if token["sign"] == sign and not depth:
            parts.append(text[start : token.start()].strip())
            start = token.end()
    return [*parts, text[start:].strip()]
