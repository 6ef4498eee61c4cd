"""The layout of a design in blocks. A run's labels are more cells, and each block's effects more terms."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.exchange.block_basis import BlockTerms
from ssio_model.engine.exchange.cooling.layout import Layout, is_ill_conditioned, with_limits_within
from ssio_model.engine.exchange.cooling.ordered_layout import in_order
from ssio_model.engine.exchange.cooling.program import flattened
from ssio_model.engine.exchange.cooling.scenario_layout import layout_of
from ssio_model.expressions.tree import apply, name, number
from ssio_model.kernels.cooling import arrays
from ssio_model.problem.slots import BlockLevel
from ssio_model.space.grid_index import GridIndex
from ssio_model.space.space import Space

# Joint moves in a pass, for each run: more of a kind explore it better, and each costs about thirty single moves.
_TRADES = 0.4
_SWAPS = 0.6
_HELD_TRIALS = 1.5  # for each block and each thing that it holds
_SHARED_TRIALS = 0.7  # likewise for given blocks, whose runs can't be swapped
_TRANSFERS = 0.4
_RESIZINGS = 0.4
_SAMPLED_EXPERIMENTS = 300  # whose neighbours show which factors are held


def block_layout(space: Space, grid: GridIndex, counts: Sequence[int]) -> Layout:
    """For this many blocks at each level."""
    layout = _filled(space, grid, counts)
    return _with_shared_cells(layout, space) if space.problem.slots and space.problem.slots.shared else layout


def _filled(space: Space, grid: GridIndex, counts: Sequence[int]) -> Layout:
    problem = space.problem
    assert problem.slots and problem.errors and space.arranger
    levels = problem.slots.levels
    labels = [f"\nlabel {depth}" for depth in range(len(levels))]  # no column has a line break in its name
    terms = BlockTerms(space, counts)
    columns = terms.effects.columns(
        problem.errors, lambda depth, block: apply("==", name(labels[depth]), number(block))
    )
    order = problem.slots.order
    if order and order.watched:  # its scorer reads the loadings too
        loadings = ([line[effect] for effect in problem.errors.reset_effects] for line in problem.errors.loadings)
        columns = [[*own, *more] for own, more in zip(columns, loadings, strict=True)]
    layout = layout_of(
        space, grid, labels, columns, needs_bank=bool(order and order.watched and is_ill_conditioned(space))
    )
    basis = terms.basis
    prior = terms.extended(layout.prior)
    if layout.bank is not None and layout.is_dense:  # its own terms are already in the basis, and these aren't scaled
        scales = np.append(np.ones(len(layout.basis)), 1 / basis.diagonal()[len(layout.basis) :])
        basis, prior = basis * scales, prior * np.outer(scales, scales)
    if not levels:
        return in_order(space, grid, layout, order) if order else layout
    rows = _with_classes(layout.rows, space.arranger.classes)
    cells = _with_labels(layout.cells, space.arranger.held_cells, counts)
    held = _held_moves(cells, rows, grid, len(levels))
    is_single = [
        (kind, index) not in {(one[1], one[2]) for one in held if one[1] != arrays.ROW} for kind, index in layout.moves
    ]
    moves = layout.moves[np.array(is_single, dtype=bool) & (layout.moves[:, 0] != arrays.PRESENCE)]
    runs = space.constraints.largest
    amounts = _joint_amounts(space, levels, sum(counts[level] for level, _, _ in held) / runs)
    sizes = np.array([(runs, 0) if level.sizes else level.size for level in levels], dtype=np.int64)
    count = len(terms.effects.blocks)
    is_steady = problem.errors.is_uniform and not amounts[-2:].any()
    layout = replace(
        layout,
        cells=cells,
        rows=rows,
        budgets=with_limits_within(layout.budgets, space, counts),
        moves=moves,
        prior=prior,
        basis=basis,
        blocks=layout.blocks._replace(
            sizes=sizes,
            held=held,
            shares=np.cumsum(amounts) / amounts.sum() + 1e-12,
            are_crossed=problem.slots.are_crossed,
            codes=space.arranger.codes,
        ),
        joint=float(amounts.sum()),
        block_terms=count,
        steady_terms=(count + problem.errors.means) * is_steady,
    )
    return in_order(space, grid, layout, order) if order else layout


def _with_shared_cells(layout: Layout, space: Space) -> Layout:
    """Those that given blocks hold change only for a whole block."""
    problem = space.problem
    assert problem.slots is not None
    columns = list(problem.data)
    shared = np.array([(one.cell, len(layout.cells.kinds) + columns.index(one.blocks)) for one in problem.slots.shared])
    held_from = layout.cells.held_from.copy()
    held_from[shared[:, 0]] = arrays.SHARED
    blocks = sum(len(np.unique(problem.data[one.blocks])) for one in problem.slots.shared)
    amount = _SHARED_TRIALS * min(blocks / space.constraints.largest, len(shared))
    return replace(
        layout,
        cells=_with_held(layout.cells, held_from),
        moves=layout.moves[(layout.moves[:, 0] != arrays.CELL) | ~np.isin(layout.moves[:, 1], shared[:, 0])],
        blocks=layout.blocks._replace(shared=shared, shared_share=amount / (layout.joint + amount)),
        joint=layout.joint + amount,
    )


def _with_held(cells: arrays.Cells, held_from: Ints) -> arrays.Cells:
    """A held cell can't make up for a limit that one run breaks."""
    limits = np.split(cells.limit_cells, cells.limit_starts[1:-1]) if len(cells.limit_registers) else []
    entries, starts = flattened([own[held_from[own] == arrays.FREE].tolist() for own in limits])
    return cells._replace(held_from=held_from, limit_cells=entries, limit_starts=starts.astype(np.int64))


def _joint_amounts(space: Space, levels: Sequence[BlockLevel], held: float) -> Floats:
    innermost = levels[-1]
    if space.problem.order:  # a slot keeps its labels
        return np.array([_TRADES, 0, _HELD_TRIALS * held, 0, 0])
    is_flexible = innermost.size[0] < innermost.size[1] and not innermost.sizes
    grows = is_flexible and space.constraints.smallest < space.constraints.largest
    return np.array([_TRADES, _SWAPS, _HELD_TRIALS * held, _TRANSFERS * is_flexible, _RESIZINGS * grows])


def _with_classes(rows: arrays.Rows, classes: Ints) -> arrays.Rows:
    order = np.lexsort(classes[::-1]).astype(np.int64)
    spans = np.empty((*classes.shape, 2), dtype=np.int64)
    for depth, own in enumerate(classes):
        spans[depth, :, 0] = np.searchsorted(own[order], own, side="left")
        spans[depth, :, 1] = np.searchsorted(own[order], own, side="right")
    return rows._replace(order=order, ranks=np.argsort(order).astype(np.int64), spans=spans)


def _with_labels(cells: arrays.Cells, held_cells: Sequence[Sequence[int]], counts: Sequence[int]) -> arrays.Cells:
    held_from = np.append(cells.held_from, np.arange(len(counts)))
    for depth in reversed(range(len(counts))):
        held_from[list(held_cells[depth])] = depth
    nothing = np.zeros(len(counts), dtype=np.int64)
    return _with_held(cells, held_from)._replace(
        low=np.pad(cells.low, ((0, 0), (0, len(counts)))),
        high=np.hstack([cells.high, np.tile(np.array(counts) - 1.0, (len(cells.high), 1))]),
        kinds=np.append(cells.kinds, nothing + arrays.STEPPED),
        steps=np.append(cells.steps, nothing + 1.0),
        value_starts=np.append(cells.value_starts, nothing + cells.value_starts[-1]),
        grids=np.append(cells.grids, nothing),
        freedom=np.append(cells.freedom, nothing),
    )


def _held_moves(cells: arrays.Cells, rows: arrays.Rows, grid: GridIndex, levels: int) -> Ints:
    own_cells = cells.held_from[: len(cells.held_from) - levels]
    moves = [(level, arrays.CELL, cell) for cell, level in enumerate(own_cells) if level != arrays.FREE]
    factors: set[int] = set()
    found = source = factor = np.zeros(0, dtype=int)
    sample = np.random.default_rng(0).permutation(len(rows.order))[:_SAMPLED_EXPERIMENTS]
    if len(grid.sizes):
        found, source, factor = grid.neighbours(sample)
    above = 1
    for level, spans in enumerate(rows.spans):
        own = set(factor[spans[found, 0] != spans[sample[source], 0]].tolist()) - factors
        moves += [(level, arrays.FACTOR, one) for one in sorted(own)]
        factors |= own
        classes = len(np.unique(spans[:, 0]))
        if classes > above and (not own or (grid.experiment_at < 0).any()):
            moves.append((level, arrays.ROW, 0))
        above = classes
    return np.array(moves, dtype=np.int64).reshape(-1, 3)
