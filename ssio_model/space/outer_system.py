"""Budgets whose costs depend on free cells, as linear rows that every feasible selection meets."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Floats
from ssio_constraints.system import LinearSystem
from ssio_model.expressions.intervals import enclose
from ssio_model.expressions.tree import Expr
from ssio_model.problem import Problem
from ssio_model.space.cells.cell_set import CellSet
from ssio_model.space.cells.trials import trial_cells

_ALL_CORNERS = 500_000  # or pieces, over all rows: more trades memory for tight ranges of cost
_MOST_PIECES = 4096  # of one row's ranges: more give tighter ranges of cost, and take longer
_MOST_CORNERS = 1024  # of one row


def outer_system(problem: Problem, system: LinearSystem | None = None) -> LinearSystem:
    """Each such budget's upper limit takes the cheapest cells, and a new row for its lower limit the dearest.

    By default this starts from the problem's own system, with a size of at least one run.
    """
    system = system or replace(problem.system, low=np.append(max(problem.system.low[0], 1), problem.system.low[1:]))
    if not problem.cell_costs:
        return system
    rows = list(problem.cell_costs)
    ends = np.array([_cost_range(problem, cost) for cost in problem.cell_costs.values()])  # (budgets, 2, n)
    ends = np.concatenate([ends, np.zeros((len(rows), 2, 1))], axis=2)[..., problem.members].sum(axis=-1)
    endless = ~np.isfinite(ends).all(axis=2)
    setups = system.matrix[rows][:, system.experiments :].toarray()
    ends = np.concatenate([np.where(endless[..., None], 0, ends), np.stack([setups, setups], axis=1)], axis=2)
    stacked = sparse.vstack([system.matrix, sparse.csr_array(ends[:, 0]), sparse.csr_array(ends[:, 1])], format="csr")
    order = np.arange(len(system.low))
    order[rows] = len(order) + np.arange(len(rows))
    low = system.low.copy()
    high = system.high.copy()
    low[rows] = -np.inf
    high[rows] = np.where(endless[:, 0], np.inf, high[rows])
    return replace(
        system,
        matrix=stacked[np.append(order, len(order) + len(rows) + np.arange(len(rows)))],
        low=np.append(low, np.where(endless[:, 1], -np.inf, system.low[rows])),
        high=np.append(high, np.full(len(rows), np.inf)),
        labels=(*system.labels, *(system.labels[row] for row in rows)),
    )


def _cost_range(problem: Problem, cost: Expr) -> tuple[Floats, Floats]:
    free = problem.free
    rows = np.arange(len(problem.matrix))
    least, most = _enclosed(problem, cost)
    cell_set = CellSet.of(problem)
    continuous = {name for name, is_one in zip(free.names, free.continuous, strict=True) if is_one}
    if cost.degree(continuous) <= 1 and cell_set.is_bounded:
        # Intervals ignore `where`, and overstate a cell that appears twice. Corners do neither.
        each = max(min(_ALL_CORNERS // len(rows), _MOST_CORNERS), 1)
        trials = trial_cells(cell_set, rows, each, False, np.random.default_rng(0))
        costs = cost.evaluate(problem.values_at(trials.owner, trials.cells)) + np.zeros(len(trials.owner))
        tried, starts = np.unique(trials.owner, return_index=True)
        exact = trials.has_every_corner[tried]
        least[tried[exact]] = np.minimum.reduceat(costs, starts)[exact]
        most[tried[exact]] = np.maximum.reduceat(costs, starts)[exact]
    return least, most


def _enclosed(problem: Problem, cost: Expr) -> tuple[Floats, Floats]:
    """By interval arithmetic, which is far tighter over small pieces of the ranges than over the whole."""
    free = problem.free
    rows = np.arange(len(problem.matrix))
    columns = [column for column, name in enumerate(free.names) if name in cost.names]
    pieces = int(np.clip(_ALL_CORNERS / len(rows), 1, _MOST_PIECES) ** (1 / max(len(columns), 1)))
    if cost.degree(free.names) <= 1 or not np.isfinite([free.low[:, columns], free.high[:, columns]]).all():
        pieces = 1
    pieces = int(min(pieces, free.counts(free.low, free.high)[:, columns].max(initial=1)))
    values = problem.values_at(rows)
    numbers = np.arange(pieces ** len(columns)) // pieces ** np.arange(len(columns))[:, None] % pieces
    for column, number in zip(columns, numbers, strict=True):
        low = free.low[:, column]
        high = free.high[:, column]
        edges = np.linspace(low, high, pieces + 1) if pieces > 1 else np.array([low, high])
        edges = free.domain(column).nearest(low, high, edges)  # each value still lies between two neighbouring edges
        values[free.names[column]] = edges[number], edges[number + 1]
    least, most = (end + np.zeros((numbers.shape[1], len(rows))) for end in enclose(cost, values))
    return least.min(axis=0), most.max(axis=0)
