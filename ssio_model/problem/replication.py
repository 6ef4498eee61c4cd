"""The fewest degrees of freedom for pure error and for lack of fit, which are limits on a design's distinct settings.

With T a column for each setting and Z one for each block, pure error has N - rank[T Z], and lack of fit has what is
left of the runs' own error. The relaxation ignores both, so its bound still holds.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.criteria.freedom import pure_error
from ssio_model.problem.block_freedom import Freedom
from ssio_model.problem.errors import FIXED

if TYPE_CHECKING:
    from ssio_model.problem.compiled import Problem

ROW = "\nrow"  # in `Problem.data`, which every reduction keeps: the user's row behind each of the problem's own
KINDS = ("pure_error", "lack_of_fit")
_APART = 0.1  # of a continuous cell's range. Any closer, a run would test the fit in name only
_DEPENDENT = 1e-9  # a singular value, for columns of length 1
_MANY_VALUES = (
    1000  # A cell with more counts as continuous. Its designs are too many to list, so no proof rests on that.
)


@dataclass(frozen=True)
class Settings:
    """What tells runs apart: the columns that the terms read."""

    codes: Ints  # (n,): for the columns that have no free cells
    columns: Ints  # those of `Problem.free`
    earlier_codes: Ints  # (completed,)
    earlier_cells: Floats  # (completed, columns)
    is_counted: Flags  # (completed,): which have a weight

    def most(self, problem: "Problem") -> float:
        """No design has more of them."""
        rows = problem.members[problem.system.most[: len(problem.members)] > 0, 0]
        free = problem.free
        ranges = np.column_stack([self.codes[rows], free.low[rows][:, self.columns], free.high[rows][:, self.columns]])
        rows = rows[np.unique(ranges, axis=0, return_index=True)[1]]
        counts = free.counts(free.low[rows], free.high[rows])[:, self.columns]
        is_new = ~np.isin(self.earlier_codes, self.codes[rows]) | bool(len(self.columns))
        return float(counts.prod(axis=1).sum() + is_new.sum())


@dataclass(frozen=True)
class Replication:
    asked: tuple[int, int]  # for each of `KINDS`
    settings: Settings
    fits: tuple["Problem", ...]  # each model that may be fitted, without any `prior` and before any reduction
    must_fit: bool  # whether the runs alone have to estimate every term, as they do to leave any lack of fit

    @property
    def wanted(self) -> dict[str, int]:
        return {kind: asked for kind, asked in zip(KINDS, self.asked, strict=True) if asked}

    @cached_property
    def terms(self) -> int:
        return max(len(fit.term_names) for fit in self.fits)

    @cached_property
    def reach(self) -> Floats:
        """For each of the settings' columns: runs that are closer in all of them are one setting to lack of fit."""
        free = self.fits[0].free
        columns = self.settings.columns
        ends = np.vstack([free.low, free.high, free.start])[:, columns]
        ends = np.where(np.isfinite(ends), ends, free.start[:1, columns])
        is_continuous = free.counts(free.low, free.high).max(axis=0)[columns] > _MANY_VALUES
        along_each = (self.terms + self.asked[1]) ** (1 / max(is_continuous.sum(), 1))
        return np.asarray(min(_APART, 0.5 / along_each) * np.ptp(ends, axis=0) * is_continuous)

    @property
    def fewest_runs(self) -> int:
        """New ones, in any design that has what is asked."""
        fit = self.fits[0]
        terms = self.terms * self.must_fit
        taken = max(terms, 1)
        if fit.errors and fit.slots:
            for depth, level in zip(fit.errors.filled, fit.slots.levels, strict=True):
                taken = max(taken, level.count[0] + terms * (fit.errors.variances[depth] == FIXED))
        return taken + sum(self.asked) - fit.observed

    def missed(self, rows: Ints, cells: Floats, labels: Ints | None) -> Iterator[str]:
        """For a design of the user's own rows. `labels` are those of the filled blocks, or of all."""
        settings = self.settings
        fit = self.fits[0]
        blocks = np.zeros((len(rows) + len(settings.is_counted), 0), dtype=int)
        if fit.errors:
            if labels is None and fit.errors.filled:
                return  # It is at fault for having no blocks.
            is_whole = labels is not None and labels.shape[1] == len(fit.errors.levels)
            blocks = fit.errors.with_earlier(
                fit.errors.labels(rows, labels[:, fit.errors.filled] if is_whole and labels is not None else labels)
            )
        is_counted = np.append(fit.features(rows, cells).any(axis=1) | (not fit.has_weights), settings.is_counted)
        codes = np.append(settings.codes[rows], settings.earlier_codes)[is_counted]
        points = np.column_stack([codes, np.vstack([cells[:, settings.columns], settings.earlier_cells])[is_counted]])
        distinct, alike = np.unique(points, axis=0, return_inverse=True)
        pure = pure_error(alike, blocks[is_counted]) if len(alike) else 0
        if pure < self.asked[0]:
            yield KINDS[0]
        if not self.asked[1]:
            return
        if self.reach.any() and len(alike):
            pure = pure_error(_linked(distinct, np.append(0, self.reach))[alike], blocks[is_counted])
        left = min(Freedom(own).of_design(rows, cells, labels, {})[1] for own in self.fits)
        if left - pure < self.asked[1] or not all(
            _is_regular(own, rows, cells, blocks[: len(rows)]) for own in self.fits
        ):
            yield KINDS[1]


def _is_regular(fit: "Problem", rows: Ints, cells: Floats, labels: Ints) -> bool:
    lines, lengths = fit.lines(rows, cells, labels)
    return bool(lengths.all() and np.linalg.matrix_rank(lines / lengths, _DEPENDENT) == len(lengths))


def _linked(points: Floats, reach: Floats) -> Ints:
    """The same code for any points that a chain of near ones joins."""
    codes = np.arange(len(points))
    for place, point in enumerate(points):
        near = codes[:place][(np.abs(points[:place] - point) <= reach).all(axis=1)]
        codes[np.isin(codes, near)] = place
    return codes
