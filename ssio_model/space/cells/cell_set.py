"""Where one row's free cells may lie: a box, cut by the `where` limits."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.expressions.conditions import thresholds
from ssio_model.expressions.intervals import enclose
from ssio_model.expressions.tree import ZERO, Expr
from ssio_model.numerics.indexing import numbered_copies
from ssio_model.numerics.polytopes import cube_corners
from ssio_model.problem import CellBounds, Problem
from ssio_model.space.cells.mending import Mender

ROOM = 1e-10  # how far outside a limit on cells a value may be, relative to the size of the limit's parts
_REACH = 1e3  # an infinite bound is searched this many times the column's own size out
_PROJECTION_STEPS = 30  # more trades time for meeting curved limits
_HELD_STEPS = 5  # for which a broken limit is held, so that the steps don't zigzag
_DAMPING = 1e-10  # of a projection step, so that it copes with parallel limits
_NO_MOVE = 1e-15  # of a cell's range: a shorter step is round-off
_INWARD_POWERS = -5, -0.5  # of ten, as shares of a range: steps that suit thin cell sets, and wide ones
_FAR_OUT = 0.3  # of the way to the stand-in for an infinite bound, past which a cell counts as a runaway
_SIZED_ROWS = 1000  # enough to tell how large a limit's parts are


@dataclass(frozen=True)
class CellSet(CellBounds):
    problem: Problem
    low: Floats  # (n, c), finite
    high: Floats
    size: Floats  # (c,): how large each column's values are

    @classmethod
    def of(cls, problem: Problem) -> "CellSet":
        free = problem.free
        size = np.abs(free.start).max(axis=0, initial=0)
        if np.isfinite(free.low).all() and np.isfinite(free.high).all():
            return cls(problem, free.low, free.high, size)
        size[size == 0] = np.abs(problem.matrix).max() or 1.0
        low = np.where(np.isfinite(free.low), free.low, free.start - _REACH * size)
        return cls(problem, low, np.where(np.isfinite(free.high), free.high, free.start + _REACH * size), size)

    @cached_property
    def is_bounded(self) -> bool:
        """Whether the box is the user's own, and not a stand-in for an infinite one."""
        return bool(np.isfinite(self.problem.free.low).all() and np.isfinite(self.problem.free.high).all())

    @cached_property
    def is_polytope(self) -> bool:
        return all(limit.expression.degree(self.problem.free.names) <= 1 for limit in self.problem.where)

    @cached_property
    def has_flat_faces(self) -> bool:
        """Whether each setting of the discrete cells leaves a polytope to the continuous ones."""
        free = self.problem.free
        continuous = {name for name, is_one in zip(free.names, free.continuous, strict=True) if is_one}
        return all(limit.expression.degree(continuous) <= 1 for limit in self.problem.where)

    @cached_property
    def cut_rows(self) -> Flags:
        """(n,): the rows in whose box `where` may fail somewhere."""
        cut = np.zeros(len(self.low), dtype=bool)
        ranges = {name: (self.low[:, j], self.high[:, j]) for j, name in enumerate(self.problem.free.names)}
        for limit in self.problem.where:
            least, most = enclose(limit.expression, {**self.problem.data, **ranges})
            cut |= (least < limit.low) | (most > limit.high) | np.isinf(least) | np.isinf(most)
        return cut

    def allows(self, rows: Ints, cells: Floats) -> Flags:
        if not self.problem.where:
            return np.ones(len(rows), dtype=bool)
        excess, slopes = self.excess(rows, cells)
        sizes = np.abs(slopes * np.maximum(np.abs(cells), (self.high - self.low)[rows] / _REACH)[:, None]).sum(axis=2)
        return np.asarray((np.abs(excess) <= ROOM * sizes).all(axis=1))

    def project(self, rows: Ints, cells: Floats) -> Floats:
        """Nearby cells that meet `where`, by Gauss-Newton steps on the continuous ones.

        Some may still miss: ask `allows`.
        """
        free = self.problem.free
        return self.slid(rows, free.nearest(self.low[rows], self.high[rows], cells), free.continuous)

    def slid(self, rows: Ints, cells: Floats, movable: Flags) -> Floats:
        """Towards `where`, as if the `movable` cells were continuous and the others fixed."""
        low = self.low[rows]
        high = self.high[rows]
        widths = (high - low) * movable
        held = np.zeros((len(rows), len(self.problem.where)), dtype=bool)
        for step in range(_PROJECTION_STEPS if self.problem.where and widths.any() else 0):
            excess, slopes = self.excess(rows, cells)
            # Limits once broken are held for a few steps, or each repair would undo the last.
            held = (excess != 0) | (held & bool(step % _HELD_STEPS))
            slopes = slopes * held[..., None] * widths[:, None]
            move = _shortest_move(slopes, excess)
            at_an_end = ((cells <= low) & (move < 0)) | ((cells >= high) & (move > 0))
            move = _shortest_move(slopes * ~at_an_end[:, None], excess)
            if np.abs(move).max(initial=0) < _NO_MOVE:
                break
            cells = np.clip(cells + move * widths, low, high)
        return cells

    def random(self, rows: Ints, rng: np.random.Generator) -> Floats:
        """Uniform cells, kept at the column's own size along an infinite bound, then brought within `where`."""
        free = self.problem.free
        low = np.where(np.isinf(free.low[rows]), free.start[rows] - self.size, self.low[rows])
        high = np.where(np.isinf(free.high[rows]), free.start[rows] + self.size, self.high[rows])
        drawn = free.at_shares(low, high, rng.random(low.shape))
        cells = self.project(rows, drawn)
        if (moved := np.flatnonzero((cells != drawn).any(axis=1))).size:
            # Projection ends on the boundary, where the terms may be dependent. Steps of every size reach the inside.
            lengths = 10 ** rng.uniform(*_INWARD_POWERS, (len(moved), 1))
            steps = lengths * rng.normal(size=cells[moved].shape)
            widths = (high - low)[moved] * free.continuous
            cells[moved] = self.project(rows[moved], cells[moved] + widths * steps)
        return self.mended(rows, cells, rng)

    def mended(self, rows: Ints, cells: Floats, rng: np.random.Generator) -> Floats:
        """Where cells miss `where`, with other values in the discrete ones. Some may still miss."""
        return Mender(self, ROOM).mended(rows, cells, rng) if len(self.limited_discrete) else cells

    @cached_property
    def limited_discrete(self) -> Ints:
        """The discrete columns that `where` reads."""
        return np.flatnonzero(self.limited & ~self.problem.free.continuous)

    @cached_property
    def thresholds(self) -> dict[int, Floats]:
        """For each fine column that `where` reads, the numbers that it is compared with."""
        free = self.problem.free
        expressions = [limit.expression for limit in self.problem.where]
        return {
            column: np.unique([one for each in expressions for one in thresholds(each, free.names[column])])
            for column in np.flatnonzero(self.limited & free.fine).tolist()
        }

    @cached_property
    def sloped(self) -> Flags:
        """(limits, c): the columns that each limit reads outside a comparison."""
        return np.array([[slope != ZERO for slope in slopes] for slopes in self._slopes])

    @cached_property
    def limited(self) -> Flags:
        """(c,): the columns that `where` reads."""
        read = frozenset().union(*(limit.expression.names for limit in self.problem.where))
        return np.array([name in read for name in self.problem.free.names], dtype=bool)

    def pinned(self, rows: Ints, columns: list[int], values: Floats) -> "CellSet":
        """The cell sets of these rows, numbered from 0, with some columns at given values."""
        free = self.problem.free.take(rows)
        low = self.low[rows]
        high = self.high[rows]
        low[:, columns] = high[:, columns] = values
        data = {name: column[rows] for name, column in self.problem.data.items()}
        problem = replace(self.problem, free=free, unknown=self.problem.unknown.take(rows), data=data)
        return CellSet(problem, low, high, self.size)

    def around(self, rows: Ints, cells: Floats) -> tuple[Floats, Floats]:
        """The ends between which a continuous solver may move these cells: discrete ones stay as they are."""
        continuous = self.problem.free.continuous
        return np.where(continuous, self.low[rows], cells), np.where(continuous, self.high[rows], cells)

    def grid(self, rows: Ints, levels: Ints) -> tuple[Ints, Floats]:
        """Every combination of `levels[i, j]` evenly spaced values in cell j of `rows[i]`, and whose each is."""
        strides = np.cumprod(levels, axis=1) // levels
        owner, number = numbered_copies(levels.prod(axis=1))
        share = (number[:, None] // strides[owner] % levels[owner]) / np.maximum(levels - 1, 1)[owner]
        low = self.low[rows[owner]]
        high = self.high[rows[owner]]
        return owner, self.problem.free.at_shares(low, high, share)

    def vertices(self, row: int, setting: Floats) -> Floats | None:
        """The corners of the polytope of the continuous cells that `where` reads, with the others as in `setting`.

        It needs `has_flat_faces`. None if the corners are too many to list.
        """
        cells = self.polytope_corners(row, setting, self.limited & self.problem.free.continuous)
        if cells is None:
            return None
        rows = np.full(len(cells), row)
        if (astray := ~self.allows(rows, cells)).any():  # by round-off
            cells[astray] = self.project(rows[astray], cells[astray])
        return np.asarray(cells[self.allows(rows, cells)])

    def polytope_corners(self, row: int, setting: Floats, movable: Flags) -> Floats | None:
        """As `vertices`, but as if the `movable` cells were continuous, and unchecked."""
        opened = self.open[row] & movable
        low = np.where(opened, self.low[row], setting)
        width = self.high[row] - low
        values, slopes = self.linearise(np.array([row]), low[None])
        ends = np.array([(limit.low, limit.high) for limit in self.problem.where]).T - values[0]
        normals = (slopes[0] * width)[:, opened]
        cutting = normals.any(axis=1)  # the other limits read only known cells, and `allows` decides them
        shares = cube_corners(normals[cutting], *ends[:, cutting])
        if shares is None:
            return None
        cells = np.tile(low, (len(shares), 1))
        cells[:, opened] += width[opened] * shares
        return np.asarray(np.clip(cells, low, self.high[row]))

    def limit_sizes(self) -> Floats:
        """How large the parts of each `where` limit are, which its rounding is relative to."""
        rows = np.arange(0, len(self.low), 1 + len(self.low) // _SIZED_ROWS)
        slopes = self.linearise(rows, self.problem.free.start[rows])[1]
        return np.asarray(np.abs(slopes * (self.high - self.low)[rows, None]).sum(axis=2).max(axis=0, initial=0))

    def far_out(self, rows: Ints, cells: Floats) -> Flags:
        """Which cells have run most of the way to the stand-in for an infinite bound."""
        free = self.problem.free
        moved = (cells - free.start[rows]) / (_REACH * self.size)
        return np.asarray(
            (np.isinf(free.low[rows]) & (moved < -_FAR_OUT)) | (np.isinf(free.high[rows]) & (moved > _FAR_OUT))
        )

    def linearise(self, rows: Ints, cells: Floats) -> tuple[Floats, Floats]:
        """Each limit's value (rows, limits) and slopes (rows, limits, c)."""
        known = self.problem.values_at(rows, cells)
        values = np.empty((len(rows), len(self._slopes)))
        slopes = np.empty((len(rows), len(self._slopes), cells.shape[1]))
        for j, (limit, derivatives) in enumerate(zip(self.problem.where, self._slopes, strict=True)):
            values[:, j] = limit.expression.evaluate(known)
            for column, derivative in enumerate(derivatives):
                slopes[:, j, column] = derivative.evaluate(known)
        return values, np.nan_to_num(slopes, posinf=0, neginf=0)

    def misses(self, rows: Ints, cells: Floats) -> Floats:
        """(rows, limits): `excess` without the slopes."""
        known = self.problem.values_at(rows, cells)
        misses = np.empty((len(rows), len(self.problem.where)))
        for place, limit in enumerate(self.problem.where):
            level = limit.expression.evaluate(known)
            misses[:, place] = level - np.clip(level, limit.low, limit.high)
        return misses

    def excess(self, rows: Ints, cells: Floats) -> tuple[Floats, Floats]:
        """How far each limit's value is past its ends, and its slopes as in `linearise`."""
        values, slopes = self.linearise(rows, cells)
        low, high = np.array([(limit.low, limit.high) for limit in self.problem.where]).T
        return values - np.clip(values, low, high), slopes

    @cached_property
    def _slopes(self) -> list[list[Expr]]:
        names = self.problem.free.names
        return [[limit.expression.slope(name) for name in names] for limit in self.problem.where]


def _shortest_move(slopes: Floats, excess: Floats) -> Floats:
    lengths = np.linalg.norm(slopes, axis=2, keepdims=True)
    lengths[lengths == 0] = 1
    normals = slopes / lengths
    gram = normals @ normals.mT + _DAMPING * np.eye(excess.shape[1])
    return np.asarray(-(normals.mT @ np.linalg.solve(gram, np.nan_to_num(excess)[..., None] / lengths))[..., 0])
