"""The conditions within a run: those on fixed cells rule rows out, and those on free cells become limits."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from ssio_constraints.arrays import Flags
from ssio_constraints.errors import ModelError
from ssio_model.expressions.conditions import (
    Comparison,
    Condition,
    IsLevel,
    Logic,
    conjuncts,
    magnitude,
    parse_condition,
)
from ssio_model.expressions.intervals import enclose
from ssio_model.expressions.tree import ROUNDING, Expr, apply
from ssio_model.model.candidates.blank_ranges import first_of
from ssio_model.model.candidates.known_levels import level_code
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.model.fault_list import Faults, suggestion
from ssio_model.model.schema.spec import Spec
from ssio_model.problem import Limit
from ssio_model.tables.table import Table
from ssio_model.tables.text import quoted

_MIRRORED = {"<=": ">=", ">=": "<=", "==": "=="}
_QUOTED = re.compile(r"'[^']*'|\"[^\"]*\"|`[^`]*`")
_BARE_DATE = re.compile(r"\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/]\d\d?[-/]\d{4}")


@dataclass(frozen=True)
class Where:
    """The model's `where`, read against the candidates."""

    conditions: tuple[tuple[str, Condition], ...]  # as written, and as read
    limits: tuple[Limit, ...]
    allowed: Flags  # (n,): false for a row that can't meet them, whatever its free cells
    allowed_by: Mapping[str, Flags]  # the same for each column, from the conditions that read that column alone

    def named_columns(self, table: Table) -> set[str]:
        """Those that are compared with a level."""
        numeric = frozenset().union(*(condition.names for _, condition in self.conditions))
        return {table.resolve(column) for column in self.columns if column not in numeric} - numeric

    def removed_levels(self, table: Table, column: str) -> set[str]:
        """Only those ruled out by name. A level that is lost to a condition on other columns may be an oversight."""
        allowed = self.allowed_by.get(table.resolve(column))
        if allowed is None:
            return set()
        codes, levels = table.levels(column)
        return {levels[code] for code in np.setdiff1d(np.arange(len(levels)), codes[allowed])}

    @property
    def columns(self) -> list[str]:
        return [column for _, condition in self.conditions for column in _columns_of(condition)]


def read_where(spec: Spec, cells: Cells, faults: Faults) -> Where:
    conditions = []
    limits = []
    allowed = np.ones(len(cells.table), bool)
    allowed_by: dict[str, Flags] = {}
    has_level = partial(_has_level, cells)
    for text in spec.where:
        with faults.under(f"where {quoted(text)}"):
            condition = parse_condition(text, _ConditionScope(cells, text))
            cells.require_no_unknown(condition.names)
            for part in conjuncts(condition):
                if part.names.isdisjoint(cells.blanks):
                    holds = part.holds(cells.starts(part.names), has_level)
                    allowed &= holds
                    columns = {cells.table.resolve(cells.day_counts.column_of(read)) for read in _columns_of(part)}
                    if len(columns) == 1:
                        column = columns.pop()
                        allowed_by[column] = allowed_by.get(column, True) & holds
                else:
                    limits.append(_limit(text, part, cells))
                    allowed &= _within_reach(limits[-1], cells)
            conditions.append((text, condition))
    return Where(tuple(conditions), tuple(limits), allowed, allowed_by)


@dataclass(frozen=True)
class _ConditionScope:
    """The candidates' names, with advice on the usual slips in a condition."""

    cells: Cells
    text: str

    def lookup(self, typed: str) -> Expr:
        try:
            return self.cells.lookup(typed)
        except ModelError as error:
            if not re.search(rf"(?<![<>])=\s*{re.escape(typed)}", self.text):
                raise
            raise ModelError(f"{error} If it is a level, put it in quotation marks.") from None

    def days(self, typed: str) -> Expr:
        if date := _BARE_DATE.search(_QUOTED.sub("", self.text)):
            raise ModelError(f"{date[0]} would be read as arithmetic. Write a date as in days('2025-04-03').")
        return self.cells.days(typed)

    def day_of(self, date: str) -> Expr:
        return self.cells.day_of(date)


def _has_level(cells: Cells, column: str, level: str) -> Flags:
    table = cells.table
    codes, levels = table.levels(column)
    if (blank := codes < 0).any():
        raise ModelError(f"The column {quoted(column)} is blank at {first_of(table, blank)}. Give every row a level.")
    if level_code(level, levels) < 0:
        # No candidate need have the level: a grid has lost the very rows that `where` rules out.
        real = table.resolve(column)
        known = list(dict.fromkeys([*cells.levels.listed(real), *cells.levels.occurring(real)]))
        if level_code(level, known) < 0:
            raise ModelError(f"{quoted(column)} has no level {quoted(level)}. {suggestion(level, known, 'levels')}")
    return np.asarray(codes == level_code(level, levels))


def _limit(text: str, part: Condition, cells: Cells) -> Limit:
    if not isinstance(part, Comparison) or part.operator not in _MIRRORED:
        column = min(part.names.intersection(cells.blanks))
        raise ModelError(
            f"{quoted(column)} has free cells, which can be limited only by <=, >= and ==, joined by `and`. "
            "With <, >, !=, `or` or `not` there may be no best value."
        )
    left = part.left
    operator = part.operator
    right = part.right
    if left.op == "number":
        left, right = right, left
        operator = _MIRRORED[operator]
    expression = left if right.op == "number" else apply("-", left, right)
    bound = right.value if right.op == "number" else 0.0
    cells.require_defined(expression, "It")
    low = -math.inf if operator == "<=" else bound
    high = math.inf if operator == ">=" else bound
    return Limit(text, expression, low, high)


def _within_reach(limit: Limit, cells: Cells) -> Flags:
    names = limit.expression.names
    low, high = enclose(limit.expression, cells.box(names))
    with np.errstate(all="ignore"):
        room = ROUNDING * (magnitude(limit.expression, cells.starts(names)) + min(abs(limit.low), abs(limit.high)))
    return np.asarray((low <= limit.high + room) & (high >= limit.low - room))


def _columns_of(condition: Condition) -> Iterator[str]:
    if isinstance(condition, Logic):
        for part in condition.parts:
            yield from _columns_of(part)
    else:
        yield from [condition.column] if isinstance(condition, IsLevel) else sorted(condition.names)
