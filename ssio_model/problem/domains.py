"""Which values a blank cell may take between its two ends. The ends are always among them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ssio_constraints.arrays import Floats


class Domain(ABC):
    """Each method works on arrays of cells, whose ends are `low` and `high`."""

    @abstractmethod
    def at(self, low: Floats, high: Floats, shares: Floats) -> Floats:
        """The values at these shares of the way from end to end. Uniform shares give equally likely values."""

    @abstractmethod
    def nearest(self, low: Floats, high: Floats, values: Floats) -> Floats:
        """The allowed values that are closest to these."""

    @abstractmethod
    def split(self, low: Floats, high: Floats, near: Floats) -> tuple[Floats, Floats]:
        """Cut open cells in two: the high end of the lower part, and the low end of the upper. No value is lost."""


@dataclass(frozen=True)
class Interval(Domain):
    """Every number between the ends."""

    def at(self, low: Floats, high: Floats, shares: Floats) -> Floats:
        return np.where(shares == 1, high, low + (high - low) * shares)

    def nearest(self, low: Floats, high: Floats, values: Floats) -> Floats:
        return np.asarray(np.clip(values, low, high))

    def split(self, low: Floats, high: Floats, near: Floats) -> tuple[Floats, Floats]:
        return near, near


INTERVAL = Interval()
