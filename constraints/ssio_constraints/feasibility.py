"""Finding a selection that meets a system, or a proof that there is none.

HiGHS does the searching. Each of its points is checked against the rows, and its word that there is none only starts
the search for a proof.
"""

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.proofs.duals import dual_limit, duals_refute
from ssio_constraints.proofs.enumeration import enumerate_boxes
from ssio_constraints.proofs.refutation import is_refuted
from ssio_constraints.solving.columns import Merged, has_many_variables, maximise_any_size
from ssio_constraints.solving.effort import Effort
from ssio_constraints.solving.highs import maximise
from ssio_constraints.solving.point import INFEASIBLE, Point
from ssio_constraints.solving.propagation import narrowed, tightened
from ssio_constraints.solving.repair import repaired
from ssio_constraints.system import LinearSystem

__all__ = ["Point", "find_point", "tightened"]


def find_point(
    system: LinearSystem,
    gains: Floats | None = None,
    *,
    seconds: float | None = None,
    nodes: int | None = None,
    gap: float = 1e-2,
    integer: bool = True,
) -> Point:
    """A point of the system with a high `gains @ s`, or a proof that there is none, or neither.

    The point is rounded and passes `system.broken`. It is usually within the relative `gap` of the best, but that is
    not proven. `nodes` limits each branch and bound. Without `seconds`, the answer is always the same.

    With `integer=False` it solves the linear relaxation instead, whose point meets the rows only to HiGHS's
    tolerance, and proves a `limit` on the gain.
    """
    if (system.least > system.most).any() or (system.low > system.high).any():
        return INFEASIBLE
    if not len(system.least):
        return INFEASIBLE if system.broken(np.zeros(0)).any() else Point(np.zeros(0), limit=0.0)
    gains = np.zeros(len(system.least)) if gains is None else np.asarray(gains, dtype=float)
    effort = Effort.from_now(seconds, nodes, gap)
    if not integer:
        return _fractional_point(system.in_fractions(), gains, effort)
    reply = maximise_any_size(system, gains, effort, integer=True)
    if reply.values is None and not reply.infeasible:
        return Point(None)
    if (values := repaired(system, reply.values, gains, effort)) is not None:
        return Point(values, unbounded=reply.unbounded)
    if reply.infeasible and duals_refute(system, reply.duals):
        return INFEASIBLE
    if not has_many_variables(system):
        return _second_opinion(system, gains, effort)
    merged = Merged(system, np.zeros(len(gains)))
    point = _second_opinion(merged.system, merged.gains, effort)
    return point if point.values is None else Point(repaired(system, merged.spread(point.values), gains, effort))


def _fractional_point(system: LinearSystem, gains: Floats, effort: Effort) -> Point:
    reply = maximise_any_size(system, gains, effort, integer=False)
    if reply.infeasible:
        if duals_refute(system, reply.duals) or is_refuted(system, effort):
            return INFEASIBLE
        reply = maximise(system, gains, effort, integer=False, strict=False)
    return Point(reply.values, unbounded=reply.unbounded, limit=dual_limit(system, gains, reply.duals))


def _second_opinion(system: LinearSystem, gains: Floats, effort: Effort) -> Point:
    """For a system that HiGHS calls infeasible, or in which its point breaks a row."""
    narrow = narrowed(system)
    if narrow is None or is_refuted(narrow, effort):
        return INFEASIBLE
    reply = maximise(narrow, gains, effort, integer=True, strict=False)
    if (values := repaired(system, reply.values, gains, effort)) is not None:
        return Point(values)

    def settle(box: LinearSystem) -> Point:
        point = _fractional_point(box.in_fractions(), np.zeros(len(gains)), effort)
        if point.values is None:
            return point
        values = np.clip(point.values, box.least, box.most)
        if system.broken(values).any():
            return Point(None, proven_infeasible=is_refuted(box, effort))
        return Point(values)

    return enumerate_boxes(narrow, effort, settle)
