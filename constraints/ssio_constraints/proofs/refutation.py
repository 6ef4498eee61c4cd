"""The quick proofs that a system has no point, from the cheapest on."""

from ssio_constraints.proofs.duals import duals_refute
from ssio_constraints.proofs.well_scaled import well_scaled
from ssio_constraints.solving.effort import Effort
from ssio_constraints.solving.highs import finds_infeasible, maximise, with_slacks
from ssio_constraints.solving.propagation import narrowed
from ssio_constraints.system import LinearSystem


def is_refuted(system: LinearSystem, effort: Effort) -> bool:
    """False proves nothing."""
    narrow = narrowed(system)
    if narrow is None:
        return True
    relaxation = well_scaled(narrow)
    if (relaxation.low > relaxation.high).any() or finds_infeasible(relaxation, effort):
        return True
    # This sees a limit that is missed by less than the relaxation's margin.
    scaled = narrow.with_scaled_rows()
    elastic, gains = with_slacks(scaled)
    return duals_refute(scaled, maximise(elastic, gains, effort, integer=False).duals)
