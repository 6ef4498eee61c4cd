"""The errors that runs share. A design's information is X' V^-1 X, with V = I + Z G Z'.

Each run has a line of X for each response, which is already divided by the deviation of its own error. Z has a column
for each effect in each block, which holds that effect's *loading* on the block's lines, in the same units. Where
the runs' own errors are correlated, their covariance takes the place of I.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.expressions.tree import ONE, Expr
from ssio_model.numerics.indexing import first_change
from ssio_model.numerics.shared_errors import Decorrelation
from ssio_model.problem.correlation import Correlation, lower_root

FIXED = math.inf  # the variance of fixed blocks
# The prior precision of a given fixed block, as a term. With none, a block that isn't used would make M singular; and
# since more information can only lower the criterion, the bound still holds.
ALMOST_FIXED = 1e-6


@dataclass(frozen=True)
class Grouping:
    """One level of blocks."""

    name: str
    variance: float  # of each of a block's effects
    members: Ints | None = None  # (n,): each row's block, from 0. None where the design fills the blocks
    reset: str = ""  # or else a new block starts whenever this one of `Order.watched` changes
    # Or a variance for each effect, where 0 means that the level lacks it. `variance` is then that of a plain shift.
    by_effect: tuple[float, ...] = ()


@dataclass(frozen=True)
class EarlierRuns:
    """Completed runs. They lie in filled blocks of their own, and may share given ones with new runs."""

    lines: Floats  # (lines, p + effects): X and the loadings, with any parameters at their centre
    members: Ints  # (runs, levels), numbered as the levels' `members` are where they have any
    drawn: Callable[[Floats], Floats] | None = None  # the same lines for any draws, where the parameters have a prior
    is_in_prior: bool = False  # then only degrees of freedom read them here

    def at(self, parameters: Floats | None) -> Floats:
        return self.lines if self.drawn is None or parameters is None else self.drawn(parameters)


@dataclass(frozen=True)
class Errors:
    """A design's `labels` are (runs, levels): each run's block at each level, numbered from 0 across the design.

    Fixed blocks absorb the intercept, so the problem's terms then leave it out.
    """

    levels: tuple[Grouping, ...]
    loadings: tuple[tuple[Expr, ...], ...] = ((ONE,),)  # for each response, that of each effect
    earlier: EarlierRuns | None = None
    means: int = 0  # the problem's last terms are the means of the `averaged` effects: see `reductions.block_terms`
    correlation: Correlation | None = None

    @property
    def effects(self) -> int:
        return len(self.loadings[0])

    @property
    def is_uniform(self) -> bool:
        """Whether a block adds the same to each of its runs, as with equally noisy runs of one response."""
        return self.loadings == ((ONE,),) and all(one.by_effect in ((), (one.variance,)) for one in self.levels)

    @property
    def names(self) -> frozenset[str]:
        """All that the loadings and the correlation read."""
        return frozenset(self.correlation.columns if self.correlation else ()).union(
            *(loading.names for line in self.loadings for loading in line)
        )

    @property
    def variances(self) -> list[float]:
        return [level.variance for level in self.levels]

    @property
    def effect_variances(self) -> Floats:
        """(levels, effects)."""
        each = [level.by_effect or (level.variance,) * self.effects for level in self.levels]
        return np.array(each, dtype=float).reshape(-1, self.effects)

    @property
    def has_effects(self) -> Flags:
        """(levels, effects): those that an analysis allows for. That includes a plain level's, even of variance 0."""
        is_plain = np.array([not level.by_effect for level in self.levels], dtype=bool)
        return np.asarray((self.effect_variances > 0) | is_plain[:, None])

    @property
    def averaged(self) -> Ints:
        """The effects that vary between the blocks of some filled level."""
        return np.flatnonzero(self.effect_variances[self.filled].any(axis=0))

    @property
    def reset_effects(self) -> Ints:
        """Those of the levels that changes reset, each of which has one variance for all of them."""
        own = self.has_effects[[bool(level.reset) for level in self.levels]].any(axis=0)
        return np.flatnonzero(own) if own.any() else np.arange(self.effects)

    @property
    def filled(self) -> list[int]:
        """The levels that the design fills, which are those of the problem's `slots`."""
        return [depth for depth, level in enumerate(self.levels) if level.members is None and not level.reset]

    @property
    def innermost(self) -> int | None:
        """The level whose blocks lie within those of every other, if there is one and the `slots` don't cross."""
        given = {depth: level.members for depth, level in enumerate(self.levels) if level.members is not None}
        if len(given) < len(self.levels):
            return len(self.levels) - 1 if len(self.filled) == len(self.levels) else None
        finest = (
            depth for depth, own in given.items() if all(first_change(one, own) is None for one in given.values())
        )
        return next(finest, None)

    @property
    def left_to_the_design(self) -> list[int]:
        """The `filled` levels, and then those that changes reset."""
        return self.filled + [depth for depth, level in enumerate(self.levels) if level.reset]

    def take(self, rows: Ints) -> "Errors":
        levels = (one if one.members is None else replace(one, members=one.members[rows]) for one in self.levels)
        return replace(self, levels=tuple(levels))

    def with_given(self, labels: Ints) -> "Errors":
        """For a problem that has one row for each run of a design with these labels."""
        levels = tuple(replace(one, members=own, reset="") for one, own in zip(self.levels, labels.T, strict=True))
        earlier = self.earlier and replace(self.earlier, members=self._earlier_labels(labels))
        return replace(self, levels=levels, earlier=earlier)

    def labels(self, rows: Ints, filled: Ints | None, values: Mapping[str, Floats] | None = None) -> Ints:
        """Those of every level, from those of the `filled` ones and the `values` that resets read."""
        labels = np.zeros((len(rows), len(self.levels)), dtype=np.int64)
        if filled is not None:
            labels[:, self.filled] = filled
        for depth, level in enumerate(self.levels):
            if level.members is not None:
                labels[:, depth] = level.members[rows]
            elif level.reset and values:
                labels[1:, depth] = np.cumsum(np.diff(values[level.reset]) != 0)
        return labels

    def with_earlier(self, labels: Ints) -> Ints:
        """The labels of a design's runs, and then those of the earlier ones."""
        return labels if self.earlier is None else np.vstack([labels, self._earlier_labels(labels)])

    def _earlier_labels(self, labels: Ints) -> Ints:
        assert self.earlier is not None
        is_filled = [level.members is None for level in self.levels]
        return np.asarray(self.earlier.members + is_filled * (labels.max(axis=0, initial=-1) + 1))

    def decorrelation(
        self, labels: Ints, loadings: Floats | None = None, places: Floats | None = None
    ) -> Decorrelation:
        """`loadings` are (..., lines, effects). Without them, each run is one line with a loading of 1.

        A `correlation` needs the runs' `places`.
        """
        lines = 1 if loadings is None else loadings.shape[-2] // max(len(labels), 1)
        labels = labels.repeat(lines, axis=0)
        if self.correlation is None or places is None:
            return Decorrelation(labels, self.effect_variances, loadings)
        own = np.kron(self.correlation.covariance(places), np.eye(lines))
        if (level := self.correlation.level) is not None:
            own *= labels[:, level, None] == labels[:, level]
        if loadings is not None:  # A line with a weight of 0 tells nothing of its neighbours' errors.
            is_seen = loadings.reshape(-1, *loadings.shape[-2:]).any(axis=(0, 2))
            own = np.where(np.outer(is_seen, is_seen), own, np.eye(len(own)))
        return Decorrelation(labels, self.effect_variances, loadings, lower_root(own))

    def independent(
        self, features: Floats, loadings: Floats, labels: Ints, parameters: Floats | None, places: Floats | None = None
    ) -> Floats:
        """Lines whose x x' add up to X' V^-1 X, for X in (..., lines, p) and any earlier runs at these parameters."""
        terms = features.shape[-1]
        if self.earlier and not self.earlier.is_in_prior:
            labels = self.with_earlier(labels)
            earlier = self.earlier.at(parameters)
            earlier = np.broadcast_to(earlier, (*features.shape[:-2], *earlier.shape[-2:]))
            features = np.concatenate([features, earlier[..., :terms]], axis=-2)
            loadings = np.concatenate([loadings, earlier[..., terms:]], axis=-2)
        lines = self.decorrelation(labels, loadings, places).apply(features)
        if not self.means:
            return lines
        # The blocks have taken their share, so the terms for their means must take no more. These lines settle those
        # of fixed blocks, and tell nothing about any other term. Those of random blocks have a prior.
        lines = np.concatenate([lines[..., : -self.means], np.zeros((*lines.shape[:-1], self.means))], axis=-1)
        is_fixed = (self.effect_variances[self.filled] == FIXED).any(axis=0)
        if not is_fixed.any():
            return lines
        loadings = loadings[..., is_fixed]
        lengths = np.linalg.norm(loadings, axis=-2, keepdims=True)
        return np.concatenate([lines, (loadings / np.where(lengths > 0, lengths, 1)).mT @ features], axis=-2)
