"""A node's relaxation, by Newton's method on log f. Each quadratic model is solved by exchanges between two weights.

The rows of the system enter through an augmented Lagrangian. `count` is always the number of live atoms, and
`free` that of the undecided variables' atoms.
"""

from ssio_model.kernels.c_types import Line, address, exp, fabs, inlined, kernel, log, sqrt
from ssio_model.kernels.tree.arrays import FAR, LANES, Table, Work, corners_of
from ssio_model.kernels.vectors import add_multiple, copy, fill, place_of_largest

_LEAST_PIVOT = 1e-10  # the bound holds for any positive definite W, so raising a pivot costs no rigour
_FLAT = 1e-12  # keeps the curvature between two like rows above zero
_EXCHANGES = 4  # for each live variable, at most, in one model
_ALTERNATIONS = 2  # in one model, between exchanges among corners and among variables
_LEAST_SAVING = 0.02  # of the first exchange, below which a model is left: few exchanges against few models
_CANCELLATION = 1e-13  # of each term of a ceiling


@inlined
def _padded(count: int) -> int:
    return (count + LANES - 1) // LANES * LANES


@kernel
def factorise(table: Table, work: Work, count: int) -> tuple[float, float]:
    """The criterion at the weights, and the least pivot of their information. It sets both roots."""
    terms = len(work.factor)
    for row in range(terms):
        for place in range(_padded(count)):
            work.scratch[place] = work.weights[place] * work.columns[row, place]
        for column in range(row + 1):
            total: float = work.background[row, column]
            for place in range(_padded(count)):
                total += work.scratch[place] * work.columns[column, place]
            work.factor[row, column] = total
    least_pivot: float = FAR
    for row in range(terms):
        for column in range(row + 1):
            total = work.factor[row, column]
            for inner in range(column):
                total -= work.factor[row, inner] * work.factor[column, inner]
            if column < row:
                work.factor[row, column] = total * work.root[column, column]
            else:
                least_pivot = min(least_pivot, total)
                work.root[row, row] = 1 / sqrt(max(total, _LEAST_PIVOT))
        for column in range(row):
            total = 0.0
            for inner in range(column, row):
                total -= work.factor[row, inner] * work.root[inner, column]
            work.root[row, column] = total * work.root[row, row]
    if table.is_trace:
        return _trace(table, work), least_pivot
    logarithm = 0.0
    share = 1 / sqrt(terms)
    for row in range(terms):
        logarithm += log(work.root[row, row])
        for column in range(row + 1):
            work.slope_root[row, column] = share * work.root[row, column]
    return table.volume * exp(2 * logarithm / terms), least_pivot


@kernel
def _trace(table: Table, work: Work) -> float:
    terms = len(table.combinations)
    width = table.combinations.shape[1]
    value: float = 0.0
    for row in range(terms):
        for column in range(width):
            total: float = 0.0
            for inner in range(row + 1):
                total += work.root[row, inner] * table.combinations[inner, column]
            work.half[row, column] = total
            value += total * total
    share = 1 / sqrt(value)
    for row in range(width):
        for column in range(terms):
            total = 0.0
            for inner in range(column, terms):
                total += work.half[inner, row] * work.root[inner, column]
            work.slope_root[row, column] = share * total
    return value


@kernel
def set_prices(table: Table, work: Work, count: int) -> float:
    """Set the live variables' prices, and return that of the background."""
    terms = len(table.combinations)
    width = table.combinations.shape[1]
    padded = _padded(count)
    for place in range(padded):
        work.prices[place] = 0.0
    of_background: float = 0.0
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


@kernel
def penalise(table: Table, work: Work, count: int) -> tuple[float, float]:
    """Set the rows' totals and multipliers at the weights. Returns the penalty, and the most that a row is missed."""
    penalty = 0.0
    miss: float = 0.0
    for row in range(len(table.low)):
        total: float = work.used[row]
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
        return table.stiffness * (shifted - table.high[row])
    if shifted < table.low[row]:
        return table.stiffness * (shifted - table.low[row])
    return 0.0


@kernel
def ceiling_of(table: Table, work: Work, count: int, free: int, left: float) -> tuple[float, float]:
    """The most that the `left` runs still to choose can add to trace(B M), and the multiplier of the size.

    It sets the gains. It holds for any multipliers, and is rounded upward.
    """
    ceiling: float = 0.0
    place: int
    for place in range(_padded(count)):
        work.gains[place] = work.prices[place]
    for row in range(len(table.low)):
        multiplier = work.multipliers[row]
        if multiplier != 0:
            end = table.high[row] if multiplier > 0 else table.low[row]
            ceiling += multiplier * (end - work.used[row])
            ceiling += _CANCELLATION * fabs(multiplier) * (fabs(end) + fabs(work.used[row]))
            for place in range(count):
                work.gains[place] -= multiplier * work.costs[row, place]
    for place in range(count):
        work.scratch[place] = work.gains[place]
    place = free
    while place < count:  # a variable that is sure to be run takes its best corner
        ceiling += work.gains[_best_corner(table, work, place)]
        place += corners_of(table, work.live[place])
    level: float = 0.0
    while left > 0:
        best = place_of_largest(address(work.scratch[0]), free)
        level = work.scratch[best]
        taken = min(work.capacities[best], left)
        ceiling += taken * (level + _CANCELLATION * fabs(level))
        left -= taken
        fill(address(work.scratch[work.firsts[best]]), -FAR, corners_of(table, work.live[best]))
    return ceiling, level


@inlined
def _best_corner(table: Table, work: Work, first: int) -> int:
    best = first
    for place in range(first, first + corners_of(table, work.live[first])):
        best = place if work.gains[place] > work.gains[best] else best
    return best


@kernel
def newton_step(table: Table, work: Work, count: int, free: int) -> None:
    """Move the weights toward the least of the quadratic model. It spoils the gains."""
    _prepare_curvature(table, work, count)
    copy(address(work.capacities[0]), address(work.room[0]), free)
    for _ in range(_ALTERNATIONS if len(table.directions) else 1):
        _among_corners(table, work, count)
        _among_variables(table, work, count, free)


@kernel
def _among_corners(table: Table, work: Work, count: int) -> None:
    """Within each variable that has cells, move weight to the best corner."""
    first: int = 0
    while first < (count if len(table.directions) else 0):
        last = first + corners_of(table, work.live[first])
        for falling in range(first, last):
            rising = _best_corner(table, work, first)
            if work.weights[falling] > 0 and work.gains[rising] > work.gains[falling]:
                _need_curvature(table, work, count, rising)
                _need_curvature(table, work, count, falling)
                bend = work.diagonal[rising] + work.diagonal[falling] - 2 * work.curvature[rising, falling]
                work.room[rising] = FAR
                _exchange(table, work, count, rising, falling, max(bend, _FLAT))
        _share_room(table, work, first)
        first = last


@inlined
def _share_room(table: Table, work: Work, first: int) -> None:
    corners = corners_of(table, work.live[first])
    if corners > 1:
        spare: float = work.capacities[first]
        for place in range(first, first + corners):
            spare -= work.weights[place]
        for place in range(first, first + corners):
            work.room[place] = work.weights[place] + (spare if spare > _FLAT else 0.0)


@kernel
def _among_variables(table: Table, work: Work, count: int, free: int) -> None:
    weights = address(work.weights[0])
    gains = address(work.gains[0])
    enough = 0.0
    for exchanges in range(_EXCHANGES * free):
        for place in range(_padded(free)):
            work.scratch[place] = gains[place] if weights[place] < work.room[place] else -FAR
        rising = place_of_largest(address(work.scratch[0]), free)
        highest = work.scratch[rising]
        if highest <= -FAR:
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
        falling = place_of_largest(address(work.scratch[0]), free)
        saving = work.scratch[falling]
        if saving <= enough:
            return
        if exchanges == 0:
            enough = _LEAST_SAVING * saving
        _need_curvature(table, work, count, falling)
        _exchange(table, work, count, rising, falling, work.other_scratch[falling])
        _share_room(table, work, work.firsts[rising])
        _share_room(table, work, work.firsts[falling])


@inlined
def _exchange(table: Table, work: Work, count: int, rising: int, falling: int, bend: float) -> None:
    slope = work.gains[rising] - work.gains[falling]
    space = work.room[rising] - work.weights[rising]
    amount: float = min(slope / bend, space, work.weights[falling])
    for row in range(len(table.low)):
        change = work.costs[row, rising] - work.costs[row, falling]
        shifted: float = work.totals[row] + work.centres[row] / table.stiffness + amount * change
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


@kernel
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
    stride = len(work.weights)
    terms = len(table.combinations)
    width = table.combinations.shape[1]
    padded = _padded(count)
    _products(address(work.sloped[0, 0]), stride, width, own, padded, address(work.scratch[0]))
    if table.is_trace:
        _products(address(work.whitened[0, 0]), stride, terms, own, padded, address(work.curvature[own, 0]))
        for place in range(padded):
            work.curvature[own, place] *= 2 * work.scratch[place]
    else:
        for place in range(padded):
            work.curvature[own, place] = terms * work.scratch[place] ** 2


@inlined
def _products(columns: Line, stride: int, height: int, own: int, padded: int, products: Line) -> None:
    """Of one column with every column. Four rows at a time save most of the stores."""
    for place in range(padded):
        products[place] = 0.0
    for row in range(0, height - 3, 4):
        first = address(columns[row * stride])
        second = address(first[stride])
        third = address(second[stride])
        fourth = address(third[stride])
        a, b, c, d = first[own], second[own], third[own], fourth[own]
        for place in range(padded):
            products[place] += a * first[place] + b * second[place] + c * third[place] + d * fourth[place]
    for row in range(height - height % 4, height):
        add_multiple(products, columns[row * stride + own], address(columns[row * stride]), padded)
