"""The paper's direct baseline: one interior-point solve over the weights and the cells together."""

from collections.abc import Callable

import numpy as np
from pyomo import core as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.system import SIZE_ROW, LinearSystem, row_scales
from ssio_model.backends.nlp.bundled_ipopt import BundledIpopt
from ssio_model.backends.nlp.cell_model import PYOMO, CellVariables, GreyBox, finite
from ssio_model.backends.nlp.cell_problem import CellProblem, CellStep


def solve_directly(
    subproblem: CellProblem, owner: Ints, cells: Floats, system: LinearSystem, prior: Floats, stop: Callable[[], bool]
) -> tuple[Floats, Floats]:
    """Weights for the system's experiments, and cells for the subproblem's rows; `owner` ties the two."""
    count, model = system.experiments, pyo.ConcreteModel()
    grey_box = GreyBox(count + int((subproblem.low < subproblem.high).sum()))
    model.cost = ExternalGreyBoxBlock(external_model=grey_box)
    model.extras = pyo.Var(range(system.extras))
    inputs = list(model.cost.inputs.values())
    free = CellVariables(subproblem, model, inputs[count:])
    linear = [*inputs[:count], *model.extras.values()]
    even = np.clip(system.high[SIZE_ROW] / count, system.least, system.most)
    for variable, least, most, start in zip(linear, system.least, system.most, even.tolist(), strict=True):
        variable.bounds, variable.value = (finite(least), finite(most)), start
    for variable, start in zip(free.variables, free.to_unit(cells).tolist(), strict=True):
        variable.bounds, variable.value = (0, 1), start

    model.rows = pyo.ConstraintList()
    for row, scale in enumerate(row_scales(system.matrix).tolist()):
        entries = system.matrix[[row]]
        total = sum(
            entry * linear[column] for column, entry in zip(entries.indices, entries.data.tolist(), strict=True)
        )
        if (cost := subproblem.problem.cell_costs.get(row)) is not None:
            total = sum(linear[own] * cost.evaluate(free.values(run), PYOMO) for run, own in enumerate(owner))
        if pyo.is_potentially_variable(total):
            model.rows.add((finite(system.low[row] / scale), total / scale, finite(system.high[row] / scale)))

    def objective(point: Floats) -> tuple[float, Floats]:
        step = CellStep(point[owner], free.from_unit(point[count:]), np.ones(len(owner), dtype=bool), prior, {})
        value, by_cell, by_weight = subproblem.objective(step)
        return value, np.append(np.bincount(owner, by_weight, count), by_cell[free.open] * free.width)

    grey_box.use(objective)
    BundledIpopt(solver_options={"tol": 1e-6, "max_iter": 300}, stop=stop).solve(model)
    found = np.array([variable.value for variable in inputs])
    return found[:count], free.from_unit(found[count:])
