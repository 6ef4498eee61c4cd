"""The design's problem, with what the Pyomo model asks added to it."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Ints
from ssio_constraints.errors import InfeasibleError
from ssio_constraints.system import Label, LinearSystem
from ssio_constraints.wording import listed
from ssio_model.backends.whitening import ranges_at
from ssio_model.expressions.intervals import enclose
from ssio_model.plugin.reading import Demands, LinearRow, range_of
from ssio_model.plugin.survey import refuse
from ssio_model.problem import Blanks, Limit, Links, Problem

_ROUNDING = 1e-12


def merged(problem: Problem, demands: Demands) -> Problem:
    owners = np.zeros(len(problem.matrix), dtype=int)
    owners[problem.members[problem.members >= 0]] = np.nonzero(problem.members >= 0)[0]
    problem = _with_single_runs(problem, demands, owners)
    rows = list(demands.rows)
    if demands.ranges:
        changed = np.unique([demands.places[limit.cell][0] for limit in demands.ranges])
        problem = _restarted(problem, _narrowed(problem.free, demands), changed, owners)
        rows += _ruled_out(problem, demands, changed, owners)
    links = Links({name: demands.places[cell] for name, cell in demands.linked.items()}, tuple(demands.links))
    _check_links(problem.free, links)
    return replace(problem, system=_with_rows(problem.system, demands, rows), links=links)


def _with_single_runs(problem: Problem, demands: Demands, owners: Ints) -> Problem:
    """Each repeat of a row has cells of its own, so `cell[row, column]` means one thing only if there is one."""
    most, selects, faults = problem.system.most.copy(), list(demands.positions), []
    readers = [(limit.source, limit.cell) for limit in demands.ranges]
    readers += [(link.label, demands.linked[name]) for link in demands.links for name in sorted(link.expression.names)]
    for reader, cell in readers:
        owner = owners[demands.places[cell][0]]
        select = selects[owner]
        if min(most[owner], select.value if select.fixed else range_of(select)[1]) > 1:
            faults.append(
                f"{reader}: the row of {cell.name} may be repeated, and each repeat has its own cells. "
                f"Set `repeats` to 1, or call {select.name}.setub(1)."
            )
        most[owner] = min(most[owner], 1)
    refuse(faults)
    return replace(problem, system=replace(problem.system, most=most))


def _narrowed(free: Blanks, demands: Demands) -> Blanks:
    low, high, sources = free.low.copy(), free.high.copy(), defaultdict(dict)  # type: ignore[var-annotated]
    for limit in demands.ranges:
        place = demands.places[limit.cell]
        if limit.low - high[place] > _ROUNDING * abs(limit.low):
            raise _no_value(limit.cell.name, limit.source, sources[place].get("high"))
        if low[place] - limit.high > _ROUNDING * abs(limit.high):
            raise _no_value(limit.cell.name, limit.source, sources[place].get("low"))
        if limit.low > low[place]:
            low[place], sources[place]["low"] = min(limit.low, high[place]), limit.source
        if limit.high < high[place]:
            high[place], sources[place]["high"] = max(limit.high, low[place]), limit.source
    return replace(free, low=low, high=high, start=np.clip(free.start, low, high))


def _no_value(cell: str, source: str, other: str | None) -> InfeasibleError:
    message = f"No value of {cell} meets both {source} and {other or 'its range in the model'}."
    return InfeasibleError(message, [source, other] if other else [source])


def _restarted(problem: Problem, free: Blanks, changed: Ints, owners: Ints) -> Problem:
    """The matrix and the cell-dependent costs stand at the start values, which may have moved."""
    moved = replace(problem, free=free)
    matrix, system = problem.matrix.copy(), problem.system
    matrix[changed] = moved.features(changed)
    for row, cost in problem.cell_costs.items():
        shift = cost.evaluate(moved.values_at(changed)) - cost.evaluate(problem.values_at(changed))
        entries = np.broadcast_to(shift, changed.shape), (np.full(len(changed), row), owners[changed])
        system = replace(system, matrix=system.matrix + sparse.csr_array(entries, shape=system.matrix.shape))
    return replace(moved, matrix=matrix, system=system)


def _ruled_out(problem: Problem, demands: Demands, changed: Ints, owners: Ints) -> list[LinearRow]:
    """A row whose narrowed cells can no longer meet `where` can't be run."""
    selects, rows = list(demands.positions), []
    for limit in problem.where:
        outside = _outside(limit, ranges_at(problem, changed))
        for owner in np.unique(owners[changed[np.broadcast_to(outside, changed.shape)]]):
            label = Label("pyomo", f"{limit.label} at the narrowed cells", str(selects[owner].index()))
            rows.append(LinearRow(label, [selects[owner]], [1.0], -np.inf, 0.0))
    return rows


def _check_links(free: Blanks, links: Links) -> None:
    ranges = {name: (free.low[place], free.high[place]) for name, place in links.cells.items()}
    for limit in links.limits:
        if _outside(limit, ranges).any():
            cells = listed(sorted(limit.expression.names))
            raise InfeasibleError(f"{limit.label} can't hold anywhere in the ranges of {cells}.", [limit.label])


def _outside(limit: Limit, ranges: dict[str, object] | dict[str, tuple[float, float]]) -> np.ndarray:
    lowest, highest = enclose(limit.expression, ranges)
    with np.errstate(invalid="ignore"):
        above = lowest - limit.high > 1e-9 * np.maximum(np.abs(lowest), 1)
        below = limit.low - highest > 1e-9 * np.maximum(np.abs(highest), 1)
    return np.asarray(above | below)


def _with_rows(system: LinearSystem, demands: Demands, rows: list[LinearRow]) -> LinearSystem:
    first_own = len(system.least)
    columns = [
        demands.positions[variable] if variable in demands.positions else first_own + demands.own[variable]
        for row in rows
        for variable in row.variables
    ]
    starts = np.cumsum([0, *(len(row.variables) for row in rows)])
    values = np.array([coefficient for row in rows for coefficient in row.coefficients])
    width = first_own + len(demands.own)
    added = sparse.csr_array((values, np.array(columns, dtype=int), starts), shape=(len(rows), width))
    old = system.matrix
    widened = sparse.csr_array((old.data, old.indices, old.indptr), shape=(old.shape[0], width))
    least, most = np.reshape([range_of(variable) for variable in demands.own], (-1, 2)).T
    return replace(
        system,
        matrix=sparse.vstack([widened, added], format="csr").sorted_indices(),
        low=np.append(system.low, [row.low for row in rows]),
        high=np.append(system.high, [row.high for row in rows]),
        labels=(*system.labels, *(row.label for row in rows)),
        least=np.append(system.least, least),
        most=np.append(system.most, most),
        integer=np.append(system.integer, np.array([variable.is_integer() for variable in demands.own], dtype=bool)),
    )
