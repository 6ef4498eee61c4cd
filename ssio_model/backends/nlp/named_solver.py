"""The m-subproblem in algebraic form, for any NLP solver that Pyomo knows by name."""

import io
import math
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.solver.common.factory import SolverFactory as NewSolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_model.backends.minlp.algebraic_model import features_of
from ssio_model.backends.minlp.cholesky_forms import Form, form_of, lower_triangle, turn
from ssio_model.backends.nlp.bundled_ipopt import NAME as BUNDLED
from ssio_model.backends.nlp.cell_model import PYOMO, CellVariables
from ssio_model.backends.nlp.cell_problem import CellProblem, CellSolution, CellStep


def solver_named(name: str) -> Any:
    """The solver, or a ModelError. Nothing else ever stands in for it."""
    with LoggingIntercept(io.StringIO(), "pyomo"):
        # The bundled one loads its own answer, which only Pyomo's newer interface allows.
        solver = NewSolverFactory(name) if name == BUNDLED else pyo.SolverFactory(name)
        try:
            available = name != "ssio" and (solver.available() if name == BUNDLED else solver.available(False))
        except Exception:  # each interface fails in its own way
            available = False
    if not available:
        cause = "is not installed, or is no NLP solver" if name in pyo.SolverFactory else "is not one that Pyomo knows"
        raise ModelError(f"The NLP solver {name!r} {cause}. Leave it out to use the bundled Ipopt.")
    return solver


class NamedSolver:
    """Builds the Pyomo model once; each `solve` only changes its Params, fixings and starting point.

    E and G are solved exactly, through their epigraphs, so a step's sharpness plays no part.
    """

    def __init__(self, subproblem: CellProblem, name: str) -> None:
        self._subproblem, self._name, self._solver = subproblem, name, solver_named(name)
        self._turn = turn(subproblem.criterion)
        model = self._model = pyo.ConcreteModel()
        model.unit_cell = pyo.Var(range(int((subproblem.low < subproblem.high).sum())), bounds=(0, 1))
        model.weight = pyo.Param(range(len(subproblem.rows)), mutable=True, initialize=1.0)
        self._cells = CellVariables(subproblem, model, list(model.unit_cell.values()))
        self._values = [self._cells.values(run) for run in range(len(subproblem.rows))]
        model.scenario = pyo.Block(range(1 if subproblem.draws is None else len(subproblem.draws)))
        self._forms = [self._add_scenario(scenario) for scenario in model.scenario]
        self._cost_scales: dict[int, float] = {}
        model.free_energy = pyo.Objective(expr=pyo.log(self._add_level()) + self._add_budgets())

    def solve(self, step: CellStep) -> CellSolution:
        cells = self._cells
        start = cells.to_unit(step.cells)
        if step.stop():
            return CellSolution(cells.from_unit(start), 0, converged=False)
        # Fixing a row under its own equality would leave the solver with more equations than unknowns.
        constrained = bool(len(self._model.within) or self._cost_scales)
        moving = np.broadcast_to(step.moving[:, None] | constrained, cells.open.shape)[cells.open]
        for variable, value, moves in zip(cells.variables, start.tolist(), moving.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
            variable.fixed = not moves
        self._set_information(step, cells.from_unit(start))
        self._set_budgets(step)
        iterations, converged = self._run(step)
        found = np.array([variable.value for variable in cells.variables], dtype=float)
        return CellSolution(cells.from_unit(np.where(np.isfinite(found), found, start)), iterations, converged)

    def _add_scenario(self, scenario: int) -> Form:
        subproblem, block, weight = self._subproblem, self._model.scenario[scenario], self._model.weight
        problem, basis = subproblem.problem, subproblem.basis @ self._turn
        features = []
        for run, row in enumerate(subproblem.rows):
            draw = problem.unknown.start[row] if subproblem.draws is None else subproblem.draws[scenario, run]
            values = self._values[run] | dict(zip(problem.unknown.names, draw.tolist(), strict=True))
            features.append(features_of(problem, row, values, basis))
        places = lower_triangle(len(basis))
        block.background = pyo.Param(places, mutable=True, initialize=0.0)
        information = {
            (j, k): block.background[j, k] + sum(weight[run] * (x[j] * x[k]) for run, x in enumerate(features))
            for j, k in places
        }
        return form_of(block, subproblem.criterion.in_basis(self._turn), information)

    def _add_level(self) -> Any:
        """A variable above the mean or the worst of the scenarios. Its bound keeps the logarithm defined."""
        model, levels = self._model, [form.level for form in self._forms]
        self._levels = levels if self._subproblem.problem.worst_case else [sum(levels) / len(levels)]
        model.level = pyo.Var(bounds=(1e-12, None))
        model.above = pyo.Constraint(range(len(self._levels)), rule=lambda _, j: self._levels[j] <= model.level)
        return model.level

    def _add_budgets(self) -> Any:
        """Limit each cost that depends on a cell, and return what those costs add to the objective."""
        model, subproblem, problem = self._model, self._subproblem, self._subproblem.problem
        model.price = pyo.Param(list(problem.cell_costs), mutable=True, initialize=0.0)
        model.limit = pyo.Param(list(problem.cell_costs), ["least", "most"], mutable=True, initialize=0.0)
        model.budgets = pyo.Constraint(pyo.Any)
        priced = 0
        for row, cost in problem.cell_costs.items():
            spent = sum(model.weight[run] * cost.evaluate(values, PYOMO) for run, values in enumerate(self._values))
            if pyo.is_potentially_variable(spent):
                ends = problem.values_at(subproblem.rows, np.array([subproblem.low, subproblem.high]))
                scale = self._cost_scales[row] = float(np.abs(cost.evaluate(ends)).max()) or 1.0
                model.budgets[row] = (model.limit[row, "least"], spent / scale, model.limit[row, "most"])
                priced += model.price[row] * spent
        return priced

    def _set_information(self, step: CellStep, cells: Floats) -> None:
        subproblem, model, size = self._subproblem, self._model, len(self._turn)
        model.weight.store_values(dict(enumerate(step.weights.tolist())))
        features = subproblem.problem.features(subproblem.rows, cells, subproblem.draws) @ subproblem.basis @ self._turn
        features = features.reshape(len(self._forms), -1, size)
        backgrounds = np.broadcast_to(self._turn.T @ step.background @ self._turn, (len(features), size, size))
        for block, form, rows, background in zip(
            model.scenario.values(), self._forms, features, backgrounds, strict=True
        ):
            block.background.store_values({place: float(background[place]) for place in block.background})
            form.start_at(background + rows.T @ (step.weights[:, None] * rows))
        model.level.set_value(max(map(pyo.value, self._levels)), skip_validation=True)

    def _set_budgets(self, step: CellStep) -> None:
        model = self._model
        for row, scale in self._cost_scales.items():
            least, most = step.limits.get(row, (-math.inf, math.inf))
            model.limit[row, "least"], model.limit[row, "most"] = float(least / scale), float(most / scale)
            model.price[row] = float(step.prices.get(row, 0.0))

    def _run(self, step: CellStep) -> tuple[int, bool]:
        """The iterations, where the solver tells them, and whether it converged."""
        if self._name == BUNDLED:
            results = self._solver.solve(self._model, stop=step.stop, solver_options={"tol": 1e-9})
            converged = results.termination_condition == TerminationCondition.convergenceCriteriaSatisfied
            return results.extra_info.iteration_count, converged
        with LoggingIntercept(io.StringIO(), "pyomo"):
            try:
                results = self._solver.solve(self._model, load_solutions=False)
                if len(results.solution) and results.solver.status != pyo.SolverStatus.error:
                    self._model.solutions.load_from(results)
            except Exception as error:  # each interface fails in its own way
                raise ModelError(
                    f"The NLP solver {self._name!r} could not solve for the free cells: {error}"
                ) from error
        return 0, bool(pyo.check_optimal_termination(results))
