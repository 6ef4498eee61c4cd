"""The runs that an analysis would fit together: those of a design, and then the completed ones."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_model.expressions.formula import MAX_TERMS, Variable
from ssio_model.model.blocks.given_blocks import BlockReader
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.model.given_runs.given_tables import (
    completed_matrix,
    given_columns,
    given_values,
    known_rows,
    observed_responses,
    unknown_middles,
)
from ssio_model.model.terms.model_matrix import Terms
from ssio_model.problem import Problem
from ssio_model.problem.parameters import KnownRows
from ssio_model.tables.table import Table

_STEPS = 1e6  # over a free column's range; a solver sets two runs alike only so closely


@dataclass(frozen=True)
class DesignAndCompleted:
    """See `FittedRuns`. Nothing is worked out until it is read."""

    terms: Terms
    cells: Cells
    completed: Table | None
    problem: Problem  # one row for each of the design's runs
    twins: Ints
    numbers_of: Callable[[frozenset[str]], dict[str, Floats]]
    codes_of: Callable[[str, Sequence[str]], Ints]
    blocks: BlockReader | None
    labels: Ints  # (count, levels)
    own_observed: Flags  # (the design's runs, responses)

    @property
    def completed_information(self) -> Floats:
        if self.completed is not None and self.terms.curve and self.terms.curve.utility is not None:
            centre = np.array([list(self.terms.curve.centre.values())])
            lines = completed_rows(self.completed, self.terms, self.cells, self.blocks)(centre)[0]
            return np.asarray(lines.T @ lines)
        if self.completed is None or self.blocks:
            return np.zeros_like(self.problem.prior)
        made = completed_matrix(self.completed, self.terms, self.cells, [])
        return made.T @ made

    @property
    def observed(self) -> Flags:
        earlier = [] if self.completed is None else [observed_responses(self.completed, self.terms)]
        return np.vstack([self.own_observed, *earlier])[self.has_weight]

    @cached_property
    def count(self) -> int:
        return int(self.has_weight.sum())

    @property
    def settings(self) -> Ints:
        numbers, codes = self._columns
        keys: list[Ints | Floats] = [self._unknown_identities(), *codes.values()]
        for column in self.terms.numeric:
            values = numbers[column]
            if column in self.problem.free.names and np.ptp(values):
                values = np.round((values - values.min()) / np.ptp(values) * _STEPS)
            keys.append(values)
        settings = np.zeros(self.count, dtype=np.int64)
        for key in keys:
            settings = pd.factorize(settings * self.count + pd.factorize(key[self.has_weight])[0])[0]
        return settings

    @property
    def left_out(self) -> tuple[str, ...]:
        return self._extended.names[len(self.terms.names) :]

    @property
    def basis(self) -> Floats | None:
        return self._extended.basis

    @property
    def values(self) -> dict[str, Floats]:
        numbers, codes = self._columns
        each = self.terms.values(numbers, codes.__getitem__).items()
        return {key: np.broadcast_to(column[:], len(self.has_weight)) for key, column in each}

    def precisions(self, category: str) -> Floats:
        numbers, codes = self._columns
        levels = codes[category] if category in codes else np.unique(numbers[category], return_inverse=True)[1]
        weights = np.broadcast_to(np.square(self.terms.multiplier.evaluate(numbers)), len(levels))
        return np.bincount(levels, weights, len(self.terms.categories[category])).astype(float)

    def matrices(self, draws: Floats) -> Floats:
        numbers, codes = self._columns
        runs = len(self.has_weight)
        drawn = {column: np.tile(values, (len(draws), 1)) for column, values in numbers.items()}
        for position, column in enumerate(self.problem.unknown.names):
            if column in drawn:
                drawn[column][:, : len(self.twins)] = draws[..., position]
        stacked = {column: values.ravel() for column, values in drawn.items()}
        values = self._extended.values(stacked, lambda column: np.tile(codes[column], len(draws)))
        return self._extended.matrix(values, len(draws) * runs, weighted=True).reshape(len(draws), runs, -1)

    @cached_property
    def _extended(self) -> Terms:
        return with_interactions(self.terms)

    @cached_property
    def _columns(self) -> tuple[dict[str, Floats], dict[str, Ints]]:
        numbers = self.numbers_of(self.terms.numeric | self.terms.weight.names)
        blanks = self.cells.blanks  # a category that has any is read as numbers
        known = {column: levels for column, levels in self.terms.categories.items() if column not in blanks}
        codes = {column: self.codes_of(column, levels) for column, levels in known.items()}
        if self.completed is None:
            return numbers, codes
        middles = unknown_middles(self.completed, self.terms, self.cells, [])
        more_numbers, more_codes = given_columns(
            self.completed, self.terms, self.cells, weighted=True, for_blanks=middles
        )
        return (
            {column: np.r_[values, more_numbers[column]] for column, values in numbers.items()},
            {column: np.r_[values, more_codes[column]] for column, values in codes.items()},
        )

    @cached_property
    def has_weight(self) -> Flags:
        runs = len(self.twins) + len(self.completed or ())
        return np.broadcast_to(self.terms.weight.evaluate(self._columns[0]) > 0, runs)

    def _unknown_identities(self) -> Ints:
        """A run with an unknown cell can be a replicate only of those that share the cell. The others have -1."""
        identities = np.full(len(self.has_weight), -1)
        identities[: len(self.twins)] = np.where(self.problem.unknown.open.any(axis=1), self.twins, -1)
        if self.completed is not None:
            for column in unknown_middles(self.completed, self.terms, self.cells, []):
                blank = len(self.twins) + np.flatnonzero(np.isnan(self.completed.numbers(column)))
                identities[blank] = blank
        return identities


def completed_rows(completed: Table, terms: Terms, cells: Cells, blocks: BlockReader | None) -> KnownRows:
    values = given_values(completed, terms, cells, weighted=True)
    rows = known_rows(terms.weighted, terms, values, 1.0 * observed_responses(completed, terms))
    curve = terms.curve
    if not blocks or not curve or curve.utility is None:
        return rows
    return replace(rows, choices=(curve.utility, blocks.completed_labels[:, -1]), has_none=curve.has_none)


def with_interactions(terms: Terms) -> Terms:
    """The same columns, followed by those that the formula would gain from every pair of its factors."""
    present = set(map(frozenset, terms.formula))
    pairs = (pair for pair in itertools.combinations(_factors(terms), 2) if frozenset(pair) not in present)
    left_out = tuple(itertools.islice(pairs, MAX_TERMS))
    try:
        return terms.for_formula((*terms.formula, *left_out)) if left_out else terms
    except ModelError:
        raise ModelError(
            f"With the interactions that it leaves out, the model would have more than {MAX_TERMS:,} terms."
        ) from None


def _factors(terms: Terms) -> list[Variable]:
    """One variable for each column: itself if the formula has it, or else its first function, such as log(dose)."""
    factors: dict[frozenset[str], Variable] = {}
    for variable in itertools.chain.from_iterable(terms.formula):
        read = variable.expression.names
        if len(read) == 1 and (read not in factors or variable.expression.op == "name"):
            factors[read] = variable
    return list(factors.values())
