"""The candidates' columns as numbers, with each blank accounted for."""

import math
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from ssio_constraints.arrays import Flags, Floats
from ssio_constraints.errors import ModelError
from ssio_model.expressions.arithmetic import DAYS, parse_expression
from ssio_model.expressions.conditions import compared_names
from ssio_model.expressions.tokens import spell
from ssio_model.expressions.tree import Expr, apply, lookup, name, number, total
from ssio_model.model.candidates.blank_ranges import ColumnRanges, first_of
from ssio_model.model.candidates.day_counts import DayCounts, advice_on_dates, holds_dates
from ssio_model.model.candidates.declared_blanks import declared_ranges
from ssio_model.model.candidates.known_levels import BLANK, OTHER_LEVEL, KnownLevels, level_code, recoded, shared_levels
from ssio_model.model.fault_list import Faults, suggestion
from ssio_model.model.schema.sections import BlankKeys
from ssio_model.model.schema.spec import Spec
from ssio_model.tables.columns.cell_text import text_of
from ssio_model.tables.columns.number_grammar import BLANK_WORDS
from ssio_model.tables.table import Table
from ssio_model.tables.text import plain, quoted

_Read = TypeVar("_Read")


class Cells:
    """The candidates' cells as the model reads them: numbers, levels, and a range for each declared blank."""

    def __init__(
        self, table: Table, spec: Spec, completed: Table | None, own_rows: int, is_ordered: bool = False
    ) -> None:
        self.table = table
        self.is_ordered = is_ordered  # whether the last column is each run's place, which the user didn't give
        self.own_rows = own_rows  # any later ones are included points, which are no part of the scale or the region
        self.levels = KnownLevels(table, spec.factors or {}, completed, spec.categories == "as_written")
        self.day_counts = DayCounts(table, spec)
        self.blanks: dict[str, ColumnRanges] = {}  # the declared columns that do have blank cells
        self.reading_seconds = 0.0  # a file's text becomes numbers only when it is needed, which isn't compiling
        self._coded: dict[str, tuple[str, tuple[str, ...]]] = {}  # a name that holds codes -> its column and levels
        self._declared: set[str] = set()
        self._refused: dict[str, ModelError] = {}
        self._complete: dict[str, Floats] = {}
        self._known: dict[tuple[str, bool], list[str]] = {}  # A quota asks for the levels once for each of them.

    def declare(self, typed: str, keys: BlankKeys, *, free: bool) -> None:
        column = self.table.resolve(typed)
        if column in self._declared:
            raise ModelError(f"The blanks of {quoted(column)} are declared twice. They are either imputed or unknown.")
        self._declared.add(column)
        listed = () if keys.one_of is None or isinstance(keys.one_of, str) else keys.one_of
        if not self.levels.as_written and not any(text_of(choice).lower() in BLANK_WORDS for choice in listed):
            self.table.declare_blanks(column)
        try:
            ranges = declared_ranges(self.levels, column, keys, self.is_numeric, self._numbers, free=free)
        except ModelError as error:
            # Whatever reads the column meets this same fault, and not a second one about undeclared blanks.
            self._refused[column] = error
            if holds_dates(self.table, column):
                raise ModelError(
                    f"The column {quoted(column)} holds dates, and only numbers can be imputed or unknown. Give the "
                    "days as a column of numbers instead."
                ) from None
            raise
        if ranges.blank.any():
            self.blanks[column] = ranges
            if ranges.levels:
                self.levels.choices[column] = ranges.levels[: int(ranges.high[ranges.blank][0]) + 1]
                self._coded[column] = (column, ranges.levels)
            elif (values := ranges.few_values()) is not None:
                self.levels.choices[column] = [text_of(value) for value in values]

    @property
    def continuous(self) -> list[str]:
        """The columns whose free cells may take any value in a range."""
        return [column for column, each in self.columns(free=True).items() if each.domain.is_continuous]

    def is_discrete(self, column: str) -> bool:
        """Whether it has blank cells, each with finitely many values."""
        return column in self.blanks and not self.blanks[column].domain.is_continuous

    def is_among(self, typed: str, levels: Sequence[str]) -> Expr:
        column = self.table.resolve(typed)
        known = self._known_levels(column)
        for level in levels:
            if level_code(level, known) < 0:
                raise ModelError(f"{quoted(column)} has no level {quoted(level)}. {suggestion(level, known, 'levels')}")
        return self._at_levels(column, known, {known[level_code(level, known)]: 1.0 for level in levels})

    def same_level(self, left: str, right: str) -> Expr | None:
        columns = [self.table.resolve(typed) for typed in (left, right) if self.table.has(typed)]
        if len(columns) < 2 or any(self.is_numeric(column) or holds_dates(self.table, column) for column in columns):
            return None
        if all(map(self._reads_as_numbers, columns)):  # codes such as 007 are compared by value
            return None
        first, second = map(self._known_levels, columns)
        pairs = shared_levels(first, second)
        # Each side numbers the shared levels from 1. Any other level is 0 on one side, and -1 on the other.
        sides = (
            self._at_levels(columns[0], first, {level: place for place, (level, _) in enumerate(pairs, start=1)}),
            self._at_levels(columns[1], second, {level: place for place, (_, level) in enumerate(pairs, start=1)}, -1),
        )
        return apply("==", *sides)

    def _reads_as_numbers(self, column: str) -> bool:
        try:
            self._numbers(column)
        except ModelError:
            return False
        return column not in self._coded

    def _known_levels(self, column: str) -> list[str]:
        self.require_accepted(column)
        if column not in self.levels.choices and (blank := self.table.levels(column)[0] < 0).any():
            raise ModelError(
                f"The column {quoted(column)} is blank at {first_of(self.table, blank)}. Give every row a level."
            )
        # No candidate need have the level: a grid has lost the very rows that `where` rules out.
        if (key := (column, column in self.levels.choices)) not in self._known:
            self._known[key] = list(dict.fromkeys([*self.levels.listed(column), *self.levels.occurring(column)]))
        return self._known[key]

    def _at_levels(self, column: str, known: Sequence[str], values: Mapping[str, float], otherwise: float = 0) -> Expr:
        """`by_level` for any column, given its `known` levels."""
        if column in self.blanks:
            return self.by_level(column, values, otherwise)
        # The last entry is for the runs of a given design that are at some other level.
        return lookup(name(self.coded(column)), [*(values.get(level, otherwise) for level in known), otherwise])

    def coded(self, column: str) -> str:
        """A name that stands for the codes of a column's levels. The column has no declared blanks."""
        label = f"C({spell(column)})"
        while label in self.table.columns:
            label += "'"
        self._coded[label] = (column, tuple(self._known_levels(column)))
        return label

    def by_level(self, column: str, values: Mapping[str, float], otherwise: float = 0) -> Expr:
        """For a column with discrete blanks: these values at these levels, and `otherwise` at any other."""
        if levels := self.blanks[column].levels:
            return lookup(name(column), (values.get(level, otherwise) for level in levels))
        tests = {level: apply("==", name(column), number(float(level))) for level in values}
        steps = [apply("*", number(value - otherwise), tests[level]) for level, value in values.items()]
        return apply("+", total(steps), number(otherwise))

    def column_of(self, label: str) -> str:
        """The table's column behind any name in an expression."""
        return self._coded[label][0] if label in self._coded else self.day_counts.column_of(label)

    def numbers_in(self, table: Table, label: str) -> Floats:
        """What any name in an expression stands for in this table, with NaN at the blanks."""
        if label not in self._coded:
            return self.day_counts.numbers(table, label)
        column, levels = self._coded[label]
        codes = recoded(table, column, levels)
        if label in self.blanks and (other := codes == OTHER_LEVEL).any():
            own_codes, own = table.levels(column)
            level = own[own_codes[other.argmax()]]
            raise ModelError(
                f"{first_of(table, other)}: {quoted(column)} has no level {quoted(level)}. "
                f"{suggestion(level, levels, 'levels')}"
            )
        return np.where(codes == BLANK, np.nan, np.where(codes == OTHER_LEVEL, len(levels), codes))

    def stands_for_levels(self, label: str) -> bool:
        return label in self._coded

    def columns(self, *, free: bool) -> dict[str, ColumnRanges]:
        return {column: ranges for column, ranges in self.blanks.items() if ranges.free == free}

    def lookup(self, typed: str) -> Expr:
        return number(math.pi) if typed == "pi" and not self.table.has(typed) else name(self.table.resolve(typed))

    def days(self, typed: str) -> Expr:
        return name(self.day_counts.name_for(typed))

    def day_of(self, date: str) -> Expr:
        return number(self.day_counts.day_of(date))

    def expression(self, text: str) -> Expr:
        """A column, whatever characters its name has, or else arithmetic."""
        try:
            expression = name(self.table.resolve(text)) if self.table.has(text) else parse_expression(text, self)
        except ModelError:
            if not set(text) & set("+*/^`<>=[") and not text.lstrip().startswith(f"{DAYS}("):
                self.table.resolve(text)  # likelier a misspelt column than broken arithmetic
            raise
        self.require_no_codes(expression)
        self.require_no_jump(expression, quoted(text))
        return expression

    def require_accepted(self, column: str) -> None:
        if column in self._refused:
            raise self._refused[column]

    def require_category(self, column: str) -> None:
        """For a name that stands bare in a formula, where dates, `08` or `1 mg` may be meant as a quantity."""
        if self.levels.as_written:
            return
        if not self.table.is_as_typed(column) and holds_dates(self.table, column):
            raise ModelError(
                f"The column {quoted(column)} holds dates. {advice_on_dates(column)} For an effect of each date, "
                f"write C({plain(spell(column))})."
            )
        self.table.require_words(column)

    def require_no_codes(self, expression: Expr) -> None:
        """A category's blank holds a code, which is no quantity."""
        if expression.op == "name" and expression.label in self._coded:
            column = expression.label
            raise ModelError(
                f"The column {quoted(column)} is a category, where numbers are needed. Name it by itself in a "
                f"`formula`, or compare it by == or != with another category or a level, as in "
                f"({spell(column)} == {self._coded[column][1][0]!r})."
            )
        for arg in () if expression.op == "lookup" else expression.args:
            self.require_no_codes(arg)

    def require_no_jump(self, expression: Expr, subject: str) -> None:
        if compared := compared_names(expression, self.continuous):
            raise ModelError(
                f"{subject} compares {quoted(min(compared))}, whose free cells are continuous, so it has jumps that no "
                "solver can follow. Only `where` may do that. Give those cells a `step` or a list of values."
            )

    def start(self, column: str, *, in_cost: bool = False) -> Floats:
        """The column, with each blank at its start value."""
        if column in self.blanks:
            return self.blanks[column].start
        self.require_accepted(column)
        if column not in self._complete:
            values = self._numbers_or_advice(column)
            if (blank := np.isnan(values)).any():
                raise self._undeclared(column, blank, in_cost)
            self._complete[column] = values
        return self._complete[column]

    def starts(self, columns: Iterable[str], *, in_cost: bool = False) -> dict[str, Floats]:
        values = {}
        faults = Faults()
        for column in sorted(columns):
            with faults.under():
                values[column] = self.start(column, in_cost=in_cost)
        faults.raise_any()
        return values

    def box(self, columns: Iterable[str]) -> dict[str, tuple[Floats, Floats]]:
        known = {column: (values, values) for column, values in self.starts(columns).items()}
        return known | {column: (each.low, each.high) for column, each in self.blanks.items() if column in known}

    def require_no_unknown(self, columns: Collection[str]) -> None:
        for column, ranges in self.columns(free=False).items():
            if column in columns:
                raise ModelError(
                    f"It reads {quoted(column)}, which is unknown at {first_of(self.table, ranges.blank)}, so no "
                    "design could be sure to meet it. Use a column of known values, such as the worst case."
                )

    def is_in_days(self, column: str) -> bool:
        return self.day_counts.column_of(column) != column

    def is_numeric(self, column: str) -> bool:
        return column not in self._coded and self._reading(self.table.is_numeric, column)

    def _numbers(self, column: str) -> Floats:
        return self._reading(partial(self.numbers_in, self.table), column)

    def _numbers_or_advice(self, column: str) -> Floats:
        try:
            return self._numbers(column)
        except ModelError:
            if self.is_in_days(column) or not holds_dates(self.table, column):
                raise
            raise ModelError(
                f"The column {quoted(column)} holds dates, where numbers are needed. {advice_on_dates(column)}"
            ) from None

    def _reading(self, read: Callable[[str], _Read], column: str) -> _Read:
        began = time.perf_counter()
        result = read(column)
        if self.table.path is not None:
            self.reading_seconds += time.perf_counter() - began
        return result

    def _undeclared(self, column: str, blank: Flags, in_cost: bool) -> ModelError:
        opening = f"The column {quoted(self.day_counts.column_of(column))} is blank at {first_of(self.table, blank)}."
        if self.is_in_days(column) and self.column_of(column) in self.levels.factors:
            return ModelError(f"days() can't read {quoted(self.column_of(column))} in a grid too large to list.")
        if self.is_in_days(column):
            return ModelError(
                f"{opening} days() needs a date in every row. To let the design choose a day, give the days as a "
                "column of numbers, and list that under `impute`."
            )
        if in_cost:
            return ModelError(
                f"{opening} A cost can't be blank: fill it in (with 0 where a run costs nothing), or list the column "
                "under `impute` if it is a setting that you choose."
            )
        return ModelError(
            f"{opening} If you are free to set such cells, give their bounds under `impute`. If they are values that "
            "nobody controls, such as missing measurements, give their range under `unknown`."
        )
