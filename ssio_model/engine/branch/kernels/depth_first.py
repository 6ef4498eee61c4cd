"""Depth-first search of a stack of nodes. Each starts from its parent's weights and multipliers."""

import math

from ssio_constraints.arrays import Floats
from ssio_model.engine.branch.kernels.arrays import BOUND, FAR, LEAST, MOST, MULTIPLIERS, WEIGHTS, Table, Work
from ssio_model.engine.branch.kernels.newton import ceiling_of, factorise, penalise, price, step
from ssio_model.numerics.compiling import in_place, subroutine

_ROUND_OFF = 1e-9  # in a sum of weights, or the logarithm of the criterion
_STEPS = 20  # of Newton's method, after which a node is split undecided: fewer nodes against quicker ones
_NEARLY_SINGULAR = 1e-4  # a start with a smaller pivot is mixed with equal weights, since Newton's steps would crawl
_EVEN_SHARE = 0.2  # of that mixture
_SETTLED_MISS = 0.02  # weights that miss a row by more can't show that a node must be split
_SETTLED_SHARE = 0.5  # of the distance to the cutoff, left as a node's gap: quick nodes against good splits
_WHOLE = 1e-6  # a weight this near to a whole number is one


@in_place
def search(
    table: Table, work: Work, stack: Floats, depth: int, cutoff: float, to_beat: float, gap: float, effort: int
) -> tuple[int, int, float, bool]:
    """Work on the top of `stack[:depth]` until it is empty or full, or `effort` is spent, or a design may win.

    Returns the depth, the number of nodes, the least bound of those closed, and whether `stack[depth]` is such a
    design. The caller scores it, so that nothing is closed on the strength of a design that might be refused.
    """
    nodes = 0
    closed = FAR
    while 0 < depth < len(stack) and effort > 0:
        node = stack[depth - 1]
        nodes += 1
        count, left = _load(table, work, node)
        effort -= len(table.regressors)
        if count < 0:
            depth -= 1
            continue
        spare, level, steps = _relax(table, work, node, count, left, cutoff, to_beat, gap)
        effort -= steps * count
        if node[BOUND, 0] >= cutoff:
            closed = min(closed, node[BOUND, 0])
            depth -= 1
        elif count == 0:
            return depth - 1, nodes, closed, True
        else:
            _narrow(table, work, node, count, spare, level)
            depth += _split(work, node, stack[depth], count)
    return depth, nodes, closed, False


@subroutine
def _load(table: Table, work: Work, node: Floats) -> tuple[int, float]:
    """Set up the node's own problem. Returns its live variables, or -1 if it has no design, and the runs to choose."""
    variables, terms = table.regressors.shape
    least = node[LEAST]
    most = node[MOST]
    left = table.size
    room = 0.0
    for variable in range(variables):
        left -= least[variable]
        room += most[variable] - least[variable]
    if not 0 <= left <= room:
        return -1, 0.0
    if left == room:
        left = 0.0
        for variable in range(variables):
            least[variable] = most[variable]
    for row in range(terms):
        for column in range(terms):
            work.background[row, column] = table.prior[row, column]
    for row in range(len(table.low)):
        work.used[row] = 0.0
        work.centres[row] = node[MULTIPLIERS, row]
    count = 0
    for variable in range(variables):
        if least[variable] > 0:
            for row in range(terms):
                entry = least[variable] * table.regressors[variable, row]
                for column in range(terms):
                    work.background[row, column] += entry * table.regressors[variable, column]
            for row in range(len(table.low)):
                work.used[row] += least[variable] * table.costs[row, variable]
        most[variable] = min(most[variable], least[variable] + left)
        if least[variable] < most[variable]:
            work.live[count] = variable
            work.room[count] = most[variable] - least[variable]
            weight = node[WEIGHTS, variable] - least[variable]
            work.weights[count] = min(max(weight, 0.0), work.room[count])
            for row in range(terms):
                work.columns[row, count] = table.regressors[variable, row]
            for row in range(len(table.low)):
                work.costs[row, count] = table.costs[row, variable]
            count += 1
    for place in range(count, len(work.weights)):
        work.weights[place] = 0.0
    return (count if _can_meet_rows(table, work, count, left) else -1), left


@subroutine
def _can_meet_rows(table: Table, work: Work, count: int, left: float) -> bool:
    """By the cheapest and the dearest live variable. The rows' ends have room for round-off."""
    for row in range(len(table.low)):
        cheapest = work.costs[row, 0]
        dearest = cheapest
        for place in range(count):
            cheapest = min(cheapest, work.costs[row, place])
            dearest = max(dearest, work.costs[row, place])
        if work.used[row] + left * cheapest > table.high[row] or work.used[row] + left * dearest < table.low[row]:
            return False
    return True


@subroutine
def _fill(work: Work, count: int, left: float) -> None:
    """Make the weights sum to `left`, keeping their proportions as far as their room allows."""
    total = 0.0
    for place in range(count):
        total += work.weights[place]
    scale = left / max(total, _WHOLE)
    lacking = left
    space = 0.0
    for place in range(count):
        work.weights[place] = min(scale * work.weights[place], work.room[place])
        lacking -= work.weights[place]
        space += work.room[place] - work.weights[place]
    if lacking > _ROUND_OFF:
        for place in range(count):
            work.weights[place] += lacking / space * (work.room[place] - work.weights[place])


@subroutine
def _relax(
    table: Table, work: Work, node: Floats, count: int, left: float, cutoff: float, to_beat: float, gap: float
) -> tuple[float, float, int]:
    """Raise the node's bound until its fate is clear.

    Returns how far the ceiling may fall before no design wins, the multiplier of the size, and the steps taken.
    """
    _fill(work, count, left)
    merit = FAR
    steps = 0
    while True:
        steps += 1
        value, pivot = factorise(table, work, count)
        if steps == 1 and pivot < _NEARLY_SINGULAR:
            for place in range(count):
                work.weights[place] += _EVEN_SHARE * (work.room[place] * left / count - work.weights[place])
            _fill(work, count, left)
            continue
        penalty, miss = penalise(table, work, count)
        if math.log(value) + penalty > merit + _ROUND_OFF and steps < _STEPS:
            for place in range(count):
                work.weights[place] = (work.weights[place] + work.previous[place]) / 2
            continue
        of_background = price(table, work, count)
        ceiling, level = ceiling_of(table, work, count, left)
        ceiling = (ceiling + of_background) * (1 + table.round_off)
        bound = value / ceiling if ceiling > 0 else FAR
        node[BOUND, 0] = max(node[BOUND, 0], bound)
        allowed = max(_SETTLED_SHARE * (cutoff - value), gap * value)
        must_be_split = steps > 1 and miss < _SETTLED_MISS and abs(value - bound) < allowed
        if node[BOUND, 0] >= cutoff or must_be_split or count == 0 or steps >= _STEPS:
            return ceiling - value / to_beat, level, steps
        if steps > 1 and len(table.low):
            for row in range(len(table.low)):
                work.centres[row] = work.multipliers[row]
            penalty, _ = penalise(table, work, count)
            ceiling_of(table, work, count, 0.0)
        merit = math.log(value) + penalty
        for place in range(count):
            work.previous[place] = work.weights[place]
        step(table, work, count)


@subroutine
def _narrow(table: Table, work: Work, node: Floats, count: int, spare: float, level: float) -> None:
    """Moving a variable against its reduced cost raises the bound, so it can move only so far and still win."""
    least = node[LEAST]
    most = node[MOST]
    for place in range(count):
        variable = work.live[place]
        node[WEIGHTS, variable] = least[variable] + work.weights[place]
        reduced = work.gains[place] - level
        if abs(reduced) * work.room[place] > spare:
            reach = math.floor(spare / abs(reduced))
            if reduced > 0:
                least[variable] = most[variable] - reach
            else:
                most[variable] = least[variable] + reach
    for row in range(len(table.low)):
        node[MULTIPLIERS, row] = work.multipliers[row]


@subroutine
def _split(work: Work, node: Floats, child: Floats, count: int) -> int:
    """Give `child` the designs with more runs of one variable, and leave the rest. 0 if none is left to split."""
    least = node[LEAST]
    most = node[MOST]
    weights = node[WEIGHTS]
    chosen = -1
    best = -1.0
    for place in range(count):
        variable = work.live[place]
        if least[variable] < most[variable]:
            fraction = weights[variable] - math.floor(weights[variable])
            score = _WHOLE * work.weights[place]
            if fraction > _WHOLE:
                # Both children should rise. The one with fewer runs rises less, so its move counts for more.
                score += fraction * math.sqrt(1 - fraction) * (work.diagonal[place] + _WHOLE)
            if score > best:
                chosen = variable
                best = score
    if chosen < 0:
        return 0
    for part in range(len(node)):
        for place in range(node.shape[1]):
            child[part, place] = node[part, place]
    below = min(max(math.floor(weights[chosen] - _WHOLE), least[chosen]), most[chosen] - 1)
    most[chosen] = below
    child[LEAST, chosen] = below + 1
    return 1
