"""A table whose columns are read when, and as, the model needs them. So a fault in an unused column is harmless."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.tables.columns.cell_text import text_of
from ssio_model.tables.columns.column import Column
from ssio_model.tables.columns.number_column import Dialect
from ssio_model.tables.frames import as_frame, check_names, check_shape
from ssio_model.tables.origin import Origin
from ssio_model.tables.text import fold, nearest, plain, quoted, tidy


class Table:
    """`frame` holds the cells as they came, which for a text file is as text. It is never changed."""

    def __init__(
        self, frame: Any, origin: Origin, *, decimal: str | None = None, text_columns: Iterable[str] = ()
    ) -> None:
        if decimal not in (None, ".", ","):
            raise ModelError(f'The decimal mark is "." or ",", not {quoted(decimal)}.')
        self.frame, self.source, self.path = frame, origin.source, origin.path
        self.columns = tuple(map(str, frame.columns))
        self.warnings = list(origin.warnings)  # grows as columns are read
        check_shape(self.source, *frame.shape)
        check_names(self.source, self.columns)
        self._origin, self._decimal = origin, decimal
        self._labels = dict(zip(self.columns, frame.columns, strict=True))
        self._index_names = {str(name): name for name in frame.index.names if name is not None}
        self._read: dict[str, Column] = {}
        self._verbatim = {self.resolve(name) for name in text_columns}

    @classmethod
    def from_frame(
        cls, data: Any, source: str = "the table", *, decimal: str | None = None, text_columns: Iterable[str] = ()
    ) -> "Table":
        """From a DataFrame, an array or a list of rows. Every row is kept, so positions stay the caller's own."""
        return cls(as_frame(data, source), Origin(source), decimal=decimal, text_columns=text_columns)

    def __len__(self) -> int:
        return len(self.frame)

    def has(self, name: object) -> bool:
        return bool(self._matches(name))

    def has_row_names(self) -> bool:
        """Whether the first column alone is unnamed and tells the rows apart, as R and pandas write their row names."""
        if self.path is None or self.columns[0] != "column 1" or self.columns[1:2] in ((), ("column 2",)):
            return False
        return bool(self.frame.iloc[:, 0].is_unique)

    def closing_remark(self) -> str | None:
        """The words in a file's last row, if it holds nothing else."""
        if self.path is None:
            return None
        filled = [text for cell in self.frame.iloc[-1] if (text := tidy(text_of(cell)))]
        return filled[0] if len(filled) == 1 and " " in filled[0] else None

    def resolve(self, name: object) -> str:
        """The column of that name, ignoring spaces and letter case unless they tell two columns apart."""
        matches = self._matches(name)
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise ModelError(
                f"In {self.source}, {quoted(name)} could be any of {listed(map(quoted, matches))}. Spell it exactly."
            )
        close = nearest(name, self.columns)
        advice = f"Did you mean {quoted(close)}?" if close else f"Its columns are {listed(map(quoted, self.columns))}."
        raise ModelError(f"There is no column {quoted(name)} in {self.source}. {advice}")

    def label(self, name: object) -> Any:
        """The frame's own label for a column, which need not be a string."""
        real = self.resolve(name)
        return self._labels.get(real, real)

    def place(self, row: int) -> str:
        lines = self._origin.lines
        if lines is not None:
            return f"{self.source}, {self._origin.unit} {lines[row]}"
        label = self.frame.index[row]
        return f"{self.source}, row {row}" + ("" if str(label) == str(row) else f" (index {plain(label)})")

    def numbers(self, column: object) -> Floats:
        """Read-only, with NaN at the blanks."""
        return self._column(column).numbers()

    def require_numbers(self, columns: Iterable[object]) -> None:
        """Raise one error for all of these columns that are missing or faulty."""
        faults = []
        for column in columns:
            try:
                self.numbers(column)
            except ModelError as error:
                faults.append(str(error))
        if faults:
            raise ModelError("\n".join(dict.fromkeys(faults)))

    def is_numeric(self, column: object) -> bool:
        """Whether it is meant as numbers. A stray word among them is a fault, and doesn't make it a category."""
        return self._column(column).is_numeric()

    def levels(self, column: object) -> tuple[Ints, Sequence[str]]:
        """Each row's code, -1 at a blank, and the names of the levels."""
        return self._column(column).levels()

    def ids(self, column: object) -> list[str]:
        return self._column(column).ids()

    def typed(self, rows: Sequence[int] | Ints) -> Any:
        """A new DataFrame of these rows for output: numbers as numbers, and anything else as it was typed."""
        positions = np.asarray(rows, dtype=np.intp)
        columns = {place: self._column(name).typed(positions) for place, name in enumerate(self.columns)}
        typed = pd.DataFrame(columns, index=range(len(positions)))
        return typed.set_axis(self.frame.columns, axis=1).set_axis(self.frame.index[positions], axis=0)

    def _matches(self, name: object) -> list[str]:
        if str(name) in self._labels or str(name) in self._index_names:
            return [str(name)]
        return self._by_key.get(fold(name), [])

    @cached_property
    def _by_key(self) -> dict[str, list[str]]:
        by_key: dict[str, list[str]] = {}
        for name in self._index_names | self._labels:
            by_key.setdefault(fold(name), []).append(name)
        return by_key

    def _column(self, name: object) -> Column:
        real = self.resolve(name)
        if real not in self._read:
            if real in self._labels:
                series = self.frame.iloc[:, self.columns.index(real)]
            else:
                series = self.frame.index.get_level_values(self._index_names[real]).to_series()
            self._read[real] = Column(
                real,
                series,
                Dialect(self._decimal, self._origin.delimiter, self._decimal_marks),
                place=self.place,
                warnings=self.warnings,
                unreadable=self._origin.unreadable.get(real, {}),
                verbatim=real in self._verbatim,
            )
        return self._read[real]

    def _decimal_marks(self) -> set[str]:
        return set().union(*(self._column(name).decimal_marks for name in self.columns))
