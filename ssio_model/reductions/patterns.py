"""Either-or conditions on continuous cells, as one row for each pattern that they allow.

A pattern says of some comparisons that they hold, or that they don't. Within it the conditions are sure to be met, and
what is left is an ordinary row: a comparison of one cell with a number narrows that cell's range, and any other is a
`where` limit that only this pattern's rows switch on. A comparison that can only help is never required to fail, so
patterns may overlap, and "at most 3 of 25" takes 2,300 of them and not 2,626.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.expressions.conditions import compared_names
from ssio_model.expressions.intervals import enclose
from ssio_model.expressions.tree import COMPARISONS, NUMPY, ONE, Expr, apply, name, number
from ssio_model.problem import Limit, Problem
from ssio_model.problem.clashes import ClashError
from ssio_model.problem.domains import Discrete
from ssio_model.reductions.row_splitting import SplitRows

MOST_PATTERNS = 50_000  # beyond one for each row
MOST_PATTERN_CELLS = 2_000_000  # those patterns times the columns of free cells
_MOST_USEFUL_PATTERNS = 5000  # where they are not needed: more spread the search and the bound too thin
_MOST_SHARED_ROWS = 60  # of a table, likewise: each whose runs are limited costs a constraint once it is split
MARGIN = 1e-6  # a strict comparison holds by this share of its range, since an open set has no best point
_PURPOSE = "A condition with `or`, `not`, `in`, a count or a strict comparison on a continuous free cell"
_UNDECIDED = -1
# What a pattern may require of left - right, for each comparison: to make it hold, and to make it fail.
_SIGNS = {"<=": (("<=",), (">",)), "<": (("<",), (">=",)), "==": (("==",), ("<", ">"))}


def with_useful_patterns(problem: Problem) -> SplitRows | None:
    """`with_patterns`, for the conditions on finely stepped cells as well if that takes only a few.

    The search can meet those without patterns, but seldom makes the leap to `x == 200 and y == 300`.
    """
    free = problem.free
    fine = list(compress(free.names, free.fine))
    on_fine = [limit for limit in problem.where if compared_names(limit.expression, fine)]
    if useful := [limit for limit in on_fine if _only_narrows(limit.expression, free.names)]:
        where = tuple(limit for limit in problem.where if limit not in useful)
        widened = replace(problem, where=where, logic=(*problem.logic, *useful))
        with suppress(ModelError):  # they are too many, or can't be combined with something
            split = _split(widened, _Logic(widened, free.continuous | free.fine, _MOST_USEFUL_PATTERNS))
            if len(split.problem.system.low) <= len(problem.system.low) + _MOST_SHARED_ROWS:
                return split
    return with_patterns(problem) if problem.logic else None


def _only_narrows(expression: Expr, cells: Sequence[str]) -> bool:
    """Whether it reads free cells only by comparing one at a time with a number, so that its patterns are boxes."""
    read = expression.names.intersection(cells)
    if expression.op in COMPARISONS and not any(compared_names(arg, read) for arg in expression.args):
        return not read or (len(read) == 1 and apply("-", *expression.args).derivative(*read).op == "number")
    if expression.op in ("name", "lookup"):
        return not read
    return all(_only_narrows(arg, cells) for arg in expression.args)


def with_patterns(problem: Problem) -> SplitRows:
    """The same problem with no `logic`."""
    return _split(problem, _Logic(problem, problem.free.continuous, MOST_PATTERNS))


def strict_conditions(problem: Problem) -> list[str]:
    """Those that `with_patterns` holds to `MARGIN`."""
    return _Logic(problem, problem.free.continuous, MOST_PATTERNS).strict_conditions() if problem.logic else []


def _split(problem: Problem, logic: "_Logic") -> SplitRows:
    patterns = logic.patterns()
    count = len(problem.matrix)
    barren = np.setdiff1d(np.arange(count), patterns.rows)
    most = problem.system.most.copy()
    lost = np.flatnonzero(np.isin(problem.members, barren).any(axis=1))
    most[lost] = 0
    if problem.system.least[lost].any() or most[: len(problem.members)].sum() < max(problem.system.low[0], 1):
        labels = (limit.label for limit in (*problem.logic, *problem.where))
        raise ClashError.of(labels, len(barren) == count, logic.strict_conditions())
    patterns = _joined([patterns, logic.whole_rows(barren)])
    patterns = patterns[np.argsort(patterns.rows, kind="stable")]
    plain = replace(problem, logic=(), system=replace(problem.system, most=most))
    split = SplitRows.of(plain, patterns.rows, patterns.low, patterns.high, _PURPOSE)
    limits = [limit for place, limit in logic.limits.items() if patterns.switched[:, place].any()]
    data = {**split.problem.data, **logic.switches(patterns)}
    return replace(split, problem=replace(split.problem, where=(*problem.where, *limits), data=data))


@dataclass(frozen=True)
class _Patterns:
    rows: Ints  # (m,)
    low: Floats  # (m, c)
    high: Floats
    truths: Ints  # (m, comparisons): 0, 1 or undecided
    switched: Flags  # (m, 3 x comparisons): which of the limits that could be required are

    def __getitem__(self, which: Any) -> "_Patterns":
        return _Patterns(self.rows[which], self.low[which], self.high[which], self.truths[which], self.switched[which])


def _truth(place: int | str) -> str:
    """No column has a line break in its name."""
    return f"\n{place}"


def _joined(parts: Sequence[_Patterns]) -> _Patterns:
    fields = zip(*((part.rows, part.low, part.high, part.truths, part.switched) for part in parts), strict=True)
    return _Patterns(*map(np.concatenate, fields))


class _Logic:
    def __init__(self, problem: Problem, splittable: Flags, most: int) -> None:
        """A comparison of a `splittable` column is decided by itself, even within a count."""
        self._problem = problem
        self._splittable = list(compress(problem.free.names, splittable))
        self._comparisons: dict[Expr, int] = {}
        self._labels: list[str] = []
        self._conditions = [
            replace(limit, expression=self._abstract(limit.expression, limit.label)) for limit in problem.logic
        ]
        self._most = len(problem.matrix) + min(most, MOST_PATTERN_CELLS // len(problem.free.names))
        self.limits: dict[int, Limit] = {}  # by their column of `switched`

    def strict_conditions(self) -> list[str]:
        """Those that may need a comparison of a continuous cell to hold strictly, as `not x <= 1` does too."""
        free = self._problem.free
        continuous = list(compress(free.names, free.continuous))
        strict = []
        for condition in self._conditions:
            for comparison, place in self._comparisons.items():
                strict_when = int(comparison.op == "<")  # the others are strict where they fail
                if not comparison.names.isdisjoint(continuous) and strict_when in _wanted(condition, _truth(place)):
                    strict.append(condition.label)
        return strict

    def whole_rows(self, rows: Ints) -> _Patterns:
        count = len(self._comparisons)
        truths = np.full((len(rows), count), _UNDECIDED, dtype=np.int8)
        free = self._problem.free
        return _Patterns(rows, free.low[rows], free.high[rows], truths, np.zeros((len(rows), 3 * count), dtype=bool))

    def patterns(self) -> _Patterns:
        """Decide one comparison after another, in every pattern whose conditions still depend on it."""
        patterns = self.whole_rows(np.arange(len(self._problem.matrix)))
        for place, comparison in enumerate(self._comparisons):
            least, most = enclose(comparison, self._ranges(patterns))
            patterns.truths[:, place] = np.where(least == most, least, _UNDECIDED)
        for place, comparison in enumerate(self._comparisons):
            depends = np.zeros(len(patterns.rows), dtype=bool)
            for condition in self._conditions:
                if _truth(place) in condition.expression.names:
                    depends |= ~self._verdict(condition, patterns)[0]
            depends &= patterns.truths[:, place] == _UNDECIDED
            patterns = _joined([patterns[~depends], *self._branches(patterns[depends], place, comparison)])
            patterns = patterns[
                np.all([self._verdict(condition, patterns)[1] for condition in self._conditions], axis=0)
            ]
            if len(patterns.rows) > self._most:
                names = listed(list(dict.fromkeys(condition.label for condition in self._conditions)))
                raise ModelError(
                    f"where: {names} can be met in more than {self._most:,} patterns, which is the limit. Give the "
                    "factors that it compares a `step` or a list of levels: conditions on those have no such limit."
                )
        return self._within_limits(patterns)

    def _within_limits(self, patterns: _Patterns) -> _Patterns:
        """Without those whose ranges break a limit. The engine would not check one that has no open cell left."""
        problem = self._problem
        ranges = self._ranges(patterns) | self.switches(patterns)
        start = problem.free.nearest(patterns.low, patterns.high, problem.free.start[patterns.rows])
        point = ranges | dict(zip(problem.free.names, start.T, strict=True))
        possible = np.ones(len(patterns.rows), dtype=bool)
        for limit in (*problem.where, *self.limits.values()):
            possible &= limit.may_hold(ranges, point)
        return patterns[possible]

    def switches(self, patterns: _Patterns) -> dict[str, Floats]:
        """The columns that switch each of `limits` on."""
        return {f"\npattern {place}": patterns.switched[:, place].astype(float) for place in self.limits}

    def _abstract(self, expression: Expr, label: str) -> Expr:
        """With a name, its number, in place of each comparison or test of a level that reads a free cell."""
        if expression.op == "lookup" and set(expression.table) <= {0, 1}:
            expression = apply("<=", ONE, expression)
        if expression.names.isdisjoint(self._problem.free.names):
            return expression
        if expression.op in COMPARISONS and not any(map(self._has_switch, expression.args)):
            if expression not in self._comparisons:
                self._comparisons[expression] = len(self._comparisons)
                self._labels.append(label)
            return name(_truth(self._comparisons[expression]))
        if expression.op in ("name", "lookup"):
            raise ModelError(
                f"where {label!r}: A comparison of a continuous free cell can be counted, or joined to others by "
                "`and`, `or` and `not`, but it can't be in the same sum or product as a free cell."
            )
        return expression.over([self._abstract(arg, label) for arg in expression.args])

    def _has_switch(self, expression: Expr) -> bool:
        return bool(compared_names(expression, self._splittable))

    def _ranges(self, patterns: _Patterns) -> dict[str, Any]:
        problem = self._problem
        ranges: dict[str, Any] = {label: column[patterns.rows] for label, column in problem.data.items()}
        return ranges | {label: (patterns.low[:, j], patterns.high[:, j]) for j, label in enumerate(problem.free.names)}

    def _verdict(self, condition: Limit, patterns: _Patterns) -> tuple[Flags, Flags]:
        """Whether each pattern is sure to meet a condition, and whether it still can."""
        values: dict[str, Any] = {}
        for label in condition.expression.names:
            if label in self._problem.data:
                values[label] = self._problem.data[label][patterns.rows]
            else:
                truths = patterns.truths[:, int(label.removeprefix(_truth("")))]
                values[label] = (1.0 * (truths == 1), 1.0 * (truths != 0))
        least, most = (end + np.zeros(len(patterns.rows)) for end in enclose(condition.expression, values))
        at_most = NUMPY["<="]
        is_sure = at_most(condition.low, least) * at_most(most, condition.high)
        return is_sure > 0, at_most(condition.low, most) * at_most(least, condition.high) > 0

    def _branches(self, patterns: _Patterns, place: int, comparison: Expr) -> list[_Patterns]:
        """Where a truth value can only harm, it is assumed and not required."""
        wanted = set().union(*(_wanted(condition, _truth(place)) for condition in self._conditions))
        branches = []
        option = 3 * place
        for truth, signs in zip((1, 0), _SIGNS[comparison.op], strict=True):
            for sign in signs if truth in wanted else signs[:1]:
                branch = patterns[np.arange(len(patterns.rows))]
                branch.truths[:, place] = truth
                branches.append(self._requiring(branch, comparison, sign, option) if truth in wanted else branch)
                option += 1
        return branches

    def _requiring(self, patterns: _Patterns, comparison: Expr, sign: str, option: int) -> _Patterns:
        """Those of the patterns in which left - right can have this sign, narrowed so that it does."""
        free = self._problem.free
        difference = apply("-", *comparison.args)
        columns = [column for column, label in enumerate(free.names) if label in difference.names]
        if len(columns) == 1 and (slope := difference.constant_slope(free.names[columns[0]])):
            return self._narrowed(patterns, difference, sign, columns[0], slope)
        whole = self._ranges(self.whole_rows(np.arange(len(free.low))))
        width = np.subtract(*enclose(difference, whole)[::-1])
        margin = MARGIN * float(np.max(width, initial=0, where=np.isfinite(width)) or 1) * (sign in ("<", ">"))
        # The margin is inside the expression, so that a row which doesn't switch it on has 0 between 0 and 0.
        shifted = apply("+", difference, number(margin if sign == "<" else -margin))
        low = -math.inf if sign in ("<", "<=") else 0.0
        high = math.inf if sign in (">", ">=") else 0.0
        self.limits[option] = Limit(
            self._labels[option // 3], apply("*", name(f"\npattern {option}"), shifted), low, high
        )
        patterns.switched[:, option] = True
        least, most = enclose(shifted, self._ranges(patterns))
        room = MARGIN**2 * (np.abs(least) + np.abs(most))
        return patterns[(least <= high + room) & (most >= low - room) & np.ones(len(patterns.rows), dtype=bool)]

    def _narrowed(self, patterns: _Patterns, difference: Expr, sign: str, column: int, slope: float) -> _Patterns:
        free = self._problem.free
        known = {label: values[patterns.rows] for label, values in self._problem.data.items()}
        root = -difference.evaluate(known | {free.names[column]: 0.0}) / slope + np.zeros(len(patterns.rows))
        low = patterns.low[:, column].copy()
        high = patterns.high[:, column].copy()
        domain = free.domain(column)
        is_strict = sign in ("<", ">")
        if isinstance(domain, Discrete):
            nearest = domain.nearest(low, high, root)
            is_tie = NUMPY["=="](nearest, root) > 0
            root = np.where(is_tie, nearest, root)
            position = domain.position(low, np.clip(root, low, high))
            position = np.where(is_tie, np.rint(position), np.round(position, 9))
            first = np.where(root < low, 0, np.floor(position) + 1 if is_strict else np.ceil(position))
            last = np.where(root > high, position, np.ceil(position) - 1 if is_strict else np.floor(position))
            from_root = np.where(
                (root > high) | (first >= domain.count(low, high)), np.inf, domain.value(low, high, first)
            )
            to_root = np.where((root < low) | (last < 0), -np.inf, domain.value(low, high, last))
        else:
            width = (free.high - free.low)[patterns.rows, column]
            margin = MARGIN * np.where(np.isfinite(width), width, np.abs(root) + 1) * is_strict
            from_root = root + margin
            to_root = root - margin
        if sign == "==" or (sign in (">", ">=")) == (slope > 0):
            patterns.low[:, column] = np.maximum(low, from_root)
        if sign == "==" or (sign in ("<", "<=")) == (slope > 0):
            patterns.high[:, column] = np.minimum(high, to_root)
        return patterns[patterns.low[:, column] <= patterns.high[:, column]]


def _wanted(condition: Limit, label: str) -> set[int]:
    """The truth values of a comparison that may be needed to meet a condition."""
    directions = _directions(condition.expression, label)
    wanted = {int(direction > 0) for direction in directions if condition.low > -math.inf}
    return wanted | {int(direction < 0) for direction in directions if condition.high < math.inf}


def _directions(expression: Expr, label: str) -> set[int]:
    """Whether an expression may rise with a name (1), and whether it may fall (-1)."""
    if label not in expression.names:
        return set()
    if expression.op == "name":
        return {1}
    first, last = (_directions(arg, label) for arg in (expression.args[0], expression.args[-1]))
    if expression.op in ("+", "min", "max"):
        return first | last
    if expression.op == "-":
        return first | {-direction for direction in last}
    if expression.op in ("<=", "<"):
        return {-direction for direction in first} | last
    factors = [arg.value for arg in expression.args if arg.op == "number"]
    if expression.op == "*" and factors:
        return {direction if factors[0] > 0 else -direction for direction in first | last}
    return {1, -1}
