"""For the limits in a conflict, the nearest totals that can be met."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.feasibility import find_point
from ssio_constraints.solving.effort import seconds_until
from ssio_constraints.system import SETUP, SIZE_ROW, SPACING, Label, LinearSystem
from ssio_constraints.wording import figure, listed

# Each of these trades a sharper message against a longer wait for it.
_NODES = 2000  # for each question
_IMPROVEMENTS = 6  # times that a nearer total is asked for
_MOST_SENTENCES = 4
_PROOF_GAP = 1e-9  # of the sizes of a total's terms; a total that is nearer by less counts as the same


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
    everything = np.setdiff1d(np.arange(len(system.low)), system.rows_of_kind(SETUP))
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
        if label.kind not in ("include", "exclude", "rule", "pyomo", SPACING) and counts[label.kind, label.name] == 1
    ]


def _reach(system: LinearSystem, rows: Ints, row: int, deadline: float) -> _Reach:
    others = system.with_rows(np.concatenate([rows[rows != row], system.rows_of_kind(SETUP), [row]]))
    below, none_higher = _highest_total(others, system.low[row], deadline)
    # The lowest total above the limit is the highest one below it, once the costs change sign.
    signs = np.append(np.ones(len(others.low) - 1), -1)
    mirrored = replace(others, matrix=sparse.csr_array(sparse.diags_array(signs) @ others.matrix).sorted_indices())
    above, none_lower = _highest_total(mirrored, -system.high[row], deadline)
    return _Reach(below, None if above is None else -above, none_higher and none_lower)


def _highest_total(system: LinearSystem, ceiling: float, deadline: float) -> tuple[float | None, bool]:
    """The last row's highest total up to `ceiling`, in place of its own limits, and whether that is proven."""
    if ceiling == -math.inf:
        return None, True
    costs = system.matrix[[-1]].toarray()[0]
    total = None
    floor = -math.inf
    for _ in range(_IMPROVEMENTS):
        window = replace(system, low=np.append(system.low[:-1], floor), high=np.append(system.high[:-1], ceiling))
        point = find_point(window, costs, seconds=seconds_until(deadline) / 2, nodes=_NODES, gap=0)
        if point.values is None:
            return total, point.proven_infeasible
        terms = costs[point.values != 0] * point.values[point.values != 0]
        total = math.fsum(terms)
        floor = total + _PROOF_GAP * (np.abs(terms).sum() or np.abs(costs[costs != 0]).min(initial=1))
        if find_point(window, costs, seconds=seconds_until(deadline) / 2, integer=False).limit < floor:
            return total, True
        system = _without_point(system, point.values)
    return total, False


def _without_point(system: LinearSystem, values: Floats) -> LinearSystem:
    """With a first row that only this point breaks, if it is a corner of the bounds.

    The point misses the next floor by less than a well-scaled relaxation can see, and would spoil that proof.
    """
    at_least = values == system.least
    if not (system.integer & (at_least | (values == system.most))).all():
        return system
    inward = np.where(at_least, 1.0, -1.0)
    return replace(
        system,
        matrix=sparse.vstack([sparse.csr_array(inward[None]), system.matrix], format="csr"),
        low=np.append(inward @ values + 1, system.low),
        high=np.append(np.inf, system.high),
        labels=(Label("cut", "another point"), *system.labels),
    )


def _demand(system: LinearSystem, row: int, reach: _Reach) -> str:
    low = figure(system.low[row])
    high = figure(system.high[row])
    if low == high:
        return f"must equal {low}"
    if reach.below is None:
        return f"allows {high}"
    return f"needs {low}" if reach.above is None else f"must be from {low} to {high}"


def _shortfall(system: LinearSystem, conflict: Ints, row: int, reach: _Reach) -> str:
    if len(reach.totals) == 2 or not reach.proven:
        return _nearest(reach)
    others = set(conflict) - {SIZE_ROW} - {other for other in conflict if system.labels[other] == system.labels[row]}
    total = reach.totals[0]
    allowed = " that the rest of these allow" if others else ""
    if system.labels[row].kind != "budget":
        extreme = "most" if reach.above is None else "least"
        return f"the {extreme}{allowed or ' that can be reached'} is {total}"
    fixed_size = SIZE_ROW in conflict and system.low[SIZE_ROW] == system.high[SIZE_ROW] > 1
    noun = "groups" if system.grouped else "runs"
    selected = f"{figure(system.low[SIZE_ROW])} {noun}" if fixed_size else noun
    if reach.above is None:
        return f"the {selected} with the highest total{allowed} reach only {total}"
    return f"the cheapest {selected}{allowed} cost {total}"


def _nearest(reach: _Reach) -> str:
    found = "" if reach.proven else " found"
    if len(reach.totals) == 2:
        return f"the nearest totals{found} are {listed(reach.totals)}"
    return f"the nearest total{found} is {reach.totals[0]}"
