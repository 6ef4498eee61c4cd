"""The one form that every constraint compiles to: labelled rows `low <= C s <= high`."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ssio_constraints.arrays import Flags, Floats, Ints

SIZE_ROW = 0
SETUP = "setup"  # the kind of the rows that tie a level's switch to its runs; alone they rule out no selection
BLOCKS = "blocks"  # the kind of the rows that limit a number of blocks, and tie it to the runs
SPACING = "spacing"  # the kind of the rows that each allow one run in a stretch of values
# Room for the rounding of a floating-point sum, so that 0.1 + 0.2 meets 0.3, and no more.
ROUNDING = 1e-12
# A continuous extra variable comes from a linear program, and is only this exact.
_CONTINUOUS_ROUNDING = 1e-9
_OTHER_OPERATIONS = 32  # more than the roundings that any proof makes in a term, outside its sum
_OUTLIER = 1e3  # times a row's typical coefficient; scaling by a larger one would hide the rest from a solver
_LEAST_SCALE = 1e-10  # of a row's largest coefficient; a smaller scale leaves numbers that solvers refuse


@dataclass(frozen=True)
class Label:
    """Where a row came from, in the user's words."""

    kind: str  # "select", "budget", "quota", "include", "exclude", "rule", "setup", "pyomo", or a user's own
    name: str  # "money"
    part: str = ""  # one of the constraint's rows, such as a quota's level

    def __str__(self) -> str:
        return f"{self.name}[{self.part}]" if self.part else self.name

    def in_block(self, block: int) -> "Label":
        """For one block, from 0, of those that it holds within."""
        return replace(self, part=", ".join(filter(None, (str(block + 1), self.part))))


@dataclass(frozen=True)
class LevelSwitch:
    """A binary extra variable that is 1 exactly when some run is at this level of a column."""

    by: str
    level: str
    extra: int  # its place among the extra variables
    row: int  # of the assembled system: the one that counts the runs at this level
    budgets: tuple[Label, ...]  # those that pay for it


@dataclass(frozen=True)
class BlockCounter:
    """An integer extra variable that is the number of blocks of runs at one level, or of changes in a column."""

    by: str
    extra: int  # its place among the extra variables
    budgets: tuple[Label, ...]  # those that pay for each
    of_changes: bool = False


@dataclass(frozen=True)
class LinearSystem:
    """Rows over the variables s: first the number of times each experiment is run, then any extra variables.

    Row `SIZE_ROW` always counts the experiments; its limits may be 0 and infinity. The extra variables are the
    switches of the rules and the set-ups, then the numbers of blocks, then a Pyomo user's own.
    """

    matrix: sparse.csr_array  # (rows, variables)
    low: Floats  # (rows,), -inf where open
    high: Floats  # (rows,), +inf where open
    labels: tuple[Label, ...]
    least: Floats  # (variables,)
    most: Floats  # (variables,), +inf for unlimited repeats
    integer: Flags  # (variables,)
    experiments: int
    grouped: bool = False  # whether an experiment is a group of the table's rows, for messages
    setups: tuple[LevelSwitch, ...] = ()
    counters: tuple[BlockCounter, ...] = ()

    @property
    def charged_extras(self) -> tuple[LevelSwitch | BlockCounter, ...]:
        """The extra variables that a budget may pay for."""
        return (*self.setups, *self.counters)

    @property
    def extras(self) -> int:
        return len(self.least) - self.experiments

    def broken(self, values: Floats) -> Flags:
        """Which rows these values of the variables break."""
        used = self.matrix @ values
        doubt = ROUNDING * np.abs(values)
        if not self.integer.all():
            doubt = np.where(self.integer, doubt, _CONTINUOUS_ROUNDING * np.maximum(np.abs(values), 1))
        room = abs(self.matrix) @ doubt
        return np.asarray((used < self.low - room) | (used > self.high + room))

    def used_by_extras(self, extras: Floats) -> Floats:
        """What these values of the extra variables add to each row."""
        return np.asarray(self.matrix @ np.append(np.zeros(self.experiments), extras), dtype=float)

    def rows_of_kind(self, kind: str) -> Ints:
        return np.flatnonzero([label.kind == kind for label in self.labels])

    def named_rows(self) -> dict[str, int]:
        """The budgets, and "select" for the size unless a budget has that name."""
        rows = {str(label): row for row, label in enumerate(self.labels) if label.kind == "budget"}
        rows.setdefault("select", SIZE_ROW)
        return rows

    def with_rows(self, rows: Ints) -> "LinearSystem":
        """Only these rows, which need not include the size row."""
        labels = tuple(self.labels[row] for row in rows)
        return replace(self, matrix=self.matrix[rows], low=self.low[rows], high=self.high[rows], labels=labels)

    def in_fractions(self) -> "LinearSystem":
        """The linear relaxation."""
        return replace(self, integer=np.zeros(len(self.least), dtype=bool))

    def with_scaled_rows(self) -> "LinearSystem":
        """Each row over its entry of `row_scales`."""
        scales = row_scales(self.matrix)
        matrix = sparse.csr_array(sparse.diags_array(1 / scales) @ self.matrix)
        return replace(self, matrix=matrix, low=self.low / scales, high=self.high / scales)


def doubt_in_sum(terms: ArrayLike) -> Floats:
    """The share of its terms' sizes that a proof must concede: the room that `broken` gives, and its own rounding."""
    return np.asarray(ROUNDING + np.finfo(float).eps * (np.asarray(terms) + _OTHER_OPERATIONS))


def row_scales(matrix: sparse.csr_array) -> Floats:
    """Each row's largest coefficient or, where that would drown the others, a typical one."""
    lengths = np.diff(matrix.indptr)
    scales = np.ones(len(lengths))
    if matrix.nnz:
        sizes = np.abs(matrix.data)
        starts = matrix.indptr[:-1][lengths > 0]
        largest = np.maximum.reduceat(sizes, starts)
        logarithms = np.log(sizes, out=np.zeros(len(sizes)), where=sizes > 0)
        typical = np.exp(np.add.reduceat(logarithms, starts) / lengths[lengths > 0])
        chosen = np.where(largest > _OUTLIER * typical, np.maximum(typical, _LEAST_SCALE * largest), largest)
        scales[lengths > 0] = np.where(chosen > 0, chosen, 1)
    return scales
