"""Which candidate row each run of a given design is."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import filterfalse
from typing import Any

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_model.model.candidates.experiments import Experiments
from ssio_model.model.candidates.known_levels import BLANK, recoded
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.problem.domains import INTERVAL, Domain
from ssio_model.tables.columns.cell_text import text_of
from ssio_model.tables.table import Table
from ssio_model.tables.text import fold, quoted

_ROUNDING = 1e-9  # of a number that has been through a file, as a share of its size


@dataclass(frozen=True)
class SharedColumn:
    """A column that both the runs and the candidates have, as numbers or as level codes."""

    name: str
    given: Floats  # (runs,), NaN where blank
    low: Floats  # (n,): what each candidate allows
    high: Floats
    domain: Domain = INTERVAL

    def fits(self, runs: Any, rows: Any) -> Flags:
        value = self.given[runs]
        low = self.low[rows]
        high = self.high[rows]
        room = _ROUNDING * np.abs(value)
        if not self.domain.is_continuous:
            low = high = self.domain.nearest(low, high, np.nan_to_num(value))
        return np.asarray(~((value < low - room) | (value > high + room)))


def shared_columns(
    runs: Table, cells: Cells, numeric: Sequence[str], categorical: Sequence[str]
) -> Iterator[SharedColumn]:
    for column in filter(runs.has, categorical):
        codes, levels = cells.table.levels(column)
        own = recoded(runs, column, levels)
        yield SharedColumn(column, np.where(own == BLANK, np.nan, own), codes.astype(float), codes.astype(float))
    for column in numeric:
        if not runs.has(cells.column_of(column)):
            continue
        low, high = cells.box([column])[column]
        given = cells.numbers_in(runs, column)
        ranges = cells.blanks.get(column)
        if ranges is None:
            yield SharedColumn(column, given, low, high)
        elif ranges.free:
            yield SharedColumn(column, given, low, high, ranges.domain)
        else:  # a measurement is what it is, even outside the expected range
            yield SharedColumn(
                column, given, np.where(ranges.blank, -np.inf, low), np.where(ranges.blank, np.inf, high)
            )


def position_column(runs: Table, candidates: Table, blocks: Collection[str]) -> str | None:
    """The one in which a run sheet numbers the candidates: `row`, or `row_` where a column or a level has that name."""
    name = "row"
    while candidates.has(name) or name in map(fold, blocks):
        name += "_"
    return name if runs.has(name) else None


def match_runs(
    runs: Table,
    experiments: Experiments,
    shared: Sequence[SharedColumn],
    preference: Floats,
    numbered: str | None,
    *,
    all_alike: bool,
) -> Ints:
    """By id, or else by position or by values; -1 for none. Of rows that fit alike, the lowest `preference` wins."""
    by_id = experiments.id_column if experiments.id_column and runs.has(experiments.id_column) else None
    if by_id:
        rows = np.array([experiments.find(id) for id in _ids(runs, by_id)])
    else:
        rows = _positions(runs, experiments.table, numbered, can_check=bool(shared))
        for column in shared:
            rows[~column.fits(slice(None), rows)] = -1
    if shared or (all_alike and not by_id):  # a model of the intercept alone reads no column, so any row fits
        _match_by_values(rows, shared, experiments.repeats[experiments.owners], preference)
    elif (rows < 0).all():
        raise ModelError(f"No column of {runs.source} names a candidate row, or is one that the model reads.")
    return rows


def require_told_apart(
    runs: Table, experiments: Experiments, shared: Sequence[SharedColumn], columns: Sequence[str], numbered: str | None
) -> None:
    """One of these columns may be left out only if something else tells what it holds."""
    candidates = experiments.table
    has_id = bool(experiments.id_column and runs.has(experiments.id_column))
    has_index = runs.path is None and runs.frame.index.tolist() != list(range(len(runs)))
    if has_id or numbered or has_index or not shared:
        return
    for column in filterfalse(runs.has, columns):
        codes = candidates.levels(column)[0]
        for run in range(len(runs)):
            if len(np.unique(codes[_fitting_rows(run, shared)])) > 1:
                raise ModelError(
                    f"There is no column {quoted(column)} in {runs.source}, and the other columns don't tell what it "
                    f"is at {runs.place(run)}."
                )


def _ids(runs: Table, column: str) -> list[str]:
    """As typed. Unlike the candidates' ids, these may repeat."""
    label = runs.label(column)
    frame = runs.frame
    return [text_of(id).strip() for id in (frame[label] if label in frame else frame.index.get_level_values(label))]


def _positions(runs: Table, candidates: Table, numbered: str | None, *, can_check: bool) -> Ints:
    """A first guess: the positions on a run sheet, or the index that `Design.runs` keeps."""
    index = candidates.frame.index
    if numbered and runs.is_numeric(numbered):
        positions = runs.numbers(numbered)
        valid = (positions >= 0) & (positions < len(index)) & (positions == np.floor(positions))
        return np.where(valid, positions, -1).astype(int)
    own = runs.frame.index
    if runs.path is None and can_check and index.is_unique and index.nlevels == own.nlevels:
        return np.array(index.get_indexer(own))
    return np.full(len(runs), -1)


def _match_by_values(rows: Ints, shared: Sequence[SharedColumn], repeats: Floats, preference: Floats) -> None:
    """Fills the gaps in `rows`, repeating a row too often only where no other row fits."""
    options: dict[int, list[int]] = {}
    found: dict[bytes, list[int]] = {}
    for run in np.flatnonzero(rows < 0).tolist():
        values = np.array([column.given[run] for column in shared]).tobytes()
        if values not in found:
            fitting = _fitting_rows(run, shared) if shared else np.arange(len(preference))
            found[values] = fitting[np.argsort(preference[fitting], kind="stable")[: len(rows)]].tolist()
        options[run] = found[values]
    taken = Counter(rows.tolist())
    for run in sorted(filter(options.get, options), key=lambda run: len(options[run])):
        rows[run] = next((row for row in options[run] if taken[row] < repeats[row]), options[run][0])
        taken[int(rows[run])] += 1


def _fitting_rows(run: int, shared: Sequence[SharedColumn]) -> Ints:
    rows = np.flatnonzero(shared[0].fits(run, slice(None)))
    for column in shared[1:]:
        rows = rows[column.fits(run, rows)]
    return rows
