"""The inner loop of the tabu walk for A, I, c and D, compiled by numba and cached on disk.

With V = M^-1 and B = V K K' V / f0, it keeps x_i' V x_j and x_i' B x_j for every run i and atom j. A swap changes V
twice by rank one, so a step costs O(r m) and not O(r m p). Those tables are single precision, and only choose the
swap; V, B and the value stay in double precision. The caller rebuilds everything between calls, against drift.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.tabu import LOWER, RAISE

_Function = TypeVar("_Function", bound=Callable[..., Any])
_BARRED = np.float32(1e20)
_ZERO, _ONE, _TWO = np.float32(0), np.float32(1), np.float32(2)
_LEAST_VOLUME = np.float32(1e-3)  # below this, single precision can't score a swap; none so small is worth making


def _compiled(function: _Function) -> _Function:
    options = {"fastmath": True, "error_model": "numpy", "nogil": True}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # nowhere to write the cache
        return cast(_Function, numba.njit(**options)(function))


@_compiled
def walk(
    is_trace: bool,
    features: Floats,  # (m, p)
    columns: Floats,  # (p, m), single precision
    inverse: Floats,  # V
    slope: Floats,  # B
    by_inverse: Floats,  # (r + 1, m): x_i' V x_j, and in the last row x_j' V x_j
    by_slope: Floats,  # the same for B
    owner: Ints,
    first: Ints,  # (owners + 1,): where each owner's atoms start
    least: Ints,
    most: Ints,
    counts: Ints,
    costs: Floats,
    single_costs: Floats,
    low: Floats,  # finite, and widened by the room for rounding
    high: Floats,
    totals: Floats,
    penalties: Floats,
    tilt: Floats,
    vacancy: int,
    slots: Ints,
    barred_until: Ints,
    kept_until: Ints,
    tenures: Ints,
    step: int,
    record: float,
    best_slots: Ints,
) -> tuple[float, int]:
    """Values are relative to that at the start. Returns the best one, if it beats `record`, and the steps made."""
    runs, (atoms, terms), value = len(slots), features.shape, 1.0
    entry, handicap = np.empty(atoms, np.float32), np.empty(atoms, np.float32)
    scores, best_scores = np.empty(atoms, np.float32), np.empty(atoms, np.float32)
    work, seen = np.empty((4, atoms), np.float32), np.full(atoms, -1)
    vectors = np.empty((2, terms))
    for made in range(tenures.shape[1]):
        now = step + made
        for atom in range(atoms):
            entry[atom] = tilt[atom]
        for row in range(len(low)):
            _add_penalty(entry, single_costs[row], totals[row] - high[row], low[row] - totals[row], penalties[row])
        barrier = work[0]
        for atom in range(atoms):
            barrier[atom] = _BARRED if barred_until[atom] >= now else _ZERO
        for slot in range(runs):
            own = owner[slots[slot]]
            if counts[own] >= most[own]:
                barrier[first[own] : first[own + 1]] = _BARRED
        best, best_slot = _BARRED / _TWO, -1
        for slot in range(runs):
            leaving = slots[slot]
            own = owner[leaving]
            if kept_until[leaving] >= now or seen[leaving] == now:
                continue
            seen[leaving] = now
            lock = _BARRED if counts[own] <= least[own] else -tilt[leaving]
            for atom in range(atoms):
                handicap[atom] = entry[atom] + barrier[atom] + lock
            for atom in range(first[own], first[own + 1]):
                handicap[atom] = _BARRED if barred_until[atom] >= now else entry[atom] - tilt[leaving]
            handicap[leaving] = _BARRED
            for row in range(len(low)):
                if costs[row, leaving] != 0:
                    over, under, freed = totals[row] - high[row], low[row] - totals[row], costs[row, leaving]
                    _add_penalty(handicap, single_costs[row], over - freed, under + freed, penalties[row])
                    _add_penalty(handicap, single_costs[row], over, under, -penalties[row])
            lowest = _score(
                is_trace, by_inverse, by_slope, slot, leaving, 1 / (value if is_trace else terms), handicap, scores
            )
            if lowest < best:
                best, best_slot, scores, best_scores = lowest, slot, best_scores, scores
        if best_slot < 0:
            continue
        leaving, entering = slots[best_slot], 0
        while best_scores[entering] > best:
            entering += 1
        slots[best_slot] = entering
        volume, change = 1.0, 0.0
        for atom, sign in ((entering, 1.0), (leaving, -1.0)):
            factor, rise = _update(
                is_trace,
                features[atom],
                sign,
                columns,
                inverse,
                slope,
                by_inverse,
                by_slope,
                slots,
                best_slot,
                vectors,
                work,
            )
            volume, change = volume * factor, change + rise
            counts[owner[atom]] += int(sign)
            for row in range(len(low)):
                totals[row] += sign * costs[row, atom]
        if volume < 1e-6:
            return record, made
        value = value + change if is_trace else value * volume ** (-1 / terms)
        if leaving != vacancy:
            barred_until[leaving] = now + tenures[0, made]
        if entering != vacancy:
            kept_until[entering] = now + tenures[1, made]
        feasible = True
        for row in range(len(low)):
            met = low[row] <= totals[row] <= high[row]
            penalties[row] = min(max(penalties[row] * (LOWER if met else RAISE), 1e-3 / runs), 1e3)
            feasible &= met
        if feasible and value < record * (1 - 1e-10):
            record = value
            for slot in range(runs):
                best_slots[slot] = slots[slot]
        if not 0.1 < value < 10:  # the tables have lost their digits
            return record, made + 1
    return record, tenures.shape[1]


@_compiled
def _add_penalty(sums: Floats, costs: Floats, over: float, under: float, weight: float) -> None:
    above, below, price = np.float32(over), np.float32(under), np.float32(weight)
    for atom in range(len(sums)):
        sums[atom] += price * max(max(above + costs[atom], below - costs[atom]), _ZERO)


@_compiled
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
    cross, own, sloped, price = by_inverse[slot], by_inverse[-1], by_slope[slot], by_slope[-1]
    shrink, loss, unit = _ONE - own[leaving], price[leaving], np.float32(scale)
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
    bits, lowest = scores.view(np.int32), np.int32(0x7F7FFFFF)
    for atom in range(len(bits)):
        lowest = min(lowest, np.int32(bits[atom] ^ ((bits[atom] >> 31) & 0x7FFFFFFF)))
    return np.int32(lowest ^ ((lowest >> 31) & 0x7FFFFFFF)).view(np.float32)


@_compiled
def _update(
    is_trace: bool,
    row: Floats,
    sign: float,
    columns: Floats,
    inverse: Floats,
    slope: Floats,
    by_inverse: Floats,
    by_slope: Floats,
    slots: Ints,
    slot: int,
    vectors: Floats,
    work: Floats,
) -> tuple[float, float]:
    """Add (1) or remove (-1) one x x', by Sherman-Morrison. Returns the factor in det(M) and the trace's rise."""
    terms, atoms = columns.shape
    turned, sloped, all_turned, all_sloped = vectors[0], vectors[1], work[1], work[2]
    leverage = _times(inverse, row, columns, turned, all_turned)
    price = _times(slope, row, columns, sloped, all_sloped) if is_trace else 0.0
    factor = 1 + sign * leverage
    if factor < 1e-9:
        return 0.0, 0.0
    gain = -sign / factor
    if sign > 0:
        for atom in range(atoms):
            by_inverse[slot, atom], by_slope[slot, atom] = all_turned[atom], all_sloped[atom]
    single, half = np.float32(gain), np.float32(gain * price / 2)
    for i in range(terms):
        for j in range(terms):
            inverse[i, j] += gain * turned[i] * turned[j]
    for run in range(len(slots)):
        weight, line = single * all_turned[slots[run]], by_inverse[run]
        for atom in range(atoms):
            line[atom] += weight * all_turned[atom]
    line = by_inverse[-1]
    for atom in range(atoms):
        line[atom] += single * all_turned[atom] * all_turned[atom]
    if is_trace:
        for i in range(terms):
            sloped[i] += gain * price / 2 * turned[i]
        for i in range(terms):
            for j in range(terms):
                slope[i, j] += gain * (turned[i] * sloped[j] + sloped[i] * turned[j])
        line = by_slope[-1]
        for atom in range(atoms):
            all_sloped[atom] += half * all_turned[atom]
            line[atom] += _TWO * single * all_turned[atom] * all_sloped[atom]
        for run in range(len(slots)):
            weight, other, line = single * all_turned[slots[run]], single * all_sloped[slots[run]], by_slope[run]
            for atom in range(atoms):
                line[atom] += weight * all_sloped[atom] + other * all_turned[atom]
    return factor, gain * price


@_compiled
def _times(matrix: Floats, row: Floats, columns: Floats, product: Floats, with_atoms: Floats) -> float:
    """Fill in A x and every x_j' A x; returns x' A x."""
    form = 0.0
    for atom in range(len(with_atoms)):
        with_atoms[atom] = _ZERO
    for i in range(len(row)):
        entry = 0.0
        for j in range(len(row)):
            entry += matrix[i, j] * row[j]
        product[i], form, weight, line = entry, form + entry * row[i], np.float32(entry), columns[i]
        for atom in range(len(with_atoms)):
            with_atoms[atom] += weight * line[atom]
    return form
