"""The selected runs in the user's own columns: as a table, as JSON, on screen and as a run sheet."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssio_constraints.arrays import Flags, Ints
from ssio_model.engine.outcome import Selection
from ssio_model.numerics.indexing import stretches
from ssio_model.problem.slots import ORDER, alike_blocks
from ssio_model.problem.survey import NONE
from ssio_model.results.study import Study
from ssio_model.results.views.elements import Column, Grid
from ssio_model.results.views.wording import CELL_DIGITS, aligned_figures, counted, figure
from ssio_model.tables.frames import EXACT_WHOLE
from ssio_model.tables.text import fold

MOST_SHOWN = 200  # lines
_ON_THE_SHEET = "The run sheet has a line for every run."


@dataclass(frozen=True)
class FilledRuns:
    study: Study
    rows: list[int | None]  # None in a grid that is not listed
    ids: list[Any]
    frame: pd.DataFrame  # free cells are filled; unknown cells stay blank
    imputed: Flags  # of the frame's shape
    unknown: Flags
    labels: Ints  # (runs, levels): their blocks, from 0
    kinds: Ints  # (runs,): neighbours that share one are repeats of a run
    positions: Ints  # (runs,): in `study.table`

    @classmethod
    def of(cls, study: Study, selection: Selection) -> "FilledRuns":
        frame = study.table.typed(selection.rows)
        imputed = np.zeros(frame.shape, dtype=bool)
        unknown = np.zeros(frame.shape, dtype=bool)
        factors = study.unlisted or {}
        for j, name in enumerate(study.problem.free.names):
            blank = study.imputed[selection.rows, j]
            label = study.table.label(name)
            values = selection.cells[:, j].astype(float) + 0.0  # The sum turns -0 into 0.
            if name in study.cell_levels:
                frame[label] = _with_levels(frame[label], blank, _typed_levels(study, name)[values.astype(int)])
            elif name in factors and all(map(_is_whole, (*factors[name], *np.unique(values)))):
                frame[label] = values.astype(np.int64)
            elif blank.any():
                frame[label] = values
            imputed[:, frame.columns.get_loc(label)] = blank & (name not in factors)
        if study.problem.order:
            frame[ORDER] = np.arange(1, len(frame) + 1)
            imputed[:, frame.columns.get_loc(ORDER)] = False
        for name in set(study.problem.unknown.names) & set(study.table.columns):
            table = study.table
            blank = table.levels(name)[0] < 0 if name in study.cell_levels else np.isnan(table.numbers(name))
            unknown[:, table.columns.index(name)] = blank[selection.rows]
        labels = np.zeros((len(frame), 0), dtype=int) if selection.blocks is None else selection.blocks
        for level, own in zip(study.problem.errors.levels if study.problem.errors else (), labels.T, strict=True):
            if not study.table.has(level.name):  # it may be named after its `by`
                frame[level.name] = own + 1
        imputed, unknown = (np.pad(one, ((0, 0), (0, frame.shape[1] - one.shape[1]))) for one in (imputed, unknown))
        firsts, times = stretches(
            selection.rows, selection.cells, labels, *([frame[ORDER].to_numpy()] if study.problem.order else [])
        )
        kinds = np.repeat(np.arange(len(firsts)), times)
        if study.unlisted is None:
            distinct = selection.rows[firsts].tolist()
            rows = _repeated([study.table.positions[row] for row in distinct], times)
            ids = _repeated([study.ids[row] for row in distinct], times)
            return cls(study, rows, ids, frame, imputed, unknown, labels, kinds, selection.rows)
        nothing: list[int | None] = [None] * len(frame)
        return cls(
            study, nothing, nothing, frame.reset_index(drop=True), imputed, unknown, labels, kinds, selection.rows
        )

    def _only(self, runs: Ints) -> "FilledRuns":
        rows = [self.rows[run] for run in runs.tolist()]
        ids = [self.ids[run] for run in runs.tolist()]
        arrays = (self.imputed[runs], self.unknown[runs], self.labels[runs], self.kinds[runs], self.positions[runs])
        return FilledRuns(self.study, rows, ids, self.frame.iloc[runs], *arrays)

    def _counted(self) -> tuple["FilledRuns", Ints]:
        """The first of each stretch of repeats, and its length, so that work in Python doesn't grow with the runs."""
        firsts, times = stretches(self.kinds)
        return self._only(firsts), times

    @property
    def level_names(self) -> list[str]:
        return [level.name for level in self.study.problem.errors.levels] if self.study.problem.errors else []

    def texts(self, column: str) -> list[str]:
        """Each run's value, as short as it can be written."""
        frame = self.frame
        values = frame[column if column in frame else self.study.table.label(column)]
        return ["?" if pd.isna(one) else figure(one) if isinstance(one, float) else str(one) for one in values]

    @property
    def _has_rows(self) -> bool:
        return None not in self.rows

    @property
    def _block_columns(self) -> list[str]:
        return list(self.frame.columns[len(self.study.table.columns) :])

    @property
    def _place_columns(self) -> list[str]:
        return [ORDER] if self.study.problem.order else []

    @property
    def _shows_ids(self) -> bool:
        """A row of a grid of factors tells a reader nothing that its settings don't."""
        return self._has_rows and (self.study.id_column is not None or not self.study.is_grid)

    @cached_property
    def _marked(self) -> Flags:
        """The imputed cells of a table. Every factor is set in every run, so to mark those would say nothing."""
        return np.asarray(self.imputed & ~self.frame.columns.isin(self.study.factors))

    @property
    def responses(self) -> tuple[str, ...]:
        """The sheet's columns for the results. The candidates may have them already."""
        table = self.study.table
        is_a_term = table.has("response") and table.resolve("response") in self.study.columns
        names = self.study.responses or (_unused_name("response", self.frame) if is_a_term else "response",)
        return tuple(table.resolve(name) if table.has(name) else name for name in names)

    @property
    def _missing_responses(self) -> list[str]:
        return [name for name in self.responses if name not in self.study.table.columns]

    def records(self, order: Ints | None) -> list[dict[str, Any]]:
        """One for each run, which has its place in any `order`."""
        distinct, times = self._counted()
        records = _repeated(distinct._records(), times)
        if order is None:
            return records
        return [record | {"order": place + 1} for record, place in zip(records, order.argsort().tolist(), strict=True)]

    def _records(self) -> list[dict[str, Any]]:
        names = (*self.study.table.columns, *self._block_columns)
        records = []
        for run, values in enumerate(self.frame.itertuples(index=False, name=None)):
            record = {"row": self.rows[run], "id": self.ids[run], "values": dict(zip(names, values, strict=True))}
            record["imputed"] = self._names(self.imputed[run])
            if self.study.problem.unknown.names:
                record["unknown"] = self._names(self.unknown[run])
            records.append(record)
        return records

    def sheet(self, order: Ints | None) -> tuple[pd.DataFrame, Flags]:
        """The run sheet, and which of its cells are marked as imputed. `order` is a permutation of the runs."""
        study = self.study
        columns = {*study.table.columns, *self.frame.columns, study.id_column}
        named = [name for name in self.frame.index.names if name is not None and str(name) not in columns]
        sheet = (self.frame.reset_index(named) if named else self.frame).reset_index(drop=True)
        if study.id_column is None and self._has_rows and study.table.total > 1:
            sheet.insert(0, _unused_name("row", sheet), self.rows)
        elif study.id_column not in (None, *study.table.columns):  # The ids are a DataFrame's index.
            sheet.insert(0, study.id_column, self.ids)
        marked = np.pad(self._marked, ((0, 0), (sheet.shape[1] - self.frame.shape[1], 0)))
        if set(study.problem.free.names).difference(study.factors, self._place_columns):
            firsts, times = stretches(self._marked)
            texts = ["; ".join(self._names(flags)) for flags in self._marked[firsts]]
            sheet[_unused_name("imputed", sheet)] = _repeated(texts, times)
        for response in self._missing_responses:
            sheet[response] = np.nan
        marked = np.pad(marked, ((0, 0), (0, sheet.shape[1] - marked.shape[1])))
        if leading := [*self._place_columns, *self._block_columns]:
            places = np.lexsort([~sheet.columns.isin(leading), ~sheet.columns.isin(self._place_columns)])
            sheet = sheet.iloc[:, places]
            marked = marked[:, places]
        if order is not None:
            sheet = sheet.iloc[order].reset_index(drop=True)
            marked = np.pad(marked[order], ((0, 0), (1, 0)))
            sheet.insert(0, _unused_name("order", sheet), np.arange(1, len(order) + 1))
        if study.problem.survey.has_none:
            sheet = _with_none(sheet, self._block_columns, len(self._missing_responses))
            marked = np.zeros(sheet.shape, dtype=bool)  # Attributes are factors, which are never marked.
        return sheet, marked

    def listing(self, order: Ints | None, most: int = MOST_SHOWN, *, with_responses: bool = False) -> Grid:
        """A line for each run, as in the run sheet."""
        shown = self._only((np.arange(len(self.rows)) if order is None else order)[:most])
        count = len(shown.rows)
        columns = shown._columns()
        if order is not None:
            columns.insert(0, Column(_unused_name("order", self.frame), [str(run + 1) for run in range(count)]))
        if with_responses:
            columns += [Column(response, [""] * count) for response in self._missing_responses]
        return Grid(columns, self._footnotes(len(self.rows) - count))

    def tally(self, most: int = MOST_SHOWN) -> Grid:
        """A line for each different run, with the number of times that it is made."""
        distinct, lengths = self._counted()
        columns = distinct._columns()
        lines = list(zip(*(column.cells for column in columns), strict=True))
        repeats = Counter(_repeated(lines, lengths))
        first_runs = {line: run for run, line in reversed(list(enumerate(lines)))}
        shown = sorted(first_runs.values())[:most]
        columns = [_only(column, shown) for column in columns]
        times = [repeats[lines[run]] for run in shown]
        if len(repeats) < len(self.rows):
            columns.insert(len(self._block_columns) + self._shows_ids, Column("times", [str(count) for count in times]))
        return Grid(columns, self._footnotes(len(self.rows) - sum(times)))

    def by_schedule(self) -> Grid | None:
        """The runs of each schedule once. None unless most of the blocks are subjects that copy another."""
        is_random = any(self.study.variation.random.values())
        if (
            not (is_random or self.study.problem.has_schedules)
            or self.labels.shape[1] != 1
            or len(self._block_columns) != 1
        ):
            return None
        (level,) = self._block_columns
        blocks = self.labels[:, 0]
        codes = pd.util.hash_pandas_object(self.frame.drop(columns=level), index=False).factorize()[0]
        firsts, counts = alike_blocks(codes[:, None], blocks)
        if 2 * len(firsts) > blocks.max() + 1 or self.study.problem.order:
            return None
        tally = self._only(np.flatnonzero(np.isin(blocks, firsts))).tally()
        places = np.searchsorted(firsts, [int(block) - 1 for block in tally.columns[0].cells])
        is_first = np.diff(places, prepend=-1) > 0
        columns = [
            Column(name, [f"{one:,}" if first else "" for one, first in zip(own, is_first, strict=True)])
            for name, own in (("schedule", places + 1), (f"{level} count", counts[places]))
        ]
        return Grid([*columns, *tally.columns[1:]], [*tally.footnotes, _ON_THE_SHEET])

    def by_cluster(self) -> Grid | None:
        """A line for each given block. None unless every unit is run, and the design only sets what its block holds."""
        study = self.study
        free = set(study.problem.free.names)
        levels = [level for level in study.given_blocks if free and free <= set(study.held[level])]
        if not levels or (study.problem.slots and study.problem.slots.levels):
            return None
        if not np.array_equal(np.sort(self.positions), np.arange(study.table.total)):
            return None
        by = study.given_blocks[levels[0]]
        _, firsts, sizes = np.unique(self.texts(by), return_index=True, return_counts=True)
        shown = firsts.argsort()[:MOST_SHOWN]
        blocks = self._only(firsts[shown])
        columns = [Column(name, blocks.texts(name), numeric=False) for name in (by, *study.problem.free.names)]
        columns.insert(1, Column("runs", [f"{size:,}" for size in sizes[shown]]))
        more = [f"Not shown: {counted(len(firsts) - len(shown), 'more block')}."] * (len(shown) < len(firsts))
        return Grid(columns, [*more, _ON_THE_SHEET])

    @property
    def mostly_repeats(self) -> bool:
        return 2 * len(stretches(self.kinds)[0]) <= len(self.rows)

    def _columns(self) -> list[Column]:
        study = self.study
        ids = [str(id) for id in self.ids]
        needed = {*study.columns, *study.problem.free.names, *study.limited_columns, study.group_column}
        others = [
            Column(
                name,
                self._texts(j),
                numeric=_holds_numbers(self.frame.iloc[:, j]),
                marked=self._marked[:, j].tolist() if self._marked[:, j].any() else (),
                optional=name not in needed,
            )
            for j, name in enumerate(study.table.columns)
            if name not in (study.id_column, *self._place_columns)
        ]
        blocks = [
            Column(name, [str(block) for block in self.frame[name]])
            for name in (*self._place_columns, *self._block_columns)
        ]
        names = [Column(study.id_column or "row", ids, numeric=study.id_column is None)] if self._shows_ids else []
        return [*blocks, *names, *others]

    def _texts(self, j: int) -> list[str]:
        column = self.frame.iloc[:, j]
        if pd.api.types.is_float_dtype(column):
            texts = aligned_figures(column.to_numpy(dtype=float, na_value=np.nan).tolist(), CELL_DIGITS)
        else:
            texts = [str(value) for value in column]
        blanks = zip(texts, column.isna(), self.unknown[:, j], strict=True)
        return ["?" if unknown else "" if blank else text for text, blank, unknown in blanks]

    def _footnotes(self, hidden: int) -> list[str]:
        notes = {
            "* A blank cell, set to this value.": self._marked.any(),
            "? An unknown cell: the design allows for any value in its range.": self.unknown.any(),
            'Each question also offers "none of these", which has a line in the run sheet.': (
                self.study.problem.survey.has_none
            ),
            f"Not shown: {counted(hidden, 'more run')}. The run sheet has them all.": hidden,
        }
        return [note for note, applies in notes.items() if applies]

    def _names(self, flags: Flags) -> list[str]:
        return [str(name) for name in self.frame.columns[flags]] if flags.any() else []


def _with_none(sheet: pd.DataFrame, blocks: list[str], responses: int) -> pd.DataFrame:
    """With a last line in each question for "none of these", which has no attributes and no place in the order."""
    lasts = sheet[blocks].drop_duplicates(keep="last").assign(**{NONE: 1})
    options = sheet.astype(dict.fromkeys(sheet.select_dtypes("integer").columns.difference(blocks), "Int64"))
    options.insert(sheet.shape[1] - responses, NONE, 0)
    return pd.concat([options, lasts]).sort_index(kind="stable").reset_index(drop=True)


def _typed_levels(study: Study, name: str) -> Any:
    """By code. A level that some known cell has takes that cell's type, as True does in a DataFrame."""
    levels = np.array(study.cell_levels[name], dtype=object)
    codes, own = study.table.levels(name)
    known, rows = np.unique(codes, return_index=True)
    typed = study.table.typed(rows[known >= 0])[study.table.label(name)]
    for code, value in zip(known[known >= 0], typed, strict=True):
        if not isinstance(value, str):
            levels[study.cell_levels[name].index(own[code])] = value
    return levels


def _with_levels(column: pd.Series, blank: Flags, levels: Any) -> Any:
    """The known cells stay as they were typed, and a pandas Categorical stays one if it has these levels."""
    filled = column.to_numpy(dtype=object, copy=True)
    filled[blank] = levels[blank].tolist()
    if isinstance(column.dtype, pd.CategoricalDtype) and set(filled) <= set(column.dtype.categories):
        return pd.Categorical(filled, dtype=column.dtype)
    return filled


def _repeated(items: list[Any], times: Ints) -> list[Any]:
    return [item for item, count in zip(items, times.tolist(), strict=True) for _ in range(count)]


def _is_whole(value: float) -> bool:
    return float(value).is_integer() and abs(value) < EXACT_WHOLE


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
