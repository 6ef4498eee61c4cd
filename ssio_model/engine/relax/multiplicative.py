"""The multiplicative algorithm, on every row at once.

The relaxation of a factor grid spreads its weight over thousands of rows, far more than a working set holds. There
this reaches a good bound in a few passes, and on a symmetric grid its start, equal weights, is already optimal.
"""

from collections.abc import Iterator

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.engine.relax.pricing import Pricer, Prices
from ssio_model.numerics.factorisations import inverse_root
from ssio_model.problem.needs import SEVERAL_REGRESSORS, Needs
from ssio_model.space.objective import RIDGE

_WORK = 6e9  # passes x rows x terms^2
_PASSES = 150  # at most: more trades time for a tight bound
_MANY_TERMS = 40  # above this, the support points are too many for column generation to start well by itself
_REFILLS = 5  # of weight that the limits cut off: more trades time for filling the size
_NEEDS = Needs(without=SEVERAL_REGRESSORS)


def suits(pricer: Pricer) -> bool:
    space = pricer.space
    plain = _NEEDS.are_met(space.problem) and len(space.constraints.low) == 1 and not space.has_cells
    wide = space.problem.levels is not None or space.information.terms > _MANY_TERMS
    return plain and wide and space.objective.criterion.smooth and not space.system.least.any()


def passes(pricer: Pricer) -> Iterator[tuple[Floats, Prices]]:
    """Weights of the experiments that meet every limit, and the prices at them."""
    space = pricer.space
    matrix = pricer.space.problem.matrix
    most = space.system.most[: space.candidates.count]
    rows = space.problem.members[:, 0]
    weights = _filled((most > 0).astype(float), most, space.constraints.largest)
    of_rows = np.zeros(len(matrix))
    affordable = _WORK / (matrix.size * space.information.terms)
    for _ in range(int(np.clip(affordable, 1, _PASSES))):
        of_rows[rows] = weights
        total = space.information.prior + RIDGE * np.eye(space.information.terms)
        total += space.candidates.weighted_gram(space.information.basis, of_rows)
        prices = pricer.price(space.objective.criterion.expand(inverse_root(total), 1), np.zeros(1))
        yield weights, prices
        power = 1 if space.objective.criterion.swap_form == "determinant" else 0.5
        weights = _filled(weights * prices.of_rows[rows] ** power, most, space.constraints.largest)


def _filled(weights: Floats, most: Floats, size: int) -> Floats:
    """Scaled up to the size, as far as the limits on each allow."""
    for _ in range(_REFILLS):
        full = weights >= most
        weights = np.where(full, most, weights * max(size - most[full].sum(), 0) / max(weights[~full].sum(), 1e-300))
    weights = np.minimum(weights, most)
    return np.asarray(weights * min(size / weights.sum(), 1))
