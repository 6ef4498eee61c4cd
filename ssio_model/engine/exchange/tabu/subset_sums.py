"""Exchanges of many runs at once that keep every equality.

Under several equalities almost no single swap is feasible. So take a core of some runs and some candidates, list the
totals of all subsets of each half of it, and pair the subsets whose totals add up: 2^30 designs for 2^16 sums.
"""

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.exchange.tabu.pool import Pool
from ssio_model.numerics.factorisations import inverse_root

_HALF = 14
_SCORING_WORK = 1_500_000  # designs x runs x terms^2 / 10
_PARTNERS = 4
_CELL_PASSES = 4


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
    most = max(_SCORING_WORK * 10 // (pool.background.size * (len(slots) + 50)), 50)
    members = _matching_subsets(keys, appeal, wanted, most)
    members = members[members.sum(axis=1) == len(open_slots)]
    designs = np.hstack(
        [np.tile(kept, (len(members), 1)), core[np.nonzero(members)[1]].reshape(len(members), len(open_slots))]
    )
    designs = designs[~pool.misses(members @ pool.costs[:, core].T + pool.costs[:, kept].sum(axis=1)).any(axis=1)]
    if not len(designs):
        return []
    designs = designs[np.argsort(pool.values(designs))[: max(most // 100, count)]]
    values = _settle_cells(pool, designs, rng)
    return [designs[place] for place in np.argsort(values)[:count] if values[place] < np.inf]


def _settle_cells(pool: Pool, designs: Ints, rng: np.random.Generator) -> Floats:
    """The core holds one atom of each experiment, so let every design try the others. Changes `designs` in place."""
    values, sizes = pool.values(designs), np.bincount(pool.owner)
    first = np.cumsum(sizes) - sizes
    for _ in range(_CELL_PASSES if sizes.max() > 1 else 0):
        design, slot = np.nonzero(sizes[pool.owner[designs]] > 1)
        tries = np.minimum(sizes[pool.owner[designs[design, slot]]] - 1, 3)
        design, slot = np.repeat(design, tries), np.repeat(slot, tries)
        if not len(design):
            break
        variants, own = designs[design], pool.owner[designs[design, slot]]
        shift = 1 + (np.arange(len(design)) + rng.integers(1000)) % (sizes[own] - 1)
        variants[np.arange(len(design)), slot] = first[own] + (designs[design, slot] - first[own] + shift) % sizes[own]
        tried = pool.values(variants)
        better = np.flatnonzero(tried < values[design])
        better = better[np.argsort(-tried[better])]  # where a design has several, the last and best one stays
        designs[design[better]], values[design[better]] = variants[better], tried[better]
    return values


def _core(pool: Pool, slots: Ints, rng: np.random.Generator) -> tuple[Ints, Ints]:
    """Slots that may be emptied, and the atoms to refill them from: their own, and one each of other experiments."""
    counts, spread = pool.counts(slots), np.std(pool.worth) + 1e-12
    order = np.argsort(pool.worth[slots] + spread * rng.gumbel(size=len(slots)))
    spare, open_slots = counts - pool.least, list[int]()
    for slot in order:
        if spare[pool.owner[slots[slot]]] > 0 and len(open_slots) < _HALF - 3:
            spare[pool.owner[slots[slot]]] -= 1
            open_slots.append(slot)
    here = pool.criterion.expand(inverse_root(pool.information(slots)[0]), 10.0).prices(pool.regressors[0])
    candidates = np.argsort(
        -(pool.worth + 0.5 * (here - pool.equality_prices) + 0.5 * spread * rng.gumbel(size=len(here)))
    )
    candidates = candidates[(counts < pool.most)[pool.owner[candidates]]]
    candidates = candidates[np.sort(np.unique(pool.owner[candidates], return_index=True)[1])]
    return np.array(open_slots, dtype=int), np.concatenate(
        [slots[open_slots], candidates[: 2 * _HALF - len(open_slots)]]
    )


def _matching_subsets(keys: Floats, appeal: Floats, wanted: float, most: int) -> Floats:
    """0/1 rows for the most appealing subsets whose keys add up to `wanted`."""
    half = len(keys) // 2
    left_keys, right_keys = _subset_sums(keys[:half]), _subset_sums(keys[half:]).round(8)
    left_appeal, right_appeal = _subset_sums(appeal[:half]), _subset_sums(appeal[half:])
    order = np.lexsort((-right_appeal, right_keys))
    places = np.searchsorted(right_keys[order], wanted - left_keys - 2e-8)[:, None] + np.arange(_PARTNERS)
    partners = order[np.minimum(places, len(order) - 1)]
    left, which = np.nonzero(
        (np.abs(left_keys[:, None] + right_keys[partners] - wanted) < 2e-8) & (places < len(order))
    )
    right = partners[left, which]
    best = np.argsort(-left_appeal[left] - right_appeal[right])[:most]
    return np.asarray((left[best] + (right[best] << half))[:, None] >> np.arange(len(keys)) & 1, dtype=float)


def _subset_sums(values: Floats) -> Floats:
    """Entry i is the sum over the set bits of i."""
    sums = np.zeros(1)
    for value in values:
        sums = np.concatenate([sums, sums + value])
    return sums
