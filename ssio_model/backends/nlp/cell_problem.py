"""The m-subproblem: with the weights of the rows held fixed, choose their free cells."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.risk import Risk
from ssio_model.expressions.tree import KINKS, Expr
from ssio_model.numerics.factorisations import inverse_roots
from ssio_model.problem import Problem

_RIDGE = 1e-10  # keeps the objective finite, and so the line search alive, at a singular trial point
_STEEPEST = 1e12  # stands for an infinite slope, such as that of sqrt(x) at 0, at which a solver would give up
_SHARPNESS = 50.0  # of the smooth stand-in for a maximum: a higher one is closer to it, and harder to minimise


@dataclass(frozen=True)
class CellStep:
    """What changes between two solves of one `CellProblem`."""

    weights: Floats  # (t,): q while annealing, 1 for a run
    cells: Floats  # (t, c): where to start
    moving: Flags  # (t,): the cells of the other rows stay as they are
    background: Floats  # (p, p) or (scenarios, p, p): all other information, in the subproblem's basis
    limits: Mapping[int, tuple[float, float]]  # for each of `Problem.cell_costs`: what these rows' weighted cost may be
    prices: Mapping[int, float] = field(default_factory=dict)  # nu / f: adds price * weighted cost to log f
    sharpness: float = _SHARPNESS
    stop: Callable[[], bool] = lambda: False
    is_rough: bool = False  # the criterion is wanted to about four digits. The constraints must hold as ever


@dataclass(frozen=True)
class CellSolution:
    cells: Floats  # (t, c), within their bounds; the caller rechecks every other constraint
    iterations: int
    converged: bool


class CellSolver(Protocol):
    def solve(self, step: CellStep) -> CellSolution: ...


@dataclass(frozen=True)
class CellProblem:
    """Minimise log f(background + sum of weight x x') + prices, subject to bounds, `where`, `links` and `limits`.

    Here x' is `problem.features(rows, cells, draws) @ basis`. With draws, f is the mean or the worst over them.
    """

    problem: Problem
    rows: Ints  # (t,): rows of the table; those of `problem.links` stand exactly once, if `linked`
    low: Floats  # (t, c), finite; equal to `high` at a known cell
    high: Floats
    basis: Floats  # (p, p)
    criterion: Criterion  # in that basis
    draws: Floats | None = None  # (scenarios, t, u)
    linked: bool = True  # whether `problem.links` apply
    risk: Risk | None = None  # over the draws, in place of the problem's own

    @cached_property
    def open(self) -> Flags:
        """(t, c): the cells that can move."""
        return self.low < self.high

    @cached_property
    def has_kinks(self) -> bool:
        """Whether abs, max or min reads a continuous cell."""
        problem = self.problem
        continuous = {name for name, is_one in zip(problem.free.names, problem.free.continuous, strict=True) if is_one}
        others = (*problem.cell_costs.values(), *(limit.expression for limit in problem.where))
        nodes = (*problem.tape.nodes(), *(node for each in others for node in each.nodes()))
        return any(node.op in KINKS and node.names & continuous for node in nodes)

    @cached_property
    def link_cells(self) -> dict[str, tuple[int, int]]:
        """Where each name of `problem.links` stands in a (t, c) array."""
        cells = self.problem.links.cells if self.linked else {}
        return {name: (int(np.flatnonzero(self.rows == row)[0]), column) for name, (row, column) in cells.items()}

    def objective(self, step: CellStep) -> tuple[float, Floats, Floats]:
        """The value at `step`, with its slopes in the cells (t, c) and in the weights (t,)."""
        features = self.problem.design_matrix(self.rows, step.cells, self.draws) @ self.basis
        features = features.reshape(-1, *features.shape[-2:])
        value, pulled = self._criterion(features, step)
        # The paper's (17), with the factor -2 q_j that it leaves out.
        by_term = -2 * step.weights[:, None] * (pulled @ self.basis.T).reshape(len(pulled), len(self.rows), -1)
        values = self.problem.values_at(self.rows, step.cells, self.draws)
        by_cell = self._through_terms(by_term, values)
        by_weight = -np.einsum("stp,stp->t", pulled, features).reshape(len(self.rows), -1).sum(axis=1)
        for row, price in step.prices.items():
            cost = self.problem.cell_costs[row].evaluate(values)
            value += price * float(np.sum(step.weights * cost))
            by_weight += price * cost
            for column, derivative in enumerate(self._cost_derivatives[row]):
                by_cell[:, column] += price * step.weights * derivative.evaluate(values)
        return value, np.nan_to_num(by_cell, posinf=_STEEPEST, neginf=-_STEEPEST), by_weight

    def _through_terms(self, by_term: Floats, values: Mapping[str, Floats]) -> Floats:
        """The slopes in the cells (t, c), from those in the terms (scenarios, t, responses * p)."""
        problem = self.problem
        by_cell = np.zeros(self.low.shape)
        if problem.is_curve:
            moving = {problem.free.names[column] for column in np.flatnonzero(self.open.any(axis=0))}
            for name, slope in problem.tape.slopes(values, (by_term[..., j] for j in problem.terms), moving).items():
                by_cell[:, problem.free.names.index(name)] = slope.sum(axis=0)
            return by_cell
        for term, column, derivative in self._term_derivatives:
            by_cell[:, column] += (by_term[..., term] * derivative.evaluate(values)).sum(axis=0)
        return by_cell

    def _criterion(self, features: Floats, step: CellStep) -> tuple[float, Floats]:
        """log f, and x' B for every row and scenario, where -B is the slope of log f in that scenario's M."""
        weights = step.weights.repeat(self.problem.responses)
        information = step.background + features.mT @ (weights[:, None] * features)
        information += _RIDGE * np.eye(features.shape[-1])
        values, _, slope_roots = self.criterion.slopes(inverse_roots(information)[0], step.sharpness)
        value, slopes = (self.risk or self.problem.risk).weigh(values, step.sharpness)
        shares = slopes * values / value
        return math.log(value), features @ slope_roots @ slope_roots.mT * shares[:, None, None]

    @cached_property
    def _term_derivatives(self) -> list[tuple[int, int, Expr]]:
        return [
            (term, column, expression.slope(name))
            for term, expression in self.problem.terms.items()
            for column, name in enumerate(self.problem.free.names)
            if name in expression.names
        ]

    @cached_property
    def _cost_derivatives(self) -> dict[int, list[Expr]]:
        names = self.problem.free.names
        return {row: [cost.slope(name) for name in names] for row, cost in self.problem.cell_costs.items()}
