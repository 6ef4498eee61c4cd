"""The candidates' columns as numbers, with each blank accounted for."""

import math
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ssio_constraints.arrays import Flags, Floats
from ssio_constraints.errors import ModelError
from ssio_model.expressions.arithmetic import DAYS, parse_expression
from ssio_model.expressions.definedness import undefined_rows
from ssio_model.expressions.intervals import enclose
from ssio_model.expressions.tree import Expr, name, number
from ssio_model.model.candidates.blank_ranges import ColumnRanges, column_ranges, first_of
from ssio_model.model.candidates.day_counts import DayCounts, advice_on_dates, holds_dates
from ssio_model.model.candidates.known_levels import KnownLevels
from ssio_model.model.fault_list import Faults
from ssio_model.model.schema.spec import Spec
from ssio_model.model.schema.value_types import Bounds
from ssio_model.tables.table import Table
from ssio_model.tables.text import plain, quoted

_Read = TypeVar("_Read")


class Cells:
    """The candidates' cells as the model reads them: numbers, levels, and a range for each declared blank."""

    def __init__(self, table: Table, spec: Spec, completed: Table | None) -> None:
        self.table = table
        self.levels = KnownLevels(table, spec.factors or {}, completed)
        self.day_counts = DayCounts(table, spec)
        self.blanks: dict[str, ColumnRanges] = {}  # the declared columns that do have blank cells
        self.reading_seconds = 0.0  # a file's text becomes numbers only when it is needed, which isn't compiling
        self._declared: set[str] = set()
        self._refused: dict[str, ModelError] = {}
        self._complete: dict[str, Floats] = {}

    def declare(self, typed: str, bounds: Bounds, *, free: bool) -> None:
        column = self.table.resolve(typed)
        if column in self._declared:
            raise ModelError(f"The blanks of {quoted(column)} are declared twice. They are either imputed or unknown.")
        self._declared.add(column)
        try:
            ranges = column_ranges(self.table, column, self._numbers(column), bounds, free=free)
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
        if self.table.has(text):
            return name(self.table.resolve(text))
        try:
            return parse_expression(text, self)
        except ModelError:
            if not set(text) & set("+*/^`") and not text.lstrip().startswith(f"{DAYS}("):
                self.table.resolve(text)  # likelier a misspelt column than broken arithmetic
            raise

    def start(self, column: str, *, in_cost: bool = False) -> Floats:
        """The column, with each blank at its start value."""
        if column in self.blanks:
            return self.blanks[column].start
        if column in self._refused:
            raise self._refused[column]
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

    def require_defined(self, expression: Expr, subject: str) -> None:
        """Wherever its blank cells may go."""
        if expression.op == "name" or expression.names.isdisjoint(self.blanks):
            return
        box = self.box(expression.names)
        undefined: Any = np.zeros(len(self.table), bool)
        undefined[undefined_rows(expression, box)] = True
        if _has_exponential(expression) and not undefined.any():
            bounded = np.isfinite(list(box.values())).all(axis=(0, 1))
            overflows = ~np.isfinite(enclose(expression, box)).all(axis=0)
            undefined = bounded & overflows
        if undefined.any():
            raise ModelError(
                f"{subject} is not finite over the whole range at {first_of(self.table, undefined)}, where "
                f"{describe(box, int(undefined.argmax()))}. Narrow the bounds."
            )

    def is_in_days(self, column: str) -> bool:
        return self.day_counts.column_of(column) != column

    def is_numeric(self, column: str) -> bool:
        return self._reading(self.table.is_numeric, column)

    def _numbers(self, column: str) -> Floats:
        return self._reading(partial(self.day_counts.numbers, self.table), column)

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


def describe(box: Mapping[str, tuple[Floats, Floats]], row: int) -> str:
    """Such as "dose is 0 and temp is in [20, 80]"."""
    ends = {plain(column): (low[row], high[row]) for column, (low, high) in sorted(box.items())}
    return " and ".join(
        f"{column} is {low:.12g}" if low == high else f"{column} is in [{low:.12g}, {high:.12g}]"
        for column, (low, high) in ends.items()
    )


def _has_exponential(expression: Expr) -> bool:
    return expression.op == "exp" or any(map(_has_exponential, expression.args))
