"""A design's own blocks as further terms, in the engine's basis."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from ssio_constraints.arrays import Floats
from ssio_model.reductions.block_terms import Effects
from ssio_model.space.space import Space

_SAMPLED_ROWS = 200  # whose loadings show how large they usually are


class BlockTerms:
    """For this many blocks at each level. They follow the space's own terms."""

    def __init__(self, space: Space, counts: Sequence[int]) -> None:
        problem = space.problem
        self.effects = Effects.of_filled(problem, counts)
        rows = np.linspace(0, len(problem.matrix) - 1, _SAMPLED_ROWS).astype(int)
        of_a_run = np.square(problem.loadings(rows)).sum(axis=0) / _SAMPLED_ROWS
        usual = [
            of_a_run[effect] * space.constraints.largest / counts[depth] for depth, _, effect in self.effects.blocks
        ]
        sizes = np.array(usual) + self.effects.prior.diagonal()[space.information.terms :]
        self.basis = linalg.block_diag(space.information.basis, np.diag(1 / np.sqrt(np.where(sizes > 0, sizes, 1))))

    def extended(self, backgrounds: Floats) -> Floats:
        """(..., p, p) in the space's basis, with the blocks' prior."""
        count = len(self.effects.blocks)
        padded = np.pad(backgrounds, [(0, 0)] * (backgrounds.ndim - 2) + [(0, count)] * 2)
        return np.asarray(padded + self.basis.T @ self.effects.prior @ self.basis)
