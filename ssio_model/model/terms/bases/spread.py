"""How a variable's values lie over the candidates."""

from dataclasses import dataclass

import numpy as np

from ssio_constraints.arrays import Flags, Floats
from ssio_model.expressions.intervals import enclose
from ssio_model.expressions.tree import Expr
from ssio_model.model.candidates.cell_boxes import listed_box
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.numerics.quadrature import interval_rule

_HALVINGS = 60  # of the range, in the search for a quantile: all the digits that a double has


@dataclass(frozen=True)
class ColumnSpread:
    """Each weight lies evenly between its two ends, which are equal at a known cell. A row's weights add up to 1."""

    low: Floats
    high: Floats
    weights: Floats

    @classmethod
    def of(cls, expression: Expr, cells: Cells) -> "ColumnSpread":
        """Without the rows where it has no finite range."""
        rows, box = listed_box(cells, expression.names)
        low, high = (end + np.zeros(len(rows)) for end in enclose(expression, box))
        counts = (rows < cells.own_rows) & np.isfinite(low) & np.isfinite(high)
        return cls(low, high, 1 / np.bincount(rows)[rows])._take(counts)

    @property
    def ends(self) -> list[float]:
        return [float(self.low.min()), float(self.high.max())] if len(self.low) else []

    @property
    def has_two_values(self) -> bool:
        return len(set(self.ends)) == 2 and bool(((self.low == self.high) & np.isin(self.low, self.ends)).all())

    def within(self, low: float, high: float) -> "ColumnSpread":
        """The part between these ends, or an even spread between them if there is none."""
        left = np.maximum(self.low, low)
        right = np.minimum(self.high, high)
        width = self.high - self.low
        shares = np.divide(right - left, width, out=1.0 * (left <= right), where=width > 0)
        if not (shares > 0).any():
            return ColumnSpread(np.array([low]), np.array([high]), np.ones(1))
        return ColumnSpread(left, right, self.weights * shares)._take(shares > 0)

    def rule(self, order: int) -> tuple[Floats, Floats]:
        """Different points, and weights with which they sum any polynomial of degree below 2 `order` exactly."""
        shares, weights = interval_rule(order)
        is_open = self.low < self.high
        ranges = self._take(is_open)
        nodes = ranges.low[:, None] + (ranges.high - ranges.low)[:, None] * shares
        points, places = np.unique(np.append(self.low[~is_open], nodes), return_inverse=True)
        masses = np.append(self.weights[~is_open], np.outer(ranges.weights, weights))
        return points, np.bincount(places, masses).astype(float)

    def quantiles(self, shares: Floats) -> list[float]:
        """As R takes them, where the values are known and count equally."""
        width = self.high - self.low
        if not width.any() and not np.ptp(self.weights):
            return [float(each) for each in np.quantile(self.low, shares)]
        quantiles = []
        for share in shares:
            below, above = self.ends
            for _ in range(_HALVINGS):
                middle = below / 2 + above / 2
                passed = np.divide(middle - self.low, width, out=1.0 * (self.low <= middle), where=width > 0)
                if np.average(np.clip(passed, 0, 1), weights=self.weights) < share:
                    below = middle
                else:
                    above = middle
            quantiles.append(above)
        return quantiles

    def _take(self, which: Flags) -> "ColumnSpread":
        return ColumnSpread(self.low[which], self.high[which], self.weights[which])
