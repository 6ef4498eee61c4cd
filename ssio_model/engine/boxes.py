"""A proven ceiling on a row's price over its region, where the corners don't settle it.

The price is h(m) = |x(m)' S|^2 - sum of nu_l cost_l(m). Over a box, x and the costs are replaced by their tangents
at the middle, and interval arithmetic bounds what that leaves out. The excess falls with the square of the box's
width, so splitting the boxes that matter closes in quickly.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.engine.clock import Stop
from ssio_model.engine.region import Region
from ssio_model.engine.space import Space
from ssio_model.expressions.intervals import enclose
from ssio_model.expressions.tree import Expr

_CHUNK_ENTRIES = 1_000_000
_SPLITS_EACH_ROUND = 1000


class BoxBound:
    def __init__(self, space: Space, slope_root: Floats, cost_prices: Mapping[int, float]) -> None:
        self._space, self._problem, self._cost_prices = space, space.problem, cost_prices
        self._slope = space.basis @ slope_root
        self._derivatives: dict[int, list[Expr]] = {}

    def ceilings(self, region: Region, rows: Ints, enough: Floats, budget: int, stop: Stop) -> Floats:
        """For each row, a value that its price never exceeds. Boxes are split while they stand above `enough`."""
        owner, low, high = np.arange(len(rows)), region.low[rows], region.high[rows]
        tops = self._in_chunks(rows, low, high)
        widths = np.where(high > low, high - low, np.inf)
        while budget > 0 and not stop():
            excess = tops - enough[owner]
            worst = np.argsort(-excess)[: min(int((excess > 0).sum()), _SPLITS_EACH_ROUND)]
            if not len(worst):
                break
            side = np.arange(len(worst)), ((high[worst] - low[worst]) / widths[owner[worst]]).argmax(axis=1)
            upper_low, lower_high = low[worst], high[worst]
            upper_low[side] = lower_high[side] = (low[worst][side] + high[worst][side]) / 2
            owner = np.concatenate([owner, owner[worst]])
            low, high = np.vstack([low, upper_low]), np.vstack([high, high[worst]])
            high[worst] = lower_high
            halves = np.concatenate([worst, np.arange(len(tops), len(owner))])
            tops = np.concatenate([tops, tops[worst]])
            tops[halves] = np.minimum(tops[halves], self._in_chunks(rows[owner[halves]], low[halves], high[halves]))
            budget -= max(len(halves), 100)
        ceilings = np.full(len(rows), -np.inf)
        np.maximum.at(ceilings, owner, tops)
        return ceilings

    def _in_chunks(self, rows: Ints, low: Floats, high: Floats) -> Floats:
        size = max(_CHUNK_ENTRIES // (self._space.terms * low.shape[1] * len(self._space.quadrature.nodes)), 1)
        parts = [slice(start, start + size) for start in range(0, len(rows), size)]
        return np.concatenate([self._over(rows[part], low[part], high[part]) for part in parts])

    def _over(self, rows: Ints, low: Floats, high: Floats) -> Floats:
        """In each box, m = middle + radius * d with every d between -1 and 1."""
        space, middle = self._space, (low + high) / 2
        box = _Box(self._problem.values_at(rows[:, None], middle[:, None], space.node_draws(rows)), low, high)
        level, slopes, doubt = self._features(rows, box)
        linear = 2 * np.einsum("bj,bjc->bc", level, slopes)
        gram = slopes.mT @ slopes
        sizes = (high > low).sum(axis=1)
        curved = np.minimum(np.abs(gram).sum(axis=(1, 2)), sizes * np.linalg.eigvalsh(gram)[:, -1])
        constant = np.square(level).sum(axis=1) + curved
        constant += doubt * (2 * np.sqrt(constant + np.abs(linear).sum(axis=1)) + doubt)
        for row, price in self._cost_prices.items():
            cost, cost_slopes, cost_doubt = self._tangent(self._problem.cell_costs[row], box)
            constant += abs(price) * cost_doubt[:, 0] - price * cost[:, 0]
            linear -= price * cost_slopes[:, 0]
        return np.nan_to_num(self._within_limits(constant, linear, box), nan=np.inf, posinf=np.inf, neginf=-np.inf)

    def _features(self, rows: Ints, box: "_Box") -> tuple[Floats, Floats, Floats]:
        """x' S at the middle (boxes, j), its slopes in d (boxes, j, c), and the most that they can be off in length."""
        mixing = self._space.quadrature.mixing
        level = np.repeat(self._problem.matrix[rows][:, None], len(mixing), axis=1)
        slopes, doubt = np.zeros((*level.shape, box.low.shape[1])), np.zeros(level.shape)
        for term, expression in self._problem.terms.items():
            level[..., term], slopes[..., term, :], doubt[..., term] = self._tangent(expression, box)
        slopes = np.moveaxis(mixing @ np.moveaxis(slopes, 3, 1) @ self._slope, 1, 3)
        lengths = np.square(np.abs(mixing) @ doubt @ np.abs(self._slope)).sum(axis=(1, 2))
        flat = len(rows), len(mixing) * self._slope.shape[1]
        return (mixing @ level @ self._slope).reshape(flat), slopes.reshape(*flat, -1), np.sqrt(lengths)

    def _within_limits(self, constant: Floats, linear: Floats, box: "_Box") -> Floats:
        """Adding a multiple of a limit's slack is harmless inside the region, and can cancel the slope across it."""
        outside: Flags = np.zeros(len(constant), dtype=bool)
        for limit in self._problem.where:
            level, slopes, doubt = (part[:, 0] for part in self._tangent(limit.expression, box))
            reach = np.abs(slopes).sum(axis=1) + doubt
            reach += 1e-9 * (reach + np.abs(level))
            outside |= (level - reach > limit.high) | (level + reach < limit.low)
            multiple = (linear * slopes).sum(axis=1) / np.maximum(np.square(slopes).sum(axis=1), 1e-300)
            shifted = (
                constant + multiple * (np.where(multiple > 0, limit.high, limit.low) - level) + np.abs(multiple) * doubt
            )
            tilted = linear - multiple[:, None] * slopes
            lower = shifted + np.abs(tilted).sum(axis=1) < constant + np.abs(linear).sum(axis=1)
            constant, linear = np.where(lower, shifted, constant), np.where(lower[:, None], tilted, linear)
        return np.where(outside, -np.inf, constant + np.abs(linear).sum(axis=1))

    def _tangent(self, expression: Expr, box: "_Box") -> tuple[Floats, Floats, Floats]:
        """An expression's value at the middle (boxes, nodes), its slopes in d, and the most that they can be off."""
        names, shape = self._problem.free.names, (len(box.low), len(self._space.quadrature.nodes))
        if id(expression) not in self._derivatives:
            self._derivatives[id(expression)] = [expression.derivative(name) for name in names]
        level = np.broadcast_to(expression.evaluate(box.middle), shape)
        slopes, doubt, ranges = np.zeros((*shape, len(names))), np.zeros(shape), box.ranges(names)
        affine = expression.degree(names) <= 1
        for column, derivative in enumerate(self._derivatives[id(expression)]):
            if names[column] in expression.names:
                radius, slope = (
                    (box.high - box.low)[:, column, None] / 2,
                    np.nan_to_num(derivative.evaluate(box.middle)),
                )
                slopes[..., column] = slope * radius
                if not affine:
                    doubt += np.where(radius > 0, _farthest(derivative, ranges, slope) * radius, 0)
        if not np.isfinite(doubt).all():  # a slope without limit, as sqrt has at 0
            doubt = np.fmin(doubt, _farthest(expression, ranges, level) + np.abs(slopes).sum(axis=-1))
        return level, slopes, doubt


@dataclass(frozen=True)
class _Box:
    middle: dict[str, Any]  # what the expressions read at the middle of each box
    low: Floats
    high: Floats

    def ranges(self, names: tuple[str, ...]) -> dict[str, Any]:
        return self.middle | {name: (self.low[:, j, None], self.high[:, j, None]) for j, name in enumerate(names)}


def _farthest(expression: Expr, ranges: Mapping[str, Any], centre: Floats) -> Floats:
    low, high = enclose(expression, ranges)
    return np.asarray(np.maximum(high - centre, centre - low))
