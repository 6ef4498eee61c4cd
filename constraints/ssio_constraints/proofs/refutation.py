"""The quick proofs that a system has no point, from the cheapest on."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ssio_constraints.proofs.duals import duals_refute
from ssio_constraints.proofs.well_scaled import well_scaled
from ssio_constraints.solving.effort import Effort
from ssio_constraints.solving.highs import finds_infeasible, maximise, with_slacks
from ssio_constraints.solving.propagation import narrowed
from ssio_constraints.system import SIZE_ROW, LinearSystem


def is_refuted(system: LinearSystem, effort: Effort) -> bool:
    """False proves nothing."""
    narrow = narrowed(system)
    if narrow is None:
        return True
    relaxation = well_scaled(narrow)
    if _limits_cross(relaxation) or _limits_cross(well_scaled(_less_base_costs(relaxation))):
        return True
    if finds_infeasible(relaxation, effort):
        return True
    # This sees a limit that is missed by less than the relaxation's margin.
    scaled = narrow.with_scaled_rows()
    elastic, gains = with_slacks(scaled)
    return duals_refute(scaled, maximise(elastic, gains, effort, integer=False).duals)


def _limits_cross(system: LinearSystem) -> bool:
    return bool((system.low > system.high).any())


def _less_base_costs(system: LinearSystem) -> LinearSystem:
    """With a fixed size, each row of whole numbers less its first cost for every run.

    What is left may have a larger common unit: it shows that six odd costs can't make an odd total.
    """
    matrix = system.matrix
    if not len(system.low) or system.low[SIZE_ROW] != system.high[SIZE_ROW]:
        return system
    size = matrix[[SIZE_ROW]]
    if not size.nnz or (size.data != 1).any():
        return system
    bases = np.zeros(len(system.low))
    for row in np.flatnonzero(np.diff(matrix.indptr) == size.nnz):
        costs = matrix[[row]].data
        if not (costs % 1).any():
            bases[row] = costs[0]
    shifts = bases * system.low[SIZE_ROW]
    rest = sparse.csr_array(matrix - sparse.csr_array(bases[:, None]) @ size)
    return replace(system, matrix=rest, low=system.low - shifts, high=system.high - shifts)
