"""The degrees of freedom of each term's error in blocks that the design fills, for targets on power."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.criteria.freedom import Strata, column_levels
from ssio_model.criteria.power import Hypothesis
from ssio_model.problem.errors import FIXED, Errors
from ssio_model.problem.slots import Slots


@dataclass(frozen=True)
class BlockFreedom:
    slots: Slots
    errors: Errors  # of those levels alone
    terms: Sequence[str]  # the formula's term behind each column
    depths: Ints  # (columns,): the innermost level that each can belong to, in any design
    held_ranks: Sequence[int]  # as in `Problem`

    @classmethod
    def of(
        cls, slots: Slots, errors: Errors, terms: Sequence[str], held: Sequence[Ints], ranks: Sequence[int]
    ) -> "BlockFreedom":
        """`held` has the columns that can't change within a block, for each level."""
        depths = np.full(len(terms), len(held))
        for depth in reversed(range(len(held))):
            depths[held[depth][held[depth] < len(terms)]] = depth
        if apart := errors.earlier:
            depths = np.maximum(depths, column_levels(apart.lines[:, : len(terms)], apart.members))
        return cls(slots, errors, terms, np.array([depths[np.equal(terms, term)].max() for term in terms]), ranks)

    def of_design(self, features: Floats, labels: Ints, hypotheses: Mapping[str, Hypothesis]) -> dict[str, int]:
        matrix = features[:, : len(self.terms)]
        if apart := self.errors.earlier:
            matrix = np.vstack([matrix, apart.lines[:, : len(self.terms)]])
            labels = self.errors.with_earlier(labels)
        strata = Strata(matrix, labels, self.errors.variances)
        return {
            term: strata.error_of(np.flatnonzero(np.equal(self.terms, term)), hypothesis.combinations).freedom
            for term, hypothesis in hypotheses.items()
        }

    def most(self, term: str, runs: int) -> int:
        """In any design of at most this many runs that can estimate every term.

        A design may keep a term constant within blocks although nothing holds it. That term then takes the error of
        those blocks, and leaves a degree of freedom to the others.
        """
        levels = self.slots.levels
        apart = self.errors.earlier
        earlier = [*(apart.members.max(axis=0) + 1).tolist(), len(apart.members)] if apart else [0] * (len(levels) + 1)
        runs = min(runs, *(min(one.count[1], runs // one.size[0]) * one.size[1] for one in levels))
        # The runs themselves are one more level, of blocks of 1.
        smallest = [*(one.size[0] for one in levels), 1]
        units = [*(min(one.count[1], runs // one.size[0]) for one in levels), runs]
        first = max((depth + 1 for depth, one in enumerate(self.errors.variances) if one == FIXED), default=0)
        absorbed = levels[first - 1].count[0] + earlier[first - 1] if first else 0
        own = np.equal(self.terms, term)
        most = 0
        for depth in range(first, self.depths[own].max() + 1):
            taken = absorbed + max([int(np.count_nonzero(own | (self.depths <= depth))), *self.held_ranks[: depth + 1]])
            if depth:
                outer = levels[depth - 1]
                above = max(outer.count[0], -(-units[depth] * smallest[depth] // outer.size[1]))
                taken = max(taken, above + earlier[depth - 1] + int(np.count_nonzero(own)))
            most = max(most, units[depth] + earlier[depth] - int(taken))
        return most
