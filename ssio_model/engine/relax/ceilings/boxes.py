"""A ceiling from boxes that cover the cell set, which suits any terms and few cells.

Over a box, each term is its tangent plus a remainder that interval arithmetic encloses. Letting every remainder vary
freely leaves a quadratic over a box, which is easy to bound. The excess falls with the square of the box's width, so
splitting the boxes that matter closes in quickly.
"""

from collections.abc import Mapping

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.relax.ceilings.base import Ceiling
from ssio_model.engine.runtime.clock import Stop
from ssio_model.expressions.tangents import Box, Tangent
from ssio_model.numerics.tolerances import PROVEN_MISS
from ssio_model.problem import Limit
from ssio_model.space.cells.cell_set import CellSet
from ssio_model.space.space import Space

_CHUNK_ENTRIES = 1_000_000  # numbers held at once: more save calls, but cost memory
_SPLITS_EACH_ROUND = 500  # more save rounds, but split boxes that a fresh look would spare
_NEAR_THE_TOP = 0.2  # of the largest excess, above which a box is split: less saves rounds, and wastes splits
_ENTRIES_OF_A_BOX = 1000  # a box counts once more against the budget for each this many numbers that it takes
_LEAST_ROUND_COST = 100  # boxes charged for a round, however small, since its overhead takes as long
_STALLED = 0.98  # if this share of the largest excess is left after some rounds, the splitting stops
_PATIENCE = 2  # those rounds, for each side of a box
_NARROW = 0.01  # of each range: the highest box must be this small before its ceiling is believed


class BoxBound(Ceiling):
    def __init__(self, space: Space, slope_root: Floats, cost_prices: Mapping[int, float]) -> None:
        super().__init__(space, slope_root, cost_prices)
        self._curved = [term for term, tree in self._problem.terms.items() if tree.degree(self._problem.free.names) > 1]

    def ceilings(self, cell_set: CellSet, rows: Ints, enough: Floats, budget: float, stop: Stop) -> Floats:
        """Boxes are split while they stand above `enough`."""
        owner = np.arange(len(rows))
        low = cell_set.low[rows]
        high = cell_set.high[rows]
        tops = self._in_chunks(rows, low, high)
        widths = np.where(high > low, high - low, np.inf)
        budget = budget / (1 + self._entries / _ENTRIES_OF_A_BOX)
        largest_excesses = []
        patience = _PATIENCE * (int(cell_set.open[rows].sum(axis=1).max(initial=0)) + 1)
        while budget > 0 and not stop():
            excess = np.where(tops > enough[owner], tops - enough[owner], 0) * (low < high).any(axis=1)
            excess[np.isnan(excess)] = 0
            # The boxes near the top decide the ceiling, so the budget goes to them.
            near_the_top = excess > _NEAR_THE_TOP * np.clip(excess.max(), 0, 1e99)
            worst = np.argsort(-excess)[: min(int(near_the_top.sum()), _SPLITS_EACH_ROUND)]
            if not len(worst):
                break
            relative_widths = (high[worst] - low[worst]) / widths[owner[worst]]
            largest_excesses.append(excess.max())
            has_stalled = len(largest_excesses) > patience and excess.max() > _STALLED * largest_excesses[-1 - patience]
            if has_stalled and relative_widths[0].max() < _NARROW and excess.max() < np.inf:
                break  # the price really does rise above `enough`
            lower_high, upper_low = self._halves(low[worst], high[worst], relative_widths.argmax(axis=1))
            owner = np.concatenate([owner, owner[worst]])
            low = np.vstack([low, upper_low])
            high = np.vstack([high, high[worst]])
            high[worst] = lower_high
            halves = np.concatenate([worst, np.arange(len(tops), len(owner))])
            tops = np.concatenate([tops, tops[worst]])
            tops[halves] = np.minimum(tops[halves], self._in_chunks(rows[owner[halves]], low[halves], high[halves]))
            budget -= max(len(halves), _LEAST_ROUND_COST)
        ceilings = np.full(len(rows), -np.inf)
        np.maximum.at(ceilings, owner, tops)
        return ceilings

    def _halves(self, low: Floats, high: Floats, sides: Ints) -> tuple[Floats, Floats]:
        """Each box cut across one side: the high corner of its lower half, and the low corner of its upper."""
        lower_high = high.copy()
        upper_low = low.copy()
        for side in np.unique(sides):
            cut = sides == side, side
            domain = self._problem.free.domain(side)
            lower_high[cut], upper_low[cut] = domain.split(low[cut], high[cut], (low[cut] + high[cut]) / 2)
        return lower_high, upper_low

    @property
    def _entries(self) -> int:
        """The numbers that one box takes."""
        nodes = len(self._space.scenarios.expectation.nodes)
        return int(self._problem.matrix.shape[1] * nodes * (len(self._problem.free.names) + nodes * len(self._curved)))

    def _in_chunks(self, rows: Ints, low: Floats, high: Floats) -> Floats:
        size = max(_CHUNK_ENTRIES // self._entries, 1)
        parts = [slice(start, start + size) for start in range(0, len(rows), size)]
        return np.concatenate([self._over(rows[part], low[part], high[part]) for part in parts])

    def _over(self, rows: Ints, low: Floats, high: Floats) -> Floats:
        problem = self._problem
        middle = problem.values_at(rows[:, None], (low + high)[:, None] / 2, self._space.scenarios.at_nodes(rows))
        nodes = len(self._space.scenarios.expectation.nodes)
        box = Box(problem.free.names, low[:, None], high[:, None], middle, (len(rows), nodes))
        limits = [(limit, box.tangent(limit.expression).first()) for limit in problem.where]
        constant, linear = self._price(rows, box, limits)
        for row, price in self._cost_prices.items():
            cost = box.tangent(problem.cell_costs[row]).first()
            constant = constant + abs(price) * cost.remainder - price * cost.constant
            linear = linear - price * cost.slopes
        for limit, tangent in limits:
            constant, linear = _within(limit.low, limit.high, tangent, constant, linear)
        tops = constant + np.abs(linear).sum(axis=1)
        tops = np.where(np.isnan(tops), np.inf, tops)
        for limit in problem.where:
            least, most = (np.broadcast_to(end, box.shape)[:, 0] for end in box.range(limit.expression))
            room = PROVEN_MISS * (np.abs(least) + np.abs(most))
            tops[(least - room > limit.high) | (most + room < limit.low)] = -np.inf
        return tops

    def _price(self, rows: Ints, box: Box, limits: list[tuple[Limit, Tangent]]) -> tuple[Floats, Floats]:
        """A constant (boxes,) and slopes (boxes, sides), whose affine function is never below |x' S|^2."""
        sides = len(box.names)
        level, slopes = self._features(rows, box)
        for limit, tangent in limits:
            if limit.low == limit.high and not tangent.remainder.any():
                # On a plane, the slope across it never comes into play.
                across = slopes[..., :sides] @ _dual_direction(tangent.slopes)[..., None]
                level = level + across[..., 0] * (limit.low - tangent.constant)[:, None]
                slopes[..., :sides] -= across * tangent.slopes[:, None]
        linear = 2 * np.einsum("bj,bjc->bc", level, slopes)
        constant = np.square(level).sum(axis=1) + _quadratic_ceiling(slopes) + np.abs(linear[:, sides:]).sum(axis=1)
        return constant, linear[:, :sides]

    def _features(self, rows: Ints, box: Box) -> tuple[Floats, Floats]:
        """x' S as level (boxes, j) + slopes (boxes, j, d) @ d, for a d within [-1, 1]: sides, then remainders."""
        mixing = self._space.scenarios.expectation.mixing
        count = len(rows)
        level = np.repeat(self._problem.matrix[rows][:, None], len(mixing), axis=1)
        slopes = np.zeros((count, len(box.names), *level.shape[1:]))
        doubt = np.zeros(level.shape)
        for term, expression in self._problem.terms.items():
            tangent = box.tangent(expression)
            level[..., term] = tangent.constant
            doubt[..., term] = tangent.remainder
            slopes[..., term] = tangent.slopes.mT
        shapes = np.einsum("mn,ts->ntms", mixing, self._slope[self._curved])
        remainders = doubt[..., self._curved, None, None] * shapes
        width = len(mixing) * self._slope.shape[1]
        along_sides = (mixing @ slopes @ self._slope).reshape(count, -1, width)
        slopes = np.concatenate(
            [along_sides, remainders.reshape(count, len(mixing) * len(self._curved), width)], axis=1
        )
        return (mixing @ level @ self._slope).reshape(count, width), slopes.mT


def _quadratic_ceiling(slopes: Floats) -> Floats:
    """A ceiling on |slopes @ d|^2 for d within [-1, 1]: term by term, or by the largest eigenvalue once scaled."""
    is_used = slopes.any(axis=1)
    if (most := int(is_used.sum(axis=1).max(initial=1))) < slopes.shape[2]:  # a fixed cell leaves many columns zero
        slopes = slopes.mT[np.arange(len(slopes))[:, None], np.argsort(~is_used, axis=1)[:, :most]].mT
    gram = slopes.mT @ slopes
    by_terms = np.abs(gram).sum(axis=(1, 2))
    if gram.shape[1] <= 2:
        return np.asarray(by_terms)
    lengths = np.sqrt(np.diagonal(gram, axis1=1, axis2=2)) + 1e-150
    scaled = np.nan_to_num(gram / np.sqrt(lengths[:, None] * lengths[..., None]), posinf=0, neginf=0)
    by_eigenvalue = np.linalg.eigvalsh(scaled)[:, -1] * lengths.sum(axis=1)
    return np.where(np.isfinite(by_terms), np.minimum(by_terms, by_eigenvalue), np.inf)


def _within(low: float, high: float, limit: Tangent, constant: Floats, linear: Floats) -> tuple[Floats, Floats]:
    """Adding a multiple of a limit's slack is harmless inside the cell set, and can cancel the slope across it."""
    multiple = (linear * _dual_direction(limit.slopes)).sum(axis=1)
    shifted = (
        constant + multiple * (np.where(multiple > 0, high, low) - limit.constant) + np.abs(multiple) * limit.remainder
    )
    levelled = linear - multiple[:, None] * limit.slopes
    lower = shifted + np.abs(levelled).sum(axis=1) < constant + np.abs(linear).sum(axis=1)
    reach = np.abs(limit.slopes).sum(axis=1) + limit.remainder
    reach += PROVEN_MISS * (reach + np.abs(limit.constant))
    outside = (limit.constant - reach > high) | (limit.constant + reach < low)
    constant = np.where(lower, shifted, constant)
    linear = np.where(lower[:, None], levelled, linear)
    return np.where(outside, -np.inf, constant), np.where(outside[:, None], 0, linear)


def _dual_direction(slopes: Floats) -> Floats:
    return np.asarray(slopes / np.maximum(np.square(slopes).sum(axis=1, keepdims=True), 1e-300))
