"""How runs become an information matrix M."""

import copy
from contextlib import suppress
from functools import cached_property
from itertools import compress
from typing import Self

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_model.criteria.base import Criterion
from ssio_model.numerics.factorisations import gram
from ssio_model.numerics.whitening import whitening
from ssio_model.problem import Problem
from ssio_model.space.atoms import MANY_RUNS, Atoms
from ssio_model.space.candidates import CandidateTable
from ssio_model.space.cells.cell_set import CellSet
from ssio_model.space.estimability import estimands
from ssio_model.space.scenarios.draws import Scenarios, random_draws

_CURVED_EQUATION_ADVICE = (
    "But `where` has a curved equation in factors with many steps, and not all its solutions may have been found. "
    "Drop the `step` of one of those factors, or list the solutions in a table."
)
_SAMPLED_ROWS = 20_000  # with blanks, drawn to find the basis: its quality against the time to start
_DRAWS_FOR_EACH_TERM = 4  # of one such row, at most
# Before terms that may hide from those draws are called dependent: a sure verdict against a quick one.
_SECOND_DRAWS = 2000
_SECOND_FACTOR = 6  # and this many times the first
_AT_AN_END = 0.1  # of those, since a kink may lie very near one


class Information:
    """M is the prior plus the sum of x x' over regressors x, of which each atom has a few.

    Everything is in a `basis` where a typical design of `size` experiments has M near the identity.
    """

    is_additive = True  # a design's M is the sum over its atoms
    ridge = 0.0  # what has been added to the diagonal of every background

    def __init__(self, candidates: CandidateTable, cell_set: CellSet, scenarios: Scenarios, size: int) -> None:
        self._problem = candidates.problem
        self._candidates = candidates
        self._scenarios = scenarios
        self.terms = len(self._problem.term_names)
        self.basis = self._basis(cell_set, size)
        self.own_prior = self.basis.T @ self._problem.prior @ self.basis
        self.prior: Floats = self.own_prior
        self.per_row = self._problem.responses * len(scenarios.expectation.nodes)  # the regressors of `of_rows`

    @cached_property
    def backgrounds(self) -> Floats:
        """`prior`, or one for each scenario where that changes it."""
        return self.prior

    @cached_property
    def own_backgrounds(self) -> Floats:
        return self.own_prior

    def with_ridge(self, ridge: float) -> Self:
        other = copy.copy(self)
        other.ridge = ridge
        for name in ("prior", "own_prior", "backgrounds", "own_backgrounds"):
            setattr(other, name, getattr(self, name) + ridge * np.eye(self.terms))
        return other

    def relaxed(self, criterion: Criterion) -> Criterion:
        """The guide as a function of `backgrounds` and the weighted atoms of `expected`."""
        return criterion

    def guide(self, criterion: Criterion) -> Criterion:
        """The criterion as a function of `prior` plus a sum over atoms, which is what every phase adds up.

        For no design may it be above the true value, and where `is_additive` it is that value.
        """
        return criterion

    def arranged(self, runs: Atoms, extras: Floats, rng: np.random.Generator | None = None) -> Atoms:
        """The runs with whatever else a design needs before it has an M."""
        return runs

    def of_rows(self, rows: Ints, cells: Floats | None = None) -> Floats:
        """(..., per_row, p): regressors for each row's information, expected over its unknown cells."""
        if not self._scenarios.any:
            features = self._whitened(self._problem.features(rows, cells))
            return features.reshape(*features.shape[:-1], self.per_row, self.terms)
        at_nodes = None if cells is None else cells[..., None, :]
        features = self._problem.features(rows[..., None], at_nodes, self._scenarios.at_nodes(rows))
        mixed = self._scenarios.expectation.mixing @ self._whitened(features)
        return mixed.reshape(*mixed.shape[:-2], self.per_row, self.terms)

    def expected(self, atoms: Atoms) -> Floats:
        """(m, k * per_row, p): regressors for each atom's expected information."""
        regressors = self.of_rows(self._candidates.rows_of(atoms.experiments), atoms.cells)
        if self._candidates.group_size > 1:
            regressors *= self._candidates.present(atoms.experiments)[..., None, None]
        return regressors.reshape(len(atoms), regressors.shape[1] * regressors.shape[2], self.terms)

    def by_scenario(self, atoms: Atoms) -> Floats:
        """(scenarios, m, k, p): each atom's regressors in each of the search's scenarios."""
        if not self._scenarios.any:
            return self.expected(atoms)[None]
        rows = self._candidates.rows_of(atoms.experiments)
        features = self._whitened(self._problem.features(rows, atoms.cells, self._scenarios.draws(rows)))
        features *= self._candidates.present(atoms.experiments)[..., None]
        return features.reshape(len(features), len(atoms), rows.shape[1] * self._problem.responses, self.terms)

    def matrices(self, runs: Atoms) -> Floats:
        """(scenarios, p, p): a design's M."""
        atoms, times = runs.counted() if len(runs) >= MANY_RUNS else (runs, None)
        return self.backgrounds + gram(self.by_scenario(atoms), times)

    def _whitened(self, features: Floats) -> Floats:
        return (features.reshape(-1, self.terms) @ self.basis).reshape(features.shape)

    def _basis(self, cell_set: CellSet, size: int) -> Floats:
        draws = _DRAWS_FOR_EACH_TERM * self.terms
        named = estimands(self._problem)
        if self._problem.can_hide_from_draws:
            with suppress(ModelError):
                return self._whitening(cell_set, size, draws)
            return self._whitening(cell_set, size, _SECOND_DRAWS + _SECOND_FACTOR * draws, named, _AT_AN_END)
        return self._whitening(cell_set, size, draws, named)

    def _whitening(
        self, cell_set: CellSet, size: int, draws: int, named: Floats | None = None, at_an_end: float = 0.0
    ) -> Floats:
        problem = self._problem
        members = problem.members[self._candidates.usable]
        rows = members[members >= 0]
        varying = problem.free.open_rows | self._scenarios.open_rows
        fixed = rows[~varying[rows]]
        varied = rows[varying[rows]]
        parts = [problem.matrix if len(fixed) == len(problem.matrix) else problem.matrix[fixed]]
        if len(varied):
            parts.append(self._sampled_features(cell_set, varied, draws, at_an_end))
        weight = max(size, 1) / max(len(members), 1)
        parts = [part.reshape(-1, self.terms) for part in parts]
        advice = f"{problem.term_advice} {_CURVED_EQUATION_ADVICE * _has_curved_equation(problem)}".strip()
        return whitening(parts, weight, problem.prior, problem.term_names, advice, named)

    def _typical_draws(self, rows: Ints, rng: np.random.Generator) -> Floats:
        return np.asarray(random_draws(self._problem, rows, 1, rng)[0])

    def _sampled_features(self, cell_set: CellSet, rows: Ints, draws: int, at_an_end: float) -> Floats:
        """At random values of the blanks. In this share of the draws, the free cells go to their nearer ends."""
        rng = np.random.default_rng(0)
        copies = min(draws, 1 + _SAMPLED_ROWS // len(rows))
        drawn = np.tile(rows, copies)
        cells = cell_set.random(drawn, rng)
        if at_an_end and cell_set.is_bounded:
            moved = np.flatnonzero(rng.random(len(drawn)) < at_an_end)
            low = cell_set.low[drawn[moved]]
            high = cell_set.high[drawn[moved]]
            cells[moved] = np.where(cells[moved] - low < high - cells[moved], low, high)
        allowed = cell_set.allows(drawn, cells)
        if not allowed.any():  # the near misses huddle together, and would pass for dependent terms
            cells = self._problem.free.at_shares(cell_set.low[drawn], cell_set.high[drawn], rng.random(cells.shape))
        features = self._problem.features(drawn, cells, self._typical_draws(drawn, rng))
        return np.asarray((features[allowed] if allowed.any() else features) / np.sqrt(copies))


def _has_curved_equation(problem: Problem) -> bool:
    """In fine cells, whose random values seldom meet it."""
    fine = list(compress(problem.free.names, problem.free.fine))
    return any(limit.low == limit.high and 1 < limit.expression.degree(fine) < np.inf for limit in problem.where)
