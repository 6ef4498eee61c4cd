"""Which values a blank cell may take between its two ends. The ends are always among them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ssio_constraints.arrays import Floats

_DIGITS = 14  # to which a stepped value is rounded: those that a sum of doubles keeps
_EXACT_POWER = 22  # the largest power of ten that a double holds exactly
_ASTRAY = 1e-10  # the most, in steps, that this rounding may move a value


class Domain(ABC):
    """Each method works on arrays of cells, whose ends are `low` and `high`. A known cell keeps its value."""

    is_continuous: ClassVar[bool] = False
    is_ordered: ClassVar[bool] = True  # whether the values are quantities, so that nearby ones are alike
    is_evenly_spaced: ClassVar[bool] = False

    @abstractmethod
    def count(self, low: Floats, high: Floats) -> Floats:
        """How many values each cell may take; infinite for an open interval."""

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

    is_continuous = True

    def count(self, low: Floats, high: Floats) -> Floats:
        return np.where(low < high, np.inf, 1.0)

    def at(self, low: Floats, high: Floats, shares: Floats) -> Floats:
        return np.where(shares == 1, high, low + (high - low) * shares)

    def nearest(self, low: Floats, high: Floats, values: Floats) -> Floats:
        return np.asarray(np.clip(values, low, high))

    def split(self, low: Floats, high: Floats, near: Floats) -> tuple[Floats, Floats]:
        return near, near


class Discrete(Domain):
    """Finitely many values, each of which has a position, from 0 at the cell's low end."""

    @abstractmethod
    def position(self, low: Floats, values: Floats) -> Floats:
        """It has a fraction for a value between two allowed ones."""

    @abstractmethod
    def _value(self, low: Floats, positions: Floats) -> Floats: ...

    def value(self, low: Floats, high: Floats, positions: Floats) -> Floats:
        """The values at these whole positions; past an end, the end."""
        inside = self._value(low, positions)
        return np.where(positions <= 0, low, np.where(positions >= self.count(low, high) - 1, high, inside))

    def count(self, low: Floats, high: Floats) -> Floats:
        return np.where(low < high, np.rint(self.position(low, high)) + 1, 1.0)

    def at(self, low: Floats, high: Floats, shares: Floats) -> Floats:
        return self.value(low, high, np.floor(shares * self.count(low, high)))

    def nearest(self, low: Floats, high: Floats, values: Floats) -> Floats:
        return self.value(low, high, np.rint(self.position(low, values)))

    def split(self, low: Floats, high: Floats, near: Floats) -> tuple[Floats, Floats]:
        below = np.clip(np.floor(self.position(low, near)), 0, self.count(low, high) - 2)
        return self.value(low, high, below), self.value(low, high, below + 1)


@dataclass(frozen=True)
class Stepped(Discrete):
    """The low end, plus any whole number of steps."""

    step: float

    is_evenly_spaced = True

    def position(self, low: Floats, values: Floats) -> Floats:
        return (values - low) / self.step

    def _value(self, low: Floats, positions: Floats) -> Floats:
        # Three steps of 0.1 must give the number that is written 0.3.
        exact = low + positions * self.step
        scale = 10.0 ** np.clip(_DIGITS - np.ceil(np.log10(np.abs(low) + np.abs(exact) + self.step)), 0, _EXACT_POWER)
        rounded = np.rint(exact * scale) / scale + 0.0
        return np.where(np.abs(rounded - exact) < _ASTRAY * self.step, rounded, exact)


@dataclass(frozen=True)
class Listed(Discrete):
    """Those of these ascending numbers that lie between the ends."""

    values: tuple[float, ...]

    def position(self, low: Floats, values: Floats) -> Floats:
        return self._place(values) - self._place(low)

    def _value(self, low: Floats, positions: Floats) -> Floats:
        return np.asarray(np.take(self.values, np.rint(self._place(low) + positions).astype(int), mode="clip"))

    def _place(self, values: Floats) -> Floats:
        return np.asarray(np.interp(values, self.values, np.arange(len(self.values))))


@dataclass(frozen=True)
class Levels(Discrete):
    """A category: the cell holds the code of a level, from 0 to `levels` - 1."""

    levels: int

    is_ordered = False

    def position(self, low: Floats, values: Floats) -> Floats:
        return values - low

    def _value(self, low: Floats, positions: Floats) -> Floats:
        return low + positions


INTERVAL = Interval()
