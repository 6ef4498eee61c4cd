"""The paper's direct baseline: one interior-point solve over the weights and the cells together."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo import core as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.system import SIZE_ROW, LinearSystem, row_scales
from ssio_model.backends.nlp.bundled_ipopt import BundledIpopt
from ssio_model.backends.nlp.cell_model import CellVariables
from ssio_model.backends.nlp.cell_problem import CellProblem, CellStep
from ssio_model.backends.nlp.grey_box_solver import GreyBox
from ssio_model.backends.pyomo_algebra import finite

_IPOPT = {"tol": 1e-6, "max_iter": 300}  # the weights are rounded afterwards, so more accuracy would only cost time


def solve_directly(
    subproblem: CellProblem, owner: Ints, cells: Floats, system: LinearSystem, prior: Floats, stop: Callable[[], bool]
) -> tuple[Floats, Floats]:
    """Weights for the system's experiments, and cells for the subproblem's rows. `owner` is each row's experiment."""
    count = system.experiments
    grey_box = GreyBox(count + int(subproblem.open.sum()))
    model = pyo.ConcreteModel()
    model.cost = ExternalGreyBoxBlock(external_model=grey_box)
    model.extras = pyo.Var(range(system.extras))
    inputs = list(model.cost.inputs.values())
    weights = inputs[:count]
    free = CellVariables(subproblem, model, inputs[count:])
    free.start_at(free.to_unit(cells))
    costs = {row: free.cost(row, [weights[own] for own in owner]) for row in subproblem.problem.cell_costs}
    _add_system(model, system, [*weights, *model.extras.values()], costs)

    def objective(point: Floats) -> tuple[float, Floats]:
        step = CellStep(point[owner], free.from_unit(point[count:]), np.ones(len(owner), dtype=bool), prior, {})
        value, by_cell, by_weight = subproblem.objective(step)
        return value, np.append(np.bincount(owner, by_weight, count), free.unit_slopes(by_cell))

    grey_box.use(objective)
    BundledIpopt(solver_options=_IPOPT, stop=stop).solve(model)
    return np.array([weight.value for weight in weights]), free.from_unit(free.point())


def _add_system(model: Any, system: LinearSystem, variables: list[Any], costs: dict[int, Any]) -> None:
    """Put `variables` under the system, from equal weights. `costs` replace the runs' costs that depend on cells."""
    even = np.clip(system.high[SIZE_ROW] / system.experiments, system.least, system.most)
    for variable, least, most, start in zip(variables, system.least, system.most, even.tolist(), strict=True):
        variable.bounds = (finite(least), finite(most))
        variable.value = start
    model.rows = pyo.ConstraintList()
    for row, scale in enumerate(row_scales(system.matrix).tolist()):
        first = system.experiments if row in costs else 0
        entries = system.matrix[[row]]
        pairs = zip(entries.indices, entries.data.tolist(), strict=True)
        total = costs.get(row, 0) + sum(entry * variables[j] for j, entry in pairs if j >= first)
        if pyo.is_potentially_variable(total):
            model.rows.add((finite(system.low[row] / scale), total / scale, finite(system.high[row] / scale)))
