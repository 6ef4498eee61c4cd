"""The m-subproblem in algebraic form, for any NLP solver that Pyomo knows by name."""

from functools import partial
from typing import Any

import numpy as np
from pyomo import core as pyo
from pyomo.contrib.solver.common.results import SolutionStatus

from ssio_constraints.arrays import Floats
from ssio_model.backends.minlp.cholesky_forms import Form, form_of, lower_triangle, turn
from ssio_model.backends.nlp.bundled_ipopt import AT_KINKS, BundledIpopt
from ssio_model.backends.nlp.bundled_ipopt import NAME as BUNDLED
from ssio_model.backends.nlp.cell_model import plain_cell_model
from ssio_model.backends.nlp.cell_problem import CellProblem, CellSolution, CellStep
from ssio_model.backends.nlp.grey_box_solver import UNDER_CONSTRAINTS
from ssio_model.backends.nlp.outside_solver import OutsideSolver
from ssio_model.backends.pyomo_algebra import features_of, in_pyomo
from ssio_model.problem.needs import NO_FORMULA, PRIOR, RESPONSES, RIVALS, Needs

_BUNDLED_OPTIONS = {"tol": 1e-9}  # as accurate as the default solver is under constraints
# An Ipopt that circles a kink would otherwise take 3,000 iterations, and gain nothing by them.
_NAMED_AT_KINKS = AT_KINKS | {"acceptable_constr_viol_tol": 1e-10, "max_iter": 60}
_LEAST_LEVEL = 1e-12  # keeps the logarithm defined; a typical design's level is 1
# The weight of the squared move back onto the constraints. Ipopt's barrier holds a point off its bounds by about
# sqrt(tolerance / weight), here 3e-8, and a larger weight would drown the tolerance in rounding.
_STIFFNESS = 1e6
_NEEDS = Needs(without=(PRIOR, RIVALS, RESPONSES, NO_FORMULA), name="`nlp_solver`")


def solver_named(name: str, *, has_kinks: bool = False) -> BundledIpopt | OutsideSolver:
    """The solver, or a ModelError."""
    options = _NAMED_AT_KINKS if has_kinks else {}
    return BundledIpopt(solver_options=_BUNDLED_OPTIONS | options) if name == BUNDLED else OutsideSolver(name, options)


class NamedSolver:
    """A `CellSolver` whose Pyomo model is built once, with the criterion written out.

    E and G are solved exactly, through their epigraphs, so a step's sharpness plays no part.
    """

    def __init__(self, subproblem: CellProblem, name: str) -> None:
        _NEEDS.require(subproblem.problem)
        self._subproblem = subproblem
        self._solver = solver_named(name, has_kinks=subproblem.has_kinks)
        self._turn = turn(subproblem.criterion)
        self._model, self._cells = plain_cell_model(subproblem)
        self._model.scenario = pyo.Block(range(1 if subproblem.draws is None else len(subproblem.draws)))
        self._forms = [self._add_scenario(scenario) for scenario in self._model.scenario]
        self._model.free_energy = pyo.Objective(expr=pyo.log(self._add_level()) + self._add_prices())
        self._projection: _Projection | None = None

    def solve(self, step: CellStep) -> CellSolution:
        cells = self._cells
        start = cells.to_unit(step.cells)
        if step.stop():
            return CellSolution(cells.from_unit(start), 0, converged=False)
        cells.prepare(step, start)
        self._set_objective(step, cells.from_unit(start))
        if not isinstance(self._solver, OutsideSolver):
            results = self._solver.solve(self._model, stop=step.stop)
            converged = results.solution_status == SolutionStatus.optimal
            return CellSolution(cells.from_unit(self._point(start)), results.extra_info.iteration_count, converged)
        converged = self._solver.solve(self._model, stop=step.stop)
        point = self._point(start)
        if converged and cells.constrained:
            self._projection = self._projection or _Projection(self._subproblem)
            point = self._projection.nearest(step, point)
        return CellSolution(cells.from_unit(point), 0, converged)  # Pyomo doesn't pass on the number of iterations

    def _point(self, start: Floats) -> Floats:
        found = self._cells.point()
        return np.where(np.isfinite(found), found, start)

    def _add_scenario(self, scenario: int) -> Form:
        subproblem = self._subproblem
        problem = subproblem.problem
        basis = subproblem.basis @ self._turn
        features = []
        for run, row in enumerate(subproblem.rows):
            draw = problem.unknown.start[row] if subproblem.draws is None else subproblem.draws[scenario, run]
            values = self._cells.values(run) | dict(zip(problem.unknown.names, draw.tolist(), strict=True))
            features.append(features_of(problem, row, partial(in_pyomo, values=values), basis))
        places = lower_triangle(len(basis))
        part = self._model.scenario[scenario]
        part.background = pyo.Param(places, mutable=True, initialize=0.0)
        weighted = list(zip(self._cells.weights, features, strict=True))
        information = {
            (j, k): part.background[j, k] + sum(weight * (x[j] * x[k]) for weight, x in weighted) for j, k in places
        }
        return form_of(part, subproblem.criterion.in_basis(self._turn), information)

    def _add_level(self) -> Any:
        """A variable above the mean or the worst of the scenarios."""
        model = self._model
        levels = [form.level for form in self._forms]
        self._levels = levels if self._subproblem.problem.risk.is_worst_case else [sum(levels) / len(levels)]
        model.level = pyo.Var(bounds=(_LEAST_LEVEL, None))
        model.above = pyo.Constraint(range(len(self._levels)), rule=lambda _, j: self._levels[j] <= model.level)
        return model.level

    def _add_prices(self) -> Any:
        """What the costs that depend on a cell add to the objective."""
        price = pyo.Param(list(self._subproblem.problem.cell_costs), mutable=True, initialize=0.0)
        self._model.price = price
        return sum(price[budget] * self._cells.cost(budget, self._cells.weights) for budget in price)

    def _set_objective(self, step: CellStep, cells: Floats) -> None:
        """Set the objective's Params, and start its variables at what these cells imply."""
        subproblem = self._subproblem
        model = self._model
        size = len(self._turn)
        for budget in model.price:
            model.price[budget] = float(step.prices.get(budget, 0.0))
        features = subproblem.problem.features(subproblem.rows, cells, subproblem.draws)
        features = features @ subproblem.basis @ self._turn
        features = features.reshape(len(self._forms), -1, size)
        backgrounds = np.broadcast_to(self._turn.T @ step.background @ self._turn, (len(features), size, size))
        scenarios = zip(model.scenario.values(), self._forms, features, backgrounds, strict=True)
        for part, form, rows, background in scenarios:
            part.background.store_values({place: float(background[place]) for place in part.background})
            form.start_at(background + rows.T @ (step.weights[:, None] * rows))
        model.level.set_value(max(map(pyo.value, self._levels)), skip_validation=True)


class _Projection:
    """Moves an outside solver's answer the shortest way onto the constraints, by the bundled Ipopt.

    Solvers accept a miss of 1e-8 to 1e-6. The engine doesn't, and would throw the whole answer away.
    """

    def __init__(self, subproblem: CellProblem) -> None:
        model, self._cells = plain_cell_model(subproblem)
        model.target = pyo.Param(list(model.unit_cell), mutable=True, initialize=0.0)
        squares = sum((cell - model.target[j]) ** 2 for j, cell in model.unit_cell.items())
        model.distance = pyo.Objective(expr=_STIFFNESS * squares)
        self._model = model
        self._ipopt = BundledIpopt(solver_options=UNDER_CONSTRAINTS)

    def nearest(self, step: CellStep, point: Floats) -> Floats:
        self._model.target.store_values(dict(enumerate(point.tolist())))
        self._cells.prepare(step, point)
        results = self._ipopt.solve(self._model, stop=step.stop)
        return self._cells.point() if results.solution_status == SolutionStatus.optimal else point
