"""Columns that span the same as a formula's, but keep their digits where a variable lies far from 0.

With timestamps for t, the numbers t^2 differ from a straight line in t only in their last digits. So each column is
multiplied out in t - c, for a central c, and loses what the earlier columns span. That is done on the coefficients,
before any number of the table is touched. The criteria still speak of the user's own terms, by way of the basis.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.expressions.arithmetic import product
from ssio_model.expressions.formula import Variable
from ssio_model.expressions.tree import Expr, apply, name, number, total
from ssio_model.model.terms.contrasts import Coded, Dummy, category_dummies
from ssio_model.model.terms.scaling import is_monomial_step

_MOST_LOSS = 1000  # the columns stay as they are unless the origins cost one of them this factor in precision
_CANCELLED = 1e-10  # a smaller share of a coefficient is what round-off leaves of 0
_HIGHEST_POWER = 20  # a higher one is a variable of its own

_Key = TypeVar("_Key")
_Monomial = frozenset[tuple[Expr | Dummy, int]]  # each variable, less its centre if it has one, with its power
_Polynomial = dict[_Monomial, float]
Spans = Mapping[Expr, tuple[float, float]]  # the middle of each far variable, and half its range


@dataclass(frozen=True)
class Centred:
    columns: tuple[Expr, ...]  # X S, where X holds the columns as written
    basis: Floats  # S, which has a determinant of 1
    dummies: Mapping[str, Dummy]  # that the columns may read


def far_spans(coded: Sequence[Coded], far_span: Callable[[Expr, int], tuple[float, float] | None]) -> Spans:
    """Empty where the columns are good as they are written.

    `far_span` is given a variable and the highest degree of its columns, and returns None unless it is far from 0.
    """
    powers = [powers_of(column)[1] for column in coded]
    degrees: dict[Expr, int] = {}
    for own in powers:
        degrees |= {variable: max(degrees.get(variable, 0), own.total()) for variable in own}
    spans = {variable: span for variable, degree in degrees.items() if (span := far_span(variable, degree))}
    return spans if any(_loss(own, spans) > math.log(_MOST_LOSS) for own in powers) else {}


def centred(
    coded: Sequence[Coded],
    written: Sequence[Expr],
    precisions: Floats,
    spans: Spans,
    levels: Mapping[str, Sequence[str]],
    contrasts: str,
) -> Centred | None:
    """None if no column changes. The model's own columns come first, each with its prior precision, and come out the
    same whatever follows them."""
    own = len(precisions)
    monomials = [powers_of(column) for column in coded]
    losses = [_loss(powers, spans) for _, powers in monomials]
    in_contrasts = {column: _in_contrasts(column, names, contrasts) for column, names in levels.items()}
    columns = list(written)
    basis = np.eye(len(coded))
    pivots: list[tuple[_Monomial | int, dict[_Monomial | int, float], dict[int, float]]] = []
    for place in sorted(range(len(coded)), key=lambda place: (place >= own, losses[place])):
        # A prior is like one more run for each term, which has the term's place as its key.
        parts: dict[_Monomial | int, float] = (
            {place: math.sqrt(precisions[place])} if precisions[place : place + 1].any() else {}
        )
        parts.update(_multiplied_out(coded[place], *monomials[place], spans, in_contrasts).items())
        shares = {place: 1.0}
        for pivot, earlier, earlier_shares in pivots:
            if pivot in parts:
                multiple = parts[pivot] / earlier[pivot]
                parts = _less(parts, multiple, earlier)
                shares = _less(shares, multiple, earlier_shares)
        if parts:  # otherwise it depends on the others, and stays as it is for the message that says so
            pivots.append((_largest(parts, spans), parts, shares))
        if parts and losses[place] and len(shares) > 1:
            columns[place] = total([_expression(one, parts[one], spans) for one in parts if not isinstance(one, int)])
            basis[list(shares), place] = list(shares.values())
    dummies = {dummy.key: dummy for each in in_contrasts.values() for dummy in each}
    return None if columns[:own] == list(written[:own]) else Centred(tuple(columns), basis, dummies)


def _loss(powers: Counter[Expr], spans: Spans) -> float:
    """The logarithm of a column's size over that of its highest centred part."""
    return sum(power * math.log(abs(spans[one][0]) / spans[one][1]) for one, power in powers.items() if one in spans)


def powers_of(column: Coded) -> tuple[float, Counter[Expr]]:
    """Its numeric part, as a number times powers of variables. Anything else, such as log(x), is a variable."""
    factor = 1.0
    powers: Counter[Expr] = Counter()
    parts = [part for part in column.parts if isinstance(part, Variable)]
    powers.update(part.expression for part in parts if not part.is_scaled)  # a spline, say, is well scaled already
    waiting = [(part.expression, 1) for part in parts if part.is_scaled]
    while waiting:
        expression, power = waiting.pop()
        if expression.op == "number":
            factor *= expression.value**power
        elif not is_monomial_step(expression) or (expression.op == "^" and expression.args[1].value > _HIGHEST_POWER):
            powers[expression] += power
        elif expression.op == "^":
            waiting.append((expression.args[0], power * int(expression.args[1].value)))
        else:
            waiting += [(expression.args[0], power), (expression.args[1], power if expression.op == "*" else -power)]
    return factor, powers


def _in_contrasts(column: str, names: Sequence[str], contrasts: str) -> dict[Dummy, _Polynomial]:
    """A category's contrasts, and the indicator of each level, as sums of those contrasts and a constant."""
    own = [dummy for _, dummy in category_dummies(column, names, False, contrasts)]
    monomials: list[_Monomial] = [frozenset(), *(frozenset([(dummy, 1)]) for dummy in own)]
    inverse = np.linalg.inv([np.ones(len(names)), *(dummy.by_level(len(names)) for dummy in own)])
    indicators = {
        Dummy(column, level): {monomials[k]: float(shares[k]) for k in np.flatnonzero(np.abs(shares) > _CANCELLED)}
        for level, shares in enumerate(inverse)
    }
    return indicators | {dummy: {monomial: 1.0} for dummy, monomial in zip(own, monomials[1:], strict=True)}


def _multiplied_out(
    column: Coded,
    factor: float,
    powers: Counter[Expr],
    spans: Spans,
    in_contrasts: Mapping[str, Mapping[Dummy, _Polynomial]],
) -> _Polynomial:
    parts = [in_contrasts[part.column][part] for part in column.parts if isinstance(part, Dummy)]
    parts += [dict(_binomial(variable, power, spans)) for variable, power in powers.items()]
    polynomial: _Polynomial = {frozenset(): factor}
    for part in parts:
        pairs = itertools.product(polynomial.items(), part.items())
        polynomial = defaultdict(float)
        for (left, one), (right, other) in pairs:
            polynomial[frozenset((Counter(dict(left)) + Counter(dict(right))).items())] += one * other
    return {monomial: share for monomial, share in polynomial.items() if share}


def _binomial(variable: Expr, power: int, spans: Spans) -> Iterator[tuple[_Monomial, float]]:
    centre = np.float64(spans[variable][0] if variable in spans else 0)
    if centre and variable.op in ("+", "-") and variable.args[1].op == "number" and variable.args[0] in spans:
        variable = variable.args[0]  # t and t - 5 are the same once they are centred
    for lower in range(0 if centre else power, power + 1):
        with np.errstate(over="ignore"):  # such a term is refused, as too large to square
            share = math.comb(power, lower) * centre ** (power - lower)
        yield frozenset([(variable, lower)] if lower else []), float(share)


def _less(own: Mapping[_Key, float], multiple: float, other: Mapping[_Key, float]) -> dict[_Key, float]:
    left = {**own, **{key: own.get(key, 0) - multiple * value for key, value in other.items()}}
    return {key: value for key, value in left.items() if abs(value) > _CANCELLED * abs(own.get(key, 0))}


def _largest(parts: Mapping[_Monomial | int, float], spans: Spans) -> _Monomial | int:
    def size(key: _Monomial | int) -> float:
        powers = () if isinstance(key, int) else key
        halves = (power * math.log(spans[one][1]) for one, power in powers if isinstance(one, Expr) and one in spans)
        return math.log(abs(parts[key])) + math.fsum(halves)

    return max(parts, key=size)


def _expression(monomial: _Monomial, factor: float, spans: Spans) -> Expr:
    parts = []
    for one, power in sorted(monomial, key=repr):  # a set's own order differs from run to run
        variable = name(one.key) if isinstance(one, Dummy) else one
        shifted = apply("-", variable, number(spans[variable][0])) if variable in spans else variable
        parts.append(apply("^", shifted, number(power)))
    return apply("*", number(factor), product(parts))
