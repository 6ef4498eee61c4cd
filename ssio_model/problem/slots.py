"""Where runs go: blocks that the design fills, and places in an order. The errors they share are in `errors.py`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.system import ROUNDING
from ssio_model.numerics.indexing import joint_codes

ORDER = "order"  # the column that holds a run's place in an ordered design
_NOTHING_LEFT = 1e-9  # of a block's column of ones and zeros, as a sum of squares


@dataclass(frozen=True)
class BlockLevel:
    name: str
    count: tuple[int, int] = (1, 1)  # the fewest and the most blocks in the whole design; none is empty
    size: tuple[int, int] = (1, 1)  # the fewest and the most runs in a block
    sizes: tuple[int, ...] = ()  # of each block in turn, where they are given
    counter: int | None = None  # which extra variable of the system is the number of blocks; needed if that is open
    held_cells: tuple[int, ...] = ()  # the columns of `Problem.free` that are the same throughout a block
    held_codes: Ints | None = None  # (n,): rows with one code agree in the held columns that have no free cells
    crosses: tuple[int, ...] = ()  # the earlier levels that it doesn't lie within. Every count and size is then exact
    schedules: int = 0  # the most different sets of runs among the blocks, if that is limited


def alike_blocks(settings: Floats | Ints, blocks: Ints) -> tuple[Ints, Ints]:
    """For each different set of runs, the first block that has it and how many do. A run has a row of settings."""
    codes = np.unique(settings + 0.0, axis=0, return_inverse=True)[1].ravel()
    each = np.split(codes[np.lexsort([codes, blocks])], np.cumsum(np.bincount(blocks))[:-1])
    first_with: dict[bytes, int] = {}
    firsts = [first_with.setdefault(own.tobytes(), block) for block, own in enumerate(each)]
    return np.unique(firsts, return_counts=True)


class SharedCell(NamedTuple):
    """A free cell that is the same throughout each given block."""

    level: str
    cell: int  # its column of `Problem.free`
    blocks: str  # the column of `Problem.data` that has each row's block


class BlockLimit(NamedTuple):
    """Limits on a row's total within each block of a level. The system has their sum over the blocks."""

    row: int
    depth: int
    low: float
    high: float

    def totals(self, costs: Floats, labels: Ints) -> tuple[Floats, Flags]:
        """For runs with these costs and labels, each block's total, and whether it is outside the limits."""
        used, sizes = (np.bincount(labels[:, self.depth], weights).astype(float) for weights in (costs, np.abs(costs)))
        return used, (used < self.low - ROUNDING * sizes) | (used > self.high + ROUNDING * sizes)


@dataclass(frozen=True)
class Order:
    """The runs are made in the order in which a design lists them, one block after another."""

    cell: int | None = None  # the column of `Problem.free` that is a run's place, from 1, if anything reads that
    watched: tuple[str, ...] = ()  # free cells and columns of `Problem.data` whose changes cost or bring a new error
    counters: Mapping[str, int] = field(default_factory=dict)  # the extra variable that counts one's changes

    def counted(self, values: Mapping[str, Floats], extras: Floats) -> Floats:
        """The extra variables, with the changes that a design with these values makes."""
        extras = extras.copy()
        for label, counter in self.counters.items():
            extras[counter] = np.count_nonzero(np.diff(values[label]))
        return extras


@dataclass(frozen=True)
class Slots:
    """A design's `labels` are (runs, levels): each run's block at each level, numbered from 0 across the design."""

    levels: tuple[BlockLevel, ...]  # outermost first
    order: Order | None = None
    limits: tuple[BlockLimit, ...] = ()
    shared: tuple[SharedCell, ...] = ()

    @property
    def are_crossed(self) -> bool:
        return any(level.crosses for level in self.levels)

    def around(self, depth: int) -> list[int]:
        """The levels that this one lies within, and itself."""
        return [outer for outer in range(depth + 1) if outer not in self.levels[depth].crosses]

    def held_cells(self, depth: int) -> list[int]:
        """Those that are the same throughout a block of this level."""
        return [cell for outer in self.around(depth) for cell in self.levels[outer].held_cells]

    def pattern(self, runs: int) -> Ints:
        """The labels for exact counts. Each level splits every stretch of runs that the earlier ones leave together."""
        labels = np.zeros((runs, len(self.levels)), dtype=np.int64)
        stretch = runs
        for depth, level in enumerate(self.levels):
            outer = joint_codes([labels[:, depth], *labels.T[self.around(depth)]])
            parts = level.count[0] // (outer.max() + 1)
            stretch //= parts
            labels[:, depth] = outer * parts + np.arange(runs) // stretch % parts
        return labels

    @property
    def counters(self) -> int:
        """How many of the extra variables count blocks or changes."""
        return sum(level.counter is not None for level in self.levels) + len(self.order.counters if self.order else ())

    def take(self, rows: Ints) -> "Slots":
        return replace(
            self,
            levels=tuple(
                one if one.held_codes is None else replace(one, held_codes=one.held_codes[rows]) for one in self.levels
            ),
        )

    def counts(self, extras: Floats) -> tuple[int, ...]:
        """The number of blocks at each level."""
        return tuple(one.count[0] if one.counter is None else round(extras[one.counter]) for one in self.levels)

    def classes(self, depth: int, rows: int) -> Ints:
        """(rows,): a code that is the same for rows that may share a block of this level."""
        own = (self.levels[outer].held_codes for outer in self.around(depth))
        return joint_codes([np.zeros(rows, dtype=np.int64), *(codes for codes in own if codes is not None)])

    def faults(self, rows: Ints, cells: Floats, labels: Ints, extras: Floats) -> Iterator[str]:
        """The names of the levels whose rules these runs break."""
        order = self.order
        if order and (np.diff(labels, axis=0) < 0).any():
            yield "order"
        if order and order.cell is not None and (cells[:, order.cell] != np.arange(1, len(cells) + 1)).any():
            yield "order"
        for depth, (level, count) in enumerate(zip(self.levels, self.counts(extras), strict=True)):
            own = labels[:, depth]
            sizes = np.bincount(own)
            shared = [*labels.T[self.around(depth)], *cells.T[list(level.held_cells)]]
            shared += [] if level.held_codes is None else [level.held_codes[rows]]
            one_of_each = np.zeros(len(sizes), dtype=int)
            one_of_each[own] = np.arange(len(own))
            is_held = all((column == column[one_of_each[own]]).all() for column in shared)
            is_sized = level.size[0] <= sizes.min(initial=level.size[1]) and sizes.max(initial=0) <= level.size[1]
            is_counted = level.count[0] <= len(sizes) == count <= level.count[1]
            is_counted &= not level.schedules or len(alike_blocks(np.c_[rows, cells], own)[0]) <= level.schedules
            if not (is_held and is_sized and is_counted and level.sizes in ((), tuple(sizes.tolist()))) or (
                level.crosses and not self.crosses_evenly(depth, labels)
            ):
                yield level.name

    def repeated(self, depths: Sequence[int]) -> set[tuple[int, int]]:
        """The blocks of these levels that are sums and differences of earlier ones. Only levels that cross have any."""
        if len(depths) < 2:
            return set()
        labels = self.pattern(self.levels[0].count[0] * self.levels[0].size[0])
        blocks = [(depth, block) for depth in depths for block in range(self.levels[depth].count[0])]
        left = np.array([labels[:, depth] == block for depth, block in blocks], dtype=float)
        found = set()
        for place, block in enumerate(blocks):
            if (square := left[place] @ left[place]) < _NOTHING_LEFT:
                found.add(block)
            else:
                left[place + 1 :] -= np.outer(left[place + 1 :] @ left[place] / square, left[place])
        return found

    def crosses_evenly(self, depth: int, labels: Ints) -> bool:
        """Whether each block of this level meets those that it crosses as often as in the `pattern`."""
        usual = self.pattern(self.levels[0].count[0] * self.levels[0].size[0])
        found, wanted = (np.bincount(joint_codes([*own.T[: depth + 1]])) for own in (labels, usual))
        return np.array_equal(found, wanted)
