"""`BoxBound` for the terms of a curve, in any number of scenarios.

The scenarios' prices are added up before the slopes of the sum are bounded, so that they cancel where it peaks.
"""

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.relax.ceilings.affine import AFFINE, Affine
from ssio_model.engine.relax.ceilings.boxes import BoxBound
from ssio_model.expressions.tangents import Box, Tangent
from ssio_model.problem import Limit

_STEPS_OF_AN_ENTRY = 1.5  # of affine arithmetic that take as long as one entry of a polynomial's box


class CurveBound(BoxBound):
    @property
    def _entries(self) -> int:
        return int(self._space.scenarios.count * len(self._problem.tape) / _STEPS_OF_AN_ENTRY) + 1

    def _price(self, rows: Ints, box: Box, limits: list[tuple[Limit, Tangent]]) -> tuple[Floats, Floats]:
        problem = self._problem
        sides = len(box.names)
        draws = self._space.scenarios.draws(rows) if problem.parameters else None
        values = problem.values_at(rows, None, draws)
        for side, name in enumerate(box.names):
            values[name] = Affine.of_side(side, box.low[:, 0, side], box.high[:, 0, side])
        level = np.repeat(problem.matrix[rows][None], self._space.scenarios.count, axis=0)
        slopes = np.zeros((sides, *level.shape))
        doubt = np.zeros(level.shape)
        for term, found in zip(problem.terms, map(Affine.of, problem.tape.evaluate(values, AFFINE)), strict=True):
            level[..., term] = found.constant
            doubt[..., term] = found.remainder
            for side, slope in found.slopes.items():
                slopes[side, ..., term] = slope
        level = level @ self._slope
        slopes = slopes @ self._slope
        # With x'S = level + slopes d + e, a price is within |level|^2 + 2 level'(slopes d + e) + (|slopes d| + |e|)^2.
        products = np.einsum("asbj,csbj->acsb", slopes, slopes)
        moved = np.sqrt(np.abs(products).sum(axis=(0, 1)))
        doubted = np.sqrt(np.einsum("sbt,sbt->sb", doubt @ np.abs(self._slope @ self._slope.mT), doubt))
        crossed = 2 * (np.abs(level @ self._slope.mT) * doubt).sum(axis=2)
        constant = np.square(level).sum(axis=2) + crossed + np.square(moved + doubted)
        return constant.sum(axis=0), 2 * np.einsum("sbj,csbj->bc", level, slopes)
