"""Solving (C W C' + D) x = b for diagonal W and D, where C may have thousands of sparse rows."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Floats

Rows: TypeAlias = Floats | sparse.csr_array


def normal_solver(rows: Rows, weights: Floats, diagonal: Floats | float, lift: float = 0) -> Callable[[Floats], Floats]:
    """`lift` is a share of the diagonal that is added to it. Raises LinAlgError if the matrix is singular."""
    if isinstance(rows, np.ndarray):
        matrix = rows * weights @ rows.T
        matrix.flat[:: len(matrix) + 1] = matrix.diagonal() * (1 + lift) + diagonal
        return partial(np.linalg.solve, matrix)
    from scipy.sparse.linalg import splu

    product = rows @ sparse.diags_array(weights) @ rows.T
    whole = sparse.csc_array(product + sparse.diags_array(product.diagonal() * lift + diagonal))
    try:
        # The matrix is positive definite, so it needs no pivoting, which would fill it in.
        factor = splu(whole, "COLAMD", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None
    return lambda right: np.asarray(factor.solve(right))


def reach(rows: Rows, least: Floats, most: Floats) -> tuple[Floats, Floats]:
    """The lowest and the highest total of each row, for variables between these finite bounds."""
    positive = (abs(rows) + rows) / 2
    negative = rows - positive
    return positive @ least + negative @ most, positive @ most + negative @ least
