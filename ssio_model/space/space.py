"""The problem as the engine works on it: whitened features, scaled constraints and finite limits."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.system import SIZE_ROW, LinearSystem, row_scales
from ssio_model.criteria.base import inverse_root
from ssio_model.criteria.expansion import Expansion
from ssio_model.numerics.whitening import whitening
from ssio_model.problem import Problem
from ssio_model.space.atoms import Atoms, Plan
from ssio_model.space.cells.cell_region import Region
from ssio_model.space.recheck import faults
from ssio_model.space.scenarios.draws import Scenarios, random_draws
from ssio_model.space.scenarios.expectation import quadrature

RIDGE = 1e-11  # the bound holds for any positive definite W, so this costs no rigour
_DENSE_ENTRIES = 5_000_000
_SAMPLED_ROWS = 20_000


class Space:
    """`system` is the problem's own, with a finite `most` for every experiment and a finite largest size."""

    def __init__(self, problem: Problem, system: LinearSystem, seed: int = 0) -> None:
        self.problem, self.system = problem, system
        self.region = Region.of(problem)
        self.quadrature = quadrature(problem)
        self.scenarios = Scenarios(problem, seed)
        self.experiments, self.group_size = problem.members.shape
        self.terms = problem.matrix.shape[1]
        self.smallest, self.largest = int(system.low[SIZE_ROW]), int(system.high[SIZE_ROW])
        self.linked_rows = np.unique([row for row, _ in problem.links.cells.values()]).astype(int)
        self.usable = system.most[: self.experiments] > 0
        self.basis = self._whitening()
        self.criterion = problem.criterion.in_basis(self.basis)
        self.prior = self.basis.T @ problem.prior @ self.basis
        # Each row of the system is divided by its largest cost, so that its units don't matter.
        self.scales = row_scales(system.matrix)
        self.low, self.high = system.low / self.scales, system.high / self.scales
        scaled = system.matrix.astype(float)
        scaled.data /= np.repeat(self.scales, np.diff(scaled.indptr))
        self.constraints = scaled.toarray() if math.prod(scaled.shape) <= _DENSE_ENTRIES else scaled.tocsc()

    @cached_property
    def has_cells(self) -> bool:
        return bool(self.region.open.any())

    @cached_property
    def is_affine(self) -> bool:
        """Whether terms and costs are affine in the free cells, so that a row's price peaks at a corner."""
        expressions = [*self.problem.terms.values(), *self.problem.cell_costs.values()]
        return all(expression.degree(self.problem.free.names) <= 1 for expression in expressions)

    def rows_of(self, experiments: Ints) -> Ints:
        """(m, k): a short group repeats its first row, which `present` marks as padding."""
        members = self.problem.members[experiments]
        return members if self.group_size == 1 else np.where(members < 0, members[:, :1], members)

    def present(self, experiments: Ints) -> Floats:
        return (self.problem.members[experiments] >= 0).astype(float)

    def have_cells(self, experiments: Ints) -> Flags:
        return np.asarray(self.region.open_rows[self.rows_of(experiments)].any(axis=1))

    def at_start(self, experiments: Ints) -> Atoms:
        return Atoms(experiments, self.problem.free.start[self.rows_of(experiments)])

    def row_blocks(self, rows: Ints, cells: Floats | None = None) -> Floats:
        """(..., nodes, p): vectors whose x x' add up to each row's information, expected over its unknown cells."""
        if not self.scenarios.any:
            return self._whitened(self.problem.features(rows, cells))[..., None, :]
        at_nodes = None if cells is None else cells[..., None, :]
        features = self.problem.features(rows[..., None], at_nodes, self.node_draws(rows))
        return self.quadrature.mixing @ self._whitened(features)

    def node_draws(self, rows: Ints) -> Floats:
        low, high = self.problem.unknown.low[rows][..., None, :], self.problem.unknown.high[rows][..., None, :]
        return low + (high - low) * self.quadrature.nodes

    def blocks(self, atoms: Atoms) -> Floats:
        """(m, k * nodes, p): each atom's expected information."""
        blocks = self.row_blocks(self.rows_of(atoms.experiments), atoms.cells)
        if self.group_size > 1:
            blocks *= self.present(atoms.experiments)[..., None, None]
        return blocks.reshape(len(atoms), blocks.shape[1] * blocks.shape[2], self.terms)

    def scenario_blocks(self, atoms: Atoms) -> Floats:
        """(scenarios, m, k, p): each atom's information in each of the search's draws of the unknown cells."""
        if not self.scenarios.any:
            return self.blocks(atoms)[None]
        rows = self.rows_of(atoms.experiments)
        features = self._whitened(self.problem.features(rows, atoms.cells, self.scenarios.draws(rows)))
        return features * self.present(atoms.experiments)[..., None]

    def columns(self, variables: Ints) -> Floats:
        """(rows of the system, m), scaled, with the free cells at their start."""
        taken = self.constraints[:, variables]
        return np.asarray(taken if isinstance(taken, np.ndarray) else taken.toarray())

    def costs(self, atoms: Atoms) -> Floats:
        """(rows of the system, m), scaled."""
        costs = self.columns(atoms.experiments)
        if self.problem.cell_costs:
            values = self.problem.values_at(self.rows_of(atoms.experiments), atoms.cells)
            for row, cost in self.problem.cell_costs.items():
                costs[row] = (cost.evaluate(values) * self.present(atoms.experiments)).sum(axis=1) / self.scales[row]
        return costs

    @cached_property
    def extra_columns(self) -> Floats:
        return self.columns(self.experiments + np.arange(self.system.extras))

    def with_linked_cells(self, atoms: Atoms, idle: Floats) -> Atoms:
        rows, cells = self.rows_of(atoms.experiments), atoms.cells.copy()
        for row, own in zip(self.linked_rows, idle, strict=True):
            cells[rows == row] = own
        return Atoms(atoms.experiments, cells)

    def expansion(self, blocks: Floats, weights: Floats | None, sharpness: float) -> Expansion:
        """The criterion around the information of these blocks, even where that is singular."""
        total = self.prior + information(blocks, weights) + RIDGE * np.eye(self.terms)
        return self.criterion.expand(inverse_root(total), sharpness)

    def value(self, runs: Atoms) -> float:
        values = self.criterion.values(self.prior + information(self.scenario_blocks(runs)))
        return float(values.max() if self.problem.worst_case else values.mean())

    def plan(self, runs: Atoms, extras: Floats, idle: Floats | None = None) -> Plan:
        """Score a design. Its value is finite only if it meets every constraint."""
        idle = (self.problem.free.start[self.linked_rows] if idle is None else idle).copy()
        rows = self.rows_of(runs.experiments)
        for position, row in enumerate(self.linked_rows):
            if (rows == row).any():
                idle[position] = runs.cells[rows == row][0]
        plan = Plan(runs, extras, idle, math.inf)
        return plan if faults(self.region, self.system, plan) else replace(plan, value=self.value(runs))

    def _whitened(self, features: Floats) -> Floats:
        return (features.reshape(-1, self.terms) @ self.basis).reshape(features.shape)

    def _whitening(self) -> Floats:
        problem = self.problem
        members = problem.members[self.usable]
        rows = members[members >= 0]
        varying = problem.free.open_rows | problem.unknown.open_rows
        fixed, varied = rows[~varying[rows]], rows[varying[rows]]
        parts = [problem.matrix if len(fixed) == len(problem.matrix) else problem.matrix[fixed]]
        if len(varied):
            parts.append(self._sampled_features(varied))
        weight = max(self.largest, 1) / max(len(members), 1)
        return whitening(parts, weight, problem.prior, problem.term_names, problem.term_advice)

    def _sampled_features(self, rows: Ints) -> Floats:
        """Terms that are independent for some values of the blanks are so for almost all, so random values tell."""
        rng = np.random.default_rng(0)
        copies = min(4 * self.terms, 1 + _SAMPLED_ROWS // len(rows))
        drawn = np.tile(rows, copies)
        cells = self.region.random(drawn, rng)
        allowed = self.region.allows(drawn, cells)
        features = self.problem.features(drawn, cells, random_draws(self.problem, drawn, 1, rng)[0])
        return np.asarray((features[allowed] if allowed.any() else features) / np.sqrt(copies))


def information(blocks: Floats, weights: Floats | None = None) -> Floats:
    """The sum of x x' over blocks (..., m, k, p), weighted by block."""
    shape = (*blocks.shape[:-3], blocks.shape[-3] * blocks.shape[-2], blocks.shape[-1])
    weighted = blocks if weights is None else blocks * weights[:, None, None]
    return weighted.reshape(shape).mT @ blocks.reshape(shape)
