"""A sheet's cells and what its file says about them, in terms that suit every format."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

from openpyxl.styles.numbers import is_date_format, is_timedelta_format
from openpyxl.utils.cell import get_column_letter, range_boundaries
from openpyxl.utils.datetime import from_excel

from ssio_model.tables.frames import MOST_COLUMNS
from ssio_model.tables.refusals import check_size

MOST_SHEET_CELLS = 25_000_000
MOST_SHEET_ROWS = 1_048_576  # Excel's own

RECALCULATE = "Open the workbook in a spreadsheet, recalculate it and save it."
NO_STORED_VALUE = "the formula has no stored value ({cell}). " + RECALCULATE


class Area(NamedTuple):
    """A rectangle of cells. Rows are numbered from 1, as on screen, and columns from 0."""

    rows: range
    columns: range

    @classmethod
    def named(cls, reference: str) -> "Area":
        """From a reference such as B2:C9."""
        left, top, right, bottom = range_boundaries(reference)
        return cls(range(top, bottom + 1), range(left - 1, right))

    def __str__(self) -> str:
        return f"{cell_name(self.rows[0], self.columns[0])}:{cell_name(self.rows[-1], self.columns[-1])}"


@dataclass
class Sheet:
    source: str  # for messages
    rows_wanted: int | None = None  # a reader may stop after this many rows that aren't empty
    rows: dict[int, list[Any]] = field(default_factory=dict)  # by row number; empty rows are absent
    unreadable: dict[int, dict[int, str]] = field(default_factory=dict)  # column -> row number -> why
    merged: list[Area] = field(default_factory=list)
    marked_totals: list[Area] = field(default_factory=list)  # the total rows of Excel's tables
    summing_rows: set[int] = field(default_factory=set)  # of formulas, one of which adds up the cells above it
    hidden_rows: set[int] = field(default_factory=set)
    _size: int = 0

    @property
    def has_enough(self) -> bool:
        return self.rows_wanted is not None and len(self.rows) >= self.rows_wanted

    def get(self, row: int, column: int) -> Any:
        cells = self.rows.get(row, [])
        return cells[column] if column < len(cells) else None

    def put(self, row: int, column: int, value: Any) -> None:
        """Blanks aren't kept, so that formatting far beyond the table costs nothing."""
        if value is not None and not (isinstance(value, str) and not value.strip()):
            self._reaching(row, column)[column] = value

    def refuse(self, row: int, column: int, cause: str) -> None:
        """Blank a cell and make it an error to use its column. `cause` may name the cell as {cell}."""
        self._reaching(row, column)[column] = None
        self.unreadable.setdefault(column, {})[row] = cause.format(cell=cell_name(row, column))

    def drop(self, row: int) -> None:
        self.rows.pop(row, None)
        for causes in self.unreadable.values():
            causes.pop(row, None)

    def count(self, cells: int) -> None:
        """Charge these cells to the limit, before the work of holding or visiting them."""
        self._size += cells
        check_size(self.source, self._size, MOST_SHEET_CELLS, "cells")

    def _reaching(self, row: int, column: int) -> list[Any]:
        if row not in self.rows:
            check_size(self.source, row, MOST_SHEET_ROWS, "rows")
        cells = self.rows.setdefault(row, [])
        if (missing := column + 1 - len(cells)) > 0:
            check_size(self.source, column + 1, MOST_COLUMNS, "columns")
            self.count(missing)
            cells.extend([None] * missing)
        return cells


class Tab(NamedTuple):
    """A sheet that has not been read yet."""

    title: str
    visible: bool
    fill: Callable[[Sheet], None]


class NumberFormat(NamedTuple):
    """What one of Excel's formats changes in the meaning of a stored number."""

    is_date: bool = False
    is_duration: bool = False
    digits: int = 0  # of a code such as 007

    @classmethod
    def of(cls, code: str) -> "NumberFormat":
        digits = len(code) if re.fullmatch("00+", code) else 0
        return cls(is_date_format(code), is_timedelta_format(code), digits)

    def applied(self, number: float, epoch: datetime) -> Any:
        if self.is_date:
            try:
                return from_excel(number, epoch, timedelta=self.is_duration)
            except (OverflowError, ValueError):
                return "#VALUE!"
        if self.digits and isinstance(number, int) and number >= 0:
            return str(number).zfill(self.digits)
        return number


def cell_name(row: int, column: int) -> str:
    return f"{get_column_letter(column + 1)}{row}"


def stored_number(text: str) -> float:
    """Whole numbers stay whole, so that a long id keeps every digit."""
    return int(text) if text.lstrip("-").isdigit() else float(text)
