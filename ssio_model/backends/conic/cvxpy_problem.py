"""The convex relaxation as a cvxpy problem: fractional numbers of runs, and free cells lifted to measures."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_constraints.feasibility import tightened
from ssio_constraints.system import LinearSystem, row_scales
from ssio_model.backends.conic.cell_polynomials import families
from ssio_model.backends.conic.epigraphs import Fresh, epigraph
from ssio_model.backends.conic.lifting import lift
from ssio_model.backends.whitening import optimistic, selectable_rows, whitening
from ssio_model.problem import Problem


@dataclass(frozen=True)
class Relaxation:
    """Once `problem` is solved, its value is on the criterion's scale."""

    problem: cp.Problem
    weights: cp.Variable  # (experiments,): how many times each is run
    is_bound: bool  # false where free cells were fixed at their means: a design may then beat the value


def relaxation(problem: Problem, cells: str = "free") -> Relaxation:
    """Unknown cells enter through their expected information, which by Jensen's inequality keeps the value a bound."""
    if cells not in ("free", "mean"):
        raise ModelError(f'cells must be "free" or "mean", not {cells!r}.')
    basis = whitening(problem, free=cells == "free")
    criterion = problem.criterion.in_basis(basis)
    unit = float(criterion.of_root(np.eye(len(basis))))
    fresh = _fresh_variables(unit)
    system = problem.system
    weights = cp.Variable(system.experiments, name="weights")
    counts = fresh(len(system.least), name="counts")
    lifted = _Lifted(problem, basis, counts, fresh, free=cells == "free")
    information = fresh(basis.shape, symmetric=True, name="information")
    upper = np.triu_indices(len(basis))
    level = fresh(name="level")
    constraints = [
        weights == counts[: system.experiments],
        *_limits(counts, system.least, system.most),
        *_linear_rows(problem, counts),
        *lifted.constraints,
        information[upper] == (basis.T @ problem.prior @ basis)[upper] + lifted.information,
        *epigraph(criterion, information, level, fresh),
    ]
    is_bound = cells == "free" or not problem.free.open.any()
    return Relaxation(cp.Problem(cp.Minimize(unit * level), constraints), weights, is_bound)


def _fresh_variables(unit: float) -> Fresh:
    """Makes variables of order 1 that are stored at about the scale of the criterion, `unit`.

    Solvers stop at absolute tolerances, which any point would meet if the objective were tiny and the variables
    were not. Stored this way, the primal and the dual residuals are both of order 1. A huge objective has the
    opposite risk, a false proof of infeasibility or unboundedness, which sharing its size between the two avoids.
    """
    stored = min(unit, unit**0.25)

    def fresh(*shape: Any, **options: Any) -> Any:
        return cp.Variable(*shape, **options) / stored

    return fresh


class _Lifted:
    """The information and the cell-dependent budgets, summed over the families of rows."""

    def __init__(self, problem: Problem, basis: Floats, counts: Any, fresh: Fresh, free: bool) -> None:
        rows, owners = selectable_rows(problem)
        experiment_of = np.zeros(len(problem.matrix), dtype=int)
        experiment_of[rows] = owners
        self.information: Any = 0
        self.constraints: list[Any] = []
        costs: dict[int, list[tuple[Floats, Any]]] = {row: [] for row in problem.cell_costs}
        for family in families(problem, rows, free):
            measure, variables = lift(family), counts[experiment_of[family.rows]]
            if not measure.size:  # no value of the cells meets `where`
                self.constraints.append(variables == 0)
                continue
            if family.variables:
                weights, variables = variables, fresh(measure.size, name="lifted")
                self.constraints += [
                    measure.integral({(): 1.0}) @ variables == weights,
                    *measure.constraints(variables),
                ]
            self.information = self.information + measure.information(basis).T @ variables
            for row, cost in family.costs.items():
                costs[row].append((measure.integral(cost).sum(axis=0), variables))
        for row, parts in costs.items():
            scale = max((np.abs(prices).max() for prices, _ in parts), default=0) or 1
            spent = cp.hstack([sum(prices / scale @ variables for prices, variables in parts)])
            self.constraints += _limits(spent, problem.system.low[[row]] / scale, problem.system.high[[row]] / scale)


def _linear_rows(problem: Problem, counts: Any) -> Iterator[Any]:
    hopeful = optimistic(problem)
    # Only the rules' coefficients are taken from the tightened system: its rounded bounds are no part of a relaxation.
    system: LinearSystem = replace(hopeful, matrix=tightened(hopeful).matrix)
    system = system.with_rows(np.arange(len(problem.system.low)))
    scales = row_scales(system.matrix)
    matrix = sparse.diags_array(1 / scales) @ system.matrix
    return _limits(matrix @ counts, system.low / scales, system.high / scales)


def _limits(totals: Any, low: Floats, high: Floats) -> Iterator[Any]:
    if len(equal := np.flatnonzero(low == high)):
        yield totals[equal] == low[equal]
    if len(floored := np.flatnonzero(np.isfinite(low) & (low != high))):
        yield totals[floored] >= low[floored]
    if len(capped := np.flatnonzero(np.isfinite(high) & (low != high))):
        yield totals[capped] <= high[capped]
