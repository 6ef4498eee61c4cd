"""The m-subproblem for the bundled Ipopt, on an objective that NumPy computes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo import core as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from pyomo.contrib.solver.common.results import SolutionStatus

from ssio_constraints.arrays import Floats
from ssio_model.backends.nlp.bundled_ipopt import AT_KINKS, BundledIpopt
from ssio_model.backends.nlp.cell_model import CellModel
from ssio_model.backends.nlp.cell_problem import CellProblem, CellSolution, CellStep

Objective = Callable[[Floats], tuple[float, Floats]]  # a value and its gradient

# The engine rejects cells that miss a constraint, so those must hold far more closely than the optimum is found.
_TOLERANCES = {"constr_viol_tol": 1e-11, "acceptable_constr_viol_tol": 1e-11, "acceptable_iter": 5}
# Ipopt's defaults would push a good start away from its bounds, and spend most of their iterations coming back.
_AFTER_LBFGSB = _TOLERANCES | {
    "tol": 1e-7,
    "max_iter": 15,
    "mu_init": 1e-9,
    "bound_push": 1e-9,
    "bound_frac": 1e-9,
    "bound_mult_init_method": "mu-based",
}
# Here Ipopt does all the work, so it gets more iterations, and room to leave the constraints on which it starts.
UNDER_CONSTRAINTS = _TOLERANCES | {
    "tol": 1e-9,
    "max_iter": 200,
    "mu_init": 1e-4,
    "bound_push": 1e-4,
    "bound_frac": 1e-4,
}
_ROUGHLY = {"tol": 1e-4, "mu_init": 1e-5, "max_iter": 50}  # in about a third of the iterations


class GreyBox(ExternalGreyBoxModel):  # type: ignore[misc]
    """An objective that NumPy computes together with its gradient."""

    def __init__(self, size: int) -> None:
        self._size = size
        self.use(lambda inputs: (0.0, np.zeros(size)))

    def use(self, objective: Objective) -> None:
        self._objective = objective
        self._inputs: Floats = np.empty(0)

    def input_names(self) -> list[int]:
        return list(range(self._size))

    def set_input_values(self, inputs: Floats) -> None:
        if not np.array_equal(inputs, self._inputs):
            self._value, self._gradient = self._objective(inputs)
            self._inputs = inputs

    def has_objective(self) -> bool:
        return True

    def evaluate_objective(self) -> float:
        return self._value

    def evaluate_grad_objective(self, out: Any = None) -> Floats:
        return self._gradient


class BundledSolver:
    """A `CellSolver` whose Pyomo model is built once, with the criterion as a grey box."""

    def __init__(self, subproblem: CellProblem) -> None:
        self._subproblem = subproblem
        self._grey_box = GreyBox(int(subproblem.open.sum()))
        self._model = pyo.ConcreteModel()
        self._model.free_energy = ExternalGreyBoxBlock(external_model=self._grey_box)
        self._cells = CellModel(subproblem, self._model, list(self._model.free_energy.inputs.values()))
        options = UNDER_CONSTRAINTS if self._cells.constrained else _AFTER_LBFGSB
        options = options | (AT_KINKS if subproblem.has_kinks else {})
        self._exact = BundledIpopt(solver_options=options)
        self._rough = BundledIpopt(solver_options=options | _ROUGHLY) if self._cells.constrained else self._exact

    def solve(self, step: CellStep) -> CellSolution:
        cells = self._cells

        def objective(point: Floats) -> tuple[float, Floats]:
            value, by_cell, _ = self._subproblem.objective(replace(step, cells=cells.from_unit(point)))
            return value, cells.unit_slopes(by_cell)

        cells.prepare(step, cells.to_unit(step.cells))
        self._grey_box.use(objective)
        ipopt = self._rough if step.is_rough else self._exact
        ipopt.config.stop = step.stop
        results = ipopt.solve(self._model)
        converged = results.solution_status == SolutionStatus.optimal
        return CellSolution(cells.from_unit(cells.point()), results.extra_info.iteration_count, converged)
