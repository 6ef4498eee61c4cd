"""From a node to its own problem, and from that problem's solution to narrower limits and to the node's children.

Prices are convex in x, and x is affine in the free cells, so a variable with cells stands for the corners of their box.
"""

from ssio_model.kernels.c_types import Line, address, fabs, floor, kernel, sqrt
from ssio_model.kernels.tree.arrays import (
    CELL_HIGH,
    CELL_LOW,
    CELL_SHARES,
    LEAST,
    MOST,
    MULTIPLIERS,
    WEIGHTS,
    Table,
    Work,
    corners_of,
    part_of,
)
from ssio_model.kernels.vectors import add_multiple, copy, dot, fill

_ROUND_OFF = 1e-9  # in a sum of weights
_WHOLE = 1e-6  # a weight this near to a whole number is one
_NARROWEST = 1e-7  # of a cell's whole range
_CUT_MARGIN = 0.3  # of a cell's range, kept on each side: even halves against cutting at the mixture's mean
_CELL_WEIGHT = 0.6  # of a mixture's loss, beside a fraction's: one cut takes away only part of it
_LAST_RESORT = 1e-9  # the loss given to a split that explains nothing, so that some split is always found


@kernel
def load_node(table: Table, work: Work, node: Line) -> tuple[int, int, float]:
    """Returns the live atoms, or -1 if the node has no design; those of undecided variables; and the runs to choose."""
    variables = len(table.regressors)
    terms = len(table.prior)
    least = part_of(table, node, LEAST)
    most = part_of(table, node, MOST)
    left = table.size
    room = 0.0
    for variable in range(variables):
        left -= least[variable]
        room += most[variable] - least[variable]
    if not 0 <= left <= room:
        return -1, 0, 0.0
    if left == room:
        left = 0.0
        copy(most, least, variables)
    copy(address(table.prior[0, 0]), address(work.background[0, 0]), terms * terms)
    fill(address(work.used[0]), 0.0, len(table.low))
    copy(part_of(table, node, MULTIPLIERS), address(work.centres[0]), len(table.low))
    for variable in range(variables):
        most[variable] = min(most[variable], least[variable] + left)
        if least[variable] > 0:
            own = address(table.regressors[variable, 0])
            for row in range(terms if corners_of(table, variable) == 1 else 0):
                add_multiple(address(work.background[row, 0]), least[variable] * own[row], own, terms)
            for row in range(len(table.low)):
                work.used[row] += least[variable] * table.costs[row, variable]
    _spread_weights(table, node)
    count: int = 0
    for variable in range(variables):
        if least[variable] < most[variable]:
            count = _add_atoms(table, work, node, variable, count)
    free = count
    for variable in range(variables if len(table.directions) else 0):
        if least[variable] > 0 and corners_of(table, variable) > 1:
            count = _add_atoms(table, work, node, variable, count)
    fill(address(work.weights[count]), 0.0, len(work.weights) - count)
    return (count if _can_meet_rows(table, work, free, left) else -1), free, left


@kernel
def _spread_weights(table: Table, node: Line) -> None:
    """Make the weights sum to the size within their limits, keeping their proportions as far as those allow."""
    least = part_of(table, node, LEAST)
    most = part_of(table, node, MOST)
    weights = part_of(table, node, WEIGHTS)
    total: float = 0.0
    lacking: float = table.size
    for variable in range(len(table.regressors)):
        weights[variable] = min(max(weights[variable], least[variable]), most[variable])
        total += weights[variable] - least[variable]
        lacking -= least[variable]
    scale = lacking / max(total, _WHOLE)
    space: float = 0.0
    for variable in range(len(table.regressors)):
        weights[variable] = min(least[variable] + scale * (weights[variable] - least[variable]), most[variable])
        lacking -= weights[variable] - least[variable]
        space += most[variable] - weights[variable]
    for variable in range(len(table.regressors) if lacking > _ROUND_OFF else 0):
        weights[variable] += lacking / space * (most[variable] - weights[variable])


@kernel
def _add_atoms(table: Table, work: Work, node: Line, variable: int, count: int) -> int:
    """Bit j of a corner's number says whether its cell j is at the high end. Returns the new count of atoms."""
    least = part_of(table, node, LEAST)[variable]
    capacity = part_of(table, node, MOST)[variable] - least
    total: float = part_of(table, node, WEIGHTS)[variable] - least if capacity else 1.0
    first = table.cell_starts[variable]
    for corner in range(corners_of(table, variable)):
        place = count + corner
        weight: float = total
        for row in range(len(table.prior)):
            work.columns[row, place] = table.regressors[variable, row]
        for cell in range(first, table.cell_starts[variable + 1]):
            is_high = corner >> (cell - first) & 1
            share = part_of(table, node, CELL_SHARES)[cell]
            weight *= share if is_high else 1 - share
            value = part_of(table, node, CELL_HIGH if is_high else CELL_LOW)[cell]
            for row in range(len(table.prior)):
                work.columns[row, place] += value * table.directions[cell, row]
        for row in range(len(table.low)):
            work.costs[row, place] = table.costs[row, variable] if capacity else 0.0
        work.live[place] = variable
        work.firsts[place] = count
        work.capacities[place] = capacity
        work.weights[place] = weight
    return count + corners_of(table, variable)


@kernel
def _can_meet_rows(table: Table, work: Work, free: int, left: float) -> bool:
    """By the cheapest and the dearest undecided variable. The rows' ends have room for round-off."""
    for row in range(len(table.low)):
        cheapest: float = work.costs[row, 0]
        dearest: float = cheapest
        for place in range(free):
            cheapest = min(cheapest, work.costs[row, place])
            dearest = max(dearest, work.costs[row, place])
        if work.used[row] + left * cheapest > table.high[row] or work.used[row] + left * dearest < table.low[row]:
            return False
    return True


@kernel
def narrow(table: Table, work: Work, node: Line, count: int, spare: float, level: float) -> None:
    """Keep the solution in the node, and its limits to where a design may still win.

    Moving a variable against its reduced cost raises the bound, so it can move only so far.
    """
    least = part_of(table, node, LEAST)
    most = part_of(table, node, MOST)
    place: int = 0
    while place < count:
        variable = work.live[place]
        corners = corners_of(table, variable)
        total: float = 0.0
        gain: float = work.gains[place]
        for corner in range(corners):
            total += work.weights[place + corner]
            gain = max(gain, work.gains[place + corner])
        first = table.cell_starts[variable]
        for cell in range(first, table.cell_starts[variable + 1]):
            at_high: float = _WHOLE / 2
            for corner in range(corners):
                at_high += work.weights[place + corner] * (corner >> (cell - first) & 1)
            part_of(table, node, CELL_SHARES)[cell] = at_high / (total + _WHOLE)
        if work.capacities[place]:
            part_of(table, node, WEIGHTS)[variable] = least[variable] + total
            reduced = gain - level
            if fabs(reduced) * work.capacities[place] > spare:
                reach = floor(spare / fabs(reduced))
                if reduced > 0:
                    least[variable] = most[variable] - reach
                else:
                    most[variable] = least[variable] + reach
        place += corners
    copy(address(work.multipliers[0]), part_of(table, node, MULTIPLIERS), len(table.low))


@kernel
def most_mixed_cell(table: Table, work: Work, node: Line) -> tuple[int, float]:
    """The cell whose mixture of ends gains the relaxation most, or -1, and that share of the criterion."""
    terms = len(table.prior)
    chosen: int = -1
    best: float = 0.0
    for variable in range(len(table.regressors) if len(table.directions) else 0):
        weight = part_of(table, node, WEIGHTS)[variable]
        for cell in range(table.cell_starts[variable], table.cell_starts[variable + 1]):
            width = part_of(table, node, CELL_HIGH)[cell] - part_of(table, node, CELL_LOW)[cell]
            if width > _NARROWEST and part_of(table, node, MOST)[variable] > 0:
                share = part_of(table, node, CELL_SHARES)[cell]
                price: float = 0.0
                for row in range(table.combinations.shape[1]):
                    price += dot(address(work.slope_root[row, 0]), address(table.directions[cell, 0]), terms) ** 2
                loss: float = weight * width * (share * (1 - share) * width * price + _LAST_RESORT)
                if loss > best:
                    chosen = cell
                    best = loss
    return chosen, best


@kernel
def split(table: Table, work: Work, node: Line, child: Line, free: int) -> bool:
    """Leave a copy, `child`, the designs above a cut, and `node` the rest. False if there is nothing left to cut."""
    least = part_of(table, node, LEAST)
    most = part_of(table, node, MOST)
    weights = part_of(table, node, WEIGHTS)
    chosen: int = -1
    best: float = -1.0
    for place in range(free):
        variable = work.live[place]
        if least[variable] < most[variable]:
            fraction = weights[variable] - floor(weights[variable])
            score: float = _WHOLE * work.weights[place]
            if fraction > _WHOLE:
                # Both children should rise. The one with fewer runs rises less, so its move counts for more.
                score += fraction * sqrt(1 - fraction) * (work.diagonal[place] + _WHOLE)
            if score > best:
                chosen = variable
                best = score
    cell, loss = most_mixed_cell(table, work, node)
    if cell >= 0 and _CELL_WEIGHT * loss > best:
        low = part_of(table, node, CELL_LOW)[cell]
        share: float = min(max(part_of(table, node, CELL_SHARES)[cell], _CUT_MARGIN), 1 - _CUT_MARGIN)
        cut = low + share * (part_of(table, node, CELL_HIGH)[cell] - low)
        part_of(table, node, CELL_HIGH)[cell] = cut
        part_of(table, child, CELL_LOW)[cell] = cut
    elif chosen >= 0:
        below: float = min(max(floor(weights[chosen] - _WHOLE), least[chosen]), most[chosen] - 1)
        most[chosen] = below
        part_of(table, child, LEAST)[chosen] = below + 1
    return cell >= 0 or chosen >= 0
