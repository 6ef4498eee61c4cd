"""One node of the search tree: what its prices rule out, and where to split what is left."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Flags, Floats
from ssio_model.engine.relax.column_generation import Relaxed
from ssio_model.engine.relax.pricing import Pricer
from ssio_model.expressions.intervals import enclose
from ssio_model.numerics.tolerances import LONG_PROOF_MARGIN, TINY
from ssio_model.space.atoms import Atoms
from ssio_model.space.space import Space

NARROWEST = 1e-7  # of a cell's whole range
_FRACTIONAL = 1e-4  # the least variance of a fraction that is worth a split
_LINK_ROOM = 1e-7  # a link missed by less may be round-off, and closes no node
_CELL_SHARE_OF_GAP = 0.01  # a mixture that explains less doesn't choose the split, since its cut would be futile
_LEAST_CELL_LOSS = 1e-10  # nor does one that explains less than this, once the gap has all but closed
_EXTRA_CURVATURE = 3  # times the largest row's: how far extra variables are split before rows
CUT_MARGIN = 0.3  # a cut at the mixture's mean leaves at least this share of a cell's range on each side


@dataclass(frozen=True)
class Subproblem:
    least: Floats  # (variables,)
    most: Floats
    pricer: Pricer  # its cell set holds the node's ranges for the cells
    bound: float
    atoms: Atoms | None  # a first working set, in a large problem

    def breaks_a_link(self) -> bool:
        cell_set = self.pricer.cell_set
        links = cell_set.problem.links
        ranges = {name: (cell_set.low[cell], cell_set.high[cell]) for name, cell in links.cells.items()}
        ends = [(limit, *enclose(limit.expression, ranges)) for limit in links.limits]
        return any(least > limit.high + _LINK_ROOM or most < limit.low - _LINK_ROOM for limit, least, most in ends)


def reach_of(spare: Floats | float, reduced: Floats) -> Floats:
    """How many whole steps against its reduced cost a variable can take before the ceiling has fallen by `spare`."""
    return np.asarray(np.floor(spare * (1 + LONG_PROOF_MARGIN) / np.abs(reduced)))


def narrowed(space: Space, node: Subproblem, relaxed: Relaxed, to_beat: float) -> Subproblem:
    """Moving a variable against its reduced cost raises the bound, so it can move only so far and still win."""
    dual = relaxed.dual
    spare = dual.ceiling - dual.prices.expansion.floor / to_beat
    if not 0 < spare < math.inf or not np.isfinite([node.least, node.most]).all():
        return node
    reach = np.where(space.system.integer, reach_of(spare, dual.reduced), np.inf)
    least = np.where(dual.reduced > 0, np.maximum(node.least, node.most - reach), node.least)
    most = np.where(dual.reduced < 0, np.minimum(node.most, node.least + reach), node.most)
    return replace(node, least=least, most=most)


def branches(space: Space, node: Subproblem, relaxed: Relaxed) -> list[Subproblem] | None:
    """Split where the relaxation gains most from what no design can do. None if nothing is left to split."""
    count = space.candidates.count
    atoms = relaxed.atoms
    values = np.append(np.bincount(atoms.experiments, relaxed.weights, count), relaxed.extras)
    values = np.clip(values, node.least, node.most)
    by_variable = _rounding_losses(space, relaxed, values) * _undecided(space, node)
    splittable = _splittable(space, node)
    by_cell: Floats = np.zeros(1)
    middles: Floats = np.zeros(1)
    if splittable.any():
        losses, middles = _mixing_losses(space, relaxed, values[:count])
        by_cell = losses * splittable
    if by_variable.max() > 0 and by_variable.max() >= by_cell.max():
        return _split_variable(node, int(by_variable.argmax()), values)
    gap = 1 - relaxed.dual.bound / relaxed.value
    if by_cell.max() > max(_CELL_SHARE_OF_GAP * gap, _LEAST_CELL_LOSS):
        cell = np.unravel_index(by_cell.argmax(), by_cell.shape)
        return _split_cell(node, (int(cell[0]), int(cell[1])), float(middles[cell]))
    return _split_anything(space, node, values, splittable)


def _undecided(space: Space, node: Subproblem) -> Flags:
    """Splitting a whole number with no limit might never end, and the selection alone decides the value."""
    return np.asarray(space.system.integer & (node.least < node.most) & np.isfinite(node.most - node.least))


def _rounding_losses(space: Space, relaxed: Relaxed, values: Floats) -> Floats:
    """About what each variable's fraction saves: half its variance as a coin toss, times the curvature."""
    fraction = values - np.floor(values)
    expansion = relaxed.dual.prices.expansion
    regressors = space.information.expected(relaxed.atoms)
    root = expansion.root.reshape(-1, *expansion.root.shape[-2:])[0]  # Under a prior, one draw is guide enough.
    curvature = expansion.prices(regressors) * np.square(regressors @ root).sum(axis=(1, 2))
    weighted = np.bincount(relaxed.atoms.experiments, relaxed.weights * curvature, space.candidates.count)
    curvature = weighted / np.maximum(values[: space.candidates.count], TINY)
    # An extra variable has no curvature of its own, but usually decides for many rows.
    curvature = np.append(curvature, np.full(space.system.extras, _EXTRA_CURVATURE * curvature.max() + TINY))
    variance = fraction * (1 - fraction)
    return np.asarray(np.where(variance > _FRACTIONAL, variance * (curvature + TINY), 0))


def _mixing_losses(space: Space, relaxed: Relaxed, weights: Floats) -> tuple[Floats, Floats]:
    """(n, c): the price of the information that each cell gains by being a mixture, and the mixture's mean."""
    atoms = relaxed.atoms
    shape = space.cell_set.low.shape
    rows = space.candidates.rows_of(atoms.experiments)
    shares = (relaxed.weights[:, None] * space.candidates.present(atoms.experiments))[..., None]
    means = np.zeros(shape)
    variances = np.zeros(shape)
    totals = np.full((shape[0], 1), 1e-300)
    np.add.at(totals, rows, shares)
    np.add.at(means, rows, shares * atoms.cells)
    means = np.clip(means / totals, space.cell_set.low, space.cell_set.high)
    np.add.at(variances, rows, shares * np.square(atoms.cells - means[rows]))
    mixed, columns = np.nonzero(variances * space.cell_set.open)
    moved = means[mixed]
    deviations = np.sqrt(variances / totals)[mixed, columns]
    upward = means[mixed, columns] + deviations <= space.cell_set.high[mixed, columns]
    moved[np.arange(len(mixed)), columns] += np.where(upward, deviations, -deviations)
    cells = np.clip([moved, means[mixed]], space.cell_set.low[mixed], space.cell_set.high[mixed])
    regressors = space.information.of_rows(mixed, cells)
    losses = np.zeros(shape)
    losses[mixed, columns] = totals[mixed, 0] * relaxed.dual.prices.expansion.prices(regressors[0] - regressors[1])
    return losses, means


def _splittable(space: Space, node: Subproblem) -> Flags:
    """(n, c). One range can't be split for a row that may still be run twice, with different cells."""
    cell_set = node.pricer.cell_set
    once = np.flatnonzero(node.most[: space.candidates.count] == 1)
    splittable = np.zeros(cell_set.low.shape, dtype=bool)
    rows = space.candidates.rows_of(once).ravel()
    splittable[rows] = (cell_set.high - cell_set.low > NARROWEST * (space.cell_set.high - space.cell_set.low))[rows]
    return splittable


def _split_anything(space: Space, node: Subproblem, values: Floats, splittable: Flags) -> list[Subproblem] | None:
    """The relaxation looks like a design, but its bound is loose: decide the rows it uses, then shrink their cells."""
    cell_set = node.pricer.cell_set
    undecided = _undecided(space, node) & (np.arange(len(values)) < space.candidates.count)
    used = np.zeros((len(cell_set.low), 1), dtype=bool)
    used[space.candidates.rows_of(np.flatnonzero(values[: space.candidates.count] > 0.5))] = True
    wanted = undecided & (values > node.least + 0.5)
    if wanted.any():
        return _split_variable(node, int(np.argmax(wanted)), values - 0.5)
    if (splittable & used).any():
        whole_widths = space.cell_set.high - space.cell_set.low
        shares = np.where(splittable & used, (cell_set.high - cell_set.low) / whole_widths, 0)
        row, column = np.unravel_index(shares.argmax(), shares.shape)
        return _split_cell(node, (int(row), int(column)), (cell_set.low + cell_set.high)[row, column] / 2)
    if undecided.any():
        return _split_variable(node, int(np.argmax(undecided)), values)
    # Fixing by reduced costs may have decided everything, and then the design itself is still to be scored.
    return None if cell_set.open[used[:, 0]].any() and (node.least == node.most).all() else [node]


def _split_variable(node: Subproblem, variable: int, values: Floats) -> list[Subproblem]:
    below = np.clip(np.floor(values[variable]), node.least[variable], node.most[variable] - 1)
    most = node.most.copy()
    least = node.least.copy()
    most[variable] = below
    least[variable] = below + 1
    return [replace(node, most=most), replace(node, least=least)]


def _split_cell(node: Subproblem, cell: tuple[int, int], near: float) -> list[Subproblem]:
    cell_set = node.pricer.cell_set
    width = cell_set.high[cell] - cell_set.low[cell]
    low = cell_set.low.copy()
    high = cell_set.high.copy()
    cut = np.clip(near, low[cell] + CUT_MARGIN * width, high[cell] - CUT_MARGIN * width)
    high[cell], low[cell] = cell_set.problem.free.domain(cell[1]).split(low[cell], high[cell], cut)
    halves = replace(cell_set, high=high), replace(cell_set, low=low)
    return [replace(node, pricer=node.pricer.over(half), atoms=None) for half in halves]
