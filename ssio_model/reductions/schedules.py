"""Blocks that follow a few schedules. Blocks are independent, so n alike give n times the information of one.

With the numbers known, each schedule is one block whose lines are multiplied by the root of n, and its costs by n. With
the schedules known, each is one experiment that has a regressor for each of its lines. Either problem is small,
however many blocks there are. All here take a problem with one level of filled blocks, after `with_block_terms`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.system import BLOCKS, SETUP, SIZE_ROW, Label, LinearSystem
from ssio_model.criteria.freedom import Error
from ssio_model.criteria.power import Hypothesis
from ssio_model.expressions.tree import Expr, apply, name, number
from ssio_model.numerics.indexing import joint_codes
from ssio_model.problem import Blanks, Problem
from ssio_model.problem.block_freedom import Freedom
from ssio_model.problem.block_ranges import is_limit
from ssio_model.problem.errors import FIXED
from ssio_model.problem.slots import BlockLevel, Slots
from ssio_model.reductions.block_terms import Effects, with_effects, with_mean_terms

_MOST_CLASSES = 12  # of blocks that have means of their own in a bound
_NO_BLOCKS = 1e-4  # of one block's prior: what a class that has none is given, so that M stays regular
_Design = tuple[Ints, Floats, Ints]  # rows, cells and labels


class Schedules(NamedTuple):
    """The runs of each schedule once, and how many blocks follow it."""

    rows: Ints
    cells: Floats
    owners: Ints  # (runs,): the schedule of each, from 0
    copies: Floats  # (schedules,). Only a guess at them may have fractions.

    @classmethod
    def of(cls, rows: Ints, cells: Floats, owners: Ints, copies: Floats) -> "Schedules":
        """With those that are alike as one, and without any that no block follows."""
        order = np.lexsort([*cells.T[::-1], rows, owners])
        alike: dict[bytes, tuple[Ints, float]] = {}
        for own, count in zip(np.split(order, np.cumsum(np.bincount(owners))[:-1]), copies, strict=True):
            key = rows[own].tobytes() + (cells[own] + 0.0).tobytes()
            alike[key] = own, count + alike.get(key, (own, 0))[1]
        kept, counts = zip(*(one for one in alike.values() if one[1]), strict=True)
        runs = np.concatenate(kept)
        return cls(rows[runs], cells[runs], np.arange(len(kept)).repeat(list(map(len, kept))), np.array(counts, float))

    @classmethod
    def found_for(cls, problem: Problem, copies: Floats, rows: Ints, cells: Floats, labels: Ints) -> "Schedules":
        """From a design of `with_copies`."""
        kinds, own = np.divmod(rows, len(problem.matrix))
        return cls.of(own, cells, labels[:, 0], copies[kinds[np.unique(labels[:, 0], return_index=True)[1]]])

    @classmethod
    def joined(cls, several: Sequence["Schedules"]) -> "Schedules":
        rows, cells, _, copies = map(np.concatenate, zip(*several, strict=True))
        sizes = np.concatenate([np.bincount(one.owners) for one in several])
        return cls.of(rows, cells, np.arange(len(sizes)).repeat(sizes), copies)

    @property
    def design(self) -> _Design:
        each = [np.flatnonzero(self.owners == one) for one in range(len(self.copies))]
        blocks = [own for own, count in zip(each, self.copies, strict=True) for _ in range(round(count))]
        runs = np.concatenate(blocks)
        return self.rows[runs], self.cells[runs], np.arange(len(blocks)).repeat(list(map(len, blocks)))[:, None]


def level_of(problem: Problem) -> BlockLevel:
    assert problem.slots is not None
    return problem.slots.levels[0]


def with_copies(problem: Problem, copies: Floats, *, loosely: bool = False) -> Problem:
    """One block for each of these numbers. Where they differ, the rows come once for each block, in turn.

    `loosely` leaves the limits on the whole design room for numbers that are only a guess.
    """
    assert problem.slots is not None
    level, blocks, count = level_of(problem), len(copies), len(problem.matrix)
    kinds = copies if np.ptp(copies) else copies[:1]
    kind, origin = np.divmod(np.arange(len(kinds) * count), count)
    system = _with_totals(problem.system)
    within = {limit.row: limit for limit in problem.slots.limits}
    is_weighted = ~np.isin(np.arange(len(system.low)), [SIZE_ROW, *within])
    own = sparse.diags_array(1.0 * is_weighted) @ system.matrix[:, origin] @ sparse.diags_array(kinds[kind] - 1)
    own = sparse.csr_array(own + system.matrix[:, origin])
    low, high = _loosened(system, own, is_weighted, level) if loosely else (system.low.copy(), system.high.copy())
    sizes = level.size[0], level.size[1] if is_limit(level.size[1]) else np.inf
    for row, ends in [(SIZE_ROW, sizes), *((row, limit[2:]) for row, limit in within.items())]:
        low[row], high[row] = np.multiply(ends, blocks)
    system = _over(replace(system, low=low, high=high), own, np.where(system.most[origin] > 0, np.inf, 0))
    system, per_block = _without_counter(system, level)
    spent = per_block * round(copies.sum())
    system = replace(system, low=system.low - spent, high=system.high - spent)
    if len(kinds) > 1:  # There are as many blocks as kinds, so each kind that has a run has one block.
        is_of_kind = np.pad(kind == np.arange(blocks)[:, None], ((0, 0), (0, system.extras)))
        system = _with_rows(system, is_of_kind, sizes[0], sizes[1], Label(BLOCKS, level.name, "schedules"))
    weighted = _scaled(problem, origin, kinds[kind], system, is_weighted)
    assert weighted.slots is not None
    level = replace(level_of(weighted), count=(blocks, blocks), counter=None, schedules=0)
    if len(kinds) > 1:
        level = replace(level, held_codes=joint_codes([kind, weighted.slots.classes(0, len(origin))]))
    grid = problem.levels if problem.levels is not None and len(problem.levels) == count else None
    if len(kinds) > 1 and grid is not None:
        grid = np.column_stack([grid[origin], kind])

    slots = replace(weighted.slots, levels=(level,))
    return replace(weighted, slots=slots, levels=grid, unreduced=_Copied(problem, copies=kinds))


def as_experiments(problem: Problem, schedules: Schedules) -> Problem:
    """One row for each schedule, at the centre of whatever is drawn."""
    central = problem.at_centre()
    level, system = level_of(problem), _with_totals(problem.system)
    rows, cells, owners, copies = schedules
    count, terms = len(copies), len(problem.term_names)
    lines = np.zeros((count, np.bincount(owners).max() * problem.responses, terms))
    for one in range(count):
        own = rows[owners == one], cells[owners == one]
        found = central.independent(central.design_matrix(*own), *own, np.zeros((len(own[0]), 1), dtype=int), None)
        lines[one, : len(found)] = found
    costs = system.matrix[:, rows].toarray()
    for row in problem.cell_costs:
        costs[row] = problem.run_costs(row, rows, cells)
    costs = costs @ (owners[:, None] == np.arange(count))
    low, high = system.low.copy(), system.high.copy()
    costs[SIZE_ROW] = 1
    low[SIZE_ROW], high[SIZE_ROW] = level.count[0], level.count[1] if is_limit(level.count[1]) else np.inf
    system, per_block = _without_counter(replace(system, low=low, high=high), level)
    system = _over(system, sparse.csr_array(costs + per_block[:, None]), np.full(count, np.inf))

    return replace(
        _with_system(central, system),
        matrix=lines.reshape(count, -1),
        members=np.arange(count)[:, None],
        free=Blanks.none(count),
        unknown=Blanks.none(count),
        terms={},
        cell_costs={},
        where=(),
        data={},
        levels=None,
        factors=None,
        errors=None,
        slots=None,
        is_curve=False,
    )


def pooled(problem: Problem) -> Problem:
    """For a bound: `with_mean_terms`, but with means for each class of blocks, whose numbers may be open.

    Each block then brings its own part of its means' prior. That part is one more experiment for each mean, so the
    relaxation pays for the blocks that it counts on.
    """
    level, errors, count = level_of(problem), problem.errors, len(problem.matrix)
    assert errors is not None and problem.slots is not None
    classes = problem.slots.classes(0, count)
    classes = classes if classes.max() < _MOST_CLASSES else 0 * classes
    if (level.counter is None and not classes.any()) or not errors.levels[0].by_effect or FIXED in errors.variances:
        return with_mean_terms(problem)
    means = [(0, one, effect) for one in range(classes.max() + 1) for effect in errors.averaged.tolist()]
    _, kinds, effects = np.array(means, dtype=int).reshape(-1, 3).T
    precisions, terms = 1 / errors.effect_variances[0, effects], len(problem.term_names)
    prior = np.diag(np.append(np.zeros(terms), _NO_BLOCKS * precisions))
    averaged = replace(with_effects(problem, Effects(means, prior), [classes]), errors=None, slots=None)
    system = _with_totals(problem.system)
    origin = np.append(np.arange(count), np.full(len(means), system.most[:count].argmax()))
    is_run = np.arange(len(origin)) < count
    own = sparse.lil_array(system.matrix[:, origin] * is_run)
    own[SIZE_ROW, count:] = 1
    high = np.append(system.high[SIZE_ROW] * (1 + len(errors.averaged) / level.size[0]), system.high[1:])
    system = _over(replace(system, high=high), sparse.csr_array(own), np.where(system.most[origin] > 0, np.inf, 0))
    label = Label(BLOCKS, level.name, "count")
    # A class has no more blocks than its runs can fill, and all of them together have no more than there are.
    filled = np.hstack([(kinds[:, None] == classes) / -level.size[0], np.eye(len(means), len(means) + system.extras)])
    system = _with_rows(system, filled, -np.inf, 0, label)
    counted = np.pad(1.0 * (errors.averaged[:, None] == effects), ((0, 0), (count, system.extras)))
    if level.counter is not None:
        counted[:, len(origin) + level.counter] = -1
    system = _with_rows(system, counted, -np.inf, level.count[0] * (level.counter is None), label)
    plain = _scaled(averaged, origin, 1.0 * is_run, system, np.ones(len(system.low), dtype=bool))
    matrix, varying, data = plain.matrix.copy(), dict(plain.terms), dict(plain.data)
    for mean, precision in enumerate(precisions):
        data[own_prior := f"\nprior of mean {mean}"] = np.sqrt(precision) * (np.arange(len(origin)) == count + mean)
        matrix[:, terms + mean] += data[own_prior]
        if terms + mean in varying:
            varying[terms + mean] = apply("+", varying[terms + mean], name(own_prior))
    return replace(plain, matrix=matrix, terms=varying, data=data, unreduced=_Copied(problem, copies=np.ones(1)))


def row_of_size(problem: Problem) -> int:
    """Where each of those problems counts the runs of this one."""
    return len(problem.system.low)


@dataclass(frozen=True, kw_only=True)
class _Copied(Freedom):
    """Those of the blocks that the runs of `with_copies` stand for."""

    copies: Floats  # for each kind of row

    def of_design(
        self, rows: Ints, cells: Floats, labels: Ints | None, hypotheses: Mapping[str, Hypothesis]
    ) -> tuple[dict[str, Error], int]:
        assert labels is not None
        design = Schedules.found_for(self.problem, self.copies, rows, cells, labels).design
        return (self.problem.unreduced or Freedom(self.problem)).of_design(*design, hypotheses)

    def most(self, columns: Ints, runs: int, slots: Slots | None) -> float:
        own = self.problem.unreduced or Freedom(self.problem)
        return own.most(columns, math.ceil(runs * self.copies.max()), self.problem.slots)


def _with_totals(system: LinearSystem) -> LinearSystem:
    """The size row is about to count something else. So a copy of it follows the others, and then limits on repeats."""
    count = system.experiments
    limited = np.flatnonzero(((system.most > 0) & np.isfinite(system.most) | (system.least > 0))[:count])
    repeats = sparse.eye_array(len(system.least), format="csr")[limited]
    system = _with_rows(
        system, system.matrix[[SIZE_ROW]], system.low[SIZE_ROW], system.high[SIZE_ROW], system.labels[0]
    )
    return _with_rows(system, repeats, system.least[limited], system.most[limited], Label("repeats", "repeats"))


def _without_counter(system: LinearSystem, level: BlockLevel) -> tuple[LinearSystem, Floats]:
    """And what each block adds to each row."""
    if level.counter is None:
        return system, np.zeros(len(system.low))
    kept = np.arange(len(system.least)) != system.experiments + level.counter
    left = replace(
        system,
        matrix=system.matrix[:, np.flatnonzero(kept)],
        least=system.least[kept],
        most=system.most[kept],
        integer=system.integer[kept],
        counters=(),
    )
    return left, system.matrix @ ~kept


def _with_rows(
    system: LinearSystem, rows: Floats | sparse.csr_array, low: float | Floats, high: float | Floats, label: Label
) -> LinearSystem:
    count = rows.shape[0]
    return replace(
        system,
        matrix=sparse.vstack([system.matrix, sparse.csr_array(rows * 1.0)], format="csr"),
        low=np.append(system.low, np.broadcast_to(low, count)),
        high=np.append(system.high, np.broadcast_to(high, count)),
        labels=(*system.labels, *[label] * count),
    )


def _over(system: LinearSystem, columns: sparse.csr_array, most: Floats) -> LinearSystem:
    """With these experiments in place of its own."""
    extras = slice(system.experiments, None)
    matrix = sparse.hstack([columns, system.matrix[:, extras]], format="csr")
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return replace(
        system,
        matrix=matrix,
        least=np.append(np.zeros(len(most)), system.least[extras]),
        most=np.append(most, system.most[extras]),
        integer=np.append(np.ones(len(most), dtype=bool), system.integer[extras]),
        experiments=len(most),
    )


def _loosened(
    system: LinearSystem, costs: sparse.csr_array, is_weighted: Flags, level: BlockLevel
) -> tuple[Floats, Floats]:
    """A lower limit then asks only for one run that counts toward it, and an upper one has room for a schedule."""
    is_loose = is_weighted & np.array([label.kind not in (SETUP, BLOCKS) for label in system.labels])
    least = np.array([own[own > 0].min(initial=np.inf) for own in np.split(costs.data, costs.indptr[1:-1])])
    room = costs.max(axis=1).toarray().ravel() * level.size[0]
    low = np.where(is_loose, np.minimum(system.low, least), system.low)
    return low, np.where(is_loose & (system.high > 0), system.high + room, system.high)


def _with_system(problem: Problem, system: LinearSystem) -> Problem:
    minimised = problem.minimised
    if minimised and minimised.row == SIZE_ROW:
        minimised = replace(minimised, row=row_of_size(problem))
    return replace(problem, system=system, minimised=minimised)


def _scaled(problem: Problem, origin: Ints, weights: Floats, system: LinearSystem, is_weighted: Flags) -> Problem:
    """These rows, each with its weight times its information, and times the costs of its cells in those rows."""
    own = _with_system(problem, system).over_rows(origin, problem.free.take(origin), system)
    data = dict(own.data)

    def column(label: str, values: Floats) -> Expr:
        if not np.ptp(values):
            return number(values[0])
        data[label] = values
        return name(label)

    # No column's name has a line break.
    root, weight = column("\nroot of the weight", np.sqrt(weights)), column("\nweight", weights)
    terms = {term: apply("*", root, expression) for term, expression in own.terms.items()}
    costs = {row: apply("*", weight, cost) if is_weighted[row] else cost for row, cost in own.cell_costs.items()}
    return replace(own, matrix=own.matrix * np.sqrt(weights)[:, None], terms=terms, cell_costs=costs, data=data)
