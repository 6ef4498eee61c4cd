"""What the tree's kernels are given. There are n variables, c cells, p terms, and r rows besides the size."""

from typing import NamedTuple

from ssio_model.kernels.c_types import IntVector, Line, Matrix, Vector, address, inlined

FAR = 1e300  # stands for infinity
LANES = 16  # loops over the live variables run to a multiple of this, so that vector instructions do all of them
PARTS = 9  # a node is an array (PARTS, max(n, c, r)), and each part starts at the left
# A cell runs from 0 to 1, and its share is the weight at the high end. `SCORED` keeps a design from coming up twice.
LEAST, MOST, WEIGHTS, MULTIPLIERS, BOUND, SCORED, CELL_LOW, CELL_HIGH, CELL_SHARES = range(PARTS)


class Table(NamedTuple):
    """Minimise f(prior + sum of w x x') over whole w that sum to `size`, with low <= costs w <= high."""

    is_trace: bool  # f is trace(K' M^-1 K); otherwise it is `volume` / det(M)^(1/p)
    combinations: Matrix  # K: (p, at most p)
    volume: float
    prior: Matrix
    regressors: Matrix  # (n, p), with every cell at 0
    cell_starts: IntVector  # (n + 1,). A variable that has cells is run at most once
    directions: Matrix  # (c, p): what each cell adds to its x, at 1
    size: float
    costs: Matrix  # (r, n)
    low: Vector
    high: Vector
    stiffness: float  # of the penalty on missing a row
    round_off: float  # the share by which a bound is lowered


class Work(NamedTuple):
    """A node's own problem, in m live atoms, whose weights count runs beyond the least.

    Those of undecided variables come first, and then the corners of variables that are sure to be run.
    """

    live: IntVector  # (m,): the variable of each
    firsts: IntVector  # the first atom of that variable
    columns: Matrix  # (p, m): their regressors
    costs: Matrix  # (r, m)
    capacities: Vector  # (m,): by how much the variable's limits differ
    room: Vector  # the most that a weight may be, beside those of the variable's other atoms
    weights: Vector
    previous: Vector  # the weights before the last step
    used: Vector  # (r,): by the runs that the node has fixed
    totals: Vector
    centres: Vector  # the multipliers about which the penalty is taken
    multipliers: Vector
    background: Matrix  # (p, p): the prior and the fixed runs
    factor: Matrix
    root: Matrix  # U', where W^-1 = U U'
    half: Matrix
    slope_root: Matrix  # S', where the slope of log f at W is -S S'
    whitened: Matrix  # (p, m): U' x
    sloped: Matrix  # S' x
    prices: Vector  # (m,)
    gains: Vector  # the prices less the priced costs
    scratch: Vector
    other_scratch: Vector
    diagonal: Vector  # of the curvature
    curvature: Matrix  # (m, m), each row worked out when it is first needed
    has_curvature: IntVector


@inlined
def part_of(table: Table, node: Line, part: int) -> Line:
    return address(node[part * max(len(table.regressors), len(table.directions), len(table.low))])


@inlined
def corners_of(table: Table, variable: int) -> int:
    return 1 << (table.cell_starts[variable + 1] - table.cell_starts[variable])
