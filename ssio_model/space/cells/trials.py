"""Values to try in the free cells of rows: the corners of their cell sets, a grid, or a sample.

A row's *corners* are each setting of its discrete cells, with each corner of what that leaves to its continuous ones.
Only the ends count of a discrete cell in which every term and cost is affine, unless `where` cuts its range.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.numerics.indexing import numbered_copies
from ssio_model.problem import Problem
from ssio_model.space.cells.cell_set import CellSet

_MOST_LEVELS = 21  # in one cell: more come closer to a peak, and multiply the trials
_FEWEST_TRIALS = 3  # of a row, however dear its terms are: both ends and the middle
_DECADES = 5  # of a range, over which the cells of a curve are also tried: more reach further, and more coarsely
_MOST_POLYTOPES = 3000  # each distinct one is enumerated by itself
_FEW_SETTINGS = 64  # of the cells outside a polytope, which are listed however few trials are asked for
_MOST_PAIRED_CORNERS = 40  # up to here every pair's midpoint is tried, and the pairs grow with the square
_DISTINCT_DIGITS = 9  # trials that agree to this many digits of a range are one


@dataclass(frozen=True)
class Trials:
    """Values of the cells' domains that meet `where`, sorted by owner. A row that can't meet it has none."""

    owner: Ints  # (trials,): a position among the rows asked for
    cells: Floats  # (trials, c)
    has_every_corner: Flags  # (rows,)


def curved_columns(problem: Problem) -> Flags:
    """(c,): the free columns in which, taken alone, some term or cost is not affine."""
    expressions = [*problem.terms.values(), *problem.cell_costs.values()]
    curved = {name for expression in expressions for name in expression.names if expression.degree([name]) > 1}
    return np.array([name in curved for name in problem.free.names], dtype=bool)


def _levels_needed(problem: Problem) -> Ints:
    """(c,): to tell apart the terms that read a free column and no other."""
    own = Counter(expression.names.intersection(problem.free.names) for expression in problem.terms.values())
    return np.array([1 + own[frozenset([name])] for name in problem.free.names], dtype=int)


def corner_levels(cell_set: CellSet, rows: Ints) -> Floats:
    """(rows, c): how many values of each cell the corners of the row's box take."""
    free = cell_set.problem.free
    counts = free.counts(cell_set.low[rows], cell_set.high[rows])
    if free.continuous.all():
        return np.minimum(counts, 2)
    needs_all = curved_columns(cell_set.problem) | (cell_set.limited & cell_set.cut_rows[rows, None])
    return np.where(needs_all & ~free.continuous, counts, np.minimum(counts, 2))


def trial_cells(cell_set: CellSet, rows: Ints, each: int, inside: bool | Flags, rng: np.random.Generator) -> Trials:
    """At most about `each` trials for a row: its corners, and points between them in the columns that are `inside`."""
    each = min(each, max(cell_set.problem.most_trials // max(len(rows), 1), _FEWEST_TRIALS))
    counts = cell_set.problem.free.counts(cell_set.low[rows], cell_set.high[rows])
    fewest = corner_levels(cell_set, rows)
    listed = fewest.prod(axis=1) <= max(each, 1)
    between = inside & (counts > fewest)
    has_between = np.asarray(between.any(axis=1))
    spare = each / np.where(between, 1, fewest).prod(axis=1)
    is_curve = cell_set.problem.is_curve  # which, unlike a polynomial, may have all its shape in a sliver of a range
    spare = spare / 2 if is_curve else spare
    odd = (np.floor(spare ** (1 / np.maximum(between.sum(axis=1), 1)) + 1e-9) - 1) // 2 * 2 + 1
    levels = np.where(
        between, np.minimum(counts, np.clip(odd, 2, np.inf if is_curve else _MOST_LEVELS)[:, None]), fewest
    )
    owner, cells = cell_set.grid(rows[listed], levels[listed].astype(int))
    owner = np.flatnonzero(listed)[owner]
    # A grid too coarse for a middle, or for a cubic or a spline, is sampled as well, as is a box with too many corners.
    needed = _levels_needed(cell_set.problem)
    is_coarse = between & (needed > np.maximum(levels, _FEWEST_TRIALS))
    sampled = np.flatnonzero(~listed | (has_between & (odd < 3)) | is_coarse.any(axis=1))
    if len(sampled):
        drawn = np.repeat(sampled, each)
        sample = _sample(cell_set, rows[drawn], (fewest > 2)[drawn] | is_coarse[drawn], between[drawn], rng)
        owner, cells = _joined((owner, cells), (drawn, sample))
    if is_curve and has_between.any():
        drawn = np.repeat(np.flatnonzero(has_between), each // 2)
        owner, cells = _joined((owner, cells), (drawn, _near_the_ends(cell_set, rows[drawn], rng)))
    trials = Trials(owner, cells, listed)
    return _within_limits(cell_set, rows, trials, each, has_between) if cell_set.cut_rows[rows].any() else trials


def _sample(cell_set: CellSet, rows: Ints, anywhere: Flags, between: Flags, rng: np.random.Generator) -> Floats:
    shares = rng.random(between.shape)
    shares = np.where(anywhere, shares, shares.round())
    if between.any():
        # Each trial has its own chance of a middle, so that some are nearly corners and some nearly the centre.
        shares[between & (rng.random(between.shape) < rng.random((len(rows), 1)))] = 0.5
    cells = cell_set.problem.free.at_shares(cell_set.low[rows], cell_set.high[rows], shares)
    if (cut := np.flatnonzero(cell_set.cut_rows[rows])).size and not cell_set.problem.free.continuous.all():
        cells[cut] = cell_set.project(rows[cut], _some_at_corners(cell_set, rows[cut], cells[cut], rng))
        cells[cut] = cell_set.mended(rows[cut], cells[cut], rng)
    return cells


def _some_at_corners(cell_set: CellSet, rows: Ints, cells: Floats, rng: np.random.Generator) -> Floats:
    """Fine cells under linear limits are best near the corners of their polytope, which chance would miss."""
    distinct = np.unique(rows)
    tied = cell_set.limited
    if not (tied & cell_set.problem.free.fine).any() or not cell_set.is_polytope or len(distinct) > _FEW_SETTINGS:
        return cells
    for row in distinct.tolist():
        corners = cell_set.polytope_corners(row, cell_set.low[row], tied)
        if corners is not None and len(corners):
            moved = np.flatnonzero(rows == row)[::2]
            # Half of them go to the middle of two corners, where a quadratic's price may peak.
            first, second = rng.integers(len(corners), size=(2, len(moved)))
            second[::2] = first[::2]
            cells[np.ix_(moved, tied)] = ((corners[first] + corners[second]) / 2)[:, tied]
    return cells


def _near_the_ends(cell_set: CellSet, rows: Ints, rng: np.random.Generator) -> Floats:
    """Each cell at an end, anywhere, or at a distance from its low end that is even on a log scale, as doses are."""
    free = cell_set.problem.free
    shares = rng.random((len(rows), len(free.names)))
    kinds = rng.integers(3, size=shares.shape) if shares.shape[1] > 1 else np.full(shares.shape, 2)
    shares = np.choose(kinds * free.continuous, [shares, shares.round(), 10 ** (-_DECADES * shares)])
    return free.at_shares(cell_set.low[rows], cell_set.high[rows], shares)


def _within_limits(cell_set: CellSet, rows: Ints, in_box: Trials, each: int, has_between: Flags) -> Trials:
    cut = cell_set.cut_rows[rows]
    sliding = (cell_set.open[rows] & cell_set.limited & cell_set.problem.free.continuous).any(axis=1) & cut
    corners = _polytope_corners(cell_set, rows, sliding, each, bool(has_between.any()))
    whole = ~cut[in_box.owner]
    wanted = ~whole & (has_between | ~corners.has_every_corner)[in_box.owner]
    owner = in_box.owner[wanted]
    cells = in_box.cells[wanted]
    moves = sliding[owner]
    cells[moves] = cell_set.project(rows[owner[moves]], cells[moves])
    allowed = cell_set.allows(rows[owner], cells)
    owner, cells = _joined((corners.owner, corners.cells), (owner[allowed], cells[allowed]))
    width = np.maximum(cell_set.high[rows[owner]] - cell_set.low[rows[owner]], 1e-300)
    shares = (cells - cell_set.low[rows[owner]]) / width
    keys = np.column_stack([owner, shares.round(_DISTINCT_DIGITS) + 0.0])
    distinct = np.unique(keys, axis=0, return_index=True)[1]
    owner, cells = _joined((owner[distinct], cells[distinct]), (in_box.owner[whole], in_box.cells[whole]))
    return Trials(owner, cells, np.where(sliding, corners.has_every_corner, in_box.has_every_corner))


def _polytope_corners(cell_set: CellSet, rows: Ints, wanted: Flags, each: int, inside: bool) -> Trials:
    """Each setting of the other cells leaves a polytope to the continuous ones that `where` reads.

    Settings that the limits can't tell apart share one enumeration.
    """
    problem = cell_set.problem
    sliding = cell_set.limited & problem.free.continuous
    levels = np.where(sliding, 1, corner_levels(cell_set, rows))
    complete = wanted & (levels.prod(axis=1) <= max(each, _FEW_SETTINGS)) & cell_set.has_flat_faces
    owner, settings = cell_set.grid(rows[complete], levels[complete].astype(int))
    owner = np.flatnonzero(complete)[owner]
    read = frozenset().union(*(limit.expression.names for limit in problem.where))
    known = [column[rows[owner]] for name, column in problem.data.items() if name in read]
    keys = np.column_stack([settings[:, cell_set.limited], cell_set.high[rows[owner]][:, sliding], *known])
    _, first, kind = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    is_done = np.zeros(len(first), dtype=bool)
    parts = [(owner[:0], settings[:0])]
    for number, place in enumerate(first[:_MOST_POLYTOPES]):
        if (corners := cell_set.vertices(int(rows[owner[place]]), settings[place])) is None:
            continue
        if inside and 1 < len(corners) <= _MOST_PAIRED_CORNERS:
            left, right = np.triu_indices(len(corners), 1)
            corners = np.vstack([corners, (corners[left] + corners[right]) / 2, corners.mean(axis=0)])
        is_done[number] = True
        alike = np.flatnonzero(kind == number)
        setting, corner = numbered_copies(np.full(len(alike), len(corners)))
        parts.append((owner[alike[setting]], np.where(sliding, corners[corner], settings[alike[setting]])))
    complete[owner[~is_done[kind]]] = False
    owner, cells = _joined(*parts)
    return Trials(owner, np.clip(cells, cell_set.low[rows[owner]], cell_set.high[rows[owner]]), complete)


def _joined(*parts: tuple[Ints, Floats]) -> tuple[Ints, Floats]:
    owner = np.concatenate([owner for owner, _ in parts])
    cells = np.vstack([cells for _, cells in parts])
    order = np.argsort(owner, kind="stable")
    return owner[order], cells[order]
