"""Some rows of a table in partitions, read like any other table."""

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from ssio_constraints.arrays import Floats, Ints
from ssio_model.tables.columns.cell_text import holds_numbers
from ssio_model.tables.origin import Origin
from ssio_model.tables.partitions.base import RowPlaces
from ssio_model.tables.table import Table


class TablePart(Table):
    """The frame's index holds the rows' positions in the whole table. It notes how each column was read."""

    def __init__(
        self, frame: Any, layout: RowPlaces, *, decimal: str | None, text_columns: Iterable[str], reads_ids: bool = True
    ) -> None:
        self.named: set[str] = set()
        self.levelled: set[str] = set()  # columns whose reading depends on which different cells the rows have
        self._layout = layout
        self._reads_ids = reads_ids
        super().__init__(frame, Origin(layout.source), decimal=decimal, text_columns=text_columns)
        self.positions = (
            frame.index.tolist() if reads_ids and not isinstance(frame.index, pd.RangeIndex) else frame.index
        )
        self.total = layout.total

    def place(self, row: int) -> str:
        return self._layout.place(int(self.positions[row]))

    def row_names(self) -> Sequence[str]:
        return self._layout.index

    def resolve(self, name: object) -> str:
        column = super().resolve(name)
        self.named.add(column)
        return column

    def numbers(self, column: object) -> Floats:
        self._note_if_text(column)
        return super().numbers(column)

    def is_numeric(self, column: object) -> bool:
        self._note_if_text(column)
        return super().is_numeric(column)

    def levels(self, column: object) -> tuple[Ints, Sequence[str]]:
        self.levelled.add(self.resolve(column))
        return super().levels(column)

    def ids(self, column: object) -> list[str]:
        return super().ids(column) if self._reads_ids else [""] * len(self)

    def forget_columns(self) -> None:
        """They refer back to the table, and that cycle would keep many spent chunks in memory until it is collected."""
        self._read.clear()

    def _note_if_text(self, name: object) -> None:
        column = self.resolve(name)
        if not holds_numbers(self._column(column).series):
            self.levelled.add(column)
