"""The design's problem, with what the Pyomo model asks added to it."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import InfeasibleError
from ssio_constraints.solving.gates import with_summed_gates
from ssio_constraints.system import Label, LinearSystem
from ssio_model.backends.export_space import ranges_at
from ssio_model.plugin.translation.cell_links import outside, prepared
from ssio_model.plugin.translation.components import refuse
from ssio_model.plugin.translation.demands import CellRange, Demands, range_of
from ssio_model.plugin.translation.goals import Goals
from ssio_model.plugin.translation.linear_rows import LinearRow
from ssio_model.plugin.translation.variable_units import in_units, natural_units
from ssio_model.problem import Blanks, Links, Problem
from ssio_model.problem.domains import Discrete

_ROUNDING = 1e-12  # two ends of a range that cross by this share of their size are equal, not in conflict
_POSITION_DIGITS = 9  # to which an end is rounded, in steps, so that a limit of 0.3 allows three steps of 0.1


def merged(problem: Problem, demands: Demands, goals: Goals) -> tuple[Problem, Floats]:
    """Also returns the unit in which the problem counts each of the user's own variables."""
    owners = np.zeros(len(problem.matrix), dtype=int)
    owners[problem.members[problem.members >= 0]] = np.nonzero(problem.members >= 0)[0]
    problem = _with_single_runs(problem, demands, owners)
    _refuse_discrete_links(problem.free, demands)
    rows = list(goals.rows)
    links = Links({name: demands.places[cell] for name, cell in demands.linked.items()}, tuple(demands.links))
    if cells := [*(limit.cell for limit in demands.ranges), *demands.linked.values()]:
        changed = np.unique([demands.places[cell][0] for cell in cells])
        free, links = prepared(_narrowed(problem.free, demands), links)
        problem = _restarted(problem, free, changed, owners)
        rows += _ruled_out(problem, demands, changed, owners)
    system = with_summed_gates(_with_rows(problem.system, demands, rows))
    units = natural_units(system)
    whole = goals.added_to(replace(problem, system=in_units(system, units), links=links), len(problem.system.low))
    return whole, units[len(problem.system.least) :]


def _with_single_runs(problem: Problem, demands: Demands, owners: Ints) -> Problem:
    """Each repeat of a row has cells of its own, so `cell[row, column]` means one thing only if there is one."""
    most = problem.system.most.copy()
    selects = list(demands.positions)
    faults = []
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


def _refuse_discrete_links(free: Blanks, demands: Demands) -> None:
    """Ipopt is what meets a link, and it moves only continuous cells."""
    cells = ((link.label, demands.linked[name]) for link in demands.links for name in sorted(link.expression.names))
    refuse(
        [
            f"{label}: {cell.name} takes only certain values, and a constraint on such a cell may only be a linear "
            "limit on it alone. Use `where` or a Budget in the model, or list its values as rows."
            for label, cell in cells
            if not free.continuous[demands.places[cell][1]]
        ]
    )


def _narrowed(free: Blanks, demands: Demands) -> Blanks:
    low = free.low.copy()
    high = free.high.copy()
    sources: dict[tuple[int, int], dict[str, str]] = defaultdict(dict)  # what set each end of each cell
    for asked in demands.ranges:
        place = demands.places[asked.cell]
        limit = _on_allowed_values(asked, free, place)
        if limit.low - high[place] > _ROUNDING * abs(limit.low):
            raise _no_value(limit.cell.name, limit.source, sources[place].get("high"))
        if low[place] - limit.high > _ROUNDING * abs(limit.high):
            raise _no_value(limit.cell.name, limit.source, sources[place].get("low"))
        if limit.low > low[place]:
            low[place] = min(limit.low, high[place])
            sources[place]["low"] = limit.source
        if limit.high < high[place]:
            high[place] = max(limit.high, low[place])
            sources[place]["high"] = limit.source
    return replace(free, low=low, high=high, start=np.clip(free.start, low, high))


def _on_allowed_values(limit: CellRange, free: Blanks, place: tuple[int, int]) -> CellRange:
    """With each end that cuts a discrete cell's range moved inwards to one of its values."""
    domain = free.domain(place[1])
    low = free.low[place]
    high = free.high[place]
    ends = np.clip([limit.low, limit.high], low, high)
    if not isinstance(domain, Discrete) or limit.low > high or limit.high < low:
        return limit
    first, last = np.round(domain.position(low, ends), _POSITION_DIGITS)
    least, most = domain.value(low, high, np.array([np.ceil(first), np.floor(last)])).tolist()
    if least > most:
        raise _no_value(limit.cell.name, limit.source, None)
    return replace(limit, low=least, high=most)


def _no_value(cell: str, source: str, other: str | None) -> InfeasibleError:
    message = f"No value of {cell} meets both {source} and {other or 'its range in the model'}."
    return InfeasibleError(message, [source, other] if other else [source])


def _restarted(problem: Problem, free: Blanks, changed: Ints, owners: Ints) -> Problem:
    """The matrix and the cell-dependent costs stand at the start values, which may have moved."""
    moved = replace(problem, free=free)
    matrix = problem.matrix.copy()
    system = problem.system
    matrix[changed] = moved.features(changed)
    for row, cost in problem.cell_costs.items():
        shift = cost.evaluate(moved.values_at(changed)) - cost.evaluate(problem.values_at(changed))
        entries = np.broadcast_to(shift, changed.shape), (np.full(len(changed), row), owners[changed])
        system = replace(system, matrix=system.matrix + sparse.csr_array(entries, shape=system.matrix.shape))
    return replace(moved, matrix=matrix, system=system)


def _ruled_out(problem: Problem, demands: Demands, changed: Ints, owners: Ints) -> list[LinearRow]:
    """A row whose narrowed cells can no longer meet `where` can't be run."""
    selects = list(demands.positions)
    rows = []
    for limit in problem.where:
        barred = outside(limit, ranges_at(problem, changed))
        for owner in np.unique(owners[changed[np.broadcast_to(barred, changed.shape)]]):
            label = Label("pyomo", f"{limit.label} at the narrowed cells", str(selects[owner].index()))
            rows.append(LinearRow(label, [selects[owner]], [1.0], -np.inf, 0.0))
    return rows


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
