"""A table whose columns are read when, and as, the model needs them. So a fault in an unused column is harmless."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.tables.columns.column import Doubts, TableColumn
from ssio_model.tables.columns.number_column import Dialect
from ssio_model.tables.frames import as_frame, check_shape
from ssio_model.tables.names import as_given
from ssio_model.tables.origin import Origin
from ssio_model.tables.text import fold, nearest, plain, quoted, tidy


class Table:
    """`frame` holds the cells as they came, which for a text file is as text. It is never changed."""

    def __init__(
        self, frame: Any, origin: Origin, *, decimal: str | None = None, text_columns: Iterable[str] = ()
    ) -> None:
        if decimal not in (None, ".", ","):
            raise ModelError(f'The decimal mark is "." or ",", not {quoted(decimal)}.')
        self.frame = frame
        self.source = origin.source
        self.path = origin.path
        self.columns = tuple(map(str, frame.columns))
        self.positions: Sequence[int] = range(len(frame))  # these two differ where it is a part of a larger table
        self.total = len(frame)
        self.doubts: Doubts = {}  # grows as columns are read; whoever relies on those cells must raise them
        check_shape(self.source, *frame.shape)
        self._origin = origin
        self._decimal = decimal
        self._labels = dict(zip(self.columns, frame.columns, strict=True))
        self._index_names = {str(name): name for name in frame.index.names if name is not None}
        self._read: dict[str, TableColumn] = {}
        self._verbatim = {self.resolve(name) for name in text_columns}

    @classmethod
    def from_frame(
        cls, data: Any, source: str = "the table", *, decimal: str | None = None, text_columns: Iterable[str] = ()
    ) -> "Table":
        """From a DataFrame, an array or a list of rows. Every row is kept, so positions stay the caller's own."""
        return cls(as_frame(data, source), Origin(source), decimal=decimal, text_columns=text_columns)

    def __len__(self) -> int:
        return len(self.frame)

    def take(self, rows: Ints) -> "Table":
        """These rows alone, read in the same way, and still named by their places in the whole."""
        origin = self._origin
        unreadable = {
            column: {place: causes[row] for place, row in enumerate(rows.tolist()) if row in causes}
            for column, causes in origin.unreadable.items()
        }
        origin = replace(origin, lines=rows if origin.lines is None else origin.lines[rows], unreadable=unreadable)
        return Table(self.frame.iloc[rows], origin, decimal=self._decimal, text_columns=self._verbatim)

    def with_column(self, name: str, values: object) -> "Table":
        """With one more column at the end, and read in the same way."""
        return Table(
            self.frame.assign(**{name: values}), self._origin, decimal=self._decimal, text_columns=self._verbatim
        )

    def has(self, name: object) -> bool:
        return bool(self._matches(name))

    def row_names(self) -> Sequence[str]:
        """The first column, if it alone is unnamed and tells the rows apart, as R and pandas write their row names."""
        if self.path is None or self.columns[0] != "column 1" or self.columns[1:2] in ((), ("column 2",)):
            return ()
        return self.columns[:1] if self.frame.iloc[:, 0].is_unique else ()

    def resolve(self, name: object) -> str:
        """The column of that name, ignoring spaces and letter case unless they tell two columns apart."""
        matches = self._matches(name)
        if len(matches) == 1:
            self._check_single(matches[0])
            return matches[0]
        for match in matches:
            self._check_single(match)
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
        return self._used(column).numbers()

    def readable_numbers(self, column: str) -> Floats:
        """For a name among `columns`, with NaN at the faults too."""
        return self._column(column).readable_numbers()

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
        return self._used(column).is_numeric()

    def is_as_typed(self, column: str) -> bool:
        """Whether the user said that it holds levels, by the option `text` or with a Categorical."""
        return self._column(column).is_as_typed

    def require_words(self, column: object) -> None:
        """Raise if what would be its levels may be meant as numbers, as `08` and `1 mg` may."""
        self._used(column).require_words()

    def require_no_doubt(self, column: str) -> None:
        """Raise the first of the `doubts` about this column."""
        for (name, _), cause in self.doubts.items():
            if name == column:
                raise ModelError(cause)

    def declare_blanks(self, column: object) -> None:
        """The user says that it has blanks. If no cell is certainly one, those that say NA or the like are."""
        self._used(column).declare_blanks()

    def levels(self, column: object) -> tuple[Ints, Sequence[str]]:
        """Each row's code, -1 at a blank, and the names of the levels."""
        return self._used(column).levels()

    def ids(self, column: object) -> list[str]:
        return self._used(column).ids()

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
            by_key.setdefault(fold(as_given(name)), []).append(name)
        return by_key

    def _check_single(self, name: str) -> None:
        given = as_given(name)
        alike = [as_given(other) for other in self._by_key[fold(given)] if as_given(other) != other]
        if given == name or len(alike) == 1:
            return
        if len(set(map(tidy, alike))) == len(alike):
            raise ModelError(
                f"The rows of {self.source} spell one column as {listed(map(quoted, alike))}. Choose one spelling."
            )
        line = f", {self._origin.unit} {self._origin.header}" if self._origin.header else ""
        raise ModelError(f"{self.source}{line}: more than one column is named {quoted(given)}. Give each its own name.")

    def _used(self, name: object) -> TableColumn:
        return self._column(self.resolve(name))

    def _column(self, real: str) -> TableColumn:
        if real not in self._read:
            if real in self._labels:
                series = self.frame.iloc[:, self.columns.index(real)]
            else:
                series = self.frame.index.get_level_values(self._index_names[real]).to_series()
            self._read[real] = TableColumn(
                real,
                series,
                Dialect(self._decimal, self._origin.delimiter, self._decimal_marks),
                place=self.place,
                doubts=self.doubts,
                unreadable=self._origin.unreadable.get(real, {}),
                verbatim=real in self._verbatim,
            )
        return self._read[real]

    def _decimal_marks(self) -> set[str]:
        return set().union(*(self._column(name).decimal_marks for name in self.columns))
