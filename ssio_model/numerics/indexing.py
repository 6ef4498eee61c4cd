"""Positions in arrays."""

import numpy as np

from ssio_constraints.arrays import Floats, Ints


def top(values: Floats, count: int) -> Ints:
    """The positions of the `count` largest values, largest first."""
    best = np.argpartition(values, -count)[-count:] if 0 < count < len(values) else np.arange(min(count, len(values)))
    return best[np.argsort(-values[best], kind="stable")]


def numbered_copies(counts: Ints) -> tuple[Ints, Ints]:
    """For `counts[i]` copies of each i: whose each copy is, and its number among those, from 0."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts)
