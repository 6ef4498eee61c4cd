"""Comparisons that read no blank cell, worked out beforehand so that no solver meets them."""

from collections.abc import Sequence
from dataclasses import replace

from ssio_constraints.arrays import Floats
from ssio_model.expressions.conditions import truth
from ssio_model.expressions.tree import STEPS, Expr, name
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.problem import Limit


class FixedSteps:
    def __init__(self, cells: Cells) -> None:
        self._cells = cells
        self.data: dict[str, Floats] = {}

    def as_data(self, expression: Expr) -> Expr:
        """With a column of `data` in place of each comparison or test of a level that reads only known cells."""
        if expression.op in STEPS and expression.names.isdisjoint(self._cells.blanks):
            label = f"\0fixed {len(self.data)}"
            self.data[label] = truth(expression, self._cells.starts(expression.names))
            return name(label)
        return expression.over([self.as_data(arg) for arg in expression.args]) if expression.args else expression

    def limits(self, limits: Sequence[Limit]) -> tuple[Limit, ...]:
        return tuple(replace(limit, expression=self.as_data(limit.expression)) for limit in limits)
