"""The columns of the model matrix as expressions, and evaluating them on any table's rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_model.expressions.formula import Term
from ssio_model.expressions.tape import Tape
from ssio_model.expressions.tree import ONE, ZERO, Expr, apply, number, total
from ssio_model.model.terms.contrasts import INTERCEPT, Coded, Dummy
from ssio_model.model.terms.curve import Curve

MAX_MATRIX_ENTRIES = 250_000_000
_CHUNK_ROWS = 4096  # few enough that a chunk is transposed in the processor's cache
_PADDING = 8  # entries after each row of a chunk, since a power-of-two stride thrashes the cache

Values = Mapping[str, Any]  # name -> anything that gives numbers when indexed by rows


class MatrixTooLargeError(ModelError):
    """A grid that meets this can still be searched without being listed."""


@dataclass(frozen=True)
class _DummyColumn:
    """Made a chunk at a time, so that the matrix is never held twice."""

    by_level: Floats
    codes: Ints

    def __getitem__(self, rows: Any) -> Floats:
        return np.asarray(self.by_level.take(self.codes[rows]))


@dataclass(frozen=True)
class _Constant:
    value: float

    def __getitem__(self, rows: Any) -> float:
        return self.value


class RandomEffect(NamedTuple):
    """A coefficient that differs between blocks."""

    name: str
    term: int
    variances: Mapping[str, float]  # by the name of each level that has it
    loadings: tuple[Expr, ...]  # for each response


@dataclass(frozen=True)
class Terms:
    """The p columns of the model matrix. Those of a curve are the gradient of its mean, for each response in turn."""

    names: tuple[str, ...]
    whole_terms: tuple[str, ...]  # the formula's term behind each, as "catalyst" is behind "catalyst[Pt]"
    expressions: tuple[Expr, ...]  # scaled, without the weight, and in the `basis`
    columns: tuple[str, ...]  # of the table, in the order of their first use
    categories: Mapping[str, tuple[str, ...]]
    dummies: Mapping[str, Dummy]  # by their names in the expressions
    formula: tuple[Term, ...]  # before any column is coded
    coded: tuple[Coded, ...]  # what each column is a product of
    for_formula: Callable[[tuple[Term, ...]], "Terms"]  # other terms of the same variables, coded and scaled alike
    scaled: Callable[[Expr], Expr]  # a variable as `scale` leaves it
    weight: Expr = ONE
    noise: float = 1.0  # the standard deviation of a run's own error, at a weight of 1
    advice: str = ""  # for the end of a refusal of too many or dependent terms
    curve: Curve | None = None
    basis: Floats | None = None  # S, where X S stands in for the user's columns X to keep digits; see `centring.py`
    written: tuple[Expr, ...] = ()  # X, where there is a `basis`
    random: tuple[RandomEffect, ...] = ()
    own: "Terms | None" = None  # the formula's, where potential terms follow them. `formula` and `coded` are theirs

    def combinations(self, of_written: Floats) -> Floats:
        """The same combinations (p, s) of the user's coefficients, as those of the coefficients of `expressions`."""
        return of_written if self.basis is None else self.basis.T @ of_written

    def without_shifts(self) -> "Terms":
        """Fixed blocks let centring shift each column by a constant. A prediction is of the columns without it."""
        if self.basis is None:
            return self
        sums = (
            total([apply("*", number(shares[k]), self.written[k]) for k in np.flatnonzero(shares)])
            for shares in self.basis.T
        )
        return replace(self, expressions=tuple(sums))

    @cached_property
    def _read(self) -> frozenset[str]:
        read = frozenset().union(*(expression.names for expression in (*self.expressions, *self.written)))
        return read.difference(self.curve.centre) | self.curve.names if self.curve else read

    @cached_property
    def numeric(self) -> frozenset[str]:
        """The columns that the terms read as numbers."""
        return self._read.difference(self.dummies)

    @property
    def baselines(self) -> dict[str, str]:
        """For each category that has one, the level against which the others' coefficients are differences."""
        others = {dummy.column for dummy in self.dummies.values() if dummy.level == 0 or dummy.against}
        return {column: levels[0] for column, levels in self.categories.items() if column not in others}

    @property
    def tested_as(self) -> tuple[str, ...]:
        """`whole_terms`, with the intercept told apart from a column of that name."""
        pairs = zip(self.names, self.whole_terms, strict=True)
        return tuple(name if name.rstrip("'") == whole == INTERCEPT else whole for name, whole in pairs)

    @cached_property
    def multiplier(self) -> Expr:
        """Of a run's regressors: the reciprocal of its error's standard deviation."""
        return apply("/", apply("sqrt", self.weight), number(self.noise))

    @cached_property
    def weighted(self) -> tuple[Expr, ...]:
        regressors = self.curve.regressors if self.curve else self.expressions
        return tuple(apply("*", expression, self.multiplier) for expression in regressors)

    @cached_property
    def loadings(self) -> tuple[tuple[Expr, ...], ...]:
        """A block has an effect on each response: a shift in its linear predictor, or in units of its noise.

        The `random` effects follow those.
        """
        factors = self.curve.link_factors if self.curve else ()
        own = [apply("*", factor, self.multiplier) for factor in factors]
        own = own or [apply("sqrt", self.weight)] * (len(self.expressions) // len(self.names))
        return tuple(
            (
                *(one if effect == place else ZERO for effect in range(len(own))),
                *(effect.loadings[place] for effect in self.random),
            )
            for place, one in enumerate(own)
        )

    @property
    def lines(self) -> list[tuple[Expr, ...]]:
        """For each response, its `weighted` terms and then its `loadings`."""
        count = len(self.names)
        return [(*self.weighted[place * count :][:count], *own) for place, own in enumerate(self.loadings)]

    def values(self, numbers: Mapping[str, Floats], codes_of: Callable[[str], Ints]) -> dict[str, Any]:
        """All that the expressions read, given a table's numeric columns and its level codes."""
        # A category with blanks is among the numbers, and no expression reads its dummies.
        dummies = {key: dummy for key, dummy in self.dummies.items() if key in self._read}
        codes = {column: codes_of(column) for column in {dummy.column for dummy in dummies.values()}}
        centre = {key: _Constant(value) for key, value in self.curve.centre.items()} if self.curve else {}
        return {**numbers, **centre} | {
            key: _DummyColumn(dummy.by_level(len(self.categories[dummy.column])), codes[dummy.column])
            for key, dummy in dummies.items()
        }

    def matrix(self, values: Values, count: int, *, weighted: bool) -> Floats:
        """(count, responses * p), with NaN or infinity where a term has no value."""
        expressions = self.curve.regressors if self.curve and weighted else self.expressions
        tape = Tape(expressions) if self.curve else None
        if count * len(expressions) > MAX_MATRIX_ENTRIES:
            raise MatrixTooLargeError(
                f"{count:,} rows of {len(self.names):,} terms are more than the limit of {MAX_MATRIX_ENTRIES:,} "
                "entries in the model matrix."
            )
        matrix = np.empty((count, len(expressions)))
        transposed = np.empty((len(expressions), min(count, _CHUNK_ROWS) + _PADDING))
        for first in range(0, count, _CHUNK_ROWS):
            rows = slice(first, min(first + _CHUNK_ROWS, count))
            chunk = transposed[:, : rows.stop - first]
            part = {key: column if isinstance(column, float) else column[rows] for key, column in values.items()}
            with np.errstate(all="ignore"):
                found = tape.evaluate(part) if tape else (expression.evaluate(part) for expression in expressions)
                for position, column in enumerate(found):
                    chunk[position] = column
                if weighted and self.multiplier != ONE:
                    chunk *= self.multiplier.evaluate(part)
            matrix[rows] = chunk.T
        return matrix


def unusable_entries(matrix: Floats) -> Any:
    """Flags for the entries that are undefined or whose square overflows; None in the usual case that none are."""
    with np.errstate(all="ignore"):
        if np.isfinite(np.einsum("ij,ij->", matrix, matrix)):
            return None
        unusable = ~np.isfinite(matrix * matrix)
    return unusable if unusable.any() else None
