"""Completing a design of a wide table by adding the runs that gain most, with every price kept by updates."""

import numpy as np
from scipy import linalg

from ssio_constraints.arrays import Floats, Ints
from ssio_model.numerics.indexing import top
from ssio_model.space.wide.covariances import regular_root
from ssio_model.space.wide.rows import WideRows, dense, row_squares

# Runs are added in batches, each chosen from a shortlist, so that the whole table is updated by matrix products.
_BATCHES = 20  # more are nearer to adding one at a time, and slower
_SMALLEST_BATCH = 8
_LARGEST_BATCH = 64
_SHORTLIST = 256
_STALE = 0.25  # a batch ends early once its best gain is below this share of one that the shortlist left out


def completed_greedily(rows: WideRows, counts: Floats, most: Floats, size: int) -> Floats:
    """The runs of each experiment, from `counts` up to `size` in all. The design may be singular to begin with."""
    counts = counts.copy()
    if counts.sum() >= size:
        return counts
    batch = int(np.clip((size - counts.sum()) / _BATCHES, _SMALLEST_BATCH, _LARGEST_BATCH))
    prices = _Prices(rows, counts)
    while (missing := int(size - counts.sum())) > 0:
        gains = np.where(counts < most, prices.gains(), -np.inf)
        listed = top(gains, _SHORTLIST + 1)
        left_out = gains[listed[-1]] if len(listed) > _SHORTLIST else 0
        added = prices.add_best(listed, (most - counts)[listed], min(batch, missing), _STALE * left_out)
        np.add.at(counts, added, 1)
    return counts


class _Prices:
    def __init__(self, rows: WideRows, counts: Floats) -> None:
        self._matrix = rows.matrix
        if not counts.any() and rows.prior_root is not None:
            root = rows.prior_root
            self._variances = row_squares(rows.against_prior)
        else:
            root = regular_root(rows, counts)[0]
            self._variances = rows.squared_lengths(root)
        self._inverse = root @ root.T
        self._combinations = rows.criterion.combinations
        is_trace = rows.criterion.swap_form == "trace"
        self._slopes = rows.matrix @ (self._inverse @ self._combinations) if is_trace else None  # X M^-1 K

    def gains(self) -> Floats:
        return self._variances if self._slopes is None else row_squares(self._slopes) / (1 + self._variances)

    def add_best(self, listed: Ints, room: Floats, count: int, enough: float) -> Ints:
        """Add at least one run from the shortlist and at most `count`, one after another. Returns which."""
        short = self._matrix[listed]
        solved = short @ self._inverse
        between = np.asarray(short @ solved.T)
        slopes = None if self._slopes is None else self._slopes[listed]
        chosen = _one_by_one(between.copy(), None if slopes is None else slopes @ slopes.T, room, count, enough)
        lower = np.linalg.cholesky(np.eye(len(chosen)) + between[np.ix_(chosen, chosen)])
        lost = linalg.solve_triangular(lower, solved[chosen], lower=True)
        along = dense(self._matrix @ lost.T)
        self._inverse -= lost.T @ lost
        self._variances = np.maximum(self._variances - row_squares(along), 0)
        if self._slopes is not None:
            self._slopes -= along @ (lost @ self._combinations)
        return listed[chosen]


def _one_by_one(between: Floats, sloped: Floats | None, room: Floats, count: int, enough: float) -> list[int]:
    """`between` is X M^-1 X' and `sloped` is X M^-1 K K' M^-1 X', for the shortlist. All three arrays are used up."""
    chosen: list[int] = []
    for _ in range(count):
        variances = np.diag(between)
        gains = np.where(room > 0, variances if sloped is None else np.diag(sloped) / (1 + variances), -np.inf)
        best = int(np.argmax(gains))
        if chosen and not gains[best] > max(enough, 0):
            break
        chosen.append(best)
        room[best] -= 1
        shares = between[best] / (1 + variances[best])
        if sloped is not None:
            half = np.outer(shares, sloped[best] - shares * sloped[best, best] / 2)
            sloped -= half + half.T
        between -= np.outer(shares, between[best])
    return chosen
