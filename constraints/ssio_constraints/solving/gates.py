"""Rows of the form `sum of a s <= ceiling * switch`, by which a binary extra variable shuts experiments out."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.system import SETUP, Label, LinearSystem

_MOST_LIMITS = 8  # rows that a ceiling is derived from, the longest first: more trades time for tighter ceilings
_MOST_UNSUMMED = 300  # rows that each gate one experiment: more trades time and memory for a tighter relaxation
_ROOM = 1e-9  # relative; it keeps rounding from cutting off a point that meets a row exactly


@dataclass(frozen=True)
class Gate:
    row: int
    switch: int  # a variable of the system
    entry: int  # of the switch, in the matrix's data
    experiments: Ints  # none of which can be run while the switch is 0
    amounts: Floats  # their coefficients, each above 0
    ceiling: float


def gates_of(system: LinearSystem) -> Iterator[Gate]:
    matrix = system.matrix
    count = system.experiments
    is_binary = system.integer & (system.least >= 0) & (system.most <= 1)
    if not is_binary[count:].any():
        return
    one_extra = np.diff(matrix[:, count:].indptr) == 1
    for sign, limits in ((1, system.high), (-1, system.low)):
        for row in np.flatnonzero(one_extra & (limits == 0)).tolist():
            start = matrix.indptr[row]
            variables = matrix.indices[start : matrix.indptr[row + 1]]
            values = sign * matrix.data[start : matrix.indptr[row + 1]]
            place = int(variables.argmax())
            runs = variables < count
            if is_binary[variables[place]] and values[place] < 0 and runs.any() and (values[runs] > 0).all():
                yield Gate(row, int(variables[place]), start + place, variables[runs], values[runs], -values[place])


def with_low_ceilings(system: LinearSystem, limits: LinearSystem) -> LinearSystem:
    """Each ceiling lowered to what the rows and bounds of `limits` allow, which every point of `system` must meet.

    The whole-number points stay the same, and a fraction of a switch lets less through.
    """
    gates = [
        gate
        for gate in gates_of(system)
        if system.labels[gate.row].kind in (SETUP, "pyomo") and _is_one_sided(system, gate.row)
    ]
    if not gates:
        return system
    knapsacks = list(_knapsacks(limits, [gate.row for gate in gates]))
    matrix = system.matrix.copy()
    for gate in gates:
        least = limits.least[gate.experiments]
        room = limits.most[gate.experiments] - least
        most = float(gate.amounts @ room)
        for costs, slack in knapsacks:
            opening = max(costs[gate.switch], 0) * (1 - limits.least[gate.switch])
            most = min(most, _fullest(gate.amounts, costs[gate.experiments], room, slack - opening))
        ceiling = (most + gate.amounts @ least) * (1 + _ROOM)
        if not (gate.amounts % 1).any():
            ceiling = np.floor(ceiling)
        # A ceiling of 0 would take the switch out of its row.
        ceiling = max(ceiling, gate.amounts.min())
        if ceiling < gate.ceiling:
            matrix.data[gate.entry] = np.copysign(ceiling, matrix.data[gate.entry])
    return replace(system, matrix=matrix)


def _knapsacks(system: LinearSystem, skipped: list[int]) -> Iterator[tuple[Floats, float]]:
    """Upper limits, each as its coefficients and what is left of it once every variable costs as little as it can."""
    lengths = np.diff(system.matrix.indptr) * np.isfinite(system.high)
    lengths[skipped] = 0
    for row in np.argsort(-lengths, kind="stable")[: min(_MOST_LIMITS, np.count_nonzero(lengths))]:
        costs = system.matrix[[row]].toarray()[0]
        lowest = costs * np.where(costs > 0, system.least, np.where(costs < 0, system.most, 0))
        if np.isfinite(lowest).all():
            yield costs, system.high[row] - lowest.sum() + _ROOM * (abs(system.high[row]) + np.abs(lowest).sum())


def _fullest(amounts: Floats, costs: Floats, room: Floats, slack: float) -> float:
    """The most of `amounts` that `slack` buys, in fractions."""
    paid = np.flatnonzero(costs > 0)
    order = paid[np.argsort(costs[paid] / amounts[paid])]
    slack = max(slack, 0)
    spent = np.minimum(np.cumsum(np.minimum(costs[order] * room[order], slack)), slack)
    bought = np.diff(spent, prepend=0) / costs[order]
    return float(amounts[costs <= 0] @ room[costs <= 0] + amounts[order] @ bought)


def with_summed_gates(system: LinearSystem) -> LinearSystem:
    """Very many of a Pyomo user's rows `s <= switch` become one for each switch, with the same whole-number points.

    The relaxation is looser for it, but the engine's rows are dense, and it could not use that many.
    """
    groups = defaultdict(list)
    for gate in gates_of(system):
        label = system.labels[gate.row]
        only_gates = len(gate.experiments) == 1 and gate.amounts @ system.most[gate.experiments] <= gate.ceiling
        if label.kind == "pyomo" and only_gates and _is_one_sided(system, gate.row):
            groups[label.name, gate.switch].append(gate)
    if sum(map(len, groups.values())) <= _MOST_UNSUMMED:
        return system
    matrix = system.matrix.tolil()
    low = system.low.copy()
    high = system.high.copy()
    labels = list(system.labels)
    kept = np.ones(len(low), dtype=bool)
    for (name, switch), gates in groups.items():
        row = gates[0].row
        experiments = np.unique([gate.experiments[0] for gate in gates])
        kept[[gate.row for gate in gates[1:]]] = False
        matrix.rows[row] = [*experiments.tolist(), switch]
        matrix.data[row] = [1.0] * len(experiments) + [-max(system.most[experiments].sum(), 1.0)]
        low[row] = -np.inf
        high[row] = 0
        if len(gates) > 1:
            labels[row] = Label("pyomo", name, f"{labels[row].part} and {len(gates) - 1} more")
    summed = replace(system, matrix=sparse.csr_array(matrix), low=low, high=high, labels=tuple(labels))
    return summed.with_rows(np.flatnonzero(kept))


def _is_one_sided(system: LinearSystem, row: int) -> bool:
    return bool(np.isinf(system.low[row]) or np.isinf(system.high[row]))
