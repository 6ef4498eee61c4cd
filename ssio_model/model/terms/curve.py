"""What the terms of a curve carry besides their expressions, and whether its mean is a possible one."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ssio_constraints.arrays import Flags, Floats
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.expressions.tape import Tape
from ssio_model.expressions.tree import ONE, Call, Expr, apply
from ssio_model.problem.parameters import Parameters
from ssio_model.tables.text import plain

_RANGES = {"binomial": "between 0 and 1", "poisson": "above 0", "gamma": "above 0"}
_PAST_THE_END = 1e-14  # by which a mean may pass an end of its range
# At an end of the range, a regressor is the gradient over 1e-8. It is as large as this only if the gradient is not 0.
_UNBOUNDED = 1.0


@dataclass(frozen=True)
class Curve:
    regressors: tuple[Expr, ...]  # the mean's gradient over its standard deviation, for each response in turn
    means: Mapping[str, Expr]  # by response; a lone one has no name
    family: str
    may_leave_range: bool
    parameters: Parameters | None  # those with a prior. The guesses are numbers in the expressions
    facts: tuple[tuple[str, str], ...]  # for the user to read
    warnings: tuple[str, ...]
    guesses: tuple[Expr, ...] = ()  # of the user's coefficients: each a number, or a parameter's name
    linear: tuple[Expr, ...] = ()  # the terms of a linear predictor
    link_factors: tuple[Expr, ...] = ()  # for each response, the regressor of a shift in its linear predictor
    noises: tuple[Expr, ...] = ()  # each response's `noise`, unless that is one number
    own_deviations: tuple[Expr, ...] = ()  # of each response, from its family or a Pyomo model, at a noise of 1
    slope: Expr = ONE  # of the mean, in a formula's linear predictor
    utility: Expr | None = None  # in a choice experiment, whose regressors are the formula's own terms
    has_none: bool = False  # whether its questions also offer "none of these", whose term follows the formula's
    is_linear: bool = False  # every run has the same weight, so the regressors are a formula's terms
    call: Call | None = None  # what gives the means and the regressors, where they have no formula
    units: Floats | None = None  # with a `call`: each term is its parameter over this

    @cached_property
    def centre(self) -> dict[str, float]:
        parameters = self.parameters
        return dict(zip(parameters.names, parameters.centre.tolist(), strict=True)) if parameters else {}

    @property
    def deviations(self) -> list[Expr]:
        """The standard deviation of each response's own error, times `Terms.multiplier`."""
        noises = self.noises or (ONE,) * len(self.means)
        return [apply("*", *pair) for pair in zip(self.own_deviations, noises, strict=True)]

    @cached_property
    def names(self) -> frozenset[str]:
        """All that it reads, apart from the parameters."""
        expressions = (*self.regressors, *self.means.values(), *self.noises)
        return frozenset().union(*(expression.names for expression in expressions)).difference(self.centre)

    def require_possible(self, values: Mapping[str, Any], needed: Flags | bool, place: str = "") -> None:
        """Raise if, at any of these settings and draws, a mean or its gradient has no value or none of the family's."""
        if self.call:
            self.call.external.require(self.call.settings(values, needed), place)
            if not (self.may_leave_range or self.noises):
                return
        with np.errstate(all="ignore"):
            found = np.broadcast_arrays(*self._tape.evaluate(values), needed)
        terms = len(self.regressors) // len(self.means)
        for number, response in enumerate(self.means):
            mean = found[number]
            first = len(self.means) + number * terms
            steepest = np.abs(found[first : first + terms]).max(axis=0)
            faults = {"is not finite": ~np.isfinite(mean), "has no finite gradient": ~np.isfinite(steepest)}
            if self.may_leave_range:
                room = np.minimum(mean, 1 - mean) if self.family == "binomial" else mean
                at_an_end = (room <= 0) & ((steepest > _UNBOUNDED) | (self.family == "gamma"))
                outside = f"must be {_RANGES[self.family]} in the family {self.family}, but it is {{:.6g}}"
                faults = {outside: ((room < -_PAST_THE_END) | at_an_end) & np.isfinite(mean), **faults}
            if self.noises:
                noise = found[number - len(self.noises) - 1]
                if (faulty := ~((noise > 0) & np.isfinite(noise)) & np.isfinite(mean) & found[-1]).any():
                    at = np.unravel_index(faulty.argmax(), faulty.shape)
                    raise ModelError(
                        f"noise: It must be above 0, but it is {noise[at]:z.6g}{place}"
                        f"{self._setting(values, faulty.shape, at)}. Give it a constant part, as in sqrt(0.25 + 0.01 "
                        "* mean^2), or change the settings that may be run."
                    )
            for cause, faulty in faults.items():
                if (faulty := faulty & found[-1]).any():
                    at = np.unravel_index(faulty.argmax(), faulty.shape)
                    subject = f"The mean of {plain(response)}" if response else "The mean"
                    setting = self._setting(values, faulty.shape, at)
                    raise ModelError(f"{subject} {cause.format(mean[at])}{place}{setting}. {self._advice}")

    @cached_property
    def _tape(self) -> Tape:
        return Tape([*self.means.values(), *self.regressors, *self.noises])

    @property
    def _advice(self) -> str:
        return f"Change the settings that may be run, or the parameters' {'prior' if self.parameters else 'guesses'}."

    def _setting(self, values: Mapping[str, Any], shape: tuple[int, ...], at: Any) -> str:
        names = [*sorted(self.names), *self.centre]
        parts = [f"{plain(label)} is {np.broadcast_to(values[label], shape)[at]:.6g}" for label in names]
        return f", where {listed(parts)}" if parts else ""
