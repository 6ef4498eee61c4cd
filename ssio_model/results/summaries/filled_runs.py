"""The selected runs in the user's own columns: as a table, as JSON, on screen and as a run sheet."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ssio_constraints.arrays import Flags, Ints
from ssio_model.engine.outcome import Selection
from ssio_model.results.study import Study
from ssio_model.results.views.elements import Column, Grid
from ssio_model.results.views.wording import CELL_DIGITS, VALUE_DIGITS, aligned_figures, counted
from ssio_model.tables.text import fold

MOST_SHOWN = 200  # lines, after equal runs are merged


@dataclass(frozen=True)
class FilledRuns:
    study: Study
    rows: Ints
    frame: pd.DataFrame  # free cells are filled; unknown cells stay blank
    imputed: Flags  # of the frame's shape
    unknown: Flags

    @classmethod
    def of(cls, study: Study, selection: Selection) -> "FilledRuns":
        frame = study.table.typed(selection.rows)
        imputed = np.zeros(frame.shape, dtype=bool)
        unknown = np.zeros(frame.shape, dtype=bool)
        for j, name in enumerate(study.problem.free.names):
            blank = study.imputed[selection.rows, j]
            if blank.any():
                label = study.table.label(name)
                frame[label] = selection.cells[:, j].astype(float) + 0.0  # The sum turns -0 into 0.
                imputed[:, frame.columns.get_loc(label)] = blank
        for name in set(study.problem.unknown.names) & set(study.table.columns):
            unknown[:, study.table.columns.index(name)] = np.isnan(study.table.numbers(name)[selection.rows])
        return cls(study, selection.rows, frame, imputed, unknown)

    def records(self) -> list[dict[str, Any]]:
        names = self.study.table.columns
        records = []
        for run, values in enumerate(self.frame.itertuples(index=False, name=None)):
            row = int(self.rows[run])
            record = {"row": row, "id": self.study.ids[row], "values": dict(zip(names, values, strict=True))}
            record["imputed"] = self._names(self.imputed[run])
            if self.study.problem.unknown.names:
                record["unknown"] = self._names(self.unknown[run])
            records.append(record)
        return records

    def sheet(self, order: Ints | None) -> tuple[pd.DataFrame, Flags]:
        """The run sheet, and which of its cells are imputed. `order` is a permutation of the runs."""
        sheet = self.frame.reset_index(drop=True)
        if self.study.id_column is None:
            sheet.insert(0, _unused_name("row", sheet), self.rows)
        elif self.study.id_column not in self.study.table.columns:  # The ids are a DataFrame's index.
            sheet.insert(0, self.study.id_column, [self.study.ids[row] for row in self.rows])
        marked = np.pad(self.imputed, ((0, 0), (sheet.shape[1] - self.frame.shape[1], 0)))
        if self.study.problem.free.names:
            sheet[_unused_name("imputed", sheet)] = ["; ".join(self._names(flags)) for flags in self.imputed]
            marked = np.pad(marked, ((0, 0), (0, 1)))
        if order is not None:
            sheet = sheet.iloc[order].reset_index(drop=True)
            marked = np.pad(marked[order], ((0, 0), (1, 0)))
            sheet.insert(0, _unused_name("order", sheet), np.arange(1, len(order) + 1))
        return sheet, marked

    def grid(self, most: int = MOST_SHOWN) -> Grid:
        columns = self._columns()
        lines = list(zip(*(column.cells for column in columns), strict=True))
        repeats = Counter(lines)
        first_runs = {line: run for run, line in reversed(list(enumerate(lines)))}
        shown = sorted(first_runs.values())[:most]
        columns = [_only(column, shown) for column in columns]
        times = [repeats[lines[run]] for run in shown]
        if len(repeats) < len(lines):
            columns.insert(1, Column("times", [str(count) for count in times]))
        return Grid(columns, self._footnotes(len(lines) - sum(times)))

    def _columns(self) -> list[Column]:
        study = self.study
        ids = [str(study.ids[row]) for row in self.rows]
        needed = {*study.columns, *study.problem.free.names, *study.limited_columns, study.group_column}
        others = [
            Column(
                name,
                self._texts(j),
                numeric=_holds_numbers(self.frame.iloc[:, j]),
                marked=self.imputed[:, j].tolist() if self.imputed[:, j].any() else (),
                optional=name not in needed,
            )
            for j, name in enumerate(study.table.columns)
            if name != study.id_column
        ]
        return [Column(study.id_column or "row", ids, numeric=study.id_column is None), *others]

    def _texts(self, j: int) -> list[str]:
        column = self.frame.iloc[:, j]
        if pd.api.types.is_float_dtype(column):
            digits = VALUE_DIGITS if self.imputed[:, j].any() else CELL_DIGITS
            texts = aligned_figures(column.to_numpy(dtype=float, na_value=np.nan).tolist(), digits)
        else:
            texts = [str(value) for value in column]
        blanks = zip(texts, column.isna(), self.unknown[:, j], strict=True)
        return ["?" if unknown else "" if blank else text for text, blank, unknown in blanks]

    def _footnotes(self, hidden: int) -> list[str]:
        notes = {
            "* A blank cell, set to this value.": self.imputed.any(),
            "? An unknown cell: the design allows for any value in its range.": self.unknown.any(),
            f"Not shown: {counted(hidden, 'more run')}. The run sheet has them all.": hidden,
        }
        return [note for note, applies in notes.items() if applies]

    def _names(self, flags: Flags) -> list[str]:
        return [str(name) for name in self.frame.columns[flags]]


def _holds_numbers(column: pd.Series) -> bool:
    return bool(pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column))


def _only(column: Column, runs: list[int]) -> Column:
    marked = [column.marked[run] for run in runs] if column.marked else ()
    return replace(column, cells=[column.cells[run] for run in runs], marked=marked)


def _unused_name(name: str, frame: pd.DataFrame) -> str:
    taken = {fold(column) for column in frame.columns}
    while name in taken:
        name += "_"
    return name
