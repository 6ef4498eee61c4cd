"""Scaling, which lives inside the terms so that cells stay in the user's units."""

from collections.abc import Mapping

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.expressions.arithmetic import is_log_to_a_base
from ssio_model.expressions.intervals import enclose
from ssio_model.expressions.tree import Expr, apply, number
from ssio_model.model.candidates.cell_boxes import listed_box
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.model.terms.whole_table import WholeSpread

_FAR = 3  # times half its range: a variable whose middle is further than this from 0 is worth centring
_GLANCE = 16  # rows, which show of most variables that they are not


class Scaling:
    """Products and whole powers are built from scaled parts. Anything else, such as log(x), is scaled as a whole."""

    def __init__(
        self, kind: str, cells: Cells, declared: Mapping[str, tuple[float, float]], whole: WholeSpread | None
    ) -> None:
        self._whole = whole
        self._kind = kind
        self._cells = cells
        self._own = cells.own_rows
        self._declared = declared
        self._scaled: dict[Expr, Expr] = {}

    def __call__(self, expression: Expr) -> Expr:
        if self._kind == "none" or not expression.names:
            return expression
        if is_monomial_step(expression):
            return apply(expression.op, *map(self, expression.args))
        if expression not in self._scaled:
            centre, spread = self._centre_and_spread(expression)
            shifted = apply("/", apply("-", expression, number(centre)), number(spread))
            self._scaled[expression] = shifted if spread else expression
        return self._scaled[expression]

    def far_span(self, expression: Expr, degree: int) -> tuple[float, float] | None:
        """The middle of a variable that lies far from 0, and half its range. Its terms have at most this degree."""
        if self._kind != "none" or (self._whole and degree == 1):  # a straight line isn't worth a pass over the table
            return None
        if not self._whole:
            some = slice(0, self._own, max(self._own // _GLANCE, 1))
            with np.errstate(all="ignore"):
                values = expression.evaluate({label: self._cells.start(label)[some] for label in expression.names})
                if abs(values.max() + values.min()) <= _FAR * np.ptp(values):
                    return None
        with np.errstate(all="ignore"):
            ends = np.append(*self._ranges(expression)[:2])
        ends = ends[np.isfinite(ends)] / 2
        if not len(ends) or not 0 < _FAR * np.ptp(ends) < abs(ends.max() + ends.min()):
            return None
        return float(ends.max() + ends.min()), float(np.ptp(ends))

    def _ranges(self, expression: Expr) -> tuple[Floats, Floats, Floats]:
        """The low and high ends of its values, and their weights."""
        if self._whole:
            spread = self._whole(expression, 2, self._cells)
            return (spread.low, spread.high, spread.weights) if spread else (np.zeros(0),) * 3
        rows, box = listed_box(self._cells, expression.names)
        box = {label: (low[rows < self._own], high[rows < self._own]) for label, (low, high) in box.items()}
        rows = rows[rows < self._own]
        weights = 1 / np.bincount(rows)[rows]
        low, high = box[expression.label] if expression.op == "name" else enclose(expression, box)
        return low, high, weights

    def _centre_and_spread(self, expression: Expr) -> tuple[float, float]:
        low, high, weights = self._ranges(expression)
        if self._kind == "range" and expression.label in self._declared:
            low, high = np.array(self._declared[expression.label])[:, None]
        if not (bounded := np.isfinite(low) & np.isfinite(high)).all():
            weights = weights[bounded]
            low = low[bounded]
            high = high[bounded]
            if not expression.names.isdisjoint(self._cells.blanks) and not (len(low) and low.min() < high.max()):
                raise ModelError(f"scale: There is no finite range to scale {listed(sorted(expression.names))} by.")
        if not len(low) or low.min() == high.max():
            return 0, 0  # a constant stays as it is
        if self._kind == "range":
            return low.min() / 2 + high.max() / 2, high.max() / 2 - low.min() / 2
        middle = low / 2 + high / 2
        mean = np.average(middle, weights=weights)
        within_cells = np.square(high - low) / 12  # the variance of a uniform distribution
        return float(mean), float(np.sqrt(np.average(np.square(middle - mean) + within_cells, weights=weights)))


def is_monomial_step(expression: Expr) -> bool:
    last = expression.args[-1] if expression.args else expression
    if expression.op == "^":
        return last.op == "number" and last.value > 0 and last.value.is_integer()
    return expression.op == "*" or (expression.op == "/" and last.op == "number" and not is_log_to_a_base(expression))
