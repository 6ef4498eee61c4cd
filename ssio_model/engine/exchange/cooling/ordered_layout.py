"""What the order of the runs adds to a layout: moves that rearrange them, and the costs and errors of changes."""

from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.exchange.cooling.layout import Layout
from ssio_model.kernels.cooling import arrays
from ssio_model.problem.slots import Order
from ssio_model.space.grid_index import GridIndex
from ssio_model.space.space import Space

# Moves in a pass, for each run: a swap, a change of a stretch, a reversal, a rotation, an insertion and a drop.
_AMOUNTS = np.array([1.0, 1.5, 0.7, 0.7, 0.7, 0.7])
_SAMPLED_EXPERIMENTS = 300  # whose neighbours show which factor a watched column follows
# A fixed model of what a whole design's score costs in each scenario, in nanoseconds.
_LINE = 30
_PRODUCT = 0.06
_FACTORISING = 0.3
_SHIFT = 60  # for each slot of a joint move


@dataclass(frozen=True, kw_only=True)
class WholeDesignLayout(Layout):
    """Every trial is scored afresh. Each line's features end with its loadings."""

    resets: Ints  # the register of each level that a change starts afresh
    variances: Floats
    effects: int

    @property
    def update_cost(self) -> float:
        return 0.0

    def pass_cost(self, slots: int) -> float:
        terms = len(self.basis)
        lines, scenarios = (1, 1) if self.bank is None else (len(self.bank.terms), self.bank.registers.shape[1])
        factorising = _FACTORISING * terms**3 * (1 if self.is_whole_determinant else 3)
        score = scenarios * (lines * slots * (_LINE + _PRODUCT * terms**2) + factorising)
        return float(slots * (len(self.moves) * score + self.joint * (score + _SHIFT * scenarios * slots / 3)))


def in_order(space: Space, grid: GridIndex, layout: Layout, order: Order) -> Layout:
    """With filled blocks, a slot keeps its labels, so only swaps rearrange the runs."""
    problem = space.problem
    assert problem.slots is not None and problem.errors is not None
    inputs = [*problem.free.names, *[""] * len(problem.slots.levels), *problem.data]
    registers = np.array([inputs.index(label) for label in order.watched], dtype=np.int64)
    moves = _stretch_moves(space, grid, order)
    has_blocks = bool(problem.slots.levels)
    can_shift = bool(order.watched) and not has_blocks
    grows = space.constraints.smallest < space.constraints.largest and not has_blocks
    holds = any(level.held_cells or level.held_codes is not None for level in problem.slots.levels)
    amounts = _AMOUNTS * [
        1,
        bool(len(moves)) and not holds and not problem.slots.shared,
        can_shift,
        can_shift,
        grows,
        grows,
    ]
    columns = space.constraints.extra_columns
    costs = [
        (row, registers[order.watched.index(label)], columns[row, counter])
        for label, counter in order.counters.items()
        for row in np.flatnonzero(columns[:, counter])
    ]
    rows, cost_registers, prices = np.array(costs).reshape(-1, 3).T
    place = -1 if order.cell is None else order.cell
    in_blocks = layout.joint * has_blocks
    cells = layout.cells
    is_own = cells.limit_cells != place
    kept = np.append(0, np.cumsum(is_own))[cells.limit_starts]
    is_single = (layout.moves[:, 0] != arrays.PRESENCE) & (layout.moves != (arrays.CELL, place)).any(axis=1)
    layout = replace(
        layout,
        cells=cells._replace(
            held_from=np.where(np.arange(len(cells.kinds)) == place, arrays.PLACE, cells.held_from),
            limit_cells=cells.limit_cells[is_own],
            limit_starts=kept,
        ),
        moves=layout.moves[is_single],
        joint=float(in_blocks + amounts.sum()),
        order=arrays.Order(
            float(amounts.sum() / (in_blocks + amounts.sum())),
            np.cumsum(amounts) / amounts.sum() + 1e-12,
            place,
            len(problem.free.names),
            registers,
            moves,
            rows.astype(np.int64),
            cost_registers.astype(np.int64),
            prices.copy(),
        ),
    )
    if not order.watched:
        return layout
    resets = [level for level in problem.errors.levels if level.reset]
    return WholeDesignLayout(
        **vars(replace(layout, steady_terms=0)),
        resets=registers[[order.watched.index(level.reset) for level in resets]],
        variances=np.array([level.variance for level in resets], dtype=float),
        effects=len(problem.errors.reset_effects),
    )


def _stretch_moves(space: Space, grid: GridIndex, order: Order) -> Ints:
    """(a few, 3): a watched column, and the kind and the index of a move that changes it."""
    problem = space.problem
    moves = []
    found = source = factor = np.zeros(0, dtype=int)
    sample = np.random.default_rng(0).permutation(space.candidates.count)[:_SAMPLED_EXPERIMENTS]
    if len(grid.sizes):
        found, source, factor = grid.neighbours(sample)
    for watched, label in enumerate(order.watched):
        if label in problem.free.names:
            moves.append((watched, arrays.CELL, problem.free.names.index(label)))
        else:
            codes = problem.data[label][problem.members[:, 0]]
            moves += [(watched, arrays.FACTOR, one) for one in np.unique(factor[codes[found] != codes[sample[source]]])]
    return np.array(moves, dtype=np.int64).reshape(-1, 3)
