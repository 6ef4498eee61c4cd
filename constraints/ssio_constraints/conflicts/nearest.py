"""For the limits in a conflict, the nearest totals that can be met."""

import math
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Ints
from ssio_constraints.feasibility import find_point
from ssio_constraints.system import SIZE_ROW, LinearSystem
from ssio_constraints.wording import figure, listed

_NODES = 2000
_MOST_SENTENCES = 4
_PROOF_GAP = 1e-6


@dataclass(frozen=True)
class _Reach:
    """The nearest totals found on each side of a row's limits."""

    below: float | None
    above: float | None
    proven: bool  # that there are none nearer

    @property
    def totals(self) -> list[str]:
        return [figure(total) for total in (self.below, self.above) if total is not None]


def nearest_totals(system: LinearSystem, conflict: Ints, deadline: float) -> Iterator[str]:
    """A sentence for each row of the conflict whose limit a user could move."""
    everything = np.arange(len(system.low))
    for row in _movable(system, conflict)[:_MOST_SENTENCES]:
        reach = _reach(system, conflict, row, deadline)
        if not reach.totals:
            continue
        sentence = (
            f"{system.labels[row]} {_demand(system, row, reach)}, but {_shortfall(system, conflict, row, reach)}."
        )
        if len(conflict) < len(everything):
            overall = _reach(system, everything, row, deadline)
            if overall.totals and overall.totals != reach.totals:
                sentence += f" With all the other constraints as well, {_nearest(overall)}."
        yield sentence


def _movable(system: LinearSystem, conflict: Ints) -> list[int]:
    """Budgets if there are any. Otherwise the size, and any other limit that stands alone in its constraint."""
    labels = {int(row): system.labels[row] for row in conflict}
    budgets = [row for row, label in labels.items() if label.kind == "budget"]
    counts = Counter((label.kind, label.name) for label in labels.values())
    return budgets or [
        row
        for row, label in labels.items()
        if label.kind not in ("include", "exclude", "rule", "pyomo") and counts[label.kind, label.name] == 1
    ]


def _reach(system: LinearSystem, rows: Ints, row: int, deadline: float) -> _Reach:
    costs = system.matrix[[row]].toarray()[0]
    totals: list[float | None] = []
    proven = True
    for sign, limits in ((1, (-math.inf, system.low[row])), (-1, (system.high[row], math.inf))):
        totals.append(None)
        if limits[0] == limits[1]:  # the row is open on this side
            continue
        low, high = system.low.copy(), system.high.copy()
        low[row], high[row] = limits
        seconds = max(deadline - time.monotonic(), 0) / 2
        beyond = replace(system, low=low, high=high).with_rows(rows)
        point = find_point(beyond, sign * costs, seconds=seconds, nodes=_NODES, gap=0)
        if point.values is None:
            proven &= point.proven_infeasible
        else:
            totals[-1] = total = math.fsum(costs[point.values != 0] * point.values[point.values != 0])
            proven &= point.limit - sign * total <= _PROOF_GAP * max(abs(total), np.abs(costs).max())
    return _Reach(totals[0], totals[1], proven)


def _demand(system: LinearSystem, row: int, reach: _Reach) -> str:
    low, high = figure(system.low[row]), figure(system.high[row])
    if low == high:
        return f"must equal {low}"
    if reach.below is None:
        return f"allows {high}"
    return f"needs {low}" if reach.above is None else f"must be from {low} to {high}"


def _shortfall(system: LinearSystem, conflict: Ints, row: int, reach: _Reach) -> str:
    if len(reach.totals) == 2 or not reach.proven:
        return _nearest(reach)
    others = set(conflict) - {SIZE_ROW} - {other for other in conflict if system.labels[other] == system.labels[row]}
    total, allowed = reach.totals[0], " that the rest of these allow" if others else ""
    if system.labels[row].kind != "budget":
        extreme = "most" if reach.above is None else "least"
        return f"the {extreme}{allowed or ' that can be reached'} is {total}"
    fixed_size = SIZE_ROW in conflict and system.low[SIZE_ROW] == system.high[SIZE_ROW] > 1
    runs = f"{figure(system.low[SIZE_ROW])} runs" if fixed_size else "runs"
    if reach.above is None:
        return f"the {runs} with the highest total{allowed} reach only {total}"
    return f"the cheapest {runs}{allowed} cost {total}"


def _nearest(reach: _Reach) -> str:
    found = "" if reach.proven else " found"
    if len(reach.totals) == 2:
        return f"the nearest totals{found} are {listed(reach.totals)}"
    return f"the nearest total{found} is {reach.totals[0]}"
