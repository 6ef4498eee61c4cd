"""The rule that makes one number of a criterion's values in several scenarios, which lie along the first axis."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.determinant import Determinant
from ssio_model.criteria.expansion import soft_maximum, soft_maximum_bends

_NEGLIGIBLE = 1e-18  # a scenario with a smaller share of the worst case adds less than round-off does
_STRETCH = 1.5  # of a worst case's draws about the middle of the range, which puts a third of them at its ends


class Risk(ABC):
    is_worst_case: ClassVar[bool]  # if so it has corners, and its value must be searched for and not estimated

    @abstractmethod
    def combine(self, values: Floats) -> Floats:
        """The one number."""

    @abstractmethod
    def weigh(self, values: Floats, sharpness: float) -> tuple[float, Floats]:
        """A smooth stand-in for `combine`, and the weight of each scenario in it, which is its slope."""

    @abstractmethod
    def floor(self, values: Floats, floors: Floats, shares: Floats) -> float:
        """Where each value is at least its floor over t, the risk is at least this over the sum of shares * t.

        The shares are those of the stand-in at these `values`.
        """

    def bends(self, prices: Floats, shares: Floats, sharpness: float) -> Floats:
        """The factor of the stand-in's own curvature, given each atom's prices (m, scenarios) times their shares."""
        return prices[:, :0]

    def average(self, values: Floats) -> Floats:
        """The mean that is reported with it."""
        return self.combine(values)

    @abstractmethod
    def over_prior(self, criterion: Criterion, weights: Floats | None = None) -> "Risk":
        """What this means for draws of a curve's parameters with these weights."""

    def by_importance(self, values: Floats) -> Ints:
        """The scenarios, starting with those that say most about how the number would change."""
        return np.arange(len(values))

    def placed(self, quantiles: Floats) -> Floats:
        """Where a search should put its scenarios, given evenly spaced quantiles."""
        return quantiles


@dataclass(frozen=True)
class Mean(Risk):
    weights: Floats | None = field(default=None, compare=False)  # positive, with a sum of 1; equal if left out

    is_worst_case = False

    def combine(self, values: Floats) -> Floats:
        return np.asarray(values.mean(axis=0) if self.weights is None else np.tensordot(self.weights, values, 1))

    def weigh(self, values: Floats, sharpness: float) -> tuple[float, Floats]:
        return float(self.combine(values)), self.weights_for(len(values))

    def floor(self, values: Floats, floors: Floats, shares: Floats) -> float:
        """By the Cauchy-Schwarz inequality."""
        return float(np.sqrt(self.weights_for(len(floors)) * floors * shares).sum() ** 2)

    def over_prior(self, criterion: Criterion, weights: Floats | None = None) -> Risk:
        if criterion.groups is not None:
            return GeometricMeanOfMeans(weights, criterion.groups)
        return GeometricMean(weights) if isinstance(criterion, Determinant) else replace(self, weights=weights)

    def weights_for(self, count: int) -> Floats:
        return np.full(count, 1 / count) if self.weights is None else self.weights


class GeometricMean(Mean):
    """For D over a prior: the mean of log det M, as in Chaloner and Larntz (1989)."""

    def combine(self, values: Floats) -> Floats:
        return np.exp(super().combine(np.log(values)))

    def weigh(self, values: Floats, sharpness: float) -> tuple[float, Floats]:
        value = float(self.combine(values))
        return value, self.weights_for(len(values)) * value / values

    def floor(self, values: Floats, floors: Floats, shares: Floats) -> float:
        """The geometric mean of the t is at most their plain mean."""
        return float(self.combine(floors))


@dataclass(frozen=True)
class GeometricMeanOfMeans(Mean):
    """For rival models, each of which is a group of scenarios."""

    groups: Ints = field(default_factory=lambda: np.zeros(1, dtype=int), compare=False)

    def combine(self, values: Floats) -> Floats:
        totals, within = self._parts
        means = np.zeros((len(totals), *values.shape[1:]))
        np.add.at(means, self.groups, (values.T * within).T)
        return np.asarray(np.exp(np.tensordot(totals, np.log(means), 1)))

    def weigh(self, values: Floats, sharpness: float) -> tuple[float, Floats]:
        value = float(self.combine(values))
        means = np.bincount(self.groups, self._parts[1] * values)
        return value, self.weights_for(len(values)) * value / means[self.groups]

    def floor(self, values: Floats, floors: Floats, shares: Floats) -> float:
        """That of a mean within each group, and that of a geometric mean between them."""
        totals, within = self._parts
        each = np.bincount(self.groups, np.sqrt(within * floors * shares / totals[self.groups])) ** 2
        return float(np.exp(totals @ np.log(each)))

    @cached_property
    def _parts(self) -> tuple[Floats, Floats]:
        """The weight of each group, and each scenario's share of its group's."""
        weights = self.weights_for(len(self.groups))
        totals = np.asarray(np.bincount(self.groups, weights), dtype=float)
        return totals, weights / totals[self.groups]


@dataclass(frozen=True)
class WorstCase(Risk):
    is_worst_case = True

    def combine(self, values: Floats) -> Floats:
        return np.asarray(values.max(axis=0))

    def weigh(self, values: Floats, sharpness: float) -> tuple[float, Floats]:
        return soft_maximum(values, sharpness)

    def floor(self, values: Floats, floors: Floats, shares: Floats) -> float:
        return float(shares @ floors)

    def bends(self, prices: Floats, shares: Floats, sharpness: float) -> Floats:
        counted = shares > _NEGLIGIBLE
        ratios = shares[counted] ** (1 / sharpness)
        return soft_maximum_bends(prices[:, counted] / shares[counted] * ratios, ratios, sharpness)

    def average(self, values: Floats) -> Floats:
        return np.asarray(values.mean(axis=0))

    def over_prior(self, criterion: Criterion, weights: Floats | None = None) -> Risk:
        return self

    def by_importance(self, values: Floats) -> Ints:
        return np.argsort(-values)

    def placed(self, quantiles: Floats) -> Floats:
        return np.clip(_STRETCH * quantiles - (_STRETCH - 1) / 2, 0, 1)


MEAN = Mean()
RISKS: dict[str, Risk] = {"expected": MEAN, "worst_case": WorstCase()}
