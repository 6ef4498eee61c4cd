"""Positions in arrays."""

from collections.abc import Sequence

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints


def top(values: Floats, count: int) -> Ints:
    """The positions of the `count` largest values, largest first."""
    best = np.argpartition(values, -count)[-count:] if 0 < count < len(values) else np.arange(min(count, len(values)))
    return best[np.argsort(-values[best], kind="stable")]


def numbered_copies(counts: Ints) -> tuple[Ints, Ints]:
    """For `counts[i]` copies of each i: whose each copy is, and its number among those, from 0."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts)


def joint_codes(columns: Sequence[Ints]) -> Ints:
    """A code from 0 for each combination that occurs, in their sorted order. The columns hold codes of 0 or more."""
    codes = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        codes = np.unique(codes * (int(column.max(initial=0)) + 1) + column, return_inverse=True)[1]
    return codes


def first_change(values: Ints | Floats, groups: Ints) -> int | None:
    """The first place whose value differs from the first in its group."""
    _, firsts, own = np.unique(groups, return_index=True, return_inverse=True)
    differs = values != values[firsts[own]]
    return int(differs.argmax()) if differs.any() else None


def stretches(*arrays: Floats | Ints | Flags) -> tuple[Ints, Ints]:
    """Where each stretch of equal entries begins, and its length. Entries are along the first axis of every array."""
    count = len(arrays[0])
    is_new = np.arange(count) == 0
    for array in arrays:
        for column in array.reshape(count, array[:1].size).T:  # `any` along a short axis is several times slower
            is_new[1:] |= column[1:] != column[:-1]
    firsts = np.flatnonzero(is_new)
    return firsts, np.diff(firsts, append=count)


def apportioned(total: float, shares: Floats) -> Floats:
    """Whole numbers that add up to `total`, each within 1 of its share."""
    return np.asarray(np.diff(np.round(total * np.cumsum(shares) / shares.sum()), prepend=0))


def earlier_copies(codes: Ints) -> Ints:
    """For each entry, how many before it have the same code."""
    order = np.argsort(codes, kind="stable")
    copies = np.empty(len(codes), dtype=np.int64)
    copies[order] = np.arange(len(codes)) - np.searchsorted(codes[order], codes[order])
    return copies
