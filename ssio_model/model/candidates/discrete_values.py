"""Listing the values of discrete cells."""

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.numerics.indexing import numbered_copies
from ssio_model.problem.domains import Discrete, Domain

MOST_COMBINATIONS = 200_000  # that are listed to check or scale an expression: more trades memory for exactness


def each_value(domain: Domain, low: Floats, high: Floats) -> tuple[Ints, Floats]:
    """Every value of each of these cells, after the cell that it belongs to."""
    assert isinstance(domain, Discrete)
    owners, positions = numbered_copies(domain.count(low, high).astype(np.int64))
    return owners, domain.value(low[owners], high[owners], positions.astype(float))
