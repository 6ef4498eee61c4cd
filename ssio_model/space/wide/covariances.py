"""x' M^-1 x between the experiments of a wide table, for one design. Every price of a swap follows from these."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from ssio_constraints.arrays import Floats, Ints
from ssio_model.numerics.factorisations import inverse_roots
from ssio_model.space.wide.rows import WideRows, dense, row_squares

_RIDGE = 1e-4  # of a typical design's M, added to a singular one: less presses for full rank, and loses digits


@dataclass(frozen=True)
class Products:
    """The matrix A A' - C C', which is never formed whole. A may be sparse."""

    added: Any  # A: (experiments, any)
    removed: Floats | None = None  # C

    def astype(self, digits: type[np.floating]) -> "Products":
        removed = None if self.removed is None else self.removed.astype(digits, copy=False)
        return Products(self.added.astype(digits, copy=False), removed)

    def diagonal(self) -> Floats:
        squares = row_squares(self.added)
        return squares if self.removed is None else squares - row_squares(self.removed)

    def between(self, first: Ints, second: Ints | None = None) -> Floats:
        """These rows and columns. Without `second`, the columns are the same as the rows."""

        def product(factor: Any) -> Floats:
            left = factor[first]
            if second is not None and 2 * len(second) > factor.shape[0]:  # copying them would cost more
                return dense(left @ factor.T)[:, second]
            return dense(left @ (left if second is None else factor[second]).T)

        return product(self.added) if self.removed is None else product(self.added) - product(self.removed)


def regular_root(rows: WideRows, counts: Floats) -> tuple[Floats, bool]:
    """U with M^-1 = U U', and whether M is regular. If it isn't, a little of a typical design is added to it."""
    information = rows.information(counts)
    root, is_regular = inverse_roots(information) if np.diag(information).all() else (information, False)
    return (root if is_regular else inverse_roots(information + _RIDGE * rows.typical)[0]), bool(is_regular)


def covariances(rows: WideRows, counts: Floats) -> tuple[Products, Products | None, float]:
    """X M^-1 X' and, for a trace, X M^-1 K K' M^-1 X' and the trace itself."""
    is_trace = rows.criterion.swap_form == "trace"
    if rows.has_few_runs(int(np.count_nonzero(counts))):
        return _through_the_runs(rows, counts, is_trace)
    root = regular_root(rows, counts)[0]
    whitened = rows.matrix @ root
    if not is_trace:
        return Products(whitened), None, 1.0
    half = root.T @ rows.criterion.combinations
    return Products(whitened), Products(whitened @ half), float(np.vdot(half, half))


def _through_the_runs(rows: WideRows, counts: Floats, is_trace: bool) -> tuple[Products, Products | None, float]:
    """Woodbury's identity, which factorises only the runs' own Gram matrix."""
    table = rows.against_prior
    used = np.flatnonzero(counts)
    runs = dense(table[used]) * np.sqrt(counts[used, None])
    learnt = linalg.solve_triangular(np.linalg.cholesky(np.eye(len(used)) + runs @ runs.T), runs, lower=True)
    explained = table @ learnt.T
    if not is_trace:
        return Products(table, explained), None, 1.0
    assert rows.prior_root is not None
    combinations = rows.prior_root.T @ rows.criterion.combinations
    known = learnt @ combinations
    value = np.vdot(combinations, combinations) - np.vdot(known, known)
    return Products(table, explained), Products(table @ (combinations - learnt.T @ known)), float(value)
