"""The key `parameters`: a guess or a prior for each, or a table of draws."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ssio_constraints.errors import ModelError
from ssio_model.expressions.tree import Expr, name, number
from ssio_model.model.given_runs.given_tables import require_filled
from ssio_model.model.schema.curves import PriorKeys
from ssio_model.problem.parameters import LogNormal, Marginal, Normal, Parameters, Uniform
from ssio_model.tables.table import Table
from ssio_model.tables.text import plain

_LARGEST_LOGARITHM = 300  # of a lognormal's draws, whose squares must not overflow
_REACH = 7  # standard deviations, past any draw


@dataclass(frozen=True)
class GivenParameters:
    by_name: Mapping[str, PriorKeys | float]  # Beside a table, these are guesses for what it lacks.
    table: Table | None

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.by_name, *(() if self.table is None else self.table.columns))

    def read(self, labels: Mapping[str, str]) -> tuple[dict[str, Expr], Parameters | None]:
        """For each of these names a number, or else its label, under which it has a prior."""
        if self.table is not None:
            return self._from_table(self.table, labels)
        found = {typed: _marginal(typed, self.by_name[typed]) for typed in labels}
        marginals = {labels[typed]: one for typed, one in found.items() if isinstance(one, Marginal)}
        values = {
            typed: name(labels[typed]) if isinstance(one, Marginal) else number(one) for typed, one in found.items()
        }
        return values, Parameters(tuple(marginals), tuple(marginals.values())) if marginals else None

    def described(self, typed: str) -> str:
        given = self.by_name.get(typed)
        if not isinstance(given, PriorKeys):
            return plain(typed) if given is None else f"{plain(typed)} = {given:.6g}"
        kind, (first, second) = next((key, ends) for key, ends in given if ends is not None)
        if kind == "between":
            return f"{plain(typed)} from {first:.6g} to {second:.6g}"
        return f"{plain(typed)} {kind} ({first:.6g}, {second:.6g})"

    def _from_table(self, table: Table, labels: Mapping[str, str]) -> tuple[dict[str, Expr], Parameters | None]:
        columns = {
            typed: np.full(1, self.by_name[typed]) if typed in self.by_name else table.numbers(typed)
            for typed in labels
        }
        for typed, column in columns.items():
            require_filled(table, typed, ~np.isfinite(column))
        varying = {labels[typed]: column for typed, column in columns.items() if np.ptp(column)}
        values = {typed: name(labels[typed]) if np.ptp(one) else number(one[0]) for typed, one in columns.items()}
        return values, Parameters(tuple(varying), table=np.column_stack(list(varying.values()))) if varying else None


def _marginal(typed: str, given: PriorKeys | float) -> Marginal | float:
    """A prior with no spread is a guess."""
    if not isinstance(given, PriorKeys):
        return given
    if given.between:
        return Uniform(*given.between) if given.between[0] < given.between[1] else given.between[0]
    if given.normal:
        return Normal(*given.normal) if given.normal[1] else given.normal[0]
    assert given.lognormal is not None
    mean, deviation = given.lognormal
    if abs(mean) + _REACH * deviation > _LARGEST_LOGARITHM:
        raise ModelError(
            f"The draws of {plain(typed)} would overflow. lognormal takes the mean and sd of its logarithm."
        )
    return LogNormal(mean, deviation) if deviation else math.exp(mean)
