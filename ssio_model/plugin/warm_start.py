"""From the values that the Pyomo model's variables hold to a start for the search."""

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_model.engine.outcome import Selection
from ssio_model.plugin.translation.demands import Demands
from ssio_model.problem import Problem
from ssio_model.space.sizes import MOST_RUNS


def held_design(problem: Problem, demands: Demands, units: Floats, last: Selection | None) -> Selection | None:
    """None if no row is selected. A `select` with no value counts as 0, and the engine sets the others that have none.

    The variables don't show a category's level, or the cells of a row's repeats. Those are taken from the `last`
    solve, for the rows whose variables still hold what it gave them.
    """
    counts = np.array([variable.value or 0 for variable in demands.positions], dtype=float).round().clip(0)
    if not counts.sum() <= MOST_RUNS:
        raise ModelError(f"With warmstart, {demands.block.select.name} must add up to at most {MOST_RUNS:,} runs.")
    if not counts.any():
        return None
    rows = problem.members.repeat(counts.astype(int), axis=0)
    rows = rows[rows >= 0]
    free = problem.free
    shown = free.start.copy()
    is_shown = np.zeros(shown.shape, dtype=bool)
    for variable, place in demands.places.items():
        if variable.value is not None and np.isfinite(variable.value):
            shown[place], is_shown[place] = variable.value, True
    cells = shown[rows]
    if last is not None and free.names:
        for row in np.intersect1d(rows, last.rows):
            own = last.cells[last.rows == row]
            if (own[0] == shown[row])[is_shown[row]].all():
                cells[rows == row] = np.resize(own, cells[rows == row].shape)
    extras = np.full(problem.system.extras, np.nan)
    for variable, j in demands.own.items():
        if variable.value is not None:
            value = np.round(variable.value) if variable.is_integer() else variable.value
            extras[len(extras) - len(units) + j] = value / units[j]
    linked = {name: np.clip(shown[at], free.low[at], free.high[at]) for name, at in problem.links.cells.items()}
    return Selection(rows, free.nearest(free.low[rows], free.high[rows], cells), extras, linked)
