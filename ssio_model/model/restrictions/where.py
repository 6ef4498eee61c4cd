"""The conditions within a run: those on fixed cells rule rows out, and those on free cells become limits."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_model.expressions.arithmetic import parse_condition
from ssio_model.expressions.conditions import balanced, compared_names, conjuncts, truth
from ssio_model.expressions.tree import Expr, apply
from ssio_model.model.candidates.cell_boxes import listed_box, require_defined
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.model.fault_list import Faults
from ssio_model.model.schema.spec import Spec
from ssio_model.problem import Limit
from ssio_model.tables.text import quoted

_QUOTED = re.compile(r"'[^']*'|\"[^\"]*\"|`[^`]*`")
_BARE_DATE = re.compile(r"\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/]\d\d?[-/]\d{4}")


@dataclass(frozen=True)
class Where:
    """The model's `where`, read against the candidates."""

    cells: Cells
    conditions: tuple[tuple[str, Expr], ...]  # as written, and as read
    limits: tuple[Limit, ...]  # as in `Problem.where`
    logic: tuple[Limit, ...]  # as in `Problem.logic`
    allowed: Flags  # (n,): false for a row that can't meet them, whatever its free cells
    allowed_by: Mapping[str, Flags]  # the same for each condition, by its text

    @property
    def names(self) -> list[str]:
        return [label for _, condition in self.conditions for label in sorted(condition.names)]

    @property
    def columns(self) -> list[str]:
        return [self.cells.column_of(label) for label in self.names]

    @property
    def named_columns(self) -> set[str]:
        """Those that are compared with a level, and never read as numbers."""
        coded = set(filter(self.cells.stands_for_levels, self.names))
        return set(map(self.cells.column_of, coded)) - (set(self.names) - coded)

    @property
    def row_conditions(self) -> tuple[str, ...]:
        """Those that rule some row out."""
        return tuple(text for text, allowed in self.allowed_by.items() if not allowed.all())

    def clash(self, count: int, texts: Sequence[str]) -> bool:
        """Whether none of the first `count` rows can meet these conditions, as far as listing discrete cells shows."""
        allowed = np.all([self.allowed_by[text] for text in texts], axis=0)
        limits = [limit for limit in (*self.limits, *self.logic) if limit.label in texts]
        names = frozenset().union(*(limit.expression.names for limit in limits))
        if len(limits) < 2 or not any(map(self.cells.is_discrete, names)):
            return not allowed[:count].any()
        rows, possible = _possible_entries(limits, self.cells)
        return not (possible & allowed[rows] & (rows < count)).any()

    def removed_levels(self, typed: str) -> set[str]:
        """Only those ruled out by name. A level that is lost to a condition on other columns may be an oversight."""
        cells = self.cells
        column = cells.table.resolve(typed)
        parts = [part for _, condition in self.conditions for part in conjuncts(condition)]
        parts = [part for part in parts if set(map(cells.column_of, part.names)) == {column}]
        if not parts:
            return set()
        if column in cells.blanks:
            levels: Sequence[str] = cells.blanks[column].levels or cells.levels.occurring(column)
            codes: Ints = np.arange(len(levels))
            values: dict[str, Floats] = {column: np.array(codes if cells.blanks[column].levels else levels, float)}
        else:
            codes, levels = cells.table.levels(column)
            values = cells.starts(frozenset().union(*(part.names for part in parts)))
        allowed = np.all([truth(part, values) for part in parts], axis=0)
        return {levels[code] for code in np.setdiff1d(np.arange(len(levels)), codes[allowed])}


def read_where(spec: Spec, cells: Cells, faults: Faults) -> Where:
    conditions = []
    limits: list[Limit] = []
    logic: list[Limit] = []
    allowed = np.ones(len(cells.table), bool)
    allowed_by = {}
    for text in spec.where:
        with faults.under(f"where {quoted(text)}"):
            condition = parse_condition(text, _ConditionScope(cells, text))
            cells.require_no_unknown(condition.names)
            cells.require_no_codes(condition)
            possible = np.ones(len(cells.table), bool)
            for part in conjuncts(condition):
                if part.names.isdisjoint(cells.blanks):
                    possible &= truth(part, cells.starts(part.names)) > 0
                else:
                    limit = _limit(text, part, cells)
                    (logic if compared_names(limit.expression, cells.continuous) else limits).append(limit)
                    possible &= _within_reach(limit, cells)
            allowed &= possible
            allowed_by[text] = possible
            conditions.append((text, condition))
    return Where(cells, tuple(conditions), tuple(limits), tuple(logic), allowed, allowed_by)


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

    def is_among(self, typed: str, levels: Sequence[str]) -> Expr:
        return self.cells.is_among(typed, levels)

    def same_level(self, left: str, right: str) -> Expr | None:
        return self.cells.same_level(left, right)


def _limit(text: str, part: Expr, cells: Cells) -> Limit:
    """A comparison by <= or == limits the difference of its sides. Any other condition must be worth 1."""
    if part.op not in ("<=", "=="):
        limit = Limit(text, balanced(part), 1, math.inf)
    else:
        left, right = map(balanced, part.args)
        if left.op == "number":
            limit = Limit(text, right, left.value, left.value if part.op == "==" else math.inf)
        else:
            expression = left if right.op == "number" else apply("-", left, right)
            limit = Limit(text, expression, right.value if part.op == "==" else -math.inf, right.value)
    require_defined(cells, limit.expression, "It")
    return limit


def _within_reach(limit: Limit, cells: Cells) -> Flags:
    return np.bincount(*_possible_entries([limit], cells), len(cells.table)) > 0


def _possible_entries(limits: Sequence[Limit], cells: Cells) -> tuple[Ints, Flags]:
    """The row of each entry of `listed_box`, and whether every limit may hold there."""
    rows, box = listed_box(cells, frozenset().union(*(limit.expression.names for limit in limits)))
    starts = {label: np.clip(start[rows], *box[label]) for label, start in cells.starts(box).items()}
    return rows, np.all([limit.may_hold(box, starts) for limit in limits], axis=0)
