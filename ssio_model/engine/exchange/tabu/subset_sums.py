"""Exchanges of many runs at once that keep every equality.

Under several equalities almost no single swap is feasible. So take a core of some runs and some candidates, list the
totals of all subsets of each half of it, and pair the subsets whose totals add up: 2^28 designs for 2^15 sums.
"""

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.exchange.tabu.pool import Pool
from ssio_model.numerics.factorisations import inverse_root

_HALF = 14  # atoms in each half of the core: one more doubles the work, and gives four times the designs
_MOST_OPEN = 11  # of the core's atoms are runs, which leaves most of it to the candidates
# Each of these looks at more of the balanced designs, and takes longer.
_SCORING_WORK = 15_000_000  # designs x (runs + overhead) x terms^2
_SCORING_OVERHEAD = 50
_FEWEST_SCORED = 50
_PARTNERS = 4  # for each subset of the first half
_SCORED_PER_SETTLED = 100  # only the best of so many designs has other cells tried
_CELL_PASSES = 4
_CELL_TRIES = 3  # for each run in a pass
_OFFSETS = 1000  # of the first of those tries; any number well above an experiment's atoms would do
# Totals are matched to this many digits: fewer admit false matches, more lose true ones to round-off.
_DIGITS = 8
_MATCH = 2e-8
# What ranks the candidates for the core, besides their worth in the relaxation.
_PRESENT_PRICE = 0.5  # more favours what this design lacks
_NOISE = 0.5  # standard deviations of worth: more varies the cores, and weakens them
_LEAST_SPREAD = 1e-12  # so that atoms of equal worth are still shuffled
_SHARPNESS = 10.0  # of the stand-in for E and G: blunt enough to price what is nearly the worst too


def balanced_exchange(pool: Pool, slots: Ints, rng: np.random.Generator, count: int) -> list[Ints]:
    """The best few designs that differ from `slots` within a random core, and meet all the constraints."""
    open_slots, core = _core(pool, slots, rng)
    if not len(open_slots):
        return []
    core = rng.permutation(core)
    kept = np.delete(slots, open_slots)
    equalities = pool.low == pool.high
    # One random mixture of the equalities and the count stands in for all of them.
    mixture = rng.uniform(1, 2, equalities.sum())
    keys = mixture @ pool.costs[equalities][:, core] + np.pi
    wanted = mixture @ (pool.low - pool.costs[:, kept].sum(axis=1))[equalities] + np.pi * len(open_slots)
    appeal = pool.worth[core] + np.isin(core, slots) * rng.random() * np.ptp(pool.worth[core])
    work_per_design = pool.background.size * (len(slots) + _SCORING_OVERHEAD)
    most = max(_SCORING_WORK // work_per_design, _FEWEST_SCORED)
    members = _matching_subsets(keys, appeal, wanted, most)
    members = members[members.sum(axis=1) == len(open_slots)]
    refills = core[np.nonzero(members)[1]].reshape(len(members), len(open_slots))
    designs = np.hstack([np.tile(kept, (len(members), 1)), refills])
    totals = members @ pool.costs[:, core].T + pool.costs[:, kept].sum(axis=1)
    designs = designs[~pool.misses(totals).any(axis=1)]
    if not len(designs):
        return []
    designs = designs[np.argsort(pool.values(designs))[: max(most // _SCORED_PER_SETTLED, count)]]
    values = _settle_cells(pool, designs, rng)
    return [designs[place] for place in np.argsort(values)[:count] if values[place] < np.inf]


def _settle_cells(pool: Pool, designs: Ints, rng: np.random.Generator) -> Floats:
    """The core holds one atom of each experiment, so let every design try the others. Changes `designs` in place."""
    values = pool.values(designs)
    sizes = np.bincount(pool.owner)
    first = np.cumsum(sizes) - sizes
    for _ in range(_CELL_PASSES if sizes.max() > 1 else 0):
        design, slot = np.nonzero(sizes[pool.owner[designs]] > 1)
        tries = np.minimum(sizes[pool.owner[designs[design, slot]]] - 1, _CELL_TRIES)
        design = np.repeat(design, tries)
        slot = np.repeat(slot, tries)
        if not len(design):
            break
        variants = designs[design]
        own = pool.owner[designs[design, slot]]
        shift = 1 + (np.arange(len(design)) + rng.integers(_OFFSETS)) % (sizes[own] - 1)
        variants[np.arange(len(design)), slot] = first[own] + (designs[design, slot] - first[own] + shift) % sizes[own]
        tried = pool.values(variants)
        better = np.flatnonzero(tried < values[design])
        better = better[np.argsort(-tried[better])]  # where a design has several, the last and best one stays
        designs[design[better]] = variants[better]
        values[design[better]] = tried[better]
    return values


def _core(pool: Pool, slots: Ints, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """Slots that may be emptied, and the atoms to refill them from: their own, and one each of other experiments."""
    counts = pool.counts(slots)
    spread = np.std(pool.worth) + _LEAST_SPREAD
    order = np.argsort(pool.worth[slots] + spread * rng.gumbel(size=len(slots)))
    spare = counts - pool.least
    open_slots = list[int]()
    for slot in order:
        if spare[pool.owner[slots[slot]]] > 0 and len(open_slots) < _MOST_OPEN:
            spare[pool.owner[slots[slot]]] -= 1
            open_slots.append(slot)
    root = inverse_root(pool.information(slots)[0])
    prices = pool.criterion.expand(root, _SHARPNESS).prices(pool.regressors[0])
    merit = pool.worth + _PRESENT_PRICE * (prices - pool.equality_prices)
    noise = _NOISE * spread * rng.gumbel(size=len(prices))
    candidates = np.argsort(-(merit + noise))
    candidates = candidates[(counts < pool.most)[pool.owner[candidates]]]
    best_of_each = np.unique(pool.owner[candidates], return_index=True)[1]
    entrants = candidates[np.sort(best_of_each)][: 2 * _HALF - len(open_slots)]
    return np.array(open_slots, dtype=int), np.concatenate([slots[open_slots], entrants])


def _matching_subsets(keys: Floats, appeal: Floats, wanted: float, most: int) -> Floats:
    """0/1 rows for the most appealing subsets whose keys add up to `wanted`."""
    half = len(keys) // 2
    left_keys = _subset_sums(keys[:half])
    right_keys = _subset_sums(keys[half:]).round(_DIGITS)
    left_appeal = _subset_sums(appeal[:half])
    right_appeal = _subset_sums(appeal[half:])
    order = np.lexsort((-right_appeal, right_keys))
    places = np.searchsorted(right_keys[order], wanted - left_keys - _MATCH)[:, None] + np.arange(_PARTNERS)
    partners = order[np.minimum(places, len(order) - 1)]
    matches = np.abs(left_keys[:, None] + right_keys[partners] - wanted) < _MATCH
    left, which = np.nonzero(matches & (places < len(order)))
    right = partners[left, which]
    best = np.argsort(-left_appeal[left] - right_appeal[right])[:most]
    subsets = left[best] + (right[best] << half)  # one bit for each atom of the core
    return np.asarray((subsets[:, None] >> np.arange(len(keys))) & 1, dtype=float)


def _subset_sums(values: Floats) -> Floats:
    """Entry i is the sum over the set bits of i."""
    sums = np.zeros(1)
    for value in values:
        sums = np.concatenate([sums, sums + value])
    return sums
