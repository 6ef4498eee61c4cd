"""`days(column)`: a column of dates as numbers, on one time axis for all of a model's tables."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_model.expressions.arithmetic import columns_in_days, days_of
from ssio_model.model.candidates.blank_ranges import first_of
from ssio_model.model.candidates.written_dates import WrittenDate, has_short_year, read_date
from ssio_model.model.schema.spec import Spec
from ssio_model.tables.columns.cell_text import text_of
from ssio_model.tables.columns.number_grammar import BLANK_WORDS
from ssio_model.tables.table import Table
from ssio_model.tables.text import plain, quoted

_LEVELS_TRIED = 20  # to tell a column of dates


class DayCounts:
    """Day 0 is the candidates' earliest date in any column that the model puts in days().

    With one origin for all columns, `days(harvested) - days(sown)` is the time between them.
    Expressions read such a column under its own name, "days(sown)", which the methods here call a `name`.
    """

    def __init__(self, candidates: Table, spec: Spec) -> None:
        self._candidates = candidates
        self._factors = spec.factors or {}
        texts = [
            *spec.term_texts,
            spec.weight,
            *spec.noise_texts.values(),
            *spec.where,
            *spec.spacing,
            *(one.cost for one in spec.budgets.values()),
        ]
        self._expressions = [text for text in texts if isinstance(text, str) and not candidates.has(text)]
        self._columns: dict[str, str] = {}  # "days(sown)" -> "sown"
        self._read: dict[str, _Dates] = {}

    def name_for(self, typed: str) -> str:
        column = self._candidates.resolve(typed)
        name = days_of(column)
        if name in self._candidates.columns:
            raise ModelError(f"{quoted(name)} is also the name of a column. Put it in backticks, or rename it.")
        self._columns[name] = column
        return name

    def column_of(self, name: str) -> str:
        """The table's column behind any name in an expression."""
        return self._columns.get(name, name)

    def numbers(self, table: Table, name: str) -> Floats:
        """What any name in an expression stands for in this table, with NaN at the blanks."""
        if name not in self._columns:
            return table.numbers(name)
        column = self._columns[name]
        own = self._dates(column)
        dates = own if table is self._candidates else _Dates(table, column)
        day_first = _first_known([dates.day_first, own.day_first, self._day_first])
        return np.asarray(dates.days(day_first)[dates.codes] - self._origin)

    def day_of(self, text: str) -> float:
        """Of a date that is written in an expression."""
        date = read_date(text.strip())
        if date.day_first is None or date.day_first != date.month_first:
            raise ModelError(f"Write the date {quoted(text)} with the year first, as in days('2025-04-03').")
        return date.day_first - self._origin

    def listed_ranges(self) -> dict[str, tuple[float, float]]:
        """The first and last day that `factors` lists, for each name."""
        factors = {name: column for name, column in self._columns.items() if column in self._factors}
        days = {name: self._all_days(column) - self._origin for name, column in factors.items()}
        return {name: (float(np.nanmin(listed)), float(np.nanmax(listed))) for name, listed in days.items()}

    @cached_property
    def _dated_columns(self) -> list[str]:
        named = [column for text in self._expressions for column in columns_in_days(text)]
        typed = filter(self._candidates.has, named)
        # Only a constraint of the user's own kind can name a column that these texts don't.
        return [self._candidates.resolve(column) for column in typed] or list(self._columns.values())

    @cached_property
    def _day_first(self) -> bool | None:
        """The order that the candidates' columns of dates agree on, if any shows one."""
        orders = {self._dates(column).day_first for column in self._dated_columns} - {None}
        return orders.pop() if len(orders) == 1 else None

    @cached_property
    def _origin(self) -> float:
        days = [day for column in self._dated_columns for day in self._all_days(column) if not np.isnan(day)]
        return float(min(days, default=0))

    def _all_days(self, column: str) -> Floats:
        dates = self._dates(column)
        return dates.days(_first_known([dates.day_first, self._day_first]))

    def _dates(self, column: str) -> "_Dates":
        if column not in self._read:
            # A grid has lost the rows that `where` rules out. That must not move day 0, which `where` may read.
            listed = self._factors.get(column)
            self._read[column] = _Dates(self._candidates, column, listed if isinstance(listed, tuple) else ())
        return self._read[column]


class _Dates:
    """One column's distinct dates, and after them any `listed` ones, which no row need have."""

    def __init__(self, table: Table, column: str, listed: Sequence[object] = ()) -> None:
        self._table = table
        self._column = column
        self.codes, levels = table.levels(column)
        self._texts = [*levels, *map(text_of, listed)]
        self._dates: dict[int, WrittenDate] = {}  # by position in `_texts`, without the blanks
        for code, text in enumerate(self._texts):
            if text.lower() not in BLANK_WORDS:
                self._dates[code] = self._checked(code)
        self.day_first = self._proven_order()

    def days(self, day_first: bool | None) -> Floats:
        """Days since 1970 for each code. The last entry, which a blank's code of -1 finds, is NaN."""
        days = np.full(len(self._texts) + 1, np.nan)
        for code, date in self._dates.items():
            if day_first is None and date.day_first != date.month_first:
                raise ModelError(
                    f"{self._shown(code)} could have the day or the month first, and no other date settles which. "
                    "Write the dates with the year first, as in 2025-04-03."
                )
            days[code] = date.day_first if day_first else date.month_first
        return days

    def _checked(self, code: int) -> WrittenDate:
        date = read_date(self._texts[code])
        if date.is_date:
            return date
        if has_short_year(self._texts[code]):
            raise ModelError(f"{self._shown(code)} has no year of four digits. Write the dates as in 2025-04-03.")
        raise ModelError(f"{self._shown(code)} is not a date, which days() needs. Write it as in 2025-04-03.")

    def _proven_order(self) -> bool | None:
        """Whether the day comes first; None where no date shows it, as 25/03/2025 would."""
        day_first = next((code for code, date in self._dates.items() if date.month_first is None), None)
        month_first = next((code for code, date in self._dates.items() if date.day_first is None), None)
        if day_first is not None and month_first is not None:
            raise ModelError(
                f"{self._shown(day_first)} has the day first, but {quoted(self._texts[month_first])} has the month "
                "first. Write the dates with the year first, as in 2025-04-03."
            )
        if day_first is None and month_first is None:
            return None
        return day_first is not None

    def _shown(self, code: int) -> str:
        rows = self.codes == code
        place = first_of(self._table, rows) if rows.any() else self._table.source
        return f"{place}, column {quoted(self._column)}: {quoted(self._texts[code])}"


def holds_dates(table: Table, column: str) -> bool:
    """Whether most of a column's first levels are written as dates. Plain numbers, such as 20250403, are not."""
    with suppress(ModelError):
        texts = [text for text in table.levels(column)[1][:_LEVELS_TRIED] if text.lower() not in BLANK_WORDS]
        dates = [text for text in texts if not text.isdigit() and (read_date(text).is_date or has_short_year(text))]
        return 2 * len(dates) > len(texts)
    return False


def advice_on_dates(column: str) -> str:
    return f"To use the dates as a number of days, write {plain(days_of(column))}."


def _first_known(orders: Iterable[bool | None]) -> bool | None:
    return next((order for order in orders if order is not None), None)
