"""How runs in blocks become an information matrix."""

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.criteria.base import Criterion
from ssio_model.numerics.factorisations import square_root
from ssio_model.problem.blocking import FIXED
from ssio_model.space.atoms import Atoms
from ssio_model.space.blocks.arrangement import Arranger
from ssio_model.space.blocks.upper_limit import Stratum, WithinBlocks
from ssio_model.space.candidates import CandidateTable
from ssio_model.space.cells.cell_set import CellSet
from ssio_model.space.information import Information
from ssio_model.space.scenarios.draws import Scenarios

_MOST_LOSS = 1 - 1e-8  # a level that takes all of a term would leave the guide with no slope


class BlockedInformation(Information):
    """A design's M is X' V^-1 X. The phases that add up atoms work on an upper limit of it."""

    is_additive = False

    def __init__(self, candidates: CandidateTable, cell_set: CellSet, scenarios: Scenarios, size: int) -> None:
        super().__init__(candidates, cell_set, scenarios, size)
        assert self._problem.blocking is not None
        self.blocking = self._problem.blocking
        self.arranger = Arranger(candidates, cell_set, self.blocking)
        self._strata = self._find_strata()
        self.prior = self._prior_before_losses()

    def guide(self, criterion: Criterion) -> Criterion:
        return WithinBlocks(criterion.combinations, criterion, self._strata) if self._strata else criterion

    def arranged(self, runs: Atoms, extras: Floats, rng: np.random.Generator | None = None) -> Atoms:
        if runs.blocks is not None:
            return runs
        return self.arranger.arranged(runs, self.blocking.counts(extras), rng or np.random.default_rng(0))

    def matrices(self, runs: Atoms) -> Floats:
        assert runs.blocks is not None
        independent = self.blocking.decorrelation(runs.blocks).apply(self.expected(runs)[:, 0])
        return (self.own_prior + independent.T @ independent)[None]

    def _find_strata(self) -> tuple[Stratum, ...]:
        """Smaller blocks lose less, so each level is taken at its smallest.

        A fixed level needs none: the problem then has a constant term, which its criterion leaves out.
        """
        strata = []
        inverse = np.linalg.inv(self.basis)
        spread = 1.0  # the eigenvalue of V for a vector that is constant within the blocks so far
        for depth in reversed(range(len(self.blocking.levels))):
            level = self.blocking.levels[depth]
            if level.variance == FIXED:
                break
            before = spread
            spread = min(spread + level.size[0] * level.variance, 1 / (1 - _MOST_LOSS))
            held = self._problem.held_terms(depth)
            if len(held) and spread > before:
                strata.append(Stratum(inverse[:, held], 1 / before - 1 / spread))
        return tuple(strata)

    def _prior_before_losses(self) -> Floats:
        """Blocks take nothing from the prior, so the guide gets a larger one, of which they would leave just that."""
        if not self.own_prior.any():
            return self.own_prior
        root = square_root(self._problem.prior) @ self.basis  # round-off leaves `own_prior` short of semidefinite
        prior: Floats = self.own_prior.copy()
        kept = 1.0
        for stratum in self._strata:
            on_held = root @ stratum.held
            explained = root.T @ on_held @ np.linalg.pinv(on_held) @ root
            prior += (1 / (kept - stratum.loss) - 1 / kept) * explained
            kept -= stratum.loss
        return prior
