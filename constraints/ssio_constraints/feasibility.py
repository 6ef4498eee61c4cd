"""Finding a selection that meets a system, or a proof that there is none."""

import math
import time
from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.solving.columns import Merged, WorkingSet
from ssio_constraints.solving.digits import in_two_digits
from ssio_constraints.solving.highs import INFEASIBLE, TOLERANCE, Effort, Point, maximise
from ssio_constraints.solving.propagation import tightened
from ssio_constraints.system import LinearSystem, row_scales

__all__ = ["Point", "find_point", "tightened"]

_MANY_VARIABLES = 4000
_VARIABLES_PER_ROW = 10  # with fewer, a working set would hold much of the table anyway
_WORKING_SET_NODES = 500
_RETREATS = (10 * TOLERANCE, 1000 * TOLERANCE)


def find_point(
    system: LinearSystem,
    gains: Floats | None = None,
    *,
    seconds: float | None = None,
    nodes: int | None = None,
    gap: float = 1e-2,
    integer: bool = True,
) -> Point:
    """Maximise `gains @ s` to within the relative `gap`. Without `seconds`, the answer is always the same.

    The point is rounded and passes `system.broken`. With `integer=False` it solves the linear relaxation instead,
    and meets the rows only to HiGHS's tolerance. A system of many variables may stop short of `gap`; `limit` holds.
    """
    if (system.least > system.most).any() or (system.low > system.high).any():
        return INFEASIBLE
    if not len(system.least):
        return INFEASIBLE if system.broken(np.zeros(0)).any() else Point(np.zeros(0), limit=0.0)
    gains = np.zeros(len(system.least)) if gains is None else np.asarray(gains, dtype=float)
    effort = Effort(math.inf if seconds is None else time.monotonic() + seconds, nodes, gap)
    search = _search_many if len(gains) > max(_MANY_VARIABLES, _VARIABLES_PER_ROW * len(system.low)) else maximise
    point = search(system, gains, effort, integer)
    if point.values is None or not integer:
        return point
    values = _rounded(system, point.values, gains, effort)
    if (broken := system.broken(values)).any() and (digits := in_two_digits(system, broken, values)) is not None:
        closer = search(digits, np.append(gains, np.zeros(digits.extras - system.extras)), effort, integer).values
        values = values if closer is None else _rounded(system, closer[: len(gains)], gains, effort)
    inner = system
    for retreat in _RETREATS:
        if not (broken := system.broken(values)).any():
            break
        # HiGHS allows a row more room than we do. What it finds further inside proves nothing, but is a point.
        step = np.where(broken & (system.low < system.high), retreat * row_scales(system.matrix), 0)
        inner = replace(inner, low=inner.low + step, high=inner.high - step)
        if not step.any() or (again := search(inner, gains, effort, integer).values) is None:
            break
        values = _rounded(system, again, gains, effort)
    return replace(point, values=None if system.broken(values).any() else values)


def _rounded(system: LinearSystem, values: Floats, gains: Floats, effort: Effort) -> Floats:
    values = np.clip(np.where(system.integer, np.round(values) + 0.0, values), system.least, system.most)
    if system.integer.all() or not system.broken(values).any():
        return values
    # Rounding moved the totals, so let the continuous variables follow.
    least, most = np.where(system.integer, values, system.least), np.where(system.integer, values, system.most)
    settled = maximise(replace(system, least=least, most=most), gains, effort, integer=False).values
    return values if settled is None else np.asarray(np.clip(settled, least, most))


def _search_many(system: LinearSystem, gains: Floats, effort: Effort, integer: bool) -> Point:
    """Most questions about a big table are settled by its linear relaxation and a few of its columns."""
    working = WorkingSet(system, effort)
    relaxed = working.relax(gains)
    if relaxed.proven_infeasible or (relaxed.values is not None and not integer):
        return relaxed
    nodes = min(effort.nodes or _WORKING_SET_NODES, _WORKING_SET_NODES)
    values = working.solve(gains, replace(effort, nodes=nodes)) if integer else None
    found = replace(relaxed, values=values, unbounded=relaxed.unbounded and values is not None)
    if values is not None and (
        found.unbounded or not gains.any() or _within(found.limit, float(gains @ values), effort.gap)
    ):
        return found
    if not effort.seconds:
        return found
    merged = Merged(system, gains)
    if values is not None and len(merged.gains) > _MANY_VARIABLES:
        return found
    point = maximise(merged.system, merged.gains, effort, integer)
    if point.values is None:
        return point if values is None else found
    totals = np.where(merged.system.integer & integer, np.round(point.values), point.values)
    return replace(point, values=merged.spread(totals), limit=min(point.limit, found.limit))


def _within(limit: float, reached: float, gap: float) -> bool:
    return limit - reached <= max(gap, 100 * TOLERANCE) * abs(reached)
