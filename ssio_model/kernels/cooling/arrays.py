"""What the cooling loop works on. Shapes: n experiments, r slots for runs, c cells, p terms."""

from typing import NamedTuple

from ssio_model.kernels.c_types import Bits, IntCube, IntMatrix, IntVector, Line, Matrix, Vector, address

CONTINUOUS, STEPPED, LISTED = range(3)  # kinds of cell
CELL, FACTOR, ROW, PRESENCE = range(4)  # kinds of move
ENDS_ONLY = -1.0  # the freedom of a cell whose best value is sure to be at an end
FREE = 1_000_000  # the level that holds a cell which no block holds
PLACE = 999_999  # and the one that holds a run's place in the order, which stays with its slot
SHARED = 1_000_001  # and the one of a cell that a given block holds, which goes with its experiment
VACANT = -1  # the experiment of a slot that holds no run


class Program(NamedTuple):
    """A scope is a part of the work: one for each cell, then one for everything, then one for each factor of a grid."""

    steps: IntMatrix  # (steps, 4): the operation, the register that it writes, and the two that it reads
    step_starts: IntVector  # (scopes + 1,)
    terms: IntVector  # those that may change in each scope
    term_starts: IntVector
    term_registers: IntVector  # (p,): -1 for a term that is read from the table
    tables: Vector  # of the lookups, end to end; a lookup's second argument is where its own starts


class Cells(NamedTuple):
    low: Matrix  # (n, c)
    high: Matrix
    data: Matrix  # (n, columns): the known numbers that expressions read. Their registers follow the cells'
    kinds: IntVector  # (c,)
    steps: Vector  # (c,): the least distance between two values
    values: Vector  # end to end: all of a listed cell's, and the thresholds of a finely stepped one
    value_starts: IntVector
    grids: IntVector  # (c,): how many evenly spaced values a number is mostly tried at; 0 for a category
    freedom: Vector  # (c,): the least share of its trials that leave that grid
    held_from: IntVector  # (c,): the outermost level of blocks that holds each, or `FREE`. A run's labels are cells too
    limit_registers: IntVector  # the `where` limits
    limit_ends: Matrix  # (limits, 3): low, high, and the room for rounding
    limit_cells: IntVector  # the cells that each reads and that aren't held, end to end
    limit_starts: IntVector


class Rows(NamedTuple):
    matrix: Matrix  # (n, p)
    least: Vector  # (n,)
    most: Vector
    nearby: IntMatrix  # (n, a few): experiments that are much like each
    sizes: IntVector  # (factors,): the levels of each factor of a listed grid
    strides: IntVector
    places: IntVector  # (n,): each experiment's place in that grid
    experiment_at: IntVector  # -1 where the grid has no usable row
    has_inputs: bool  # whether a run's registers depend on its experiment
    # The experiments in an order where those that may share a block stand together. All are empty without blocks.
    order: IntVector  # (n,)
    ranks: IntVector  # (n,): each experiment's place in that order
    spans: IntCube  # (levels, n, 2): the stretch of it that each may share a block with


class Blocks(NamedTuple):
    first_label: int  # the cell that holds a run's outermost label; the other levels follow
    sizes: IntMatrix  # (levels, 2): the fewest and the most runs in a block
    held: IntMatrix  # (a few, 3): a level, and the kind and the index of a move that changes what it holds
    shares: Vector  # (5,): cumulative chances of a trade, a swap, a change of what is held, a transfer, an add or drop
    are_crossed: bool
    codes: IntMatrix  # (levels, n): the same for experiments that agree in what that level itself holds
    shared: IntMatrix  # (a few, 2): a cell that given blocks hold, and the register that has a run's block
    shared_share: float  # of the joint moves, which change those


class Order(NamedTuple):
    """What an ordered design adds. A column is *watched* if changing it costs something or brings a new error."""

    share: float  # of the joint moves, which are these; 0 where the design has no order
    shares: Vector  # (6,): their cumulative chances: see `sequence_targets`
    place: int  # the cell that holds a run's place, from 1; or -1
    own_cells: int  # those before the labels
    registers: IntVector  # of the watched columns
    moves: IntMatrix  # (a few, 3): a watched column, and the kind and the index of a move that changes it
    cost_rows: IntVector  # a change of each of `cost_registers` costs this much in this row
    cost_registers: IntVector
    costs: Vector


class Budgets(NamedTuple):
    """The scaled rows of the system. Costs that don't depend on a cell are stored by experiment."""

    starts: IntVector  # (n + 1,)
    rows: IntVector
    costs: Vector
    cell_rows: IntVector
    cell_registers: IntVector
    low: Vector  # finite, and widened by the room for rounding; empty if there is only the size
    high: Vector
    sizes: IntVector  # the fewest and the most runs
    # A row may also hold within each block. Those rows come after the system's, one for each block in turn.
    labels: IntVector  # (rows of the system,): the register that has a run's block, or -1
    firsts: IntVector  # the row of block 0


class Design(NamedTuple):
    """Changed in place."""

    experiments: IntVector  # (r,)
    registers: Matrix  # (r, registers)
    features: Matrix  # (r, regressors x p x scenarios); zero in a vacant slot
    counts: Vector  # (n,)
    totals: Vector  # (rows of the system,)


class Record(NamedTuple):
    """The best design so far that meets every constraint, and what steers the walk."""

    value: Vector  # (1,), relative like `Scorer.value`
    experiments: IntVector
    cells: Matrix  # (r, c)
    penalty: Vector  # (1,): for missing a scaled row by 1
    accepted: IntVector  # (1,): moves made that changed the criterion
    tried: IntVector  # (1,): moves of one run that `where` allowed, and that would have changed the criterion


class Backup(NamedTuple):
    """A move of several runs, and room to undo it."""

    slots: IntVector  # (r,): the first few are the runs that move
    targets: Matrix  # (r, c): their new cells
    target_experiments: IntVector
    totals: Vector
    experiments: IntVector
    registers: Matrix
    features: Matrix


class Trial:
    """One run as a move would leave it."""

    experiment: int
    registers: Line
    random: Bits  # the state of the generator
    _registers: Vector

    def __init__(self, registers: Vector, seed: Bits) -> None:
        self._registers = registers
        self.registers = address(registers[0])
        self.random = seed
