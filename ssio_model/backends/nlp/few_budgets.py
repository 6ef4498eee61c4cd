"""The m-subproblem of a small design under budgets alone, by sequential quadratic programming.

The stand-in for a criterion with corners curves sharply in a few directions. SLSQP keeps a whole Hessian and learns
them in tens of steps, where Ipopt's limited memory can use hundreds and end worse than it began.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from ssio_constraints.arrays import Floats
from ssio_model.backends.nlp.cell_problem import CellProblem, CellSolution, CellStep
from ssio_model.numerics.tolerances import EXACT_TOTAL

_MOST_CELLS = 200  # A step takes time in the cube of their number.
_EXACT = {"ftol": 1e-6, "maxiter": 150}
_ROUGH = {"ftol": 1e-3, "maxiter": 50}
_MENDING_STEPS = 6  # One step of Gauss-Newton is exact for a linear cost, unless a cell reaches its end.


def suits(subproblem: CellProblem, step: CellStep) -> bool:
    problem = subproblem.problem
    has_only_budgets = bool(step.limits) and not (problem.where or problem.links.limits or step.prices)
    is_small = 0 < subproblem.open.sum() <= _MOST_CELLS
    return has_only_budgets and is_small and not subproblem.criterion.smooth and not subproblem.has_kinks


def solve(subproblem: CellProblem, step: CellStep) -> CellSolution:
    """It counts as converged if its cells meet the budgets."""
    is_open = subproblem.open
    width = (subproblem.high - subproblem.low)[is_open]
    problem = subproblem.problem
    costs = [problem.cell_costs[budget] for budget in step.limits]
    derivatives = [[cost.slope(name) for name in problem.free.names] for cost in costs]
    low, high = np.array(list(step.limits.values())).T
    runs = step.weights.sum()  # Times this, the objective's curvature is near the 1 at which SLSQP starts.

    def cells_at(point: Floats) -> Floats:
        cells = subproblem.low.copy()
        cells[is_open] += width * point
        return np.clip(cells, subproblem.low, subproblem.high)

    def objective(point: Floats) -> tuple[float, Floats]:
        value, by_cell, _ = subproblem.objective(replace(step, cells=cells_at(point)))
        return runs * value, runs * by_cell[is_open] * width

    def spent(point: Floats) -> Floats:
        """(budgets, t)."""
        values = problem.values_at(subproblem.rows, cells_at(point))
        return np.array([step.weights * cost.evaluate(values) for cost in costs])

    def slopes(point: Floats) -> Floats:
        values = problem.values_at(subproblem.rows, cells_at(point))
        by_cell = np.array([[step.weights * one.evaluate(values) for one in each] for each in derivatives])
        return np.asarray(np.nan_to_num(by_cell.mT[:, is_open] * width, posinf=0, neginf=0))

    def check_time(_: Any) -> None:
        if step.stop():
            raise StopIteration

    start = np.clip((step.cells - subproblem.low)[is_open] / width, 0, 1)
    scales = np.abs(spent(start)).max(axis=1) + np.abs(slopes(start)).max(axis=1)
    scales[scales == 0] = 1
    # Each finite limit is one row of `signs @ totals >= floors`.
    is_finite = np.isfinite(np.append(low, high))
    signs = np.vstack([np.diag(1 / scales), np.diag(-1 / scales)])[is_finite]
    floors = np.append(low / scales, -high / scales)[is_finite]
    budgets = {"type": "ineq", "fun": lambda at: signs @ spent(at).sum(axis=1) - floors}
    found = scipy.optimize.minimize(
        objective,
        start,
        jac=True,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(0, 1),
        constraints=[budgets | {"jac": lambda at: signs @ slopes(at)}] if len(floors) else [],
        options=_ROUGH if step.is_rough else _EXACT,
        callback=check_time,
    )
    # SLSQP meets the budgets only to its tolerance, so the shortest move closes what is left.
    point = np.clip(found.x, 0, 1)
    for _ in range(_MENDING_STEPS):
        terms = spent(point)
        excess = terms.sum(axis=1) - np.clip(terms.sum(axis=1), low, high)
        if not np.isfinite(excess).all():
            break
        if (np.abs(excess) <= EXACT_TOTAL * np.abs(terms).sum(axis=1)).all():
            return CellSolution(cells_at(point), int(found.nit), True)
        rows = slopes(point)
        move = -np.linalg.lstsq(rows, excess)[0]
        rows[:, ((point <= 0) & (move < 0)) | ((point >= 1) & (move > 0))] = 0
        point = np.clip(point - np.linalg.lstsq(rows, excess)[0], 0, 1)
    return CellSolution(step.cells, int(found.nit), False)
