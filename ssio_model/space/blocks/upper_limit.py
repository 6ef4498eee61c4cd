"""A criterion of the plain sum M of x x' that no assignment of the runs to blocks can beat.

A block of k runs with mean m loses the share kv / (1 + kv) of k m m'. Whatever is the same throughout each block, as
the intercept and the held factors' terms are, is all mean. So with N for those terms, the blocks together lose at least
that share of M N (N'MN)^-1 N'M, the part of M that regression on them explains. What is left is concave in M and
homogeneous, so every bound of the engine holds for it.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.expansion import Expansion
from ssio_model.numerics.factorisations import inverse_roots, square_root, thin
from ssio_model.problem import Problem
from ssio_model.problem.errors import FIXED

_MOST_LOSS = 1 - 1e-8  # a level that takes all of a term would leave the guide with no slope


@dataclass(frozen=True)
class BlockStratum:
    held: Floats  # N: (p, h). It spans that of each level above
    loss: float  # the share that this level takes, on top of those below


@dataclass(frozen=True)
class WithinBlocks(Criterion):
    criterion: Criterion
    strata: tuple[BlockStratum, ...]  # innermost first

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return self.criterion.smooth

    def in_basis(self, basis: Floats) -> Self:
        strata = tuple(BlockStratum(np.linalg.solve(basis, one.held), one.loss) for one in self.strata)
        return type(self)(basis.T @ self.combinations, self.criterion.in_basis(basis), strata)

    def of_root(self, root: Floats) -> Floats:
        return self.criterion.of_root(self.reduced_root(root))

    def reduced_root(self, root: Floats) -> Floats:
        """U for what is left of M. With M^-1 = U U', each part of it is a projection in the coordinates of U."""
        kept = np.eye(root.shape[-1]) + np.zeros_like(root)
        for stratum in self.strata:
            span = self._span(root, stratum)
            kept -= stratum.loss * span @ span.mT
        return np.asarray(root @ inverse_roots(kept)[0])

    def residual_maps(self, root: Floats) -> list[Floats]:
        """For each level, R such that x'R is the residual of x from its regression on the held terms."""
        spans = (self._span(root, stratum) for stratum in self.strata)
        return [np.eye(len(root)) - root @ span @ np.linalg.solve(root.T, span).T for span in spans]

    def expand(self, root: Floats, sharpness: float) -> Expansion:
        inner = self.criterion.expand(self.reduced_root(root), sharpness)
        spans = [self._span(root, stratum) for stratum in self.strata]
        # Each level replaces its share of x x' by that of the residual from the regression on its held terms.
        maps = [np.sqrt(1 - sum(stratum.loss for stratum in self.strata)) * np.eye(len(root))]
        maps += [np.sqrt(one.loss) * own for one, own in zip(self.strata, self.residual_maps(root), strict=True)]
        slope_root = thin(np.hstack([one @ inner.slope_root for one in maps]))

        def bends(regressors: Floats) -> Floats:
            factors = [inner.curvature_factor(np.concatenate([regressors @ one for one in maps], axis=1))]
            whitened = regressors @ root
            sloped = np.linalg.solve(root, inner.slope_root)
            for stratum, span in zip(self.strata, spans, strict=True):
                residuals = whitened @ (sloped - span @ (span.T @ sloped))
                crossed = residuals.mT @ (whitened @ span)
                factors.append(
                    np.sqrt(2 * stratum.loss) * crossed.reshape(len(regressors), math.prod(crossed.shape[1:]))
                )
            return np.hstack(factors)

        return Expansion(inner.value, inner.floor, root, slope_root, bends=bends, linear=True)

    @staticmethod
    def _span(root: Floats, stratum: BlockStratum) -> Floats:
        return np.asarray(np.linalg.qr(np.linalg.solve(root, stratum.held))[0])


def strata_of(problem: Problem, basis: Floats) -> tuple[BlockStratum, ...]:
    """Smaller blocks lose less, so each level is taken at its smallest.

    Fixed blocks, and any that are not plain, have none: the problem then has a term for their mean.
    """
    if problem.slots is None or problem.errors is None or not problem.has_plain_blocks:
        return ()
    strata = []
    inverse = np.linalg.inv(basis)
    spread = 1.0  # the eigenvalue of V for a vector that is constant within the blocks so far
    for depth, variance in reversed(list(enumerate(problem.errors.variances))):
        if problem.slots.levels[depth].crosses:  # To leave a level out can only add information.
            continue
        if variance == FIXED:
            break
        before = spread
        spread = min(spread + problem.slots.levels[depth].size[0] * variance, 1 / (1 - _MOST_LOSS))
        held = problem.held_terms(depth)
        if len(held) and spread > before:
            strata.append(BlockStratum(inverse[:, held], 1 / before - 1 / spread))
    return tuple(strata)


def prior_before_losses(prior: Floats, basis: Floats, strata: tuple[BlockStratum, ...]) -> Floats:
    """Blocks take nothing from the prior, so the guide gets a larger one, of which they would leave just that."""
    root = square_root(prior) @ basis  # round-off leaves a prior in the basis short of semidefinite
    larger: Floats = basis.T @ prior @ basis
    kept = 1.0
    for stratum in strata if prior.any() else ():
        on_held = root @ stratum.held
        larger += (1 / (kept - stratum.loss) - 1 / kept) * root.T @ on_held @ np.linalg.pinv(on_held) @ root
        kept -= stratum.loss
    return larger
