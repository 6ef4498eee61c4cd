"""What a design must reach, and what is minimised in place of the criterion."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.mean_power import MeanPower
from ssio_model.criteria.power import Hypothesis, noncentrality_for, power_of

MET = 1 + 1e-10  # times its limit: a value up to this meets it, since 1 / 2 is seldom computed as 0.5
SMALLEST_ASKED = 1e-100  # the square of a number outside this range, or its ratio to another, could overflow
LARGEST_ASKED = 1e100
OBJECTIVE = "objective"  # the kind of a row that is there only to be minimised


@dataclass(frozen=True)
class Target(ABC):
    """A limit on a criterion. It may depend on the error's degrees of freedom, and never tightens as they grow."""

    criterion: Criterion
    asked: float  # in the user's terms
    term: str = ""  # empty for the model's own criterion
    name: str = ""  # that of the Pyomo constraint that it came from

    kind: ClassVar[str]  # its key in `targets`
    needs_freedom: ClassVar[bool] = False
    is_upper_limit: ClassVar[bool] = True  # in the user's terms

    @abstractmethod
    def limit(self, freedom: float) -> float:
        """The highest value of `criterion` that meets the target."""

    @abstractmethod
    def reached(self, value: float, freedom: float) -> float:
        """A value of `criterion`, in the user's terms."""

    @property
    def range_asked(self) -> tuple[float, float]:
        """The open range of what may be asked."""
        return SMALLEST_ASKED, LARGEST_ASKED

    @property
    def purpose(self) -> str:
        """Words to follow a figure that would mean nothing without them."""
        return ""

    def __str__(self) -> str:
        return self.name or (f"{self.kind}[{self.term}]" if self.term else self.kind)


@dataclass(frozen=True)
class ValueTarget(Target):
    kind = "value"

    def limit(self, freedom: float) -> float:
        return self.asked

    def reached(self, value: float, freedom: float) -> float:
        return value


@dataclass(frozen=True)
class ErrorTarget(Target):
    """Its criterion is one coefficient's variance."""

    kind = "standard_error"

    def limit(self, freedom: float) -> float:
        return self.asked * self.asked

    def reached(self, value: float, freedom: float) -> float:
        return math.sqrt(value)


@dataclass(frozen=True, kw_only=True)
class PowerTarget(Target):
    """Its criterion is that of its hypothesis. Over a prior, the target is on the mean power."""

    hypothesis: Hypothesis
    alpha: float

    kind = "power"
    needs_freedom = True
    is_upper_limit = False

    @property
    def range_asked(self) -> tuple[float, float]:
        return self.alpha, 1.0

    @property
    def purpose(self) -> str:
        return " to detect " + self.hypothesis.wording.format(size=f"{self.hypothesis.size:.5g}", terms=self.term)

    def limit(self, freedom: float) -> float:
        return self.hypothesis.size**2 / noncentrality_for(self.asked, self.hypothesis.rank, freedom, self.alpha)

    def reached(self, value: float, freedom: float) -> float:
        return float(power_of(self.hypothesis.size**2 / value, self.hypothesis.rank, freedom, self.alpha))

    def mean(self, freedom: float) -> MeanPower:
        """The risk that meets `limit` where the mean power meets the target."""
        return MeanPower(asked=self.asked, rank=self.hypothesis.rank, freedom=freedom, alpha=self.alpha)

    def equivalent(self, values: Floats, freedom: float) -> float:
        """The value of `criterion` that has the mean power of these."""
        size, rank = self.hypothesis.size, self.hypothesis.rank
        power = float(power_of(size**2 / values, rank, freedom, self.alpha).mean())
        needed = noncentrality_for(power, rank, freedom, self.alpha)
        return float(np.clip(size**2 / needed, values.min(), values.max()) if 0 < needed < np.inf else values.max())


@dataclass(frozen=True)
class Cost:
    """A row of the linear system, whose total is minimised. The user sees `sign * (total + offset)`."""

    name: str
    row: int
    offset: float = 0.0
    sign: int = 1  # -1 where a Pyomo objective is maximised

    def for_user(self, total: float) -> float:
        return self.sign * (total + self.offset) + 0.0
