"""A ceiling for terms of any shape that fall into groups of a few cells, as in an additive model of splines.

About a centre m, with d = x - m, the price x'Bx is m'Bm + 2 m'Bd + d'Bd. The last part is at most some multiple of the
same with every entry of B that joins two groups left out. That leaves a sum with a part for each group, and each part
is maximised by itself. For D the optimum has no such entries, so the multiple is near 1.
"""

import math

import numpy as np
from scipy import linalg

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.relax.ceilings.base import Ceiling
from ssio_model.engine.relax.ceilings.pieces import Pieces, cell_groups
from ssio_model.engine.runtime.clock import Stop
from ssio_model.expressions.intervals import enclose
from ssio_model.numerics.tolerances import HALF_DIGITS_MARGIN
from ssio_model.space.cells.cell_set import CellSet

_RIDGE = 1e-6  # of its diagonal, added to a group's part of B: any positive definite part gives a valid multiple


class GroupBound(Ceiling):
    def ceilings(self, cell_set: CellSet, rows: Ints, enough: Floats, budget: float, stop: Stop) -> Floats:
        ceilings = np.full(len(rows), np.inf)
        if not self._problem.unknown.names and not any(self._cost_prices.values()):
            for place, row in enumerate(rows.tolist()):
                ceilings[place] = math.inf if stop() else self._of_row(cell_set, row, budget / len(rows))
        return np.where(np.isnan(ceilings), np.inf, ceilings)

    def _of_row(self, cell_set: CellSet, row: int, budget: float) -> float:
        problem = self._problem
        groups = cell_groups(cell_set, row, [*problem.terms.values(), *(limit.expression for limit in problem.where)])
        centre = problem.features(np.array([row]), cell_set.low[[row]])[0]
        parts = []
        for group in groups if len(groups) > 1 else ():
            if terms := [term for term, expression in problem.terms.items() if expression.names & group]:
                pieces = Pieces.of(cell_set, row, group, budget)
                if pieces is None or not pieces.count:
                    return math.inf
                low, high = np.stack([enclose(problem.terms[term], pieces.box) for term in terms], axis=-1)
                parts.append((terms, (low + high) / 2, (high - low) / 2))
        if not parts or not all(np.isfinite(array).all() for array in (self._slope, *(part[2] for part in parts))):
            return math.inf
        blocks = [self._slope[terms] @ self._slope[terms].T for terms, _, _ in parts]
        roots = [np.linalg.cholesky(block + np.diag(_RIDGE * block.diagonal() + 1e-200)) for block in blocks]
        turned = [
            linalg.solve_triangular(root, self._slope[terms], lower=True)
            for root, (terms, _, _) in zip(roots, parts, strict=True)
        ]
        stretch = np.linalg.norm(np.vstack(turned), 2)  # the square root of the multiple
        for terms, middles, _ in parts:
            centre[terms] = middles.mean(axis=0)
        level = centre @ self._slope
        ceiling = level @ level
        for (terms, middles, radii), root, own in zip(parts, roots, turned, strict=True):
            shift = own @ level / stretch
            lengths = np.linalg.norm(stretch * (middles - centre[terms]) @ root + shift, axis=1)
            lengths += stretch * np.linalg.norm(radii @ np.abs(root), axis=1)
            ceiling += lengths.max() ** 2 * (1 + HALF_DIGITS_MARGIN) - shift @ shift
        return float(ceiling + HALF_DIGITS_MARGIN * (level @ level))
