"""Blocks whose runs are all alike, as in a cluster trial. Each setting and size of a block is then one experiment.

A block of k runs with the line x and the loading z adds k / (1 + k v z^2) times x x', whatever the other blocks are.
So the problem has no blocks left, its bound is that of whole blocks, and its degrees of freedom are those between them.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_constraints.system import BLOCKS, SIZE_ROW, Label, LinearSystem
from ssio_model.expressions.tree import ONE, apply, name, number
from ssio_model.numerics.indexing import numbered_copies
from ssio_model.problem import Problem
from ssio_model.problem.errors import FIXED
from ssio_model.problem.slots import BlockLevel

_MOST_KINDS = 5000  # of blocks, over all the settings
_FEWEST_SIZES = 200  # With room for fewer, blocks that may be larger are left to the search of runs.
_SIZE = "\nsize"  # No column's name has a line break.


@dataclass(frozen=True)
class Clusters:
    """A block that may be too large to list is one more kind, with the least cost and the most information of any.

    Bounds and proofs then cover those too.
    """

    original: Problem
    origins: Ints  # (kinds,): the experiment of each kind of block
    sizes: Ints  # (kinds,)
    is_oversized: Flags

    @classmethod
    def of(cls, problem: Problem) -> "Clusters | None":
        """None where the runs of a block may differ, or share more than one effect."""
        slots, errors, system = problem.slots, problem.errors, problem.system
        if (
            slots is None
            or slots.order
            or slots.shared
            or slots.limits
            or errors is None
            or len(errors.levels) > 1
            or errors.earlier
            or problem.links.cells
            or problem.replication
        ):
            return None
        level = slots.levels[0]
        usable = np.flatnonzero(system.most[: system.experiments] >= level.size[0])
        is_plain = problem.members.shape[1] == problem.responses == errors.effects == 1 and errors.variances != [FIXED]
        has_blanks = problem.free.names or problem.unknown.names
        if (
            not is_plain
            or has_blanks
            or level.sizes
            or level.schedules
            or level.counter not in (None, system.extras - 1)
            or not len(usable)
        ):
            return None
        classes = slots.classes(0, len(problem.matrix))[problem.members[system.most[: system.experiments] > 0, 0]]
        if len(np.unique(classes)) < len(classes):
            return None
        listed = _MOST_KINDS // len(usable)
        counts = np.minimum(system.most[usable], min(level.size[1], system.high[SIZE_ROW])) - level.size[0] + 1
        if counts.max() > listed and (listed < _FEWEST_SIZES or _may_need_more_runs(system, listed)):
            return None
        owners, steps = numbered_copies(np.minimum(counts, listed + 1).astype(int))
        every = cls(problem, usable[owners], level.size[0] + steps, steps == listed)
        kept = ~every._are_better_split()
        return cls(problem, every.origins[kept], every.sizes[kept], every.is_oversized[kept])

    @cached_property
    def problem(self) -> Problem:
        original = self.original
        assert original.errors is not None
        plain = replace(original, errors=None, slots=None).over_rows(
            self._rows, original.free.take(self._rows), self._system
        )
        loading = original.errors.loadings[0][0]
        shared = apply("*", number(original.errors.effect_variances.item()), apply("*", loading, loading))
        factor = apply("sqrt", apply("/", ONE, apply("+", apply("/", ONE, name(_SIZE)), shared)))
        data = {**plain.data, _SIZE: self._best_sizes}
        terms = {}
        if original.parameters:
            data |= {f"\nterm {term}": column for term, column in enumerate(plain.matrix.T)}
            own = (original.terms.get(term, name(f"\nterm {term}")) for term in range(len(original.term_names)))
            terms = {term: apply("*", one, factor) for term, one in enumerate(own)}
        return replace(
            plain,
            matrix=plain.matrix * np.sqrt(self._worth(self._best_sizes))[:, None],
            data=data,
            terms=terms,
            has_known_noise=False,  # The variance between blocks has to be estimated in any family.
            held=(),
            minimised=original.minimised and replace(original.minimised, row=self._moved(original.minimised.row)),
        )

    def joined(self, rows: Ints, labels: Ints | None, extras: Floats) -> tuple[Ints, Floats]:
        """The nearest kind to each of a design's blocks, and its extra variables. Without labels, runs stand alone."""
        blocks = np.arange(len(rows)) if labels is None else labels[:, 0]
        _, firsts, sizes = np.unique(blocks, return_index=True, return_counts=True)
        is_like = (rows[firsts, None] == self._rows) & ~self.is_oversized
        distances = np.where(is_like, np.abs(sizes[:, None] - self.sizes), np.inf)
        return distances.argmin(axis=1), extras[: self._system.extras]

    def split(self, kinds: Ints, extras: Floats) -> tuple[Ints, Ints, Floats]:
        """The rows, labels and extra variables of the design with these blocks."""
        level = self._level
        if self.is_oversized[kinds].any():
            raise ModelError(
                f"blocks.{level.name}: The design keeps gaining from larger blocks, beyond {self.sizes.max() - 1:,} "
                "runs in each. Give their `size` an `at_most`, or allow more blocks."
            )
        blocks = numbered_copies(self.sizes[kinds])[0]
        return self._rows[kinds][blocks], blocks[:, None], np.append(extras, [len(kinds)] * (level.counter is not None))

    def in_own_order(self, by_row: Floats) -> Floats:
        """Something for each row of the system, with that for the number of runs back in its place."""
        return np.asarray(by_row[[self._moved(row) for row in range(len(self.original.system.low))]])

    def _moved(self, row: int) -> int:
        return len(self.original.system.low) if row == SIZE_ROW else row

    @property
    def _level(self) -> BlockLevel:
        assert self.original.slots is not None
        return self.original.slots.levels[0]

    @property
    def _rows(self) -> Ints:
        return np.asarray(self.original.members[self.origins, 0])

    @property
    def _best_sizes(self) -> Floats:
        return np.where(self.is_oversized, float(self._level.size[1]), self.sizes)

    def _worth(self, sizes: Floats) -> Floats:
        """(kinds,): how many independent runs a block of each kind's setting is worth, at these sizes."""
        assert self.original.errors is not None
        shared = self.original.errors.effect_variances.item() * self.original.loadings(self._rows)[:, 0] ** 2
        return np.asarray(1 / (1 / sizes + shared))

    @cached_property
    def _system(self) -> LinearSystem:
        """The size row counts blocks. The number of runs follows the other rows, and then any limits on repeats."""
        system, level = self.original.system, self._level
        count = system.experiments
        limited = np.flatnonzero(((system.most > 0) & np.isfinite(system.most) | (system.least > 0))[:count])
        repeats = sparse.eye_array(len(system.least), format="csr")[limited]
        rows = sparse.vstack([system.matrix, system.matrix[[SIZE_ROW]], repeats], format="csr")
        kinds = (rows[:, self.origins] * self.sizes).toarray()
        low = np.concatenate([system.low, system.low[[SIZE_ROW]], system.least[limited]])
        high = np.concatenate([system.high, system.high[[SIZE_ROW]], system.most[limited]])
        kinds[SIZE_ROW], (low[SIZE_ROW], high[SIZE_ROW]) = 1, level.count
        extras = count + np.arange(system.extras - (level.counter is not None))
        if level.counter is not None:  # Its own row then has any limit that the user gave.
            kinds += rows[:, [count + level.counter]].toarray()
            high[SIZE_ROW] = np.inf
        implied = [row for row, label in enumerate(system.labels) if label == Label(BLOCKS, level.name, "size")]
        kinds[implied], low[implied], high[implied] = 0, -np.inf, np.inf
        return replace(
            system,
            matrix=sparse.hstack([sparse.csr_array(kinds), rows[:, extras]], format="csr"),
            low=low,
            high=high,
            labels=(
                Label(BLOCKS, level.name, "count"),
                *system.labels[1:],
                system.labels[SIZE_ROW],
                *[Label("repeats", "repeats")] * len(limited),
            ),
            least=np.append(np.zeros(len(self.sizes)), system.least[extras]),
            most=np.append(np.full(len(self.sizes), np.inf), system.most[extras]),
            integer=np.append(np.ones(len(self.sizes), dtype=bool), system.integer[extras]),
            experiments=len(self.sizes),
            counters=(),
        )

    def _are_better_split(self) -> Flags:
        """The kinds that two equal smaller blocks replace in any design, with no less information and no more cost."""
        system, original = self._system, self.original
        if original.parameters:  # A block's worth then depends on the draw.
            return np.zeros(len(self.sizes), dtype=bool)
        worth = self._worth(self._best_sizes)
        halves = np.arange(len(worth))
        for origin in np.unique(self.origins):
            own = np.flatnonzero(self.origins == origin)
            halves[own] = own[np.searchsorted(2 * worth[own], worth[own])]
        costs = system.matrix[:, : len(worth)].toarray()
        pairs = 2 * costs[:, halves]
        may_rise = np.isinf(system.high)
        may_rise[[self._moved(original.minimised.row)] if original.minimised else []] = False
        only_adds = system.matrix.min(axis=1).toarray().ravel() >= 0
        only_adds &= (system.least >= 0).all()
        may_fall = np.isinf(system.low)[:, None] | (only_adds[:, None] & (pairs >= system.low[:, None]))
        fits = ((pairs <= costs) | may_rise[:, None]) & ((pairs >= costs) | may_fall)
        return np.asarray(fits.all(axis=0) & (halves < np.arange(len(worth))))


def _may_need_more_runs(system: LinearSystem, listed: int) -> bool:
    """Whether a row could be met by a block of more runs than are listed, and not by the first that is too large."""
    rows = [row for row, label in enumerate(system.labels) if label.kind != BLOCKS]
    costs = system.matrix[rows][:, : system.experiments].toarray()
    cheapest = np.where(costs > 0, costs, np.inf).min(axis=1)
    has_other_extras = system.extras > len(system.charged_extras)
    return bool(has_other_extras or (costs < 0).any() or (system.low[rows] > listed * cheapest).any())
