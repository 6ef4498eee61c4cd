"""What the kernels are given. There are n variables, p terms, and r rows of the system besides the size."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssio_constraints.arrays import Floats, Ints

FAR = 1e300  # stands for infinity
LANES = 16  # loops over the live variables run to a multiple of this, so that vector instructions do all of them
# A node is an array (PARTS, max(n, r)), and each part starts at the left.
PARTS = 5
LEAST, MOST, WEIGHTS, MULTIPLIERS, BOUND = range(PARTS)


class Table(NamedTuple):
    """Minimise f(prior + sum of w x x') over whole w that sum to `size`, with low <= costs w <= high."""

    is_trace: bool  # f is trace(K' M^-1 K); otherwise it is `volume` / det(M)^(1/p)
    combinations: Floats  # K: (p, at most p)
    volume: float
    prior: Floats
    regressors: Floats  # (n, p)
    size: float
    costs: Floats  # (r, n)
    low: Floats
    high: Floats
    stiffness: float  # of the penalty on missing a row
    round_off: float  # the share by which a bound is lowered


class Work(NamedTuple):
    """A node's own problem. Its variables are the live ones, whose limits differ, and count runs beyond the least."""

    live: Ints  # (n,)
    columns: Floats  # (p, n): their regressors
    costs: Floats  # (r, n)
    room: Floats  # (n,)
    weights: Floats
    previous: Floats  # the weights before the last step
    used: Floats  # (r,): by the runs that the node has fixed
    totals: Floats
    centres: Floats  # the multipliers about which the penalty is taken
    multipliers: Floats
    background: Floats  # (p, p): the prior and the fixed runs
    factor: Floats
    root: Floats  # U', where W^-1 = U U'
    half: Floats
    slope_root: Floats  # S', where the slope of log f at W is -S S'
    whitened: Floats  # (p, n): U' x
    sloped: Floats  # S' x
    prices: Floats  # (n,)
    gains: Floats  # the prices less the priced costs
    scratch: Floats
    other_scratch: Floats
    diagonal: Floats  # of the curvature
    curvature: Floats  # (n, n), each row worked out when it is first needed
    has_curvature: NDArray[np.bool_]


def work_for(table: Table) -> Work:
    count, terms = table.regressors.shape
    count += -count % LANES
    rows = len(table.costs)
    shapes = {
        **dict.fromkeys(Work._fields, (count,)),
        **dict.fromkeys(("columns", "whitened", "sloped"), (terms, count)),
        **dict.fromkeys(("used", "totals", "centres", "multipliers"), (rows,)),
        **dict.fromkeys(("background", "factor", "root", "half", "slope_root"), (terms, terms)),
        "costs": (rows, count),
        "curvature": (count, count),
    }
    kinds = {"live": np.int64, "has_curvature": np.bool_}
    return Work._make(np.zeros(shapes[name], kinds.get(name, np.float64)) for name in Work._fields)
