"""The m-subproblem as a Pyomo model: a grey-box objective with ordinary constraints beside it, solved by Ipopt."""

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo import core as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from pyomo.contrib.solver.common.results import SolutionStatus
from scipy.optimize import Bounds, minimize

from ssio_constraints.arrays import Floats
from ssio_model.backends.nlp.bundled_ipopt import BundledIpopt
from ssio_model.backends.nlp.cell_problem import CellProblem, CellSolution, CellStep
from ssio_model.expressions.tree import OPERATORS, Functions
from ssio_model.problem import Limit

PYOMO: Functions = {
    **OPERATORS,
    "^": operator.pow,
    **{name: getattr(pyo, name) for name in ("log", "exp", "sqrt", "sin", "cos")},
}
_TOLERANCES = {"tol": 1e-7, "constr_viol_tol": 1e-11, "acceptable_constr_viol_tol": 1e-11, "acceptable_iter": 5}
# Ipopt's defaults would push a good start away from its bounds, and spend most of their iterations coming back.
_WARM = {"mu_init": 1e-9, "bound_push": 1e-9, "bound_frac": 1e-9, "bound_mult_init_method": "mu-based", "max_iter": 15}
_CONSTRAINED = {"mu_init": 1e-4, "bound_push": 1e-4, "bound_frac": 1e-4, "max_iter": 200, "tol": 1e-9}


class GreyBox(ExternalGreyBoxModel):  # type: ignore[misc]
    """An objective that NumPy computes together with its gradient."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._inputs: Floats
        self.use(lambda inputs: (0.0, np.zeros(size)))

    def use(self, function: Callable[[Floats], tuple[float, Floats]]) -> None:
        self._function, self._inputs = function, np.empty(0)

    def input_names(self) -> list[int]:
        return list(range(self._size))

    def set_input_values(self, inputs: Floats) -> None:
        if not np.array_equal(inputs, self._inputs):
            self._inputs, (self._value, self._gradient) = inputs, self._function(inputs)

    def has_objective(self) -> bool:
        return True

    def evaluate_objective(self) -> float:
        return self._value

    def evaluate_grad_objective(self, out: Any = None) -> Floats:
        return self._gradient


class CellVariables:
    """The open cells as Pyomo variables on [0, 1], so that their units don't matter, under `where` and links."""

    def __init__(self, subproblem: CellProblem, model: Any, variables: list[Any]) -> None:
        self._subproblem, self.variables = subproblem, variables
        self.open = subproblem.low < subproblem.high
        self.low, self.width = subproblem.low[self.open], (subproblem.high - subproblem.low)[self.open]
        self._position = np.cumsum(self.open).reshape(self.open.shape) - 1
        problem = subproblem.problem
        model.within = pyo.ConstraintList()
        for run in np.flatnonzero(self.open.any(axis=1)) if problem.where else ():
            for limit in problem.where:
                self._require(model, limit, self.values(int(run)))
        named = {name: self._cell(*place) for name, place in subproblem.link_cells.items()}
        for limit in problem.links.limits if subproblem.linked else ():
            self._require(model, limit, named)

    def values(self, run: int) -> dict[str, Any]:
        """What an expression reads for one row."""
        problem = self._subproblem.problem
        known = {name: float(column[self._subproblem.rows[run]]) for name, column in problem.data.items()}
        return known | {name: self._cell(run, column) for column, name in enumerate(problem.free.names)}

    def to_unit(self, cells: Floats) -> Floats:
        return np.clip((cells[self.open] - self.low) / self.width, 0, 1)

    def from_unit(self, point: Floats) -> Floats:
        cells = self._subproblem.low.copy()
        cells[self.open] = self.low + self.width * point
        return np.clip(cells, self._subproblem.low, self._subproblem.high)

    def _cell(self, run: int, column: int) -> Any:
        if not self.open[run, column]:
            return float(self._subproblem.low[run, column])
        position = self._position[run, column]
        return float(self.low[position]) + float(self.width[position]) * self.variables[position]

    @staticmethod
    def _require(model: Any, limit: Limit, values: Mapping[str, Any]) -> None:
        body = limit.expression.evaluate(values, PYOMO)
        if pyo.is_potentially_variable(body):
            model.within.add((finite(limit.low), body, finite(limit.high)))


class BundledSolver:
    """Builds the Pyomo model once; each `solve` only changes its Params, fixings and starting point."""

    def __init__(self, subproblem: CellProblem) -> None:
        self._subproblem = subproblem
        model = self._model = pyo.ConcreteModel()
        self._grey_box = GreyBox(int((subproblem.low < subproblem.high).sum()))
        model.free_energy = ExternalGreyBoxBlock(external_model=self._grey_box)
        model.free_energy.inputs.setlb(0)
        model.free_energy.inputs.setub(1)
        self._cells = CellVariables(subproblem, model, list(model.free_energy.inputs.values()))
        self._cost_scales = self._add_budgets()
        self._constrained = bool(len(model.within) or self._cost_scales)
        self._ipopt = BundledIpopt(solver_options=_TOLERANCES | (_CONSTRAINED if self._constrained else _WARM))

    def solve(self, step: CellStep) -> CellSolution:
        cells = self._cells

        def objective(point: Floats) -> tuple[float, Floats]:
            value, by_cell, _ = self._subproblem.objective(replace(step, cells=cells.from_unit(point)))
            return value, by_cell[cells.open] * cells.width

        start = cells.to_unit(step.cells)
        # Fixing a row under its own equality would leave Ipopt with more equations than unknowns.
        moving = np.broadcast_to(step.moving[:, None] | self._constrained, cells.open.shape)[cells.open]
        if not self._constrained:
            start = _warm_start(objective, start, moving, step.stop)
        for variable, value, moves in zip(cells.variables, start.tolist(), moving.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
            variable.fixed = not moves
        self._set_budgets(step)
        self._grey_box.use(objective)
        self._ipopt.config.stop = step.stop
        results = self._ipopt.solve(self._model)
        found = cells.from_unit(np.array([variable.value for variable in cells.variables]))
        return CellSolution(
            found, results.extra_info.iteration_count, results.solution_status == SolutionStatus.optimal
        )

    def _add_budgets(self) -> dict[int, float]:
        """A cost that depends on a cell constrains the subproblem. Returns what each such budget was divided by."""
        model, problem, runs = self._model, self._subproblem.problem, range(len(self._subproblem.rows))
        if not problem.cell_costs:
            return {}
        model.weight = pyo.Param(runs, mutable=True, initialize=1.0)
        model.least = pyo.Param(list(problem.cell_costs), mutable=True, initialize=0.0)
        model.most = pyo.Param(list(problem.cell_costs), mutable=True, initialize=0.0)
        model.budgets = pyo.ConstraintList()
        scales = {}
        for row, cost in problem.cell_costs.items():
            ends = problem.values_at(self._subproblem.rows, np.array([self._subproblem.low, self._subproblem.high]))
            scales[row] = float(np.abs(cost.evaluate(ends)).max()) or 1.0
            spent = sum(model.weight[run] * cost.evaluate(self._cells.values(run), PYOMO) for run in runs)
            if pyo.is_potentially_variable(spent):
                model.budgets.add((model.least[row], spent / scales[row], model.most[row]))
        return scales

    def _set_budgets(self, step: CellStep) -> None:
        if self._cost_scales:
            self._model.weight.store_values(dict(enumerate(step.weights.tolist())))
        for row, scale in self._cost_scales.items():
            self._model.least[row], self._model.most[row] = (limit / scale for limit in step.limits[row])


def finite(limit: float) -> float | None:
    """A limit as Pyomo spells it."""
    return float(limit) if math.isfinite(limit) else None


def _warm_start(objective: Callable[[Floats], Any], start: Floats, moving: Any, stop: Callable[[], bool]) -> Floats:
    """L-BFGS-B settles which cells lie on a bound in far fewer evaluations than an interior-point method."""

    def check_time(_: Any) -> None:
        if stop():
            raise StopIteration

    bounds = Bounds(np.where(moving, 0, start), np.where(moving, 1, start))
    options = {"maxiter": 100, "ftol": 1e-13, "gtol": 1e-8}
    found = minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options, callback=check_time)
    return np.asarray(found.x)
