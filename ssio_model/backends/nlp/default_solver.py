"""The default solver of the m-subproblem: Ipopt through Pyomo, unless L-BFGS-B leaves it nothing to do.

Where the cells have only bounds, L-BFGS-B settles which lie on one in far fewer evaluations than an interior-point
method, and Ipopt goes on from there if that is not yet an optimum. Under constraints, Ipopt does it all, but
for what `few_budgets` takes.
"""

from dataclasses import replace
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np
import scipy

from ssio_constraints.arrays import Floats
from ssio_model.backends.nlp import few_budgets
from ssio_model.backends.nlp.cell_problem import CellProblem, CellSolution, CellSolver, CellStep
from ssio_model.problem import Problem

_LBFGSB = {"maxiter": 100, "ftol": 1e-13, "gtol": 1e-8}
_LBFGSB_ON_CALLS = {"maxiter": 200, "ftol": 1e-9, "gtol": 1e-6, "maxls": 8}  # A call is dear, and has fewer digits.
_FLAT = 1e-6  # a slope, over a cell's whole range, that round-off can keep a line search from following


class DefaultSolver:
    def __init__(self, subproblem: CellProblem) -> None:
        self._subproblem = subproblem
        problem = subproblem.problem
        moving = {problem.free.names[column] for column in np.flatnonzero(subproblem.open.any(axis=0))}
        is_limited = any(limit.expression.names & moving for limit in problem.where)
        self._is_constrained = bool(is_limited or problem.cell_costs or (subproblem.linked and problem.links.limits))

    def solve(self, step: CellStep) -> CellSolution:
        if few_budgets.suits(self._subproblem, step) and (found := few_budgets.solve(self._subproblem, step)).converged:
            return found
        if self._is_constrained:
            return self._ipopt.solve(step)
        found = self._within_bounds(step)
        is_unfinished = not found.converged and not self._subproblem.problem.call
        if (self._subproblem.has_kinks or is_unfinished) and not step.stop():
            return self._ipopt.solve(replace(step, cells=found.cells))
        return found

    @cached_property
    def _ipopt(self) -> CellSolver:
        from ssio_model.backends.nlp.grey_box_solver import BundledSolver

        return BundledSolver(self._subproblem)

    def _within_bounds(self, step: CellStep) -> CellSolution:
        subproblem = self._subproblem
        is_open = subproblem.open & step.moving[:, None]
        low = subproblem.low[is_open]
        width = subproblem.high[is_open] - low
        if not len(low):
            return CellSolution(step.cells, 0, True)

        def cells_at(point: Floats) -> Floats:
            cells = step.cells.copy()
            cells[is_open] = low + width * point
            return np.clip(cells, subproblem.low, subproblem.high)

        def objective(point: Floats) -> tuple[float, Floats]:
            value, by_cell, _ = subproblem.objective(replace(step, cells=cells_at(point)))
            return value, by_cell[is_open] * width

        def check_time(_: Any) -> None:
            if step.stop():
                raise StopIteration

        start = np.clip((step.cells[is_open] - low) / width, 0, 1)
        options = _LBFGSB_ON_CALLS if subproblem.problem.call else _LBFGSB
        # Cells often lie on their bounds already, and importing the optimiser takes as long as a small solve.
        at_start = objective(start)
        if _slope_within(start, at_start[1]) <= options["gtol"]:
            return CellSolution(cells_at(start), 0, True)
        found = scipy.optimize.minimize(
            lambda point: at_start if np.array_equal(point, start) else objective(point),
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(0, 1),
            options=options,
            callback=check_time,
        )
        is_flat = _slope_within(found.x, found.jac) < _FLAT
        return CellSolution(cells_at(found.x), int(found.nit), bool(found.success or is_flat))


def _slope_within(point: Floats, gradient: Floats) -> float:
    """The largest part of the gradient that the bounds of 0 and 1 leave room to follow."""
    return float(np.abs(np.clip(point - gradient, 0, 1) - point).max())


def import_solvers(problem: Problem) -> None:
    """For a solve that has a time limit, which an import part of the way through could overrun."""
    import_module("scipy.optimize")
    if problem.free.continuous.any():
        import_module("ssio_model.backends.nlp.grey_box_solver")
