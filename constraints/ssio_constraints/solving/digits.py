"""Equalities whose last digits matter, as in costs of 8,000,000,001, restated so that HiGHS can see those digits."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Flags, Floats
from ssio_constraints.system import ROUNDING, LinearSystem

_BASE = 2.0**16  # a larger one shows HiGHS more of the last digits, and makes the row of high digits harder for it


def in_two_digits(system: LinearSystem, broken: Flags, near: Floats) -> LinearSystem | None:
    """Each broken equality over whole numbers as two rows, the high digits and the rest, joined by a new carry.

    The room for rounding is that at the point `near`, so the result can yield a point but not a proof.
    None if there is no such equality.
    """
    whole = abs(system.matrix) @ ~system.integer == 0
    rows = np.flatnonzero(broken & whole & (system.low == system.high))
    if not len(rows):
        return None
    costs = system.matrix[rows]
    count = len(rows)
    largest = np.maximum(abs(costs).max(axis=1).toarray().ravel(), np.finfo(float).tiny * _BASE)
    units = np.exp2(np.ceil(np.log2(largest))) / _BASE
    rest = sparse.csr_array(sparse.diags_array(1 / units) @ costs)
    leading = rest.rint()
    totals = system.low[rows] / units
    room = 0.5 * ROUNDING * (abs(rest) @ np.abs(near))
    carry = sparse.eye_array(count)
    endless = np.full(count, np.inf)
    kept = system.with_rows(np.setdiff1d(np.arange(len(system.low)), rows))
    return replace(
        system,
        matrix=sparse.block_array([[kept.matrix, None], [leading, -carry], [rest - leading, carry]], format="csr"),
        low=np.concatenate([kept.low, totals.round(), totals - totals.round() - room]),
        high=np.concatenate([kept.high, totals.round(), totals - totals.round() + room]),
        labels=(*kept.labels, *(system.labels[row] for row in np.tile(rows, 2))),
        least=np.append(system.least, -endless),
        most=np.append(system.most, endless),
        integer=np.append(system.integer, np.ones(count, dtype=bool)),
    )
