"""Blocks of runs that share an error, nested to any depth."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.numerics.indexing import joint_codes
from ssio_model.numerics.shared_errors import Decorrelation

FIXED = math.inf  # the variance of fixed blocks


@dataclass(frozen=True)
class BlockLevel:
    name: str
    variance: float  # of a block's shared error, over that of a run's own
    count: tuple[int, int] = (1, 1)  # the fewest and the most blocks in the whole design; none is empty
    size: tuple[int, int] = (1, 1)  # the fewest and the most runs in a block
    sizes: tuple[int, ...] = ()  # of each block in turn, where they are given
    counter: int | None = None  # which extra variable of the system is the number of blocks; needed if that is open
    held_cells: tuple[int, ...] = ()  # the columns of `Problem.free` that are the same throughout a block
    held_codes: Ints | None = None  # (n,): rows with one code agree in the held columns that have no free cells
    members: Ints | None = None  # (n,): each row's block, from 0, where the rows already belong to blocks


@dataclass(frozen=True)
class EarlierRuns:
    """Completed runs, and their blocks."""

    matrix: Floats  # (runs, p)
    members: Ints  # (runs, levels), numbered as the levels' `members` are where they have any


@dataclass(frozen=True)
class Blocking:
    """Outermost first. Either every level has `members` or none has.

    Fixed blocks absorb the intercept, so the problem's terms then leave it out. A design's `labels` are (runs, levels):
    each run's block at each level, numbered from 0 across the whole design.
    """

    levels: tuple[BlockLevel, ...]
    has_constant: bool = False  # a constant term stands for what fixed blocks absorb, and the criterion leaves it out
    earlier: EarlierRuns | None = None  # with `members`: new runs share their errors, so they can't be in the prior
    apart: EarlierRuns | None = None  # without: they are in the prior, and only degrees of freedom read them here

    @property
    def is_given(self) -> bool:
        """Whether the rows already belong to blocks, so that there is nothing to assign."""
        return self.levels[0].members is not None

    @property
    def has_fixed(self) -> bool:
        return any(level.variance == FIXED for level in self.levels)

    def take(self, rows: Ints) -> "Blocking":
        def taken(codes: Ints | None) -> Ints | None:
            return None if codes is None else codes[rows]

        levels = (replace(one, held_codes=taken(one.held_codes), members=taken(one.members)) for one in self.levels)
        return replace(self, levels=tuple(levels))

    def given_labels(self, rows: Ints) -> Ints:
        own = [level.members[rows] for level in self.levels if level.members is not None]
        return np.column_stack([np.unique(members, return_inverse=True)[1] for members in own])

    def counts(self, extras: Floats) -> tuple[int, ...]:
        """The number of blocks at each level."""
        return tuple(one.count[0] if one.counter is None else round(extras[one.counter]) for one in self.levels)

    def decorrelation(self, labels: Ints) -> Decorrelation:
        return Decorrelation(labels, [level.variance for level in self.levels], self.has_constant)

    def classes(self, depth: int, rows: int) -> Ints:
        """(rows,): a code that is the same for rows that may share a block of this level."""
        own = (one.held_codes if one.members is None else one.members for one in self.levels[: depth + 1])
        return joint_codes([np.zeros(rows, dtype=np.int64), *(codes for codes in own if codes is not None)])

    def independent(self, features: Floats, rows: Ints, labels: Ints | None) -> Floats:
        """Rows whose x x' add up to X' V^-1 X, for X in (..., runs, p) and any `earlier` runs.

        Where the rows belong to blocks, `labels` is not read. Otherwise runs without labels are left as they are.
        """
        if self.is_given:
            labels = np.column_stack([level.members[rows] for level in self.levels if level.members is not None])
        if labels is None:
            return features
        if self.earlier:
            labels = np.vstack([labels, self.earlier.members])
            earlier = np.broadcast_to(self.earlier.matrix, (*features.shape[:-2], *self.earlier.matrix.shape))
            features = np.concatenate([features, earlier], axis=-2)
        return self.decorrelation(labels).apply_to_each(features)

    def faults(self, rows: Ints, cells: Floats, labels: Ints, extras: Floats) -> Iterator[str]:
        """The names of the levels whose rules these runs break."""
        for depth, (level, count) in enumerate(zip(self.levels, self.counts(extras), strict=True)):
            own = labels[:, depth]
            sizes = np.bincount(own)
            shared = [*labels.T[:depth], *cells.T[list(level.held_cells)]]
            shared += [] if level.held_codes is None else [level.held_codes[rows]]
            one_of_each = np.zeros(len(sizes), dtype=int)
            one_of_each[own] = np.arange(len(own))
            is_held = all((column == column[one_of_each[own]]).all() for column in shared)
            is_sized = level.size[0] <= sizes.min(initial=level.size[1]) and sizes.max(initial=0) <= level.size[1]
            is_counted = level.count[0] <= len(sizes) == count <= level.count[1]
            if not (is_held and is_sized and is_counted and level.sizes in ((), tuple(sizes.tolist()))):
                yield level.name
