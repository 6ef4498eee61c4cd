"""A node's relaxation, by Newton's method on log f. Each quadratic model is solved by exchanges between two weights.

The rows of the system enter through an augmented Lagrangian. `count` is always the number of live variables.
"""

import math

from ssio_constraints.arrays import Floats
from ssio_model.engine.branch.kernels.arrays import FAR, LANES, Table, Work
from ssio_model.numerics.compiling import inlined, subroutine

_LEAST_PIVOT = 1e-10  # the bound holds for any positive definite W, so raising a pivot costs no rigour
_FLAT = 1e-12  # keeps the curvature between two like rows above zero
_EXCHANGES = 4  # for each live variable, at most, in one model
_LEAST_SAVING = 0.02  # of the first exchange, below which a model is left: few exchanges against few models
_CANCELLATION = 1e-13  # of each term of a ceiling


@inlined
def _padded(count: int) -> int:
    return (count + LANES - 1) // LANES * LANES


@subroutine
def factorise(table: Table, work: Work, count: int) -> tuple[float, float]:
    """The criterion at the weights, and the least pivot of their information. It sets both roots."""
    terms = len(work.factor)
    factor = work.factor
    root = work.root
    for row in range(terms):
        for place in range(_padded(count)):
            work.scratch[place] = work.weights[place] * work.columns[row, place]
        for column in range(row + 1):
            total = work.background[row, column]
            for place in range(_padded(count)):
                total += work.scratch[place] * work.columns[column, place]
            factor[row, column] = total
    least_pivot = FAR
    for row in range(terms):
        for column in range(row + 1):
            total = factor[row, column]
            for inner in range(column):
                total -= factor[row, inner] * factor[column, inner]
            if column < row:
                factor[row, column] = total * root[column, column]
            else:
                least_pivot = min(least_pivot, total)
                root[row, row] = 1 / math.sqrt(max(total, _LEAST_PIVOT))
        for column in range(row):
            total = 0.0
            for inner in range(column, row):
                total -= factor[row, inner] * root[inner, column]
            root[row, column] = total * root[row, row]
    if table.is_trace:
        return _trace(table, work), least_pivot
    logarithm = 0.0
    share = 1 / math.sqrt(terms)
    for row in range(terms):
        logarithm += math.log(root[row, row])
        for column in range(row + 1):
            work.slope_root[row, column] = share * root[row, column]
    return table.volume * math.exp(2 * logarithm / terms), least_pivot


@subroutine
def _trace(table: Table, work: Work) -> float:
    terms, width = table.combinations.shape
    value = 0.0
    for row in range(terms):
        for column in range(width):
            total = 0.0
            for inner in range(row + 1):
                total += work.root[row, inner] * table.combinations[inner, column]
            work.half[row, column] = total
            value += total * total
    share = 1 / math.sqrt(value)
    for row in range(width):
        for column in range(terms):
            total = 0.0
            for inner in range(column, terms):
                total += work.half[inner, row] * work.root[inner, column]
            work.slope_root[row, column] = share * total
    return value


@subroutine
def price(table: Table, work: Work, count: int) -> float:
    """Set the live variables' prices, and return that of the background."""
    terms, width = table.combinations.shape
    padded = _padded(count)
    for place in range(padded):
        work.prices[place] = 0.0
    of_background = 0.0
    for row in range(width):
        reach = terms if table.is_trace else row + 1
        for place in range(padded):
            work.sloped[row, place] = 0.0
        for column in range(reach):
            entry = work.slope_root[row, column]
            for place in range(padded):
                work.sloped[row, place] += entry * work.columns[column, place]
            for inner in range(terms):
                of_background += entry * work.background[column, inner] * work.slope_root[row, inner]
        for place in range(padded):
            work.prices[place] += work.sloped[row, place] ** 2
    return of_background


@subroutine
def penalise(table: Table, work: Work, count: int) -> tuple[float, float]:
    """Set the rows' totals and multipliers at the weights. Returns the penalty, and the most that a row is missed."""
    penalty = 0.0
    miss = 0.0
    for row in range(len(table.low)):
        total = work.used[row]
        for place in range(count):
            total += work.costs[row, place] * work.weights[place]
        work.totals[row] = total
        work.multipliers[row] = _multiplier(table, work, row)
        penalty += work.multipliers[row] ** 2 / (2 * table.stiffness)
        miss = max(miss, total - table.high[row], table.low[row] - total)
    return penalty, miss


@inlined
def _multiplier(table: Table, work: Work, row: int) -> float:
    shifted = work.totals[row] + work.centres[row] / table.stiffness
    if shifted > table.high[row]:
        return float(table.stiffness * (shifted - table.high[row]))
    if shifted < table.low[row]:
        return float(table.stiffness * (shifted - table.low[row]))
    return 0.0


@subroutine
def ceiling_of(table: Table, work: Work, count: int, left: float) -> tuple[float, float]:
    """The most that the `left` runs still to choose can add to trace(B M), and the multiplier of the size.

    It sets the gains. It holds for any multipliers, and is rounded upward.
    """
    ceiling = 0.0
    for place in range(_padded(count)):
        work.gains[place] = work.prices[place]
    for row in range(len(table.low)):
        multiplier = work.multipliers[row]
        if multiplier != 0:
            end = table.high[row] if multiplier > 0 else table.low[row]
            ceiling += multiplier * (end - work.used[row])
            ceiling += _CANCELLATION * abs(multiplier) * (abs(end) + abs(work.used[row]))
            for place in range(count):
                work.gains[place] -= multiplier * work.costs[row, place]
    for place in range(count):
        work.scratch[place] = work.gains[place]
    level = 0.0
    while left > 0:
        best = 0
        level = -FAR
        for place in range(count):
            if work.scratch[place] > level:
                best = place
                level = work.scratch[place]
        taken = min(work.room[best], left)
        ceiling += taken * (level + _CANCELLATION * abs(level))
        left -= taken
        work.scratch[best] = -FAR
    return ceiling, level


@subroutine
def step(table: Table, work: Work, count: int) -> None:
    """Move the weights toward the least of the quadratic model. It spoils the gains."""
    _prepare_curvature(table, work, count)
    weights = work.weights
    gains = work.gains
    enough = 0.0
    for exchanges in range(_EXCHANGES * count):
        rising = -1
        highest = -FAR
        for place in range(count):
            gain = gains[place] if weights[place] < work.room[place] else -FAR
            if gain > highest:
                rising = place
                highest = gain
        if rising < 0:
            return
        _need_curvature(table, work, count, rising)
        for place in range(_padded(count)):
            bend = work.diagonal[rising] + work.diagonal[place] - 2 * work.curvature[rising, place]
            work.other_scratch[place] = max(bend, _FLAT)
        for row in range(len(table.low)):
            if work.multipliers[row] != 0:
                for place in range(_padded(count)):
                    work.other_scratch[place] += (
                        table.stiffness * (work.costs[row, place] - work.costs[row, rising]) ** 2
                    )
        for place in range(_padded(count)):
            slope = max(highest - gains[place], 0.0) if weights[place] > 0 else 0.0
            work.scratch[place] = slope * slope / work.other_scratch[place]
        falling = -1
        saving = enough
        for place in range(count):
            if work.scratch[place] > saving:
                falling = place
                saving = work.scratch[place]
        if falling < 0:
            return
        if exchanges == 0:
            enough = _LEAST_SAVING * saving
        _need_curvature(table, work, count, falling)
        _exchange(table, work, count, rising, falling)


@inlined
def _exchange(table: Table, work: Work, count: int, rising: int, falling: int) -> None:
    slope = work.gains[rising] - work.gains[falling]
    bend = work.other_scratch[falling]
    space = work.room[rising] - work.weights[rising]
    amount = min(slope / bend, space, work.weights[falling])
    for row in range(len(table.low)):
        change = work.costs[row, rising] - work.costs[row, falling]
        shifted = work.totals[row] + work.centres[row] / table.stiffness + amount * change
        if work.multipliers[row] == 0 and not table.low[row] <= shifted <= table.high[row]:
            # The penalty sets in on the way, so the least lies sooner.
            beyond = shifted - min(max(shifted, table.low[row]), table.high[row])
            pull = bend * amount + table.stiffness * change * beyond - slope
            bend += table.stiffness * change**2
            amount -= max(pull, 0.0) / bend
    work.weights[rising] = work.room[rising] if amount == space else work.weights[rising] + amount
    work.weights[falling] -= amount
    for place in range(_padded(count)):
        work.gains[place] -= amount * (work.curvature[rising, place] - work.curvature[falling, place])
    for row in range(len(table.low)):
        work.totals[row] += amount * (work.costs[row, rising] - work.costs[row, falling])
        multiplier = _multiplier(table, work, row)
        rise = multiplier - work.multipliers[row]
        work.multipliers[row] = multiplier
        if rise != 0:
            for place in range(_padded(count)):
                work.gains[place] -= rise * work.costs[row, place]


@subroutine
def _prepare_curvature(table: Table, work: Work, count: int) -> None:
    terms = len(work.root)
    padded = _padded(count)
    for place in range(padded):
        work.has_curvature[place] = False
        work.diagonal[place] = 0.0 if table.is_trace else terms * work.prices[place] ** 2
    if not table.is_trace:
        return
    for row in range(terms):
        for place in range(padded):
            work.whitened[row, place] = 0.0
        for column in range(row + 1):
            entry = work.root[row, column]
            for place in range(padded):
                work.whitened[row, place] += entry * work.columns[column, place]
        for place in range(padded):
            work.diagonal[place] += 2 * work.prices[place] * work.whitened[row, place] ** 2


@inlined
def _need_curvature(table: Table, work: Work, count: int, own: int) -> None:
    """One row of `Expansion.curvature`."""
    if work.has_curvature[own]:
        return
    work.has_curvature[own] = True
    terms, width = table.combinations.shape
    padded = _padded(count)
    _products(work.sloped, width, own, padded, work.scratch)
    if table.is_trace:
        _products(work.whitened, terms, own, padded, work.curvature[own])
        for place in range(padded):
            work.curvature[own, place] *= 2 * work.scratch[place]
    else:
        for place in range(padded):
            work.curvature[own, place] = terms * work.scratch[place] ** 2


@inlined
def _products(columns: Floats, height: int, own: int, padded: int, products: Floats) -> None:
    """Of one column with every column. Four rows at a time save most of the stores."""
    for place in range(padded):
        products[place] = 0.0
    for row in range(0, height - 3, 4):
        first = columns[row, own]
        second = columns[row + 1, own]
        third = columns[row + 2, own]
        fourth = columns[row + 3, own]
        for place in range(padded):
            products[place] += (
                first * columns[row, place]
                + second * columns[row + 1, place]
                + third * columns[row + 2, place]
                + fourth * columns[row + 3, place]
            )
    for row in range(height - height % 4, height):
        first = columns[row, own]
        for place in range(padded):
            products[place] += first * columns[row, place]
