"""From a formula's terms to the columns of the model matrix: contrasts and marginality."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_model.expressions.formula import MAX_TERMS, Term, Variable, too_many_terms
from ssio_model.tables.text import quoted

INTERCEPT = "Intercept"

_Coding = dict[Variable, bool]  # a term's categorical variables, and whether each gets a column for every level


@dataclass(frozen=True)
class Dummy:
    """`height` at one level of a column. The levels in `against` share its negative, and the others have 0."""

    column: str
    level: int
    against: range = range(0)
    height: float = 1.0

    @property
    def key(self) -> str:
        """Its name in expressions, which no column of a table can have."""
        return f"\0{self.column}\0{self.level}\0{self.against}"

    def by_level(self, count: int) -> Floats:
        values = np.zeros(count)
        values[self.level] = self.height
        if self.against:
            values[self.against] = -self.height / len(self.against)
        return values


@dataclass(frozen=True)
class Coded:
    """One column of the model matrix: the product of its parts."""

    name: str
    term: str  # the formula's term that it comes from
    parts: tuple[Variable | Dummy, ...]


def code_terms(terms: Sequence[Term], levels: Mapping[str, Sequence[str]], contrasts: str) -> list[Coded]:
    """A categorical variable loses a level in a term wherever the model already spans the term without it.

    That is R's rule. Where a formula skips a margin, R's matrix can be singular; this one spans the same and isn't.
    """
    for column, names in levels.items():
        if len(names) < 2:
            raise ModelError(
                f"The column {quoted(column)} has one level only, {quoted(names[0])}, among the candidates that may be "
                "run, so its effect can't be estimated. Take it out of the formula, allow another level, or give runs "
                "at another level under `completed`."
            )
    spanned: set[frozenset[Variable]] = set()
    coded: list[Coded] = []
    for term in terms:
        widths = (len(levels[each.label] if each.categorical else each.basis or [each]) for each in term)
        if math.prod(widths) > MAX_TERMS:
            raise too_many_terms()
        for coding in _codings(term, spanned):
            coded.extend(_columns(term, coding, levels, contrasts))
        if len(coded) > MAX_TERMS:
            raise too_many_terms()
    return coded


def _codings(term: Term, spanned: set[frozenset[Variable]]) -> list[_Coding]:
    """The term spans one space for each subset of its categorical variables. Keep the new ones, merged."""
    factors = [variable for variable in term if variable.categorical]
    numeric = frozenset(term).difference(factors)
    subsets = (subset for size in range(len(factors) + 1) for subset in itertools.combinations(factors, size))
    new = [subset for subset in subsets if numeric.union(subset) not in spanned]
    spanned.update(numeric.union(subset) for subset in new)
    codings = {frozenset((factor, False) for factor in subset): None for subset in new}
    for factor in reversed(factors):
        for coding in list(codings):
            margin = coding - {(factor, False)}
            if margin != coding and margin in codings:  # a factor's contrasts and its margin make up all its levels
                del codings[coding], codings[margin]
                codings[margin | {(factor, True)}] = None
    return [dict(coding) for coding in codings]


def _columns(term: Term, coding: _Coding, levels: Mapping[str, Sequence[str]], contrasts: str) -> Iterator[Coded]:
    choices: list[Sequence[tuple[str, Variable | Dummy]]] = []
    for variable in term:
        if not variable.categorical:
            choices.append([(part.label, part) for part in variable.basis or [variable]])
        elif variable in coding:
            choices.append(category_dummies(variable.label, levels[variable.label], coding[variable], contrasts))
    label = ":".join(variable.label for variable in term) or INTERCEPT
    for backwards in itertools.product(*reversed(choices)):  # as in R, the first variable changes fastest
        chosen = backwards[::-1]
        yield Coded(":".join(name for name, _ in chosen) or INTERCEPT, label, tuple(part for _, part in chosen))


def category_dummies(column: str, names: Sequence[str], every_level: bool, contrasts: str) -> list[tuple[str, Dummy]]:
    count = len(names)
    if every_level or contrasts == "treatment":
        dummies = [Dummy(column, level) for level in range(not every_level, count)]
    elif contrasts == "sum":
        dummies = [Dummy(column, level, range(count - 1, count)) for level in range(count - 1)]
    else:  # Helmert's contrasts, each at the height that gives it a mean square of 1
        dummies = [Dummy(column, k, range(k), math.sqrt(count * k / (k + 1))) for k in range(1, count)]
    return [(f"{column}[{names[dummy.level]}]", dummy) for dummy in dummies]
