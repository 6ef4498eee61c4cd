"""Weights with the same information matrix and totals, nearly all of which are whole.

Under a limit for each of many levels the relaxation has many optima, and the central one gives each level a small
share of its rarer runs. Rounding to the nearest would drop all of those. A vertex has few fractions left to round.
"""

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.solving.effort import Effort
from ssio_constraints.solving.highs import maximise
from ssio_constraints.system import LinearSystem
from ssio_model.engine.runtime.clock import Stop
from ssio_model.space.atoms import Atoms
from ssio_model.space.space import Space

# Each linear program leaves about as many fractions as M has entries, and its time grows faster than its size.
_MOST_TERMS = 20
_FEWEST_IN_A_BATCH = 400  # weights
_BATCH_FOR_EACH_ENTRY = 4
_FRACTION = 1e-4  # a weight that is nearer to a whole number stays there


def concentrated(space: Space, atoms: Atoms, weights: Floats, stop: Stop) -> Floats | None:
    """None where the information matrix has too many entries to leave the weights any freedom."""
    moves = np.flatnonzero(np.abs(weights - weights.round()) > _FRACTION)
    left, right = np.triu_indices(space.information.terms)
    if len(moves) <= len(left) or space.information.terms > _MOST_TERMS:
        return None
    costs = sparse.csc_array(space.constraints.with_extras(atoms[moves]))[:, : len(moves)]
    regressors = space.information.expected(atoms[moves])
    entries = np.einsum("mki,mki->im", regressors[..., left], regressors[..., right])
    weights = weights.copy()
    batches = max(len(moves) // max(_FEWEST_IN_A_BATCH, _BATCH_FOR_EACH_ENTRY * len(left)), 1)
    for batch in np.array_split(_by_level(costs), batches):
        if not stop():
            matrix = sparse.vstack([costs[:, batch], sparse.csr_array(entries[:, batch])], format="csr")
            weights[moves[batch]] = _vertex(matrix[np.diff(matrix.indptr) > 0], weights[moves[batch]])
    return weights


def _by_level(costs: sparse.csc_array) -> Ints:
    """The columns in the order of the shortest row that each is in. The size's row has them all."""
    rows = costs.shape[0]
    lengths = np.bincount(costs.indices, minlength=rows)
    return np.argsort(np.minimum.reduceat(lengths[costs.indices] * rows + costs.indices, costs.indptr[:-1]) % rows)


def _vertex(matrix: sparse.csr_array, weights: Floats) -> Floats:
    totals = matrix @ weights
    least = np.floor(weights)
    system = LinearSystem(matrix, totals, totals, (), least, least + 1, np.zeros(len(least), dtype=bool), len(least))
    vertex = maximise(system, weights - least, Effort.from_now(None, None, 0), integer=False, strict=False).values
    return weights if vertex is None else vertex
