"""What is minimised."""

import copy

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.expansion import Expansion
from ssio_model.criteria.risk import Risk
from ssio_model.numerics.factorisations import inverse_root
from ssio_model.space.atoms import Atoms
from ssio_model.space.information import Information

RIDGE = 1e-11  # the bound holds for any positive definite W, so this costs no rigour


class Objective:
    """The criterion, in the engine's basis, combined over the scenarios."""

    def __init__(self, criterion: Criterion, risk: Risk, information: Information) -> None:
        self._information = information
        self.own_criterion = criterion.in_basis(information.basis)
        self.criterion = information.guide(self.own_criterion)
        self.relaxed = information.relaxed(self.criterion)
        self.risk = risk

    def guided_by(self, criterion: Criterion) -> "Objective":
        """The same, with another `criterion` for the phases that add up atoms."""
        other = copy.copy(self)
        other.criterion = criterion
        other.relaxed = self._information.relaxed(criterion)
        return other

    def value(self, runs: Atoms) -> float:
        return float(self.risk.combine(self.own_criterion.values(self._information.matrices(runs))))

    def expansion(self, regressors: Floats, weights: Floats | None, sharpness: float) -> Expansion:
        """The criterion around the information of these atoms, even where that is singular."""
        total = self._information.backgrounds + self.relaxed.summed(regressors, weights)
        return self.relaxed.expand(inverse_root(total + RIDGE * np.eye(self._information.terms)), sharpness)
