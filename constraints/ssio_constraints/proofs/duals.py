"""Bounds from multipliers of the rows, after Neumaier and Shcherbina (2004).

For any multipliers y, gains @ s = y @ (C s) + (gains - y C) @ s, and the limits and the bounds cap both parts. So
wrong multipliers give a loose bound, but never a false one.
"""

import math

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.solving.propagation import narrowed
from ssio_constraints.system import LinearSystem, doubt_in_sum


def dual_limit(system: LinearSystem, gains: Floats, duals: Floats | None) -> float:
    """No point of the system, whole or not, has a larger `gains @ s`.

    For a variable that nothing bounds, a reduced gain that is only rounding counts as zero.
    """
    if duals is None or not np.isfinite(duals).all():
        return math.inf
    sides = np.where(duals > 0, system.high, system.low)
    duals = np.where(np.isfinite(sides), duals, 0)
    of_rows = duals * np.where(duals != 0, sides, 0)
    reduced = gains - duals @ system.matrix
    doubt = doubt_in_sum(np.count_nonzero(duals)) * (np.abs(gains) + np.abs(duals) @ abs(system.matrix))
    of_variables = _largest_terms(system, reduced, doubt)
    if np.isinf(of_variables).any():
        implied = narrowed(system.in_fractions())
        if implied is None:
            return -math.inf
        of_variables = _largest_terms(implied, reduced, doubt)
    terms = np.concatenate([of_rows, of_variables[of_variables != 0]])
    limit = terms.sum() + doubt_in_sum(len(terms)) * np.abs(terms).sum()
    return float(limit) if np.isfinite(limit) else math.inf


def duals_refute(system: LinearSystem, duals: Floats | None) -> bool:
    """Whether these multipliers add the rows up to one that nothing within the bounds can meet (Farkas's lemma)."""
    return dual_limit(system, np.zeros(len(system.least)), duals) < 0


def _largest_terms(system: LinearSystem, reduced: Floats, doubt: Floats) -> Floats:
    """The most that each variable adds. That is convex in the variable, so it peaks at one of the bounds."""
    largest = np.full(len(reduced), -np.inf)
    middle = np.clip(0, system.least, system.most)
    for bound, outward in ((system.least, -1), (system.most, 1)):
        end = np.where(np.isfinite(bound), bound, middle)
        largest = np.maximum(largest, reduced * end + doubt * np.abs(end))
        largest[np.isinf(bound) & (outward * reduced > doubt)] = np.inf
    return largest
