"""First designs from lattices, cyclic designs and finite planes, which a search from a random start seldom matches."""

import math
from collections.abc import Iterator

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.drivers.treatments.plots import Plots
from ssio_model.engine.runtime.clock import Stop
from ssio_model.numerics.finite_fields import field_tables, prime_powers
from ssio_model.numerics.indexing import first_change

_MOST_ALPHA_REPLICATES = 8  # With more, a cyclic design is slow to find, and a search does as well.
_ALPHA_PASSES = 8
_RIDGE = 1e-9  # It keeps the variance of a disconnected design finite.


def constructed(plots: Plots, rng: np.random.Generator, stop: Stop, *, cyclic: bool) -> Iterator[Ints]:
    """A treatment for each plot, within the quotas. The `cyclic` ones take a search, and differ at every call."""
    count = plots.treatments
    for blocks in plots.labels.T:
        sizes = np.bincount(blocks)
        size, total = int(sizes[0]), len(sizes)
        is_innermost = all(
            other.max() <= blocks.max() or first_change(blocks, other) is not None for other in plots.labels.T
        )
        if np.ptp(sizes) or not 1 < size <= count or not is_innermost or total * size % count:
            continue
        designs = _alpha(count, total, size, rng, stop) if cyclic else _regular(count, total, size)
        for design in designs:
            # The plots stand by group, so a complete replicate gets a whole class of the design's blocks.
            ranks = np.unique(blocks, return_index=True)[1].argsort().argsort()
            names = rng.permutation(count)  # so that no two treatments are sure to meet, or never to
            treatments = np.empty(len(blocks), dtype=int)
            treatments[np.argsort(ranks[blocks], kind="stable")] = names[rng.permuted(design, axis=1)].ravel()
            for other in plots.labels.T:
                if first_change(other, blocks) is not None and np.bincount(other).max() <= count:
                    treatments = _spread_across(treatments, blocks, other, count)
                    break
            if plots.counts.allow(treatments):
                yield treatments


def _regular(count: int, total: int, size: int) -> Iterator[Ints]:
    """(total, size): each block's treatments."""
    if count % size == 0 and (size == count or size <= count // size):
        classes = _lattice(count // size, size)
        if len(classes) * (count // size) >= total or len(classes) == size + 1 or size == count:
            yield np.resize(classes, (total, size))
    if total % count == 0 and size < count:
        for own in {size, count - size}:
            if (blocks := _symmetric(count, own)) is not None:
                others = [np.setdiff1d(np.arange(count), block) for block in blocks]
                yield np.resize(blocks if own == size else others, (total, size))


def _lattice(side: int, size: int) -> Ints:
    """(classes, side, size): no two treatments meet twice. With the lines of an affine plane, all meet once."""
    treatments = np.arange(side * size).reshape(size, side)
    if side == 1:
        return treatments.reshape(1, 1, size)
    if size == side and side % 12 == 10:
        return _against_euler(side)
    # Over a product of fields, there are as many slopes as its smallest has elements.
    fields = [field_tables(*power) for power in prime_powers(side)]
    orders = [len(differences) for differences, _, _ in fields]
    digits = np.unravel_index(np.arange(side), orders)
    classes = [treatments] * (size == side)
    for slope in range(min(orders)):
        each = zip(fields, digits, strict=True)
        places = [differences[own[:, None], products[slope, own[:size]]] for (differences, products, _), own in each]
        classes.append(treatments[np.arange(size), np.ravel_multi_index(places, orders)])
    return np.array(classes)


def _against_euler(side: int) -> Ints:
    """Four classes for a side of 3m + 1 with m odd, such as 10, by Bose, Shrikhande and Parker's differences.

    Each treatment gets a symbol in each class: a number modulo 2m + 1, or one of m that stay fixed.
    """
    fixed = side // 3
    cycle = side - fixed
    steps = np.arange(1, fixed + 1)
    base = np.column_stack([0 * steps, steps, cycle - steps, cycle + steps - 1])
    starts = np.vstack([np.zeros(4, dtype=int), *(base[:, np.arange(4) ^ turn] for turn in range(4))])
    developed = np.where(starts < cycle, (starts + np.arange(cycle)[:, None, None]) % cycle, starts).reshape(-1, 4)
    among_fixed = _lattice(fixed, fixed)[:4].reshape(4, -1).argsort(axis=1).T // fixed
    return np.vstack([developed, cycle + among_fixed]).T.argsort(axis=1).reshape(4, side, side)


def _symmetric(count: int, size: int) -> Ints | None:
    """A balanced design with as many blocks as treatments: a projective plane, or Paley's from a field's squares."""
    order = size - 1
    if size == 1:
        return np.arange(count)[:, None]
    if count == order * order + order + 1 and len(prime_powers(order)) == 1:
        lines = _lattice(order, order)
        at_infinity = order * order + np.arange(size)
        return np.vstack([np.column_stack([lines.reshape(-1, order), at_infinity.repeat(order)]), at_infinity])
    if count == 2 * size + 1 and count % 4 == 3 and len(powers := prime_powers(count)) == 1:
        differences, _, generated = field_tables(*powers[0])
        return np.asarray(differences[:, generated[::2]])
    return None


def _alpha(count: int, total: int, size: int, rng: np.random.Generator, stop: Stop) -> Iterator[Ints]:
    """Patterson and Williams's cyclic resolvable designs, from an array of shifts that is improved entry by entry.

    At each frequency, the efficiency factors are those of a matrix with a line for each replicate.
    """
    side, replicates = count // size, total * size // count
    if count % size or side < 2 or not 1 < replicates <= _MOST_ALPHA_REPLICATES:
        return
    frequencies = np.arange(1, side // 2 + 1)
    waves = np.exp(2j * math.pi / side * np.outer(np.arange(side), frequencies))  # (shifts, frequencies)
    weights = np.where(2 * frequencies == side, 1.0, 2.0)
    shifts = rng.integers(side, size=(size, replicates))
    for _ in range(_ALPHA_PASSES):
        before = shifts.copy()
        for place in range(size):
            for replicate in range(1, replicates):
                rest = np.moveaxis(waves[np.delete(shifts, place, axis=0)], -1, 0)
                inverse = np.linalg.inv(
                    count * replicates / side * (1 + _RIDGE) * np.eye(replicates) - rest.mT @ rest.conj()
                )
                trials = np.repeat(waves[shifts[place]].T[None], side, axis=0)
                trials[:, :, replicate] = waves
                solved = np.einsum("fij,sfj->sfi", inverse, trials)
                rises: Floats = np.square(np.abs(solved)).sum(axis=2) / (1 - (trials.conj() * solved).real.sum(axis=2))
                variances = np.abs(rises) @ weights
                if variances.min() < variances[shifts[place, replicate]] * (1 - _RIDGE):
                    shifts[place, replicate] = variances.argmin()
        if (shifts == before).all() or stop():
            break
    blocks = (shifts.T[:, None] + np.arange(side)[:, None]) % side + side * np.arange(size)
    yield blocks.reshape(total, size)


def _spread_across(treatments: Ints, blocks: Ints, others: Ints, count: int) -> Ints:
    """Rearranged within their blocks so that none is twice in a block of another level, where matchings find a way.

    They do for a Latin or a Youden square, since a regular bipartite graph always has a perfect one.
    """
    from scipy.optimize import linear_sum_assignment  # slow to import

    left = np.zeros((blocks.max() + 1, count), dtype=int)
    np.add.at(left, (blocks, treatments), 1)
    spread = treatments.copy()
    for other in range(others.max() + 1):
        own = np.flatnonzero(others == other)
        spread[own] = linear_sum_assignment(left[blocks[own]] > 0, maximize=True)[1]
        np.subtract.at(left, (blocks[own], spread[own]), 1)
    return treatments if left.any() else spread
