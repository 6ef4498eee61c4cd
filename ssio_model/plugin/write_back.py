"""From the engine's answer back to the Pyomo model's variables."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.repn import generate_standard_repn

from ssio_constraints.arrays import Floats
from ssio_model.engine.outcome import Outcome
from ssio_model.plugin.translation.demands import Demands
from ssio_model.plugin.translation.goals import Goals
from ssio_model.problem import Problem

_TOLERANCE = 1e-6  # the share of its largest part by which a constraint may miss, as with Pyomo's other solvers


def values_of(problem: Problem, demands: Demands, goals: Goals, outcome: Outcome, units: Floats) -> Any:
    """Each variable's value. A repeated row shows its first run's cells, and a row that is not run its start values."""
    selection = outcome.selection
    counts = np.bincount(selection.rows, minlength=len(problem.matrix))[problem.members[:, 0]]
    cells = problem.free.start.copy()
    rows, first_runs = np.unique(selection.rows, return_index=True)
    for name, place in problem.links.cells.items():
        cells[place] = selection.linked[name]
    cells[rows] = selection.cells[first_runs]
    own = (selection.extras[len(selection.extras) - len(units) :] * units).tolist()
    values = [
        *zip(demands.positions, counts.tolist(), strict=True),
        *((variable, float(cells[place])) for variable, place in demands.places.items()),
        *((variable, round(own[j]) if variable.is_integer() else own[j]) for variable, j in demands.own.items()),
        (demands.block.criterion, outcome.value),
    ]
    found = ComponentMap((variable, value) for variable, value in values if not variable.fixed)
    for variable, equality in reversed(goals.definitions):
        others = sum(factor * found[other] for other, factor in equality.without(variable).terms)
        found[variable] = (equality.low - others) / equality.coefficient_of(variable)
    return found


def load(values: Any) -> None:
    for variable, value in values.items():
        variable.set_value(value, skip_validation=True)


def broken_constraints(model: Any, values: Any) -> list[str]:
    """The active constraints that these values break, as Pyomo itself evaluates them."""
    with _holding(values):
        constraints = model.component_data_objects(pyo.Constraint, active=True)
        return [constraint.name for constraint in constraints if not _holds(constraint)]


@contextmanager
def _holding(values: Any) -> Iterator[None]:
    before = ComponentMap((variable, variable.value) for variable in values)
    load(values)
    try:
        yield
    finally:
        load(before)


def _holds(constraint: Any) -> bool:
    low, body, high = constraint.to_bounded_expression(evaluate_bounds=True)
    # The standard form drops a variable that cancels or is multiplied by 0, and that may so have no value.
    form = generate_standard_repn(body, quadratic=False)
    parts = [factor * variable.value for factor, variable in zip(form.linear_coefs, form.linear_vars, strict=True)]
    try:
        parts += [form.constant, 0 if form.is_linear() else float(form.nonlinear_expr())]
    except (ValueError, ArithmeticError, TypeError):
        return False
    total = sum(parts)
    room = _TOLERANCE * max(1, *map(abs, parts))
    return bool((low is None or total >= low - room) and (high is None or total <= high + room))
