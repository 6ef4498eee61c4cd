"""Whether enough rows have any values of their free cells that meet `where`."""

import numpy as np

from ssio_constraints.arrays import Flags, Ints
from ssio_constraints.errors import NoDesignError
from ssio_model.engine.relax.ceilings.lowest import box_bound
from ssio_model.engine.relax.pricing import Pricer
from ssio_model.engine.runtime.clock import Stop
from ssio_model.problem.clashes import ClashError, in_quotes
from ssio_model.space.cells.sums import Sums
from ssio_model.space.space import Space

_BOXES = 50_000  # spent on proving that rows have no cells: more trades time for a proof
_MOST_PROGRAMS = 500  # integer programs spent on that proof, at one for each row


def checked_pricer(space: Space) -> Pricer:
    """A pricer of the whole space. Raises if too few rows have cells that meet `where`."""
    labels = [limit.label for limit in space.problem.where]
    if labels and _sums_rule_out_all(space):  # first, since it takes long to search for cells where there are none
        _require_enough_without(space, _usable_rows(space))
    pricer = Pricer(space, space.cell_set)
    rows, is_proven = pricer.rows_without_cells()
    if len(rows) and _leave_too_few(space, rows):
        is_proven[~is_proven] = _are_empty(space, rows[~is_proven], lambda: False)
        _require_enough_without(space, rows[is_proven])
        raise NoDesignError(f"No values of the free cells were found that meet {in_quotes(labels)} in enough rows.")
    return pricer


def raise_if_clashing(space: Space, stop: Stop) -> None:
    """Unlike `checked_pricer` it searches for no cells, so it is quicker and may prove less."""
    rows = _usable_rows(space)
    rows = rows[space.cell_set.cut_rows[rows]]
    if len(rows) and _leave_too_few(space, rows):
        _require_enough_without(space, rows[_are_empty(space, rows, stop)])


def _require_enough_without(space: Space, empty: Ints) -> None:
    if len(empty) and _leave_too_few(space, empty):
        in_every_row = bool(np.isin(_usable_rows(space), empty).all())
        raise ClashError.of((limit.label for limit in space.problem.where), in_every_row)


def _usable_rows(space: Space) -> Ints:
    rows = space.problem.members[space.candidates.usable]
    return rows[rows >= 0]


def _sums_rule_out_all(space: Space) -> bool:
    rows = _usable_rows(space)
    return 0 < len(rows) <= _MOST_PROGRAMS and all(map(Sums(space.problem).rule_out, rows))


def _are_empty(space: Space, rows: Ints, stop: Stop) -> Flags:
    """True only where it is proven."""
    is_empty = np.zeros(len(rows), dtype=bool)
    if len(rows) <= _MOST_PROGRAMS:
        sums = Sums(space.problem)
        is_empty[:] = [not stop() and sums.rule_out(row) for row in rows]
    if len(rest := rows[~is_empty]) and not space.problem.call:
        bound = box_bound(space, np.zeros((space.information.terms, 1)), {})
        is_empty[~is_empty] = bound.ceilings(space.cell_set, rest, np.full(len(rest), -1.0), _BOXES, stop) == -np.inf
    return is_empty


def _leave_too_few(space: Space, empty: Ints) -> bool:
    count = space.candidates.count
    lost = np.isin(space.problem.members, empty).any(axis=1)
    too_few = space.system.most[:count][~lost].sum() < space.constraints.smallest
    return bool(too_few or space.system.least[:count][lost].any())
