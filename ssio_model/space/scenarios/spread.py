"""How a design's criterion varies over what is not known."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.criteria.risk import Risk


@dataclass(frozen=True)
class Spread:
    """The criterion over fresh draws of the unknown cells or of the parameters, none of which the search saw."""

    draws: int
    mean: float  # for D over a prior, the geometric mean
    standard_error: float  # of the mean
    deviation: float
    quantiles: tuple[float, float, float]  # 5%, 50% and 95%
    worst: float  # the worst case found, at the draws or at corners of the ranges
    values: Floats = field(compare=False, repr=False)

    @classmethod
    def of(cls, values: Floats, mean: float, standard_error: float, worst: float) -> Self:
        low, middle, high = np.quantile(values, [0.05, 0.5, 0.95]).tolist()
        deviation = float(values.std(ddof=1))
        return cls(len(values), mean, standard_error, deviation, (low, middle, high), float(worst), values)

    def value(self, risk: Risk) -> float:
        return self.worst if risk.is_worst_case else self.mean
