"""The rule that makes one number of a criterion's values in several scenarios, which lie along the first axis."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.criteria.expansion import soft_maximum

_STRETCH = 1.5  # of a worst case's draws about the middle of the range, which puts a third of them at its ends


class Risk(ABC):
    is_worst_case: ClassVar[bool]  # if so it has corners, and its value must be searched for and not estimated

    @abstractmethod
    def combine(self, values: Floats) -> Floats:
        """The one number."""

    @abstractmethod
    def weigh(self, values: Floats, sharpness: float) -> tuple[float, Floats]:
        """A smooth stand-in for `combine`, and the weight of each scenario in it, which is its slope."""

    def by_importance(self, values: Floats) -> Ints:
        """The scenarios, starting with those that say most about how the number would change."""
        return np.arange(len(values))

    def placed(self, quantiles: Floats) -> Floats:
        """Where a search should put its scenarios, given evenly spaced quantiles."""
        return quantiles


@dataclass(frozen=True)
class Mean(Risk):
    is_worst_case = False

    def combine(self, values: Floats) -> Floats:
        return np.asarray(values.mean(axis=0))

    def weigh(self, values: Floats, sharpness: float) -> tuple[float, Floats]:
        return float(values.mean()), np.full(len(values), 1 / len(values))


@dataclass(frozen=True)
class WorstCase(Risk):
    is_worst_case = True

    def combine(self, values: Floats) -> Floats:
        return np.asarray(values.max(axis=0))

    def weigh(self, values: Floats, sharpness: float) -> tuple[float, Floats]:
        return soft_maximum(values, sharpness)

    def by_importance(self, values: Floats) -> Ints:
        return np.argsort(-values)

    def placed(self, quantiles: Floats) -> Floats:
        return np.clip(_STRETCH * quantiles - (_STRETCH - 1) / 2, 0, 1)


MEAN = Mean()
RISKS: dict[str, Risk] = {"expected": MEAN, "worst_case": WorstCase()}
