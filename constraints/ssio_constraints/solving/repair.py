"""From a point that meets the rows to HiGHS's tolerance, to one that meets them to ours."""

from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.solving.columns import maximise_any_size
from ssio_constraints.solving.digits import in_two_digits
from ssio_constraints.solving.effort import Effort
from ssio_constraints.solving.highs import TOLERANCE, maximise
from ssio_constraints.system import LinearSystem, row_scales

# How far a broken limit is moved inward, in turn. A long step surely clears HiGHS's tolerance, but passes over points.
_RETREATS = (10 * TOLERANCE, 1000 * TOLERANCE)


def repaired(system: LinearSystem, values: Floats | None, gains: Floats, effort: Effort) -> Floats | None:
    """These values rounded or, if they then break a row, others that break none. None proves nothing."""
    if values is None:
        return None
    values = _rounded(system, values, gains, effort)
    broken = system.broken(values)
    if broken.any() and (digits := in_two_digits(system, broken, values)) is not None:
        padded = np.append(gains, np.zeros(digits.extras - system.extras))
        if (closer := maximise_any_size(digits, padded, effort, integer=True).values) is not None:
            values = _rounded(system, closer[: len(gains)], gains, effort)
            broken = system.broken(values)
    inner = system
    for retreat in _RETREATS:
        if not (movable := broken & (system.low < system.high)).any():
            break
        step = np.where(movable, retreat * row_scales(system.matrix), 0)
        inner = replace(inner, low=inner.low + step, high=inner.high - step)
        if (again := maximise_any_size(inner, gains, effort, integer=True).values) is None:
            break
        values = _rounded(system, again, gains, effort)
        broken = system.broken(values)
    return None if broken.any() else values


def _rounded(system: LinearSystem, values: Floats, gains: Floats, effort: Effort) -> Floats:
    values = np.clip(np.where(system.integer, np.round(values) + 0.0, values), system.least, system.most)
    if system.integer.all() or not system.broken(values).any():
        return values
    # Rounding moved the totals, so let the continuous variables follow.
    least = np.where(system.integer, values, system.least)
    most = np.where(system.integer, values, system.most)
    settled = maximise(replace(system, least=least, most=most), gains, effort, integer=False).values
    return values if settled is None else np.asarray(np.clip(settled, least, most))
