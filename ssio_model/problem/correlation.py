"""Correlation between the runs' own errors, and the criteria that judge a design by the random field itself."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from scipy import linalg

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError

MOST_PLACES = 2500  # Their covariance is dense, and to factorise it takes the cube of their number.
SHAPES: dict[str, Callable[[Floats], Any]] = {
    "exponential": lambda d: np.exp(-d),
    "gaussian": lambda d: np.exp(-d * d),
    "matern32": lambda d: (1 + math.sqrt(3) * d) * np.exp(-math.sqrt(3) * d),
    "matern52": lambda d: (1 + math.sqrt(5) * d + 5 * d * d / 3) * np.exp(-math.sqrt(5) * d),
}
ROW = "\nrow"  # the column of `Problem.data` that has a row's place in a given matrix. No user's name has a line break
_UNSEEN = 1e-6  # of a trend's terms: a larger part outside what the runs can estimate is more than round-off


@dataclass(frozen=True)
class Correlation:
    """The runs' own errors have the covariance (1 - nugget) C + nugget I, where C is the product of the parts here.

    A run's *place* has its value of each of the `columns`.
    """

    nugget: float
    along: Mapping[str, float] = field(default_factory=dict)  # rho^|difference|. A rho of 0 keeps groups apart
    distance: tuple[str, ...] = ()
    reach: float = 1.0
    shape: str = "exponential"
    matrix: Floats | None = None
    level: int | None = None  # of `Errors`: the filled blocks, if any, that are independent of each other
    may_share: bool = False  # two runs of one design may be at one place
    earlier: Floats | None = None  # the places of the completed runs
    words: str = ""

    @property
    def columns(self) -> tuple[str, ...]:
        """Those of `Problem.data`, or the free cell that has a run's place in the order."""
        return (*self.along, *self.distance, *[ROW] * (self.matrix is not None))

    def places(self, values: Mapping[str, Any], count: int) -> Floats:
        return np.column_stack([np.empty((count, 0)), *(values[column] for column in self.columns)])

    def with_earlier(self, places: Floats) -> Floats:
        return places if self.earlier is None else np.vstack([places, self.earlier])

    def between(self, first: Floats, second: Floats) -> Floats:
        """The covariance of the field without its nugget."""
        product = np.full((len(first), len(second)), 1 - self.nugget)
        squares = np.zeros(product.shape if self.distance else ())
        for column in range(len(self.along) + len(self.distance)):
            apart = np.abs(first[:, column, None] - second[:, column])
            if column >= len(self.along):
                squares += np.square(apart / self.reach)
            else:
                rho = self.along[self.columns[column]]
                product *= rho ** (apart if rho >= 0 else apart.round())
        if self.distance:
            product *= SHAPES[self.shape](np.sqrt(squares))
        if self.matrix is not None:
            product *= self.matrix[np.ix_(first[:, -1].astype(int), second[:, -1].astype(int))]
        return product

    def covariance(self, places: Floats) -> Floats:
        return self.between(places, places) + self.nugget * np.eye(len(places))


def lower_root(covariance: Floats) -> Floats:
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise ModelError(
            "Some of these runs are at one place, or so near that their errors would be the same. Give the "
            "`correlation` a `nugget`."
        ) from None


@dataclass(frozen=True)
class FieldCriterion:
    """It takes the place of `Problem.criterion`, whose terms are then the trend."""

    name: Literal["entropy", "kriging"]
    variance: float  # of a run's error, nugget included
    targets: Floats  # for kriging: the places at which the field is predicted
    trend: Floats | None  # (targets, p): the terms there. None where the mean is known

    def value(self, correlation: Correlation, places: Floats, lines: Floats) -> float:
        """Of the runs at these places. `lines` are their terms over the noise, and then those of the completed runs."""
        if self.name == "kriging":
            return float(self.prediction_variances(correlation, places, lines).mean())
        # The completed runs come first, so that the rest of the root is for what they leave unknown.
        root = lower_root(correlation.covariance(correlation.with_earlier(places)[::-1]))
        return float(np.exp(-2 * np.log(root.diagonal()[-len(places) :]).mean()) / self.variance)

    def prediction_variances(self, correlation: Correlation, places: Floats, lines: Floats) -> Floats:
        """At each of the `targets`, for the same arguments. All are infinite if the trend can't be predicted."""
        every = correlation.with_earlier(places)
        root = lower_root(correlation.covariance(every))
        shared = linalg.solve_triangular(root, correlation.between(every, self.targets), lower=True)
        each = field_variances(correlation, self.targets) - np.square(shared).sum(axis=0)
        if self.trend is not None:
            terms = linalg.solve_triangular(root, lines, lower=True)
            lengths = np.linalg.norm(np.vstack([self.trend, lines * math.sqrt(self.variance)]), axis=0) + 1e-300
            left = (self.trend.T / math.sqrt(self.variance) - terms.T @ shared) / lengths[:, None]
            weights = np.linalg.lstsq((terms / lengths).T, left)[0]
            if np.linalg.norm((terms / lengths).T @ weights - left) * math.sqrt(self.variance) > _UNSEEN:
                return np.full(len(each), math.inf)
            each += np.square(weights).sum(axis=0)
        return np.asarray(np.maximum(each, 0) * self.variance)


def field_variances(correlation: Correlation, places: Floats) -> Floats:
    own = (
        np.ones(len(places)) if correlation.matrix is None else correlation.matrix.diagonal()[places[:, -1].astype(int)]
    )
    return np.asarray((1 - correlation.nugget) * own)
