"""Checks of a design that use the problem's own data, and nothing that the search computed."""

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.system import ROUNDING, LinearSystem
from ssio_model.criteria.risk import GeometricMean
from ssio_model.numerics.factorisations import root_by_qr
from ssio_model.numerics.indexing import first_change, stretches
from ssio_model.problem import Problem
from ssio_model.problem.replication import ROW
from ssio_model.space.atoms import MANY_RUNS, Plan
from ssio_model.space.cells.cell_set import ROOM, CellSet
from ssio_model.space.estimability import design_inverse, estimands, may_be_singular, usual_sizes, values_by_rank

_INEQUALITY_SHARE = 0.01  # of an equality's room, since an inequality can be met from the safe side
_LINK_ROOM = 10 * ROOM  # links are solved numerically, so they are met less closely


def table_runs(problem: Problem, plan: Plan) -> tuple[Ints, Floats]:
    """The rows and cells of a plan, one entry for each run."""
    members = problem.members.take(plan.runs.experiments, axis=0)
    if members.shape[1] == 1:
        return members[:, 0], plan.runs.cells[:, 0]
    return members[members >= 0], plan.runs.cells[members >= 0]


def linked_values(problem: Problem, plan: Plan) -> dict[str, float]:
    rows = sorted({row for row, _ in problem.links.cells.values()})
    return {name: float(plan.idle[rows.index(row), column]) for name, (row, column) in problem.links.cells.items()}


def variables(system: LinearSystem, plan: Plan) -> Floats:
    return np.concatenate([np.bincount(plan.runs.experiments, minlength=system.experiments), plan.extras])


def cell_costs(problem: Problem, plan: Plan) -> dict[int, Floats]:
    """What each run costs, for the budgets that depend on a free cell."""
    rows, cells = table_runs(problem, plan)
    values = problem.values_at(rows, cells) if problem.cell_costs else {}
    return {row: np.broadcast_to(cost.evaluate(values), len(rows)) for row, cost in problem.cell_costs.items()}


def totals(problem: Problem, plan: Plan) -> Floats:
    used = np.asarray(problem.system.matrix @ variables(problem.system, plan), dtype=float)
    for row, costs in cell_costs(problem, plan).items():
        used[row] = costs.sum() + problem.system.used_by_extras(plan.extras)[row]
    return used


def cell_budget_room(system: LinearSystem, row: int, costs: Floats, setups: float) -> float:
    """How far a budget that reads a free cell may miss its limit, since the cells are solved for numerically."""
    share = 1 if system.low[row] == system.high[row] else _INEQUALITY_SHARE
    return float(ROOM * np.abs(costs).sum() * share + ROUNDING * abs(setups))


def faults(cell_set: CellSet, system: LinearSystem, plan: Plan) -> list[str]:
    """The constraints that a plan breaks."""
    problem = cell_set.problem
    values = variables(system, plan)
    broken = system.broken(values)
    for row, costs in cell_costs(problem, plan).items():
        setups = system.used_by_extras(plan.extras)[row] if system.setups or system.counters else 0
        room = cell_budget_room(system, row, costs, setups)
        broken[row] = not system.low[row] - room <= costs.sum() + setups <= system.high[row] + room
    found = [str(system.labels[row]) for row in np.flatnonzero(broken)]
    if (values < system.least).any() or (values > system.most).any() or (values[system.integer] % 1).any():
        found.append("repeats")
    rows, cells = table_runs(problem, plan)
    if problem.slots is None and len(rows) >= MANY_RUNS:
        firsts = stretches(rows, cells)[0]
        rows = rows[firsts]
        cells = cells[firsts]
    if (problem.free.nearest(problem.free.low[rows], problem.free.high[rows], cells) != cells).any():
        found.append("impute")
    if not cell_set.allows(rows, cells).all():
        found.append("where")
    elif (call := problem.call) and not call.external.allows(call.settings(problem.values_at(rows, cells))).all():
        found.append("the Pyomo model's own limits")
    if problem.slots:
        labels = plan.runs.blocks
        found += ["blocks"] if labels is None else problem.slots.faults(rows, cells, labels, plan.extras)
        for one in problem.slots.shared:
            if first_change(cells[:, one.cell], problem.data[one.blocks][rows].astype(int)) is not None:
                found.append(one.level)
        within = problem.block_totals(rows, cells, labels)
        found += [str(system.labels[limit.row]) for limit, (_, is_outside) in within.items() if is_outside.any()]
    if (order := problem.order) and (order.counted(problem.values_at(rows, cells), plan.extras) != plan.extras).any():
        found.append("changes")
    if problem.replication:
        rows, cells = table_runs(problem, plan)
        found += problem.replication.missed(problem.data[ROW][rows].astype(int), cells, plan.runs.blocks)
    named = linked_values(problem, plan)
    for limit in problem.links.limits:
        level = limit.expression.evaluate(named)
        room = _LINK_ROOM * max([1.0, *(abs(named[name]) for name in limit.expression.names)])
        if not (np.isfinite(level) and limit.low - room <= level <= limit.high + room):
            found.append(limit.label)
    return found


def exact_value(problem: Problem, rows: Ints, cells: Floats, labels: Ints | None = None) -> float:
    """The criterion in the user's units, by QR, so that no digit is lost to squaring.

    It is infinite if the design can't estimate what the problem names.
    """
    problem = problem.truly_fixed
    if rivals := problem.rivals:
        draws = np.vstack([rivals.draws_of(model) for model in range(len(rivals.priors))])
        inverse = design_inverse(problem, usual_sizes(problem), rows, cells, labels, draws[:, None])
        return float(GeometricMean(rivals.weights).combine(values_by_rank(problem.criterion.at(draws), inverse)))
    if may_be_singular(problem):
        inverse = design_inverse(problem, usual_sizes(problem), rows, cells, labels)
        return float(values_by_rank(problem.criterion, inverse, estimands(problem)))
    design, lengths = problem.lines(rows, cells, labels)
    root = root_by_qr(design / lengths) if lengths.all() else None
    return np.inf if root is None else float(problem.criterion.of_root(root / lengths[:, None]))
