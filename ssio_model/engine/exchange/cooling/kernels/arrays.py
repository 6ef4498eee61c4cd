"""What the compiled exchange works on. Shapes: n experiments, r slots for runs, c cells, p terms."""

from typing import NamedTuple

from ssio_constraints.arrays import Floats, Ints

CONTINUOUS, STEPPED, LISTED = range(3)  # kinds of cell
CELL, FACTOR, ROW, PRESENCE = range(4)  # kinds of move
DETERMINANT, TRACE, SUBSET = range(3)  # forms of the criterion
ENDS_ONLY = -1.0  # the freedom of a cell whose best value is sure to be at an end
FREE = 1_000_000  # the level that holds a cell which no block holds
VACANT = -1  # the experiment of a slot that holds no run


class Cells(NamedTuple):
    low: Floats  # (n, c)
    high: Floats
    data: Floats  # (n, columns): the known numbers that expressions read. Their registers follow the cells'
    kinds: Ints  # (c,)
    steps: Floats  # (c,): the least distance between two values
    values: Floats  # end to end: all of a listed cell's, and the thresholds of a finely stepped one
    value_starts: Ints
    grids: Ints  # (c,): how many evenly spaced values a number is mostly tried at, if it has more; 0 for a category
    freedom: Floats  # (c,): the least share of its trials that leave that grid
    held_from: Ints  # (c,): the outermost level of blocks that holds each, or `FREE`. A run's labels are cells too
    limit_registers: Ints  # the `where` limits
    limit_ends: Floats  # (limits, 3): low, high, and the room for rounding
    limit_cells: Ints  # the cells that each reads and that aren't held, end to end
    limit_starts: Ints


class Rows(NamedTuple):
    matrix: Floats  # (n, p)
    least: Floats  # (n,)
    most: Floats
    nearby: Ints  # (n, a few): experiments that are much like each
    sizes: Ints  # (factors,): the levels of each factor of a listed grid
    strides: Ints
    places: Ints  # (n,): each experiment's place in that grid
    experiment_at: Ints  # -1 where the grid has no usable row
    has_inputs: bool  # whether a run's registers depend on its experiment
    # The experiments in an order where those that may share a block stand together. All are empty without blocks.
    order: Ints  # (n,)
    ranks: Ints  # (n,): each experiment's place in that order
    spans: Ints  # (levels, n, 2): the stretch of it that each may share a block with


class Blocks(NamedTuple):
    first_label: int  # the cell that holds a run's outermost label; the other levels follow
    sizes: Ints  # (levels, 2): the fewest and the most runs in a block
    held: Ints  # (a few, 3): a level, and the kind and the index of a move that changes what it holds
    shares: Floats  # (5,): cumulative chances of a trade, a swap, a change of what is held, a transfer, an add or drop


class Budgets(NamedTuple):
    """The scaled rows of the system. Costs that don't depend on a cell are stored by experiment."""

    starts: Ints  # (n + 1,)
    rows: Ints
    costs: Floats
    cell_rows: Ints
    cell_registers: Ints
    low: Floats  # finite, and widened by the room for rounding; empty if there is only the size
    high: Floats
    sizes: Ints  # the fewest and the most runs


class Design(NamedTuple):
    """Changed in place."""

    experiments: Ints  # (r,)
    registers: Floats  # (r, registers)
    features: Floats  # (r, p); zero in a vacant slot
    counts: Floats  # (n,)
    totals: Floats  # (rows of the system,)


class Trial(NamedTuple):
    """One run as a move would leave it."""

    experiment: Ints  # (1,)
    registers: Floats
    terms: Ints  # (p,): the first few are those that change
    changes: Floats  # (p,): by how much
    random: Ints  # (1,): the state of the generator
    exponentials: Floats  # (1024,): quantiles, which save a logarithm for each move


class Scores(NamedTuple):
    """V is M^-1. The companion is V K K' V for a trace, and for D on a subset the inverse on the other terms."""

    form: int
    power: float  # 1 over the number of combinations, for D
    basis: Floats  # (p, p), or empty: M is kept in this basis if it is ill-conditioned without
    matrices: Floats  # (2, p, p): V and the companion
    products: Floats  # (2, p): each of them times the visited run's x
    forms: Floats  # (2, 3): x' A x, d' A x and d' A d for each of them, where d is the trial's change
    value: Floats  # (1,): the criterion, relative to when the matrices were made
    terms: Ints  # (p,): 0 to p - 1
    work: Floats  # (8, p)


class Record(NamedTuple):
    """The best design so far that meets every constraint, and what steers the walk."""

    value: Floats  # (1,), relative like `Scores.value`
    experiments: Ints
    cells: Floats  # (r, c)
    penalty: Floats  # (1,): for missing a scaled row by 1
    accepted: Ints  # (1,): moves made that changed the criterion
    tried: Ints  # (1,): moves of one run that `where` allowed, and that would have changed the criterion


class Backup(NamedTuple):
    """Room to undo a move of several runs."""

    matrices: Floats
    totals: Floats
    slots: Ints  # (r,): the first few are the runs that move
    targets: Floats  # (r, c): their new cells
    target_experiments: Ints
    registers: Floats
    features: Floats
    experiments: Ints
