"""Linear rows over Pyomo's variables."""

import math
from dataclasses import dataclass, replace
from typing import Any

from pyomo.common.collections import ComponentMap

from ssio_constraints.system import Label

_CANCELLED = 1e-12  # of a coefficient, what may be left of it once an equal one is subtracted


@dataclass(frozen=True)
class LinearRow:
    label: Label
    variables: list[Any]
    coefficients: list[float]
    low: float
    high: float

    def coefficient_of(self, variable: Any) -> float:
        return next((factor for own, factor in self.terms if own is variable), 0.0)

    @property
    def terms(self) -> list[tuple[Any, float]]:
        return list(zip(self.variables, self.coefficients, strict=True))

    def negated(self) -> "LinearRow":
        return replace(self, coefficients=[-factor for factor in self.coefficients], low=-self.high, high=-self.low)

    def without(self, variable: Any) -> "LinearRow":
        kept = [(own, factor) for own, factor in self.terms if own is not variable]
        return replace(self, variables=[own for own, _ in kept], coefficients=[factor for _, factor in kept])

    def substituted(self, variable: Any, equality: "LinearRow") -> tuple["LinearRow", float]:
        """The same row with no term in this variable, and the constant that its total has lost."""
        multiple = self.coefficient_of(variable) / equality.coefficient_of(variable)
        if not multiple:
            return self, 0.0
        factors = ComponentMap(self.terms)
        for own, factor in equality.terms:
            factors[own] = factors.get(own, 0.0) - multiple * factor
            if own is variable or math.fabs(factors[own]) <= _CANCELLED * math.fabs(multiple * factor):
                del factors[own]
        constant = multiple * equality.low
        row = LinearRow(self.label, list(factors), list(factors.values()), self.low - constant, self.high - constant)
        return row, constant
