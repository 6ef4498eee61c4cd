"""Depth-first search of a stack of nodes. Each starts from its parent's weights and multipliers."""

from ssio_model.kernels.c_types import Cube, Line, address, fabs, kernel, log, nogil
from ssio_model.kernels.tree.arrays import BOUND, FAR, SCORED, Table, Work, corners_of, part_of
from ssio_model.kernels.tree.newton import ceiling_of, factorise, newton_step, penalise, set_prices
from ssio_model.kernels.tree.nodes import load_node, most_mixed_cell, narrow, split
from ssio_model.kernels.vectors import copy

_ROUND_OFF = 1e-9  # in the logarithm of the criterion
_STEPS = 20  # of Newton's method, after which a node is split undecided: fewer nodes against quicker ones
_NEARLY_SINGULAR = 1e-4  # a start with a smaller pivot is mixed with equal weights, since Newton's steps would crawl
_EVEN_SHARE = 0.2  # of that mixture
_SETTLED_MISS = 0.02  # weights that miss a row by more can't show that a node must be split
_SETTLED_SHARE = 0.5  # of the distance to the cutoff, left as a node's gap: quick nodes against good splits


def search_subtree(
    table: Table, work: Work, stack: Cube, depth: int, cutoff: float, to_beat: float, gap: float, effort: int
) -> tuple[int, int, float, bool]:
    """Work on the top of `stack[:depth]` until it is empty or full, or `effort` is spent, or a design may win.

    Returns the depth, the number of nodes, the least bound of those closed, and whether `stack[depth]` has such a
    design, as its one selection. The caller scores it, so that nothing is closed for a design that might be refused.
    """
    nodes = 0
    closed = FAR
    has_design = False
    with nogil:
        while 0 < depth < len(stack) and effort > 0 and not has_design:
            node = address(stack[depth - 1, 0, 0])
            nodes += 1
            count, free, left = load_node(table, work, node)
            effort -= len(table.regressors)
            if count < 0:
                depth -= 1
                continue
            value, spare, level, steps = _relax(table, work, node, count, free, left, cutoff, to_beat, gap)
            effort -= steps * count
            bound = stack[depth - 1, BOUND, 0]
            if bound < cutoff:
                narrow(table, work, node, count, spare, level)
                if free == 0 and not stack[depth - 1, SCORED, 0]:
                    has_design = count == 0 or value * (1 + most_mixed_cell(table, work, node)[1]) < cutoff
                if has_design:
                    depth -= 1
                    continue
                stack[depth - 1, SCORED, 0] = 0
                copy(node, address(stack[depth, 0, 0]), stack.shape[1] * stack.shape[2])
                if split(table, work, node, address(stack[depth, 0, 0]), free):
                    depth += 1
                    continue
            if bound >= cutoff or free == 0:  # otherwise narrowing has decided the rest, and the node is seen again
                closed = min(closed, bound)
                depth -= 1
    return depth, nodes, closed, has_design


@kernel
def _relax(
    table: Table, work: Work, node: Line, count: int, free: int, left: float, cutoff: float, to_beat: float, gap: float
) -> tuple[float, float, float, int]:
    """Raise the node's bound until its fate is clear.

    Returns the criterion, how far the ceiling may fall before no design wins, the size's multiplier, and the steps.
    """
    own_bound = part_of(table, node, BOUND)
    merit = FAR
    steps = 0
    while True:
        steps += 1
        value, pivot = factorise(table, work, count)
        if steps == 1 and pivot < _NEARLY_SINGULAR:
            _even_out(table, work, count, left)
            continue
        penalty, miss = penalise(table, work, count)
        if log(value) + penalty > merit + _ROUND_OFF and steps < _STEPS:
            for place in range(count):
                work.weights[place] = (work.weights[place] + work.previous[place]) / 2
            continue
        of_background = set_prices(table, work, count)
        ceiling, level = ceiling_of(table, work, count, free, left)
        ceiling = (ceiling + of_background) * (1 + table.round_off)
        bound = value / ceiling if ceiling > 0 else FAR
        own_bound[0] = max(own_bound[0], bound)
        allowed = max(_SETTLED_SHARE * (cutoff - value), gap * value)
        must_be_split = steps > 1 and miss < _SETTLED_MISS and fabs(value - bound) < allowed
        if own_bound[0] >= cutoff or must_be_split or count == 0 or steps >= _STEPS:
            return value, ceiling - value / to_beat, level, steps
        if steps > 1 and len(table.low):
            copy(address(work.multipliers[0]), address(work.centres[0]), len(table.low))
            penalty, _ = penalise(table, work, count)
            ceiling_of(table, work, count, free, 0.0)
        merit = log(value) + penalty
        copy(address(work.weights[0]), address(work.previous[0]), count)
        newton_step(table, work, count, free)


@kernel
def _even_out(table: Table, work: Work, count: int, left: float) -> None:
    capacity: float = 0.0
    for place in range(count):
        capacity += work.capacities[place] / corners_of(table, work.live[place])
    for place in range(count):
        even: float = work.capacities[place] * left / capacity if work.capacities[place] else 1.0
        work.weights[place] += _EVEN_SHARE * (even / corners_of(table, work.live[place]) - work.weights[place])
