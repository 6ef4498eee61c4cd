"""A design that the user hands in, as a selection for the search to start from."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_model.engine.outcome import Selection
from ssio_model.model.blocks.order import in_given_order
from ssio_model.model.given_runs.matching import SharedColumn, shared_columns
from ssio_model.model.given_runs.run_reader import RunReader
from ssio_model.model.inputs.choice_sheets import without_none
from ssio_model.model.inputs.lost_runs import without_lost
from ssio_model.numerics.indexing import earlier_copies, joint_codes
from ssio_model.problem import Problem
from ssio_model.results.study import Study
from ssio_model.tables.table import Table


def read_start(study: Study, sheet: Table) -> tuple[Study, Selection]:
    """The study gains a warning if the start breaks a constraint."""
    reader = study.read_runs
    assert isinstance(reader, RunReader)
    problem = study.problem
    free = problem.free
    try:
        sheet = without_none(sheet, problem.survey.has_none)
        table = without_lost(in_given_order(sheet) if problem.order else sheet, reader.responses)
        runs = reader(table)
        numeric = sorted(reader.terms.numeric.union(free.names))
        categorical = [column for column in reader.terms.categories if column not in numeric]
        shared = list(shared_columns(table, reader.cells, numeric, categorical))
        rows = _nearest_rows(problem, shared, runs.rows, runs.broken)
    except ModelError as error:
        raise ModelError(f"The start doesn't fit the model. {error}") from None
    cells = free.start[rows]
    for column in shared:
        if column.name in free.names:
            given = ~np.isnan(column.given)
            cells[given, free.names.index(column.name)] = column.given[given]
    cells = free.nearest(free.low[rows], free.high[rows], cells)
    selection = _in_order(problem, rows, cells, runs.fitted.labels[: len(rows)])
    if runs.extras is not None:
        setups = [switch.extra for switch in problem.system.setups]
        selection.extras[setups] = runs.extras[setups]
    if runs.broken:
        note = f"The start breaks the model's constraints, so it was repaired and may score better. {runs.broken[0]}"
        study = replace(study, warnings=(*study.warnings, note))
    return study, selection


def _nearest_rows(problem: Problem, shared: Sequence[SharedColumn], rows: Ints, broken: Sequence[str]) -> Ints:
    """A run that is no candidate becomes the one that is most like it.

    A start is taken for that of another model if no run is a candidate, even with its continuous cells moved.
    """
    rows = rows.copy()
    fits = bool((rows >= 0).any())
    for run in np.flatnonzero(rows < 0):
        distances = np.zeros(len(problem.matrix))
        is_movable = np.ones(len(distances), dtype=bool)
        for column in shared:
            beyond = np.maximum(column.low - column.given[run], column.given[run] - column.high)
            span = np.nanmax(column.high) - np.nanmin(column.low)
            distances += np.fmax(beyond / (span or 1), 0) ** 2
            is_movable &= column.fits(run, slice(None)) | ((column.low < column.high) & column.domain.is_continuous)
        rows[run] = distances.argmin()
        fits |= bool(is_movable.any())
    if not fits:
        raise ModelError(f"None of its runs is a candidate. {broken[0]}")
    return rows


def _in_order(problem: Problem, rows: Ints, cells: Floats, labels: Ints) -> Selection:
    """Block by block, with each group whole and its rows together. Otherwise the runs keep their order."""
    filled = problem.errors.filled if problem.errors and problem.slots else []
    levels = problem.slots.levels if problem.slots else ()
    own = [_by_size(labels[:, column], level.sizes) for column, level in zip(filled, levels, strict=True)]
    owners, places = np.zeros((2, len(problem.matrix)), dtype=int)
    is_member = problem.members >= 0
    owners[problem.members[is_member]], places[problem.members[is_member]] = np.nonzero(is_member)
    # A row's second run in a block belongs to the second run of its group there.
    codes = joint_codes([*own, owners[rows], earlier_copies(joint_codes([*own, rows]))])
    _, firsts, codes = np.unique(codes, return_index=True, return_inverse=True)
    order = np.lexsort([firsts, *(one[firsts] for one in own[::-1])])
    members = problem.members[owners[rows[firsts]]]
    of_members = problem.free.start[members]
    of_members[codes, places[rows]] = cells
    members, of_members, firsts = members[order], of_members[order], firsts[order]
    blocks = np.zeros((len(firsts), labels.shape[1]), dtype=np.int64)
    extras = np.full(problem.system.extras, np.nan)
    for column, level, one in zip(filled, levels, own, strict=True):
        blocks[1:, column] = np.cumsum(np.diff(one[firsts]) != 0)
        if level.crosses:
            blocks[:, column] = one[firsts]
        if level.counter is not None:
            extras[level.counter] = blocks[-1, column] + 1
    is_run = members >= 0
    of_runs = blocks.repeat(is_run.sum(axis=1), axis=0) if problem.slots else None
    cells = of_members[is_run]
    if problem.order and problem.order.cell is not None:
        cells[:, problem.order.cell] = np.arange(1, len(cells) + 1)
    return Selection(members[is_run], cells, extras, blocks=of_runs)


def _by_size(labels: Ints, sizes: Sequence[int]) -> Ints:
    """Numbered as the model lists the sizes of its blocks, if it does."""
    found = np.bincount(labels)
    if len(found) != len(sizes):
        return labels
    numbers = np.empty(len(sizes), dtype=np.int64)
    numbers[np.argsort(found, kind="stable")] = np.argsort(sizes, kind="stable")
    return numbers[labels]
