"""The variables and constraints of the m-subproblem in Pyomo. Each solver adds only its own form of the objective."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pyomo import core as pyo

from ssio_constraints.arrays import Flags, Floats
from ssio_model.backends.nlp.cell_problem import CellProblem, CellStep
from ssio_model.backends.pyomo_algebra import finite, in_pyomo
from ssio_model.problem import Limit


class CellVariables:
    """The open cells as Pyomo variables on [0, 1], so that their units don't matter, under `where` and the links."""

    def __init__(self, subproblem: CellProblem, model: Any, variables: Sequence[Any]) -> None:
        """Bound `variables`, one for each open cell, and add their constraints to `model` as `model.within`."""
        self._subproblem = subproblem
        self._variables = variables
        self._open = subproblem.open
        self._low = subproblem.low[self._open]
        self._width = (subproblem.high - subproblem.low)[self._open]
        self._position = np.cumsum(self._open).reshape(self._open.shape) - 1
        for variable in variables:
            variable.bounds = (0, 1)
        self._add_limits(model)

    def values(self, run: int) -> dict[str, Any]:
        """What an expression reads for one of the subproblem's rows."""
        problem = self._subproblem.problem
        known = {name: float(column[self._subproblem.rows[run]]) for name, column in problem.data.items()}
        return known | {name: self._cell(run, column) for column, name in enumerate(problem.free.names)}

    def cost(self, budget: int, weights: Sequence[Any]) -> Any:
        """What the rows spend, at these weights, of the budget in this row of the linear system."""
        cost = self._subproblem.problem.cell_costs[budget]
        return sum(weight * in_pyomo(cost, self.values(run)) for run, weight in enumerate(weights))

    def to_unit(self, cells: Floats) -> Floats:
        return np.clip((cells[self._open] - self._low) / self._width, 0, 1)

    def from_unit(self, point: Floats) -> Floats:
        cells = self._subproblem.low.copy()
        cells[self._open] = self._low + self._width * point
        return np.clip(cells, self._subproblem.low, self._subproblem.high)

    def unit_slopes(self, by_cell: Floats) -> Floats:
        """The slopes in the variables, from those in the cells."""
        return by_cell[self._open] * self._width

    def start_at(self, point: Floats) -> None:
        for variable, value in zip(self._variables, point.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)

    def point(self) -> Floats:
        """The variables' values, with NaN where a solver left none."""
        return np.array([variable.value for variable in self._variables], dtype=float)

    def _cell(self, run: int, column: int) -> Any:
        if not self._open[run, column]:
            return float(self._subproblem.low[run, column])
        position = self._position[run, column]
        return float(self._low[position]) + float(self._width[position]) * self._variables[position]

    def _add_limits(self, model: Any) -> None:
        subproblem = self._subproblem
        model.within = pyo.ConstraintList()
        for run in np.flatnonzero(self._open.any(axis=1)):
            for limit in subproblem.problem.where:
                _require(model, limit, self.values(int(run)))
        if subproblem.linked:
            named = {name: self._cell(*place) for name, place in subproblem.link_cells.items()}
            for limit in subproblem.problem.links.limits:
                _require(model, limit, named)


class CellModel(CellVariables):
    """Adds the rows' weights and the budgets' limits as mutable Params, so that one model serves every step."""

    def __init__(self, subproblem: CellProblem, model: Any, variables: Sequence[Any]) -> None:
        super().__init__(subproblem, model, variables)
        self._model = model
        model.weight = pyo.Param(range(len(subproblem.rows)), mutable=True, initialize=1.0)
        self.weights = list(model.weight.values())
        self._cost_scales = {budget: self._largest_cost(budget) for budget in subproblem.problem.cell_costs}
        self._add_budgets()
        self.constrained = bool(len(model.within) or self._cost_scales)  # by more than the cells' bounds

    def moving(self, step: CellStep) -> Flags:
        """The variables that this step may change.

        Under constraints that is all of them: fixing a row under its own equality would leave a solver with more
        equations than unknowns.
        """
        return np.broadcast_to(step.moving[:, None] | self.constrained, self._open.shape)[self._open]

    def prepare(self, step: CellStep, start: Floats) -> None:
        """Set the Params and the fixings for this step, and start the variables at `start`."""
        model = self._model
        self.start_at(start)
        for variable, moves in zip(self._variables, self.moving(step).tolist(), strict=True):
            variable.fixed = not moves
        model.weight.store_values(dict(enumerate(step.weights.tolist())))
        for budget, scale in self._cost_scales.items():
            least, most = step.limits.get(budget, (-math.inf, math.inf))
            model.least[budget] = float(least / scale)
            model.most[budget] = float(most / scale)

    def _largest_cost(self, budget: int) -> float:
        """Each budget is divided by this, since solvers' tolerances are absolute."""
        subproblem = self._subproblem
        ends = subproblem.problem.values_at(subproblem.rows, np.array([subproblem.low, subproblem.high]))
        return float(np.abs(subproblem.problem.cell_costs[budget].evaluate(ends)).max()) or 1.0

    def _add_budgets(self) -> None:
        model = self._model
        model.least = pyo.Param(list(self._cost_scales), mutable=True, initialize=0.0)
        model.most = pyo.Param(list(self._cost_scales), mutable=True, initialize=0.0)
        model.budgets = pyo.ConstraintList()
        for budget, scale in self._cost_scales.items():
            spent = self.cost(budget, self.weights)
            if pyo.is_potentially_variable(spent):
                model.budgets.add((model.least[budget], spent / scale, model.most[budget]))


def plain_cell_model(subproblem: CellProblem) -> tuple[Any, CellModel]:
    """A new Pyomo model whose cells are ordinary variables, `unit_cell`, and which has no objective yet."""
    model = pyo.ConcreteModel()
    model.unit_cell = pyo.Var(range(int(subproblem.open.sum())))
    return model, CellModel(subproblem, model, list(model.unit_cell.values()))


def _require(model: Any, limit: Limit, values: Mapping[str, Any]) -> None:
    body = in_pyomo(limit.expression, values)
    if pyo.is_potentially_variable(body):
        model.within.add((finite(limit.low), body, finite(limit.high)))
