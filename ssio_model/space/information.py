"""How runs become an information matrix M."""

import copy
from contextlib import suppress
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
from ssio_model.space.blocks.upper_limit import WithinBlocks, prior_before_losses, strata_of
from ssio_model.space.candidates import CandidateTable
from ssio_model.space.cells.cell_set import CellSet
from ssio_model.space.estimability import estimands
from ssio_model.space.scenarios.draws import Scenarios

_CURVED_EQUATION_ADVICE = (
    "But `where` has a curved equation in factors with many steps, and not all its solutions may have been found. "
    "Drop the `step` of one of those factors, or list the solutions in a table."
)
_ENTRIES_AT_ONCE = 500_000  # more save calls, but the steps of a curve take much memory
_SAMPLED_ROWS = 20_000  # with blanks, drawn to find the basis: more trades time for its quality
_DRAWS_FOR_EACH_TERM = 4  # of one such row, at most
# Before terms that may hide from those draws are called dependent: a sure verdict against a quick one.
_SECOND_DRAWS = 2000
_SECOND_FACTOR = 6  # and this many times the first
_AT_AN_END = 0.1  # of those, since a kink may lie very near one


class Information:
    """In each scenario, a design's M is a background plus X' V^-1 X: see `problem.errors`.

    Most phases add up atoms instead, each of which has a few regressors x. They see `backgrounds` plus the sum of x x',
    through the `guide`. That is M itself where runs share no error, and otherwise no less than M.

    Everything is in a `basis` where a typical design of `size` experiments has M near the identity.
    """

    ridge = 0.0  # what has been added to the diagonal of every background

    def __init__(self, candidates: CandidateTable, cell_set: CellSet, scenarios: Scenarios, size: int) -> None:
        self._problem = problem = candidates.problem
        self._candidates = candidates
        self._scenarios = scenarios
        self.terms = len(problem.term_names)
        self.is_additive = problem.errors is None  # a design's M is the sum over its atoms
        self.per_row = problem.responses * scenarios.nodes  # the regressors of `of_rows`
        self.basis = self._basis(cell_set, size)
        self._strata = strata_of(problem, self.basis)
        self.own_prior = self.basis.T @ problem.prior @ self.basis  # with any parameters at their centre
        self.own_backgrounds = (
            self.basis.T @ scenarios.backgrounds() @ self.basis if scenarios.apart else self.own_prior
        )
        self.prior = prior_before_losses(problem.prior, self.basis, self._strata) if self._strata else self.own_prior
        self.backgrounds = self.prior if self._strata else self.own_backgrounds

    def with_ridge(self, ridge: float) -> Self:
        other = copy.copy(self)
        other.ridge = ridge
        for name in ("prior", "own_prior", "backgrounds", "own_backgrounds"):
            setattr(other, name, getattr(self, name) + ridge * np.eye(self.terms))
        return other

    def guide(self, criterion: Criterion) -> Criterion:
        """The criterion as a function of `prior` plus a sum over atoms. For no design is it above the true value."""
        return WithinBlocks(criterion.combinations, criterion, self._strata) if self._strata else criterion

    def of_rows(self, rows: Ints, cells: Floats | None = None) -> Floats:
        """(..., per_row, p): regressors for each row's information. Along them, the scenarios' nodes change fastest."""
        problem = self._problem
        scenarios = self._scenarios
        if not scenarios.any:
            features = self._whitened(problem.features(rows, cells))
            return features.reshape(*features.shape[:-1], self.per_row, self.terms)
        cells = problem.free.start[rows] if cells is None else cells
        shape = np.broadcast_shapes(rows.shape, cells.shape[:-1])
        rows = np.broadcast_to(rows, shape).ravel()
        cells = np.broadcast_to(cells, (*shape, cells.shape[-1])).reshape(len(rows), 1, cells.shape[-1])
        regressors = np.empty((len(rows), problem.responses, scenarios.nodes, self.terms))
        step = max(_ENTRIES_AT_ONCE // (self.per_row * self.terms), 1)
        for first in range(0, len(rows), step):
            part = slice(first, first + step)
            features = problem.features(rows[part, None], cells[part], scenarios.at_nodes(rows[part]))
            mixed = scenarios.mixed(self._whitened(features))
            regressors[part] = mixed.reshape(len(mixed), scenarios.nodes, -1, self.terms).swapaxes(1, 2)
        return regressors.reshape(*shape, self.per_row, self.terms)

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
        """(scenarios, p, p): a design's M. Runs that are not in blocks lose nothing to them."""
        if self.is_additive or runs.blocks is None or not len(runs):
            atoms, times = runs.counted() if len(runs) >= MANY_RUNS else (runs, None)
            return self.own_backgrounds + gram(self.by_scenario(atoms), times)
        return self.stacked(runs, np.arange(len(runs))[None], runs.blocks)[:, 0]

    def stacked(self, atoms: Atoms, picks: Ints, labels: Ints | None) -> Floats:
        """(scenarios, designs, p, p): M for each design of `atoms[picks[i]]`.

        They all have these labels and, if they are ordered, make their changes at the same places.
        """
        problem = self._problem
        if problem.order and problem.errors:
            rows = problem.members[atoms.experiments[picks[0]], 0]
            labels = problem.errors.labels(rows, labels, problem.values_at(rows, atoms.cells[picks[0], 0]))
        lines = self.by_scenario(atoms) if self.is_additive else self._with_loadings(atoms)
        lines = lines[:, picks].reshape(len(lines), len(picks), -1, lines.shape[-1])
        if problem.errors:
            assert labels is not None
            features, loadings = np.split(lines, [self.terms], axis=-1)
            lines = self._whitened(problem.errors.independent(features, loadings, labels, None))
        return np.asarray(self.own_backgrounds[..., None, :, :] + lines.mT @ lines)

    def _with_loadings(self, atoms: Atoms) -> Floats:
        """(scenarios, m, responses, p + effects), in the problem's own terms."""
        problem = self._problem
        rows, cells = problem.members[atoms.experiments, 0], atoms.cells[:, 0]
        draws = self._scenarios.draws(rows) if self._scenarios.any else None
        features = problem.design_matrix(rows, cells, draws)
        loadings = problem.loadings(rows, cells, draws)
        lines = np.concatenate(
            [features, np.broadcast_to(loadings, (*features.shape[:-1], loadings.shape[-1]))], axis=-1
        )
        return lines.reshape(-1, len(atoms), problem.responses, lines.shape[-1])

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
        features = self._problem.features(drawn, cells, self._scenarios.typical(drawn, rng))
        return np.asarray((features[allowed] if allowed.any() else features) / np.sqrt(copies))


def _has_curved_equation(problem: Problem) -> bool:
    """In fine cells, whose random values seldom meet it."""
    fine = list(compress(problem.free.names, problem.free.fine))
    return any(limit.low == limit.high and 1 < limit.expression.degree(fine) < np.inf for limit in problem.where)
