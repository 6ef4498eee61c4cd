"""What is minimised."""

import copy
from collections.abc import Callable

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.expansion import Expansion
from ssio_model.numerics.factorisations import inverse_root, inverse_roots
from ssio_model.problem import Problem
from ssio_model.problem.errors import ALMOST_FIXED
from ssio_model.space.atoms import Atoms
from ssio_model.space.estimability import design_inverse, estimands, may_be_singular, usual_sizes, values_by_rank
from ssio_model.space.information import Information
from ssio_model.space.scenarios.draws import Scenarios

RIDGE = 1e-11  # the bound holds for any positive definite W, so this costs no rigour
# Where M may be singular. With less, Newton steps run out of digits; a bound loses its square.
SINGULAR_RIDGE = 1e-6
_OWED = 2e-5  # The prior of fixed blocks may lower a variance by this share, before a design is scored without it.
_WELL_CONDITIONED = 1e7  # past this condition number, M has too few digits to tell its rank


class Objective:
    """The criterion, in the engine's basis, combined over the scenarios."""

    def __init__(self, problem: Problem, scenarios: Scenarios, information: Information) -> None:
        self._problem = problem
        self._scenarios = scenarios
        self._information = information
        self.may_be_singular = may_be_singular(problem)
        self._sizes = usual_sizes(problem) if self.may_be_singular or problem.almost_fixed else np.zeros(0)
        self.own_criterion = scenarios.criterion.in_basis(information.basis)
        self.criterion = information.guide(self.own_criterion)
        self.relaxed = scenarios.relaxed(self.criterion)
        self.risk = scenarios.risk
        # A caller may raise the value of a whole design, given its runs and matrices. Every bound still holds.
        self.at_least: Callable[[Atoms, Floats], float] | None = None

    def guided_by(self, criterion: Criterion) -> "Objective":
        """The same, with another `criterion` for the phases that add up atoms."""
        other = copy.copy(self)
        other.criterion = criterion
        other.relaxed = self._scenarios.relaxed(criterion)
        return other

    def value(self, runs: Atoms) -> float:
        matrices = self._information.matrices(runs)
        value = self._plain_value(runs, matrices)
        return max(value, self.at_least(runs, matrices)) if self.at_least and value < np.inf else value

    def _plain_value(self, runs: Atoms, matrices: Floats) -> float:
        is_flattered = bool(self._problem.almost_fixed) and self._rests_on_almost_fixed(matrices)
        if is_flattered or (self.may_be_singular and not _is_well_conditioned(matrices)):
            return float(self.risk.combine(self._values_by_rank(runs)))
        return float(self.risk.combine(self.own_criterion.values(matrices)))

    def _rests_on_almost_fixed(self, matrices: Floats) -> bool:
        """Whether something named owes much of its precision to the tiny prior of fixed blocks."""
        information = self._information
        roots = information.basis @ inverse_root(matrices + RIDGE * np.eye(information.terms))
        named = roots.mT @ estimands(self._problem)
        variances = np.square(named).sum(axis=1)
        owed = ALMOST_FIXED * np.square(roots[:, self._problem.almost_fixed] @ named).sum(axis=1)
        return bool((owed > _OWED * (variances + RIDGE * variances.max())).any())

    def _values_by_rank(self, runs: Atoms) -> Floats:
        """As the recheck will find them, so that the two never disagree on what can be estimated."""
        members = self._problem.members[runs.experiments]
        rows = members[members >= 0]
        draws = self._scenarios.draws(rows) if self._scenarios.any else None
        inverse = design_inverse(
            self._problem.truly_fixed, self._sizes, rows, runs.cells[members >= 0], runs.blocks, draws
        )
        return np.atleast_1d(values_by_rank(self._scenarios.criterion, inverse, self._problem.criterion.also))

    def expansion(self, regressors: Floats, weights: Floats | None, sharpness: float) -> Expansion:
        """The criterion around the information of these atoms, even where that is singular."""
        total = self._information.backgrounds + self.relaxed.summed(regressors, weights)
        return self.relaxed.expand(inverse_root(total + RIDGE * np.eye(self._information.terms)), sharpness)


def _is_well_conditioned(matrices: Floats) -> bool:
    roots, regular = inverse_roots(matrices)
    conditions = np.square(roots).sum(axis=(1, 2)) * np.diagonal(matrices, axis1=1, axis2=2).max(axis=1)
    return bool(regular.all() and conditions.max() < _WELL_CONDITIONED)
