"""`BoxBound` for the terms of a curve, in any number of scenarios.

The scenarios' prices are added up before the slopes of the sum are bounded, so that they cancel where it peaks.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.relax.ceilings.affine import AFFINE, Affine
from ssio_model.engine.relax.ceilings.boxes import BoxBound
from ssio_model.expressions.tangents import Box, Tangent
from ssio_model.expressions.tape import Tape
from ssio_model.expressions.tree import ONE, Expr, apply, number
from ssio_model.problem import Limit

_STEPS_OF_AN_ENTRY = 0.35  # of affine arithmetic that take as long as one entry of a polynomial's box
_KEPT_SLOPES = 0.5  # of a scenario's slopes are taken not to cancel, in choosing between them and its plain range


class CurveBound(BoxBound):
    @property
    def _entries(self) -> int:
        return int(self._space.scenarios.count * len(self._tape) / _STEPS_OF_AN_ENTRY) + 1

    @cached_property
    def _tape(self) -> Tape:
        """A weight, and then the terms without its root. Within them, its doubt would count once for each."""
        terms = list(self._problem.terms.values())
        has_every_term = len(terms) == self._problem.matrix.shape[1]
        factor, parts = _with_common_factor(terms) if has_every_term else (ONE, terms)
        return Tape([apply("^", factor, number(2)), *parts])

    def _price(self, rows: Ints, box: Box, limits: list[tuple[Limit, Tangent]]) -> tuple[Floats, Floats]:
        problem = self._problem
        draws = self._space.scenarios.draws(rows) if problem.parameters else None
        values = problem.values_at(rows, None, draws)
        for side, name in enumerate(box.names):
            values[name] = Affine.of_side(side, box.low[:, 0, side], box.high[:, 0, side])
        weight, *terms = self._tape.evaluate(values, AFFINE)
        by_term = dict(zip(problem.terms, terms, strict=True))
        price = AFFINE["*"](weight, self._squared_length(rows, len(box.names), by_term))
        slopes = np.stack([price.slopes[side] for side in range(len(box.names))], axis=-1)
        above = price.constant + price.remainder
        is_plain = ~(above + _KEPT_SLOPES * np.abs(slopes).sum(axis=-1) < price.high)
        return np.where(is_plain, price.high, above).sum(axis=0), np.where(is_plain[..., None], 0, slopes).sum(axis=0)

    def _squared_length(self, rows: Ints, sides: int, terms: Mapping[int, Any]) -> Affine:
        """|x' S|^2, (scenarios, boxes)."""
        level = np.repeat(self._problem.matrix[rows][None], self._space.scenarios.count, axis=0)
        slopes = np.zeros((sides, *level.shape))
        doubt = np.zeros(level.shape)
        for column, term in terms.items():
            form = Affine.of(term)
            level[..., column] = form.constant
            doubt[..., column] = form.remainder
            for side, slope in form.slopes.items():
                slopes[side, ..., column] = slope
        level = level @ self._slope
        slopes = slopes @ self._slope
        # With x'S = level + slopes d + e, that is |level|^2 + 2 level'(slopes d + e) + |slopes d + e|^2.
        moved = np.sqrt(np.abs(np.einsum("asbj,csbj->acsb", slopes, slopes)).sum(axis=(0, 1)))
        moved += np.sqrt(np.einsum("sbt,sbt->sb", doubt @ np.abs(self._slope @ self._slope.mT), doubt))
        crossed = 2 * (np.abs(level @ self._slope.mT) * doubt).sum(axis=2)
        linear = 2 * np.einsum("sbj,csbj->csb", level, slopes)
        square = np.square(level).sum(axis=2)
        spread = np.abs(linear).sum(axis=0) + crossed
        low = np.square(np.maximum(np.sqrt(square) - moved, 0))
        half = moved**2 / 2
        return Affine(square + half, dict(enumerate(linear)), crossed + half, low, square + spread + 2 * half)


def _with_common_factor(terms: list[Expr]) -> tuple[Expr, list[Expr]]:
    """What multiplies every term from the left, as the weight of a family does, and the terms without it."""
    for factor in terms[:1] + [term.args[0] for term in terms[:1] if term.op == "*"]:
        if all(term == factor or (term.op == "*" and term.args[0] == factor) for term in terms):
            return factor, [ONE if term == factor else term.args[1] for term in terms]
    return ONE, terms
