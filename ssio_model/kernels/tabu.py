"""The tabu walk: its rules for any criterion, and its steps for A, I, c and D.

With V = M^-1 and B = V K K' V / f0, it keeps x_i' V x_j and x_i' B x_j for every run i and atom j. A swap changes V
twice by rank one, so a step costs O(r m) and not O(r m p). Those tables are single precision, and only choose the
swap; V, B and the value stay in double precision. The caller rebuilds them between calls, against drift.
"""

from typing import NamedTuple

from ssio_model.kernels.c_types import (
    IntMatrix,
    IntVector,
    Line,
    Matrix,
    Single,
    SingleLine,
    SingleMatrix,
    SingleVector,
    Vector,
    address,
    inlined,
    kernel,
    nogil,
    pow,
)
from ssio_model.kernels.cooling.scorer import DETERMINANT, SUBSET, TRACE
from ssio_model.kernels.vectors import add_multiple, dot

BARRED = 1e20  # the handicap of a forbidden swap
# A heavier penalty keeps a walk among feasible designs; a lighter one lets it cross between them.
_RAISE = 1.2  # what one step does to the penalty of a broken constraint
_LOWER = 0.9  # and of one that is met
_LIGHTEST = 1e-3  # divided by the number of runs
_HEAVIEST = 1e3
_LEAST_VOLUME = 1e-3  # below this, single precision can't score a swap; none so small is worth making
# A walk hands back for its tables to be rebuilt past these: wider limits rebuild less often, and keep fewer digits.
_COLLAPSED_VOLUME = 1e-6  # the factor by which a swap changed det(M)
_SINGULAR_FACTOR = 1e-9  # the same for half a swap
_DRIFT = 10.0  # the factor by which the value has changed
_ENTRY, _OPEN_ENTRY, _HANDICAP, _SCORES, _BEST_SCORES = range(5)  # rows of `TabuState.work`


class TabuRules(NamedTuple):
    """As in `Pool`."""

    owner: IntVector
    first: IntVector  # (owners + 1,): where each owner's atoms start
    keys: IntVector  # (m,): a random number for each atom's owner, whose sum over the runs tells selections apart
    least: IntVector
    most: IntVector
    costs: Matrix
    single_costs: SingleMatrix
    low: Vector  # finite, and widened by the room for round-off
    high: Vector
    equality_prices: SingleVector
    vacancy: int


class TabuState(NamedTuple):
    slots: IntVector
    counts: IntVector
    totals: Vector
    penalties: Vector
    barred_until: IntVector  # (m,)
    kept_until: IntVector
    seen: IntVector  # (m,): the last step at which a run of each atom was tried, since its copies need not be
    work: SingleMatrix  # (5, m)
    # The best design of each of the best few selections that met the constraints.
    found_values: Vector
    found_keys: IntVector
    found_slots: IntMatrix


class SwapTables(NamedTuple):
    form: int
    power: float  # 1 over the number of combinations, for D
    regressors: Matrix  # (m, p)
    columns: SingleMatrix  # (p, m)
    inverse: Matrix  # V
    slope: Matrix  # B; or for D on a subset, the inverse of the information on the other terms
    by_inverse: SingleMatrix  # (r + 1, m): x_i' V x_j, and in the last row x_j' V x_j
    by_slope: SingleMatrix  # the same for B
    vectors: Matrix  # (2, p)


def walk(rules: TabuRules, state: TabuState, tables: SwapTables, tenures: IntMatrix, step: int, value: float) -> int:
    """A step for each column of `tenures`, from a design of this value. Returns how many were made."""
    with nogil:
        _note_design(rules, state, value)
        made = _walk(rules, state, tables, tenures, step, value)
    return made  # noqa: RET504 (a result can be returned only with the GIL)


def fill_handicaps(rules: TabuRules, state: TabuState, step: int, handicaps: SingleMatrix) -> None:
    """(r, m): the penalty of each swap, for a caller that scores them itself."""
    _price_entry(rules, state, step)
    for slot in range(len(state.slots)):
        if not _handicap(rules, state, step, slot, address(handicaps[slot, 0])):
            for atom in range(len(rules.owner)):
                handicaps[slot, atom] = BARRED


def make_swap(rules: TabuRules, state: TabuState, slot: int, entering: int, barred_until: int, kept_until: int) -> None:
    _swap(rules, state, slot, entering, barred_until, kept_until)


def note_design(rules: TabuRules, state: TabuState, value: float) -> None:
    _note_design(rules, state, value)


@kernel
def _walk(rules: TabuRules, state: TabuState, tables: SwapTables, tenures: IntMatrix, step: int, start: float) -> int:
    value = 1.0
    for made in range(tenures.shape[1]):
        now = step + made
        slot, entering = _best_swap(rules, state, tables, now, 1 / value if tables.form == TRACE else tables.power)
        if slot < 0:
            continue
        leaving = state.slots[slot]
        _swap(rules, state, slot, entering, now + tenures[0, made], now + tenures[1, made])
        growth, fall = _add_run(tables, state, entering, 1.0, slot)
        shrinkage, rise = _add_run(tables, state, leaving, -1.0, slot)
        if growth * shrinkage < _COLLAPSED_VOLUME:
            return made + 1
        if tables.form == TRACE:
            value += fall + rise
        else:
            value *= pow(fall * rise / (growth * shrinkage), tables.power)
        if not 1 / _DRIFT < value < _DRIFT:
            return made + 1
        _note_design(rules, state, value * start)
    return tenures.shape[1]


@kernel
def _best_swap(rules: TabuRules, state: TabuState, tables: SwapTables, now: int, scale: float) -> tuple[int, int]:
    """The slot and the atom of the allowed swap with the lowest change plus penalty; -1 if none is allowed."""
    handicap = address(state.work[_HANDICAP, 0])
    scores = address(state.work[_SCORES, 0])
    best_scores = address(state.work[_BEST_SCORES, 0])
    _price_entry(rules, state, now)
    best: Single = BARRED / 2
    best_slot: int = -1
    for slot in range(len(state.slots)):
        if _handicap(rules, state, now, slot, handicap):
            lowest = _score_swaps(tables, slot, state.slots[slot], scale, handicap, scores)
            if lowest < best:
                best = lowest
                best_slot = slot
                scores, best_scores = best_scores, scores
    for atom in range(len(rules.owner) if best_slot >= 0 else 0):
        if best_scores[atom] <= best:
            return best_slot, atom
    return -1, -1


@kernel
def _price_entry(rules: TabuRules, state: TabuState, now: int) -> None:
    """The penalty for adding each atom, without and with what bars it: its tenure, or its experiment being full."""
    atoms = len(rules.owner)
    entry = address(state.work[_ENTRY, 0])
    open_entry = address(state.work[_OPEN_ENTRY, 0])
    barred: Single = BARRED
    for atom in range(atoms):
        entry[atom] = rules.equality_prices[atom]
    zero: Single = 0
    for row in range(len(state.totals)):
        costs = address(rules.single_costs[row, 0])
        over: Single = state.totals[row] - rules.high[row]
        under: Single = rules.low[row] - state.totals[row]
        price: Single = state.penalties[row]
        for atom in range(atoms):
            entry[atom] += price * max(over + costs[atom], under - costs[atom], zero)
    for atom in range(atoms):
        open_entry[atom] = entry[atom] + (barred if state.barred_until[atom] >= now else zero)
    for slot in range(len(state.slots)):
        own = rules.owner[state.slots[slot]]
        if state.counts[own] >= rules.most[own]:
            for atom in range(rules.first[own], rules.first[own + 1]):
                open_entry[atom] = barred


@inlined
def _handicap(rules: TabuRules, state: TabuState, now: int, slot: int, handicap: SingleLine) -> bool:
    """Fill in the penalty of swapping one run with each atom. False if the run needs no trying."""
    leaving = state.slots[slot]
    if state.kept_until[leaving] >= now or state.seen[leaving] == now:
        return False
    state.seen[leaving] = now
    atoms = len(rules.owner)
    open_entry = address(state.work[_OPEN_ENTRY, 0])
    own = rules.owner[leaving]
    lock: Single = BARRED if state.counts[own] <= rules.least[own] else -rules.equality_prices[leaving]
    for atom in range(atoms):
        handicap[atom] = open_entry[atom] + lock
    for atom in range(rules.first[own], rules.first[own + 1]):  # other cells for the same experiment
        is_barred = atom == leaving or state.barred_until[atom] >= now
        handicap[atom] = BARRED if is_barred else state.work[_ENTRY, atom] - rules.equality_prices[leaving]
    zero: Single = 0
    for row in range(len(state.totals)):
        freed: Single = rules.single_costs[row, leaving]
        if freed != 0:  # in every other row, the penalty is that of adding the atom
            costs = address(rules.single_costs[row, 0])
            over: Single = state.totals[row] - rules.high[row]
            under: Single = rules.low[row] - state.totals[row]
            price: Single = state.penalties[row]
            for atom in range(atoms):
                miss = max(over + costs[atom], under - costs[atom], zero)
                handicap[atom] += price * (max(over - freed + costs[atom], under + freed - costs[atom], zero) - miss)
    return True


@kernel
def _swap(rules: TabuRules, state: TabuState, slot: int, entering: int, barred_until: int, kept_until: int) -> None:
    """Update the slots, counts, tenures, totals and penalties."""
    leaving = state.slots[slot]
    state.slots[slot] = entering
    state.counts[rules.owner[leaving]] -= 1
    state.counts[rules.owner[entering]] += 1
    if leaving != rules.vacancy:
        state.barred_until[leaving] = barred_until
    if entering != rules.vacancy:
        state.kept_until[entering] = kept_until
    for row in range(len(state.totals)):
        state.totals[row] += rules.costs[row, entering] - rules.costs[row, leaving]
        is_met = rules.low[row] <= state.totals[row] <= rules.high[row]
        penalty = state.penalties[row] * (_LOWER if is_met else _RAISE)
        state.penalties[row] = min(max(penalty, _LIGHTEST / len(state.slots)), _HEAVIEST)


@kernel
def _note_design(rules: TabuRules, state: TabuState, value: float) -> None:
    """The finds stay in order, best first."""
    place = len(state.found_values) - 1
    if value >= state.found_values[place]:
        return
    for row in range(len(state.totals)):
        if not rules.low[row] <= state.totals[row] <= rules.high[row]:
            return
    key: int = 0
    for slot in range(len(state.slots)):
        key += rules.keys[state.slots[slot]]
    for other in range(place):
        if state.found_keys[other] == key:
            if value >= state.found_values[other]:
                return
            place = other
            break
    while place > 0 and value < state.found_values[place - 1]:
        state.found_values[place] = state.found_values[place - 1]
        state.found_keys[place] = state.found_keys[place - 1]
        for slot in range(len(state.slots)):
            state.found_slots[place, slot] = state.found_slots[place - 1, slot]
        place -= 1
    state.found_values[place] = value
    state.found_keys[place] = key
    for slot in range(len(state.slots)):
        state.found_slots[place, slot] = state.slots[slot]


@inlined
def _score_swaps(
    tables: SwapTables, slot: int, leaving: int, unit: Single, handicap: SingleLine, scores: SingleLine
) -> Single:
    """The relative change for swapping one run with each atom, plus its handicap. Returns the lowest."""
    last = len(tables.by_inverse) - 1
    cross = address(tables.by_inverse[slot, 0])
    own = address(tables.by_inverse[last, 0])
    one: Single = 1
    least: Single = _LEAST_VOLUME
    barred: Single = BARRED
    lowest = barred
    shrink = one - own[leaving]
    if tables.form == SUBSET:
        sloped = address(tables.by_slope[slot, 0])
        price = address(tables.by_slope[last, 0])
        loss = one - price[leaving]
        for atom in range(len(tables.regressors)):
            volume = shrink * (one + own[atom]) + cross[atom] * cross[atom]
            change = loss * (one + price[atom]) + sloped[atom] * sloped[atom] - volume
            score = unit * change / max(volume, least) + handicap[atom]
            scores[atom] = score if volume > least else barred
            lowest = min(lowest, scores[atom])
    elif tables.form == TRACE:
        sloped = address(tables.by_slope[slot, 0])
        price = address(tables.by_slope[last, 0])
        loss = price[leaving]
        for atom in range(len(tables.regressors)):
            grow = one + own[atom]
            volume = shrink * grow + cross[atom] * cross[atom]
            change = loss * grow - shrink * price[atom] - (cross[atom] + cross[atom]) * sloped[atom]
            score = unit * change / max(volume, least) + handicap[atom]
            scores[atom] = score if volume > least else barred
            lowest = min(lowest, scores[atom])
    else:
        for atom in range(len(tables.regressors)):
            volume = shrink * (one + own[atom]) + cross[atom] * cross[atom]
            score = unit * (one - volume) / max(volume, least) + handicap[atom]
            scores[atom] = score if volume > least else barred
            lowest = min(lowest, scores[atom])
    return lowest


@kernel
def _add_run(tables: SwapTables, state: TabuState, atom: int, sign: float, slot: int) -> tuple[float, float]:
    """Add (1) or remove (-1) one x x'. Returns the factor in det(M), and the trace's rise or the other factor."""
    atoms = len(tables.regressors)
    turned = address(tables.vectors[0, 0])
    sloped = address(tables.vectors[1, 0])
    all_turned = address(state.work[0, 0])
    all_sloped = address(state.work[1, 0])
    slope = address(tables.slope[0, 0])
    by_slope = address(tables.by_slope[0, 0])
    factor = _add_to_inverse(
        tables, state, address(tables.inverse[0, 0]), address(tables.by_inverse[0, 0]), atom, sign, slot
    )
    if factor == 0 or tables.form == DETERMINANT:
        return factor, 1.0
    if tables.form == SUBSET:
        return factor, _add_to_inverse(tables, state, slope, by_slope, atom, sign, slot)
    gain = -sign / factor
    price = _times(tables, slope, atom, sloped, all_sloped)
    for other in range(atoms if sign > 0 else 0):
        tables.by_slope[slot, other] = all_sloped[other]
    share: Single = gain * price / 2
    add_multiple(sloped, gain * price / 2, turned, len(tables.inverse))
    for other in range(atoms):
        all_sloped[other] += share * all_turned[other]
    _add_outer(slope, gain, turned, sloped, len(tables.inverse))
    _add_to_table(state, by_slope, gain, all_turned, all_sloped)
    return factor, gain * price


@kernel
def _add_to_inverse(
    tables: SwapTables, state: TabuState, inverse: Line, table: SingleLine, atom: int, sign: float, slot: int
) -> float:
    """By Sherman-Morrison. Returns the factor in the determinant, or 0 with nothing done if that is all but 0."""
    atoms = len(tables.regressors)
    turned = address(tables.vectors[0, 0])
    all_turned = address(state.work[0, 0])
    factor = 1 + sign * _times(tables, inverse, atom, turned, all_turned)
    if factor < _SINGULAR_FACTOR:
        return 0.0
    for other in range(atoms if sign > 0 else 0):  # the slot's row now belongs to the entering atom
        table[slot * atoms + other] = all_turned[other]
    _add_outer(inverse, -sign / factor / 2, turned, turned, len(tables.inverse))
    _add_to_table(state, table, -sign / factor / 2, all_turned, all_turned)
    return factor


@inlined
def _add_outer(matrix: Line, gain: float, u: Line, v: Line, terms: int) -> None:
    """Add gain (u v' + v u')."""
    for i in range(terms):
        by_u = gain * u[i]
        by_v = gain * v[i]
        for j in range(terms):
            matrix[i * terms + j] += by_u * v[j] + by_v * u[j]


@inlined
def _add_to_table(state: TabuState, table: SingleLine, gain: Single, all_u: SingleLine, all_v: SingleLine) -> None:
    """The same for a matrix's table, given every x_j' u and x_j' v."""
    atoms = len(state.seen)
    for run in range(len(state.slots)):
        by_u = gain * all_u[state.slots[run]]
        by_v = gain * all_v[state.slots[run]]
        line = address(table[run * atoms])
        for atom in range(atoms):
            line[atom] += by_u * all_v[atom] + by_v * all_u[atom]
    own = address(table[len(state.slots) * atoms])
    for atom in range(atoms):
        own[atom] += (gain + gain) * all_u[atom] * all_v[atom]


@kernel
def _times(tables: SwapTables, matrix: Line, own: int, product: Line, with_atoms: SingleLine) -> float:
    """Fill in A x and every x_j' A x for one atom's x; returns x' A x."""
    atoms = len(tables.regressors)
    terms = len(tables.inverse)
    row = address(tables.regressors[own, 0])
    for atom in range(atoms):
        with_atoms[atom] = 0
    for term in range(terms):
        product[term] = dot(address(matrix[term * terms]), row, terms)
    for term in range(0, terms, 2):  # two at a time, so that the sums are read and written less
        second = min(term + 1, terms - 1)
        weight: Single = product[term]
        other_weight: Single = product[second] * (second - term)
        line = address(tables.columns[term, 0])
        other_line = address(tables.columns[second, 0])
        for atom in range(atoms):
            with_atoms[atom] += weight * line[atom] + other_weight * other_line[atom]
    return dot(product, row, terms)
