"""The inner loop of the tabu walk for A, I, c and D, compiled by numba and cached on disk.

With V = M^-1 and B = V K K' V / f0, it keeps x_i' V x_j and x_i' B x_j for every run i and atom j. A swap changes V
twice by rank one, so a step costs O(r m) and not O(r m p). Those tables are single precision, and only choose the
swap; V, B and the value stay in double precision. The caller rebuilds everything between calls, against drift.
"""

from typing import Any, NamedTuple

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.exchange.tabu.walk import HEAVIEST, LIGHTEST, LOWER, RAISE
from ssio_model.numerics.compiling import compiled

_BARRED = np.float32(1e20)
_ZERO = np.float32(0)
_ONE = np.float32(1)
_TWO = np.float32(2)
_LEAST_VOLUME = np.float32(1e-3)  # below this, single precision can't score a swap; none so small is worth making
# A walk hands back for its tables to be rebuilt past these: wider limits rebuild less often, and keep fewer digits.
_COLLAPSED_VOLUME = 1e-6  # the factor by which a swap changed det(M)
_SINGULAR_FACTOR = 1e-9  # the same for half a swap
_LOWEST_VALUE = 0.1  # relative to the value at the start
_HIGHEST_VALUE = 10
_GAIN = 1e-10  # the least relative gain that makes a record


class Tables(NamedTuple):
    is_trace: bool
    regressors: Floats  # (m, p)
    columns: Floats  # (p, m), single precision
    inverse: Floats  # V
    slope: Floats  # B
    by_inverse: Floats  # (r + 1, m): x_i' V x_j, and in the last row x_j' V x_j
    by_slope: Floats  # the same for B


class Rules(NamedTuple):
    """As in `Pool`."""

    owner: Ints
    first: Ints  # (owners + 1,): where each owner's atoms start
    least: Ints
    most: Ints
    costs: Floats
    single_costs: Floats
    low: Floats  # finite, and widened by the room for round-off
    high: Floats
    equality_prices: Floats
    vacancy: int


class State(NamedTuple):
    """As in `Walk`; changed in place."""

    slots: Ints
    counts: Ints
    totals: Floats
    penalties: Floats
    barred_until: Ints
    kept_until: Ints
    best_slots: Ints


@compiled
def walk(tables: Tables, rules: Rules, state: State, tenures: Ints, step: int, record: float) -> tuple[float, int]:
    """Values are relative to that at the start. Returns the best one, if it beats `record`, and the steps made."""
    atoms, terms = tables.regressors.shape
    value = 1.0
    work = np.empty((5, atoms), np.float32)
    vectors = np.empty((2, terms))
    seen = np.full(atoms, -1)
    for made in range(tenures.shape[1]):
        now = step + made
        scale = 1 / (value if tables.is_trace else terms)
        slot, entering = _best_swap(tables, rules, state, now, scale, work, seen)
        if slot < 0:
            continue
        leaving = state.slots[slot]
        state.slots[slot] = entering
        growth, fall = _update(tables, tables.regressors[entering], 1.0, state.slots, slot, vectors, work)
        shrinkage, rise = _update(tables, tables.regressors[leaving], -1.0, state.slots, slot, vectors, work)
        is_feasible = _account(rules, state, leaving, entering, now + tenures[0, made], now + tenures[1, made])
        if growth * shrinkage < _COLLAPSED_VOLUME:
            return record, made
        value = value + fall + rise if tables.is_trace else value * (growth * shrinkage) ** (-1 / terms)
        if is_feasible and value < record * (1 - _GAIN):
            record = value
            for run in range(len(state.slots)):
                state.best_slots[run] = state.slots[run]
        if not _LOWEST_VALUE < value < _HIGHEST_VALUE:  # the tables have lost their digits
            return record, made + 1
    return record, tenures.shape[1]


@compiled
def _best_swap(
    tables: Tables, rules: Rules, state: State, now: int, scale: float, work: Floats, seen: Ints
) -> tuple[int, int]:
    """The slot and the atom of the allowed swap with the lowest change plus penalty; -1 if none is allowed."""
    entry = work[0]
    barrier = work[1]
    handicap = work[2]
    scores = work[3]
    best_scores = work[4]
    costs = rules.costs
    single_costs = rules.single_costs
    equality_prices = rules.equality_prices
    barred_until = state.barred_until
    _price_entry(rules, state, now, entry, barrier)
    best = _BARRED / _TWO
    best_slot = -1
    for slot, leaving in enumerate(state.slots):
        if state.kept_until[leaving] >= now or seen[leaving] == now:
            continue
        seen[leaving] = now
        own = rules.owner[leaving]
        lock = _BARRED if state.counts[own] <= rules.least[own] else -equality_prices[leaving]
        for atom in range(len(entry)):
            handicap[atom] = entry[atom] + barrier[atom] + lock
        for atom in range(rules.first[own], rules.first[own + 1]):  # other cells for the same experiment
            handicap[atom] = _BARRED if barred_until[atom] >= now else entry[atom] - equality_prices[leaving]
        handicap[leaving] = _BARRED
        for row in range(len(costs)):
            freed = costs[row, leaving]
            if freed != 0:
                over = state.totals[row] - rules.high[row]
                under = rules.low[row] - state.totals[row]
                _add_penalty(handicap, single_costs[row], over - freed, under + freed, state.penalties[row])
                _add_penalty(handicap, single_costs[row], over, under, -state.penalties[row])
        lowest = _score(tables.is_trace, tables.by_inverse, tables.by_slope, slot, leaving, scale, handicap, scores)
        if lowest < best:
            best = lowest
            best_slot = slot
            scores, best_scores = best_scores, scores  # the two buffers trade places
    for atom in range(len(best_scores)):
        if best_scores[atom] <= best:
            return best_slot, atom
    return -1, -1


@compiled
def _price_entry(rules: Rules, state: State, now: int, entry: Floats, barrier: Floats) -> None:
    """Fill in the penalty for adding each atom, and what bars it: its tenure, or its experiment being full."""
    equality_prices = rules.equality_prices
    barred_until = state.barred_until
    for atom in range(len(entry)):
        entry[atom] = equality_prices[atom]
        barrier[atom] = _BARRED if barred_until[atom] >= now else _ZERO
    for row, total in enumerate(state.totals):
        _add_penalty(
            entry, rules.single_costs[row], total - rules.high[row], rules.low[row] - total, state.penalties[row]
        )
    for selected in state.slots:
        own = rules.owner[selected]
        for atom in range(rules.first[own], rules.first[own + 1] if state.counts[own] >= rules.most[own] else 0):
            barrier[atom] = _BARRED


@compiled
def _account(rules: Rules, state: State, leaving: int, entering: int, barred_until: int, kept_until: int) -> bool:
    """Update the counts, tenures, totals and penalties for a swap. Returns whether every constraint now holds."""
    state.counts[rules.owner[leaving]] -= 1
    state.counts[rules.owner[entering]] += 1
    if leaving != rules.vacancy:
        state.barred_until[leaving] = barred_until
    if entering != rules.vacancy:
        state.kept_until[entering] = kept_until
    is_feasible = True
    for row in range(len(state.totals)):
        state.totals[row] += rules.costs[row, entering] - rules.costs[row, leaving]
        met = rules.low[row] <= state.totals[row] <= rules.high[row]
        penalty = state.penalties[row] * (LOWER if met else RAISE)
        state.penalties[row] = min(max(penalty, LIGHTEST / len(state.slots)), HEAVIEST)
        is_feasible &= met
    return is_feasible


@compiled
def _add_penalty(sums: Floats, costs: Floats, over: float, under: float, weight: float) -> None:
    above = np.float32(over)
    below = np.float32(under)
    price = np.float32(weight)
    for atom in range(len(sums)):
        sums[atom] += price * max(max(above + costs[atom], below - costs[atom]), _ZERO)


@compiled
def _score(
    is_trace: bool,
    by_inverse: Floats,
    by_slope: Floats,
    slot: int,
    leaving: int,
    scale: float,
    handicap: Floats,
    scores: Floats,
) -> Any:
    """The relative change for swapping one run with each atom, as in `swaps`; returns the lowest."""
    cross = by_inverse[slot]
    own = by_inverse[-1]
    sloped = by_slope[slot]
    price = by_slope[-1]
    shrink = _ONE - own[leaving]
    loss = price[leaving]
    unit = np.float32(scale)
    if is_trace:
        for atom in range(len(scores)):
            grow = _ONE + own[atom]
            volume = shrink * grow + cross[atom] * cross[atom]
            change = loss * grow - shrink * price[atom] - _TWO * cross[atom] * sloped[atom]
            score = unit * change / max(volume, _LEAST_VOLUME) + handicap[atom]
            scores[atom] = score if volume > _LEAST_VOLUME else _BARRED
    else:
        for atom in range(len(scores)):
            volume = shrink * (_ONE + own[atom]) + cross[atom] * cross[atom]
            score = unit * (_ONE - volume) / max(volume, _LEAST_VOLUME) + handicap[atom]
            scores[atom] = score if volume > _LEAST_VOLUME else _BARRED
    # As integers, floats of one sign keep their order, and that minimum vectorises where the float's does not.
    bits = scores.view(np.int32)
    lowest = np.int32(0x7F7FFFFF)
    for atom in range(len(bits)):
        lowest = min(lowest, np.int32(bits[atom] ^ ((bits[atom] >> 31) & 0x7FFFFFFF)))
    return np.int32(lowest ^ ((lowest >> 31) & 0x7FFFFFFF)).view(np.float32)


@compiled
def _update(
    tables: Tables, row: Floats, sign: float, slots: Ints, slot: int, vectors: Floats, work: Floats
) -> tuple[float, float]:
    """Add (1) or remove (-1) one x x', by Sherman-Morrison. Returns the factor in det(M) and the trace's rise."""
    turned = vectors[0]
    sloped = vectors[1]
    all_turned = work[0]
    all_sloped = work[1]
    factor = 1 + sign * _times(tables.inverse, row, tables.columns, turned, all_turned)
    price = _times(tables.slope, row, tables.columns, sloped, all_sloped) if tables.is_trace else 0.0
    if factor < _SINGULAR_FACTOR:
        return 0.0, 0.0
    gain = -sign / factor
    for atom in range(len(all_turned) if sign > 0 else 0):  # the slot's row now belongs to the entering atom
        tables.by_inverse[slot, atom] = all_turned[atom]
        tables.by_slope[slot, atom] = all_sloped[atom]
    _add_products(tables.inverse, tables.by_inverse, slots, gain / 2, turned, all_turned, turned, all_turned)
    if tables.is_trace:
        for term in range(len(turned)):
            sloped[term] += gain * price / 2 * turned[term]
        for atom in range(len(all_turned)):
            all_sloped[atom] += np.float32(gain * price / 2) * all_turned[atom]
        _add_products(tables.slope, tables.by_slope, slots, gain, turned, all_turned, sloped, all_sloped)
    return factor, gain * price


@compiled
def _add_products(
    matrix: Floats, table: Floats, slots: Ints, gain: float, u: Floats, all_u: Floats, v: Floats, all_v: Floats
) -> None:
    """Add gain (u v' + v u') to a matrix and to its table, given every x_j' u and x_j' v."""
    for i in range(len(u)):
        for j in range(len(u)):
            matrix[i, j] += gain * (u[i] * v[j] + v[i] * u[j])
    single = np.float32(gain)
    own = table[-1]
    for run, selected in enumerate(slots):
        by_u = single * all_u[selected]
        by_v = single * all_v[selected]
        line = table[run]
        for atom in range(len(line)):
            line[atom] += by_u * all_v[atom] + by_v * all_u[atom]
    for atom in range(len(own)):
        own[atom] += _TWO * single * all_u[atom] * all_v[atom]


@compiled
def _times(matrix: Floats, row: Floats, columns: Floats, product: Floats, with_atoms: Floats) -> float:
    """Fill in A x and every x_j' A x; returns x' A x."""
    form = 0.0
    for atom in range(len(with_atoms)):
        with_atoms[atom] = _ZERO
    for i in range(len(row)):
        entry = 0.0
        for j in range(len(row)):
            entry += matrix[i, j] * row[j]
        product[i] = entry
        form = form + entry * row[i]
        weight = np.float32(entry)
        line = columns[i]
        for atom in range(len(with_atoms)):
            with_atoms[atom] += weight * line[atom]
    return form
