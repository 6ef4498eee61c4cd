"""From a nearly singular design to the singular one that it is near.

The best design for one prediction has all its runs at that very setting, and a search only ever gets close. So where
some directions N that need no estimate are barely seen, Newton's method moves the cells until X N = 0.
A cell with many steps moves as if it were continuous, and then takes its nearest step.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg

from ssio_constraints.arrays import Floats
from ssio_model.numerics.factorisations import square_root
from ssio_model.space.atoms import Atoms
from ssio_model.space.candidates import CandidateTable
from ssio_model.space.cells.cell_set import CellSet
from ssio_model.space.estimability import estimands
from ssio_model.space.information import Information

# Singular values of X, relative to its largest.
_BARELY_SEEN = 0.05  # higher finds singular designs from further away, and tries in vain more often
_UNSEEN = 1e-14
_STALLED = 0.7  # of the singular value before: Newton's method does better than this, even at a double root
_STEPS = 50
_MOST_ENTRIES = 2_000_000  # of the Jacobian
_FLAT = 1e-6  # a relatively smaller slope is taken for the error of the differences
# Shares of a cell's range.
_DIFFERENCE = 1e-7
_HAIR = 1e-6  # a cell this near to an end, or to a limit of `where`, is meant to be on it
_SAME = 1e-12
_ROUND_DIGITS = 7


class Coincidence:
    def __init__(self, candidates: CandidateTable, cell_set: CellSet, information: Information) -> None:
        self._problem = candidates.problem
        self._candidates = candidates
        self._cell_set = cell_set
        self._information = information
        self._prior = square_root(self._problem.prior) @ information.basis
        named = information.basis.T @ estimands(self._problem)
        lengths = np.linalg.norm(named, axis=0)
        self._spare = linalg.null_space(np.linalg.qr((named[:, lengths > 0] / lengths[lengths > 0]).T, mode="r"), 1e-10)
        self._widths = cell_set.high.max(axis=0) - cell_set.low.min(axis=0)

    def near(self, runs: Atoms) -> Iterator[Atoms]:
        """Singular designs near this one, of ever higher rank. They may break a constraint, or have a worse value."""
        distinct, times = (runs, np.ones(len(runs))) if self._problem.slots else runs.counted()
        matrix = self._matrix(distinct, times)
        if not np.isfinite(matrix).all() or not matrix.any():
            return
        scale = float(np.linalg.norm(matrix, 2))
        seen = np.linalg.svdvals(matrix @ self._spare) / scale
        for missing in range(np.count_nonzero(seen < _BARELY_SEEN), np.count_nonzero(seen < _UNSEEN), -1):
            cells = self._solved(distinct, times, missing, scale)
            if cells is not None:
                yield replace(runs, cells=cells if self._problem.slots else cells[runs.distinct()[1]])

    def _matrix(self, runs: Atoms, times: Floats) -> Floats:
        """Rows whose x x' add up to M."""
        return np.vstack([self._prior, self._independent(runs, self._regressors(runs, times))])

    def _regressors(self, runs: Atoms, times: Floats) -> Floats:
        return np.asarray(self._information.expected(runs) * np.sqrt(times)[:, None, None])

    def _independent(self, runs: Atoms, regressors: Floats) -> Floats:
        """(..., m, k, p) as (..., m k, p), after any blocks have taken their share."""
        flat = regressors.reshape(*regressors.shape[:-3], -1, regressors.shape[-1])
        errors = self._problem.errors
        if errors is None or runs.blocks is None or self._problem.order:
            return flat
        # The loadings only say where to look for a singular design, so those at the start will do.
        loadings = self._problem.loadings(self._candidates.rows_of(runs.experiments)[:, 0])
        lines = loadings.repeat(flat.shape[-2] // len(loadings), axis=0)
        return (
            errors.decorrelation(runs.blocks, lines).apply(flat)
            if len(self._information.backgrounds.shape) == 2
            else flat
        )

    def _solved(self, runs: Atoms, times: Floats, missing: int, scale: float) -> Floats | None:
        """Cells at which X has this many null directions that are not named. None if the steps don't get there."""
        rows = self._candidates.rows_of(runs.experiments)
        low = self._cell_set.low[rows]
        high = self._cell_set.high[rows]
        free = self._problem.free
        movable = free.continuous | free.fine
        hair = _HAIR * self._widths * free.continuous
        cells = np.where(runs.cells < low + hair, low, np.where(runs.cells > high - hair, high, runs.cells))
        before = np.inf
        for _ in range(_STEPS):
            runs = replace(runs, cells=cells)
            matrix = self._matrix(runs, times) @ self._spare / scale
            if not np.isfinite(matrix).all():
                return None
            left, seen, right = np.linalg.svd(matrix, full_matrices=False)
            if not _UNSEEN / 10 < seen[-missing] < _STALLED * before:
                break
            before = seen[-missing]
            inside = movable & (low < cells) & (cells < high)
            # Cells that are equal move as one, so that a block's held factors stay held.
            shifts = [
                inside & (np.arange(len(movable)) == column) & (cells == value)
                for column in np.flatnonzero(movable)
                for value in np.unique(cells[..., column][inside[..., column]])
            ]
            if not 0 < len(shifts) * len(matrix) * missing < _MOST_ENTRIES:
                break
            moves = np.array(shifts) * self._widths
            slopes = self._slopes(runs, times, moves, self._spare @ right[-missing:].T / scale)
            # N turns as the cells move, which takes up whatever lies along the other directions.
            slopes -= left[:, :-missing] @ (left[:, :-missing].T @ slopes)
            of_limits, excess = self._tight_limits(runs, moves)
            jacobian = np.vstack([slopes.reshape(len(moves), -1).T, of_limits])
            residuals = np.append(left[:, -missing:] * seen[-missing:], excess)
            if not np.isfinite(jacobian).all():
                return None
            cells = np.clip(cells - np.tensordot(np.linalg.lstsq(jacobian, residuals, _FLAT)[0], moves, 1), low, high)
        return free.nearest(low, high, self._tidy(cells)) if seen[-missing] < _SAME else None

    def _slopes(self, runs: Atoms, times: Floats, moves: Floats, null: Floats) -> Floats:
        """(moves, rows of X, columns of N): how X N changes along each move of the cells."""
        now = self._regressors(runs, times)
        slopes = np.zeros((len(moves), *now.shape[:2], null.shape[1]))
        for column in np.flatnonzero(moves.any(axis=(0, 1, 2))):
            moving = moves[..., column] > 0
            cells = runs.cells.copy()
            cells[..., column] += _DIFFERENCE * self._widths[column] * moving.any(axis=0)
            slope = (self._regressors(replace(runs, cells=cells), times) - now) @ null / _DIFFERENCE
            slopes += moving.repeat(self._information.per_row, axis=2)[..., None] * slope
        of_prior = np.zeros((len(moves), len(self._prior), null.shape[1]))
        return np.concatenate([of_prior, self._independent(runs, slopes)], axis=1)

    def _tight_limits(self, runs: Atoms, moves: Floats) -> tuple[Floats, Floats]:
        """For each limit of `where` that a run is on: its slopes along the moves, and how far the run is past it."""
        rows = self._candidates.rows_of(runs.experiments).ravel()
        levels, slopes = self._cell_set.linearise(rows, runs.cells.reshape(len(rows), -1))
        low, high = np.array([(limit.low, limit.high) for limit in self._problem.where]).reshape(-1, 2).T
        excess = levels - np.where(levels - low < high - levels, low, high)
        sizes = np.abs(slopes) @ self._widths
        is_tight = np.abs(excess) < _HAIR * sizes
        along = np.einsum("rlc,vrc->rlv", slopes, moves.reshape(len(moves), len(rows), -1))
        return along[is_tight] / sizes[is_tight, None], excess[is_tight] / sizes[is_tight]

    def _tidy(self, cells: Floats) -> Floats:
        """Cells that differ by round-off become equal, and are a round number if one is as near."""
        flat = cells.reshape(-1, cells.shape[-1]).copy()
        for column in np.flatnonzero(self._problem.free.continuous & (self._widths > 0)):
            room = _SAME * self._widths[column]
            values, places = np.unique(flat[:, column], return_inverse=True)
            is_new = np.diff(values, prepend=-np.inf) > room
            values = values[is_new][np.cumsum(is_new) - 1]
            rounded = values.round(_ROUND_DIGITS - int(np.ceil(np.log10(self._widths[column])))) + 0.0
            flat[:, column] = np.where(np.abs(rounded - values) < room, rounded, values)[places]
        return flat.reshape(cells.shape)
