"""The values that a Pyomo domain, such as Integers, leaves to an input."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssio_constraints.arrays import Flags, Floats
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed

_ON_A_STEP = 1e-9  # A value is on a step if it is within this share of one.


@dataclass(frozen=True)
class InputDomain:
    """Its levels if it has any, or else the origin plus any whole number of steps. A step of 0 allows every number."""

    origin: float = 0.0
    step: float = 0.0
    levels: tuple[float, ...] = ()

    @classmethod
    def of(cls, part: Any) -> "InputDomain":
        domain = part.domain if part.is_variable_type() else part.parent_component().domain
        low, high, step = domain.get_interval()
        if step:
            return cls(float(high or 0 if low is None else low), float(step))
        if domain.isfinite():
            return cls(levels=tuple(sorted(map(float, domain))))
        if step is None and len(list(domain.ranges())) > 1:
            raise ModelError(f"experiment_inputs: The domain of {part.name} has gaps. Leave those out with `where`.")
        return cls()

    @property
    def is_continuous(self) -> bool:
        return not self.step and not self.levels

    def holds(self, values: Floats) -> Flags:
        if self.levels:
            return np.isin(values, self.levels)
        steps = (values - self.origin) / self.step if self.step else np.zeros(np.shape(values))
        return np.asarray(~(np.abs(steps - steps.round()) > _ON_A_STEP))

    def as_factor(self, low: float, high: float) -> Any:
        """Its values between these finite ends, as an entry of `factors`."""
        if self.levels:
            return [level for level in self.levels if low <= level <= high]
        if self.step:
            low = self.origin + self.step * math.ceil((low - self.origin) / self.step - _ON_A_STEP)
            high = self.origin + self.step * math.floor((high - self.origin) / self.step + _ON_A_STEP)
        return [low] if low == high else {"between": [low, high]} | ({"step": self.step} if self.step else {})

    def __str__(self) -> str:
        if self.levels:
            return "the values " + listed(f"{level:g}" for level in self.levels)
        return (
            "whole numbers"
            if (self.step, self.origin % 1) == (1, 0)
            else f"steps of {self.step:g} from {self.origin:g}"
        )
