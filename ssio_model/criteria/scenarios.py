"""Criteria over several scenarios, each of which has an information matrix of its own.

A risk is increasing and homogeneous in the scenarios' values, so prices and the bound carry over: an atom's price is
its prices in the scenarios, weighted by their shares of the risk.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.expansion import Expansion
from ssio_model.criteria.risk import Risk

_CURVATURE_WORK = 3e8  # scenarios x atoms^2 x the entries of an atom: more trades time for true Newton steps
_FEWEST_CURVED = 8  # scenarios that the curvature is taken from
_NEGLIGIBLE = 1e-12  # a scenario with a smaller share of the risk bends it too little to matter


@dataclass(frozen=True)
class Predicted(Criterion):
    """A criterion whose combinations depend on the draw of a prior, as a prediction's gradient does in I and G."""

    central: Criterion  # at the central guess
    gradients: Callable[[Floats], Floats]  # draws -> (draws, points, p)

    def at(self, draws: Floats, weights: Floats | None = None) -> Criterion:
        combinations = self.gradients(draws).mT
        if self.central.smooth and combinations.shape[2] > combinations.shape[1]:
            combinations = np.asarray(np.linalg.qr(combinations.mT, mode="r")).mT
        return ByScenario(combinations, type(self.central)(combinations))

    def in_basis(self, basis: Floats) -> Self:
        central = self.central.in_basis(basis)
        return replace(
            self, combinations=central.combinations, central=central, gradients=partial(_turned, self.gradients, basis)
        )

    def of_root(self, root: Floats) -> Floats:
        return self.central.of_root(root)

    def expand(self, root: Floats, sharpness: float) -> Expansion:
        return self.central.expand(root, sharpness)


@dataclass(frozen=True)
class ByScenario(Criterion):
    """A criterion whose combinations (scenarios, p, s) differ between the scenarios along a root's first axis."""

    stacked: Criterion

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return self.stacked.smooth

    def in_scenario(self, scenario: int) -> Criterion:
        return type(self.stacked)(self.combinations[scenario])

    def in_basis(self, basis: Floats) -> Self:
        return type(self)(basis.T @ self.combinations, self.stacked.in_basis(basis))

    def of_root(self, root: Floats) -> Floats:
        return np.moveaxis(self.stacked.of_root(np.moveaxis(root, 0, -3)), -1, 0)

    def expand(self, root: Floats, sharpness: float) -> Expansion:
        """In the first scenario, which is what a search screens its moves by."""
        return self.in_scenario(0).expand(root, sharpness)

    def slopes(self, roots: Floats, sharpness: float) -> tuple[Floats, Floats, Floats]:
        return self.stacked.slopes(roots, sharpness) if self.smooth else super().slopes(roots, sharpness)


@dataclass(frozen=True)
class OverScenarios(Criterion):
    """The risk of a criterion, as the relaxation sees it.

    Matrices and roots are (scenarios, p, p). Along an atom's regressors (m, k, p) the scenario changes fastest.
    """

    criterion: Criterion
    risk: Risk
    scenarios: int

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return self.criterion.smooth and not self.risk.is_worst_case

    def summed(self, regressors: Floats, weights: Floats | None) -> Floats:
        return self.criterion.summed(_by_scenario(regressors, self.scenarios), weights)

    def of_root(self, root: Floats) -> Floats:
        return self.risk.combine(self.criterion.of_root(root))

    def expand(self, root: Floats, sharpness: float) -> "ScenarioExpansion":
        roots = np.broadcast_to(root, (self.scenarios, *root.shape[-2:]))
        values, floors, slope_roots = self.criterion.slopes(roots, sharpness)
        value, slopes = self.risk.weigh(values, sharpness)
        shares = slopes * values / value
        return ScenarioExpansion(
            value,
            self.risk.floor(values, floors, shares),
            roots,
            slope_roots * np.sqrt(shares)[:, None, None],
            over=self,
            sharpness=sharpness,
            shares=shares,
        )


@dataclass(frozen=True, kw_only=True)
class ScenarioExpansion(Expansion):
    """`root` and `slope_root` have one more axis, and the slope is scaled by each scenario's share of the risk."""

    over: OverScenarios
    sharpness: float
    shares: Floats

    def has_low_rank(self, regressors: Floats) -> bool:
        return False

    def prices(self, regressors: Floats) -> Floats:
        return np.asarray(self._prices_by_scenario(regressors).sum(axis=0).reshape(regressors.shape[:-2]))

    def curvature(self, regressors: Floats) -> Floats:
        """Where that would take too long, it is estimated from some of the scenarios. No bound rests on it."""
        own = _by_scenario(regressors, len(self.shares))
        count = max(int(_CURVATURE_WORK / max(len(regressors) * own[0].size * own.shape[2], 1)), _FEWEST_CURVED)
        shares = self.shares
        if count < len(shares):
            drawn = np.searchsorted(np.cumsum(shares), (np.arange(count) + 0.5) / count * shares.sum())
            shares = np.bincount(drawn) / count
        hessian = np.zeros((len(regressors), len(regressors)))
        for scenario in np.flatnonzero(shares > _NEGLIGIBLE):
            criterion = self.over.criterion.in_scenario(int(scenario))
            hessian += shares[scenario] * criterion.expand(self.root[scenario], self.sharpness).curvature(own[scenario])
        bends = self.over.risk.bends(self._prices_by_scenario(regressors).T, self.shares, self.sharpness)
        return hessian + bends @ bends.T

    def _prices_by_scenario(self, regressors: Floats) -> Floats:
        """(scenarios, atoms)"""
        count = len(self.shares)
        turned = regressors.reshape(-1, count, regressors.shape[-1]).swapaxes(0, 1) @ self.slope_root
        squares: Floats = np.einsum("sij,sij->si", turned, turned)
        return np.asarray(squares.reshape(count, -1, regressors.shape[-2] // count).sum(axis=2))


def _turned(gradients: Callable[[Floats], Floats], basis: Floats, draws: Floats) -> Floats:
    return gradients(draws) @ basis


def _by_scenario(regressors: Floats, count: int) -> Floats:
    """(scenarios, m, k, p)"""
    atoms, width, terms = regressors.shape
    return np.moveaxis(regressors.reshape(atoms, width // count, count, terms), 2, 0)
