"""Values to try in the free cells of rows: the corners of their cell sets, a grid, or a sample."""

from dataclasses import dataclass

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.space.cells.cell_set import CellSet

_MOST_LEVELS = 21  # in one cell: a close peak against the number of trials
_MOST_POLYTOPES = 3000  # each distinct one is enumerated by itself
_MOST_PAIRED_CORNERS = 40  # up to here every pair's midpoint is tried: cover against the square of their number
_DISTINCT_DIGITS = 9  # trials that agree to this many digits of a range are one


@dataclass(frozen=True)
class Trials:
    """Cells that meet their bounds and `where`, sorted by owner. A row that can't meet them has none."""

    owner: Ints  # (trials,): a position among the rows asked for
    cells: Floats  # (trials, c)
    has_every_corner: Flags  # (rows,)


def trial_cells(cell_set: CellSet, rows: Ints, each: int, inside: bool, rng: np.random.Generator) -> Trials:
    """At most about `each` trials for a row: its corners, and points between them too if `inside`."""
    sizes = cell_set.open[rows].sum(axis=1)
    listed = sizes <= np.log2(max(each, 1))
    levels = np.full(len(rows), 2)
    if inside:
        odd = (np.floor(each ** (1 / np.maximum(sizes, 1)) + 1e-9).astype(int) - 1) // 2 * 2 + 1
        levels = np.clip(odd, 2, _MOST_LEVELS)
    owner, cells = cell_set.grid(rows[listed], levels[listed])
    owner = np.flatnonzero(listed)[owner]
    # A grid too coarse to have a middle is sampled as well, as is a box with too many corners.
    sampled = np.flatnonzero(~listed | (inside & (levels == 2) & (sizes > 0)))
    if len(sampled):
        owner, cells = _joined((owner, cells), _sample(cell_set, rows, sampled, each, inside, rng))
    return (
        _within_limits(cell_set, rows, owner, cells, inside) if cell_set.problem.where else Trials(owner, cells, listed)
    )


def _sample(
    cell_set: CellSet, rows: Ints, sampled: Ints, each: int, inside: bool, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    owner = np.repeat(sampled, each)
    low = cell_set.low[rows[owner]]
    high = cell_set.high[rows[owner]]
    share = rng.choice([0, 0.5, 1] if inside else [0, 1], low.shape)
    return owner, cell_set.problem.free.at_shares(low, high, share)


def _within_limits(cell_set: CellSet, rows: Ints, owner: Ints, cells: Floats, inside: bool) -> Trials:
    corner_owner, corners, complete = _polytope_corners(cell_set, rows, inside)
    wanted = inside | ~complete[owner]
    cells = cell_set.project(rows[owner[wanted]], cells[wanted])
    owner = owner[wanted]
    allowed = cell_set.allows(rows[owner], cells)
    owner, cells = _joined((corner_owner, corners), (owner[allowed], cells[allowed]))
    width = np.maximum(cell_set.high[rows[owner]] - cell_set.low[rows[owner]], 1e-300)
    shares = (cells - cell_set.low[rows[owner]]) / width
    keys = np.column_stack([owner, shares.round(_DISTINCT_DIGITS) + 0.0])
    distinct = np.unique(keys, axis=0, return_index=True)[1]
    return Trials(owner[distinct], cells[distinct], complete)


def _polytope_corners(cell_set: CellSet, rows: Ints, inside: bool) -> tuple[Ints, Floats, Flags]:
    """Rows that the limits can't tell apart share one enumeration."""
    problem = cell_set.problem
    read = frozenset().union(*(limit.expression.names for limit in problem.where))
    known = [column[rows] for name, column in problem.data.items() if name in read]
    keys = np.column_stack([cell_set.low[rows], cell_set.high[rows], *known])
    _, first, kind = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    complete = ~cell_set.open_rows[rows]
    fixed = np.flatnonzero(complete & cell_set.allows(rows, cell_set.low[rows]))
    owners = [fixed]
    cells = [cell_set.low[rows[fixed]]]
    for number in np.flatnonzero(~complete[first])[:_MOST_POLYTOPES]:
        if (corners := cell_set.vertices(int(rows[first[number]]))) is None:
            continue
        if inside and 1 < len(corners) <= _MOST_PAIRED_CORNERS:
            left, right = np.triu_indices(len(corners), 1)
            corners = np.vstack([corners, (corners[left] + corners[right]) / 2, corners.mean(axis=0)])
        alike = np.flatnonzero(kind == number)
        complete[alike] = True
        owners.append(np.repeat(alike, len(corners)))
        cells.append(np.tile(corners, (len(alike), 1)))
    owner = np.concatenate(owners)
    return owner, np.clip(np.vstack(cells), cell_set.low[rows[owner]], cell_set.high[rows[owner]]), complete


def _joined(*parts: tuple[Ints, Floats]) -> tuple[Ints, Floats]:
    owner = np.concatenate([owner for owner, _ in parts])
    cells = np.vstack([cells for _, cells in parts])
    order = np.argsort(owner, kind="stable")
    return owner[order], cells[order]
