"""The degrees of freedom of each term's error: those of a design, and the most that any design could have."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.criteria.freedom import Error, FreedomSplit
from ssio_model.criteria.power import Hypothesis
from ssio_model.problem.errors import FIXED
from ssio_model.problem.slots import Slots

if TYPE_CHECKING:
    from ssio_model.problem.compiled import Problem


@dataclass(frozen=True)
class Held:
    """What can't change within a level's blocks, in any design."""

    columns: Flags
    rank: int  # no less than the number of those columns


@dataclass(frozen=True)
class Freedom:
    """Each response of each run is an observation, unless its weight is 0. Completed runs are analysed with them."""

    problem: "Problem"  # as it was before any blocks became terms
    # Where a row of the engine's problem stands for a group, this gives the rows, cells and labels of its runs.
    as_runs: Callable[[Ints, Floats, Ints], tuple[Ints, Floats, Ints]] | None = None

    def of_design(
        self, rows: Ints, cells: Floats, labels: Ints | None, hypotheses: Mapping[str, Hypothesis]
    ) -> tuple[dict[str, Error], int]:
        """Each term's error, and what is left for that of the runs. `labels` are of every level, or the filled ones."""
        problem = self.problem
        terms = len(problem.term_names)
        if self.as_runs and labels is not None:
            rows, cells, labels = self.as_runs(rows, cells, labels)
        if problem.errors is None or not problem.errors.levels or problem.utility is not None:
            counted = problem.features(rows, cells).any(axis=1).sum() if problem.has_weights else len(rows)
            left = max(int(counted) * problem.responses + problem.observed - terms, 0)
            return dict.fromkeys(hypotheses, Error(math.inf if problem.has_known_noise else left, (0,), 0)), left
        errors = problem.errors
        if labels is not None and labels.shape[1] == len(errors.levels):
            labels = labels[:, errors.filled]
        labels = errors.with_earlier(errors.labels(rows, labels, problem.values_at(rows, cells))).repeat(
            problem.responses, axis=0
        )
        lines = np.hstack([problem.design_matrix(rows, cells), problem.loadings(rows, cells)])
        lines = np.vstack([lines, errors.earlier.lines]) if errors.earlier else lines
        has_weight = lines.any(axis=1)
        matrix, loadings = np.split(lines[has_weight], [terms], axis=1)
        strata = FreedomSplit(
            matrix,
            labels[has_weight],
            errors.effect_variances,
            loadings,
            has_effects=errors.has_effects if any(level.by_effect for level in errors.levels) else None,
            has_known_noise=problem.has_known_noise,
        )
        found = {term: strata.error_of(one.columns, one.combinations) for term, one in hypotheses.items()}
        return found, int(strata.freedom[-1])

    def most(self, columns: Ints, runs: int, slots: Slots | None) -> float:
        """For the term with these columns, in any design of at most this many runs that can estimate every term."""
        problem = self.problem
        errors = problem.errors
        members = problem.members.shape[1] if self.as_runs else 1
        for own in slots.levels if slots else ():
            runs = min(runs, min(own.count[1], runs // own.size[0]) * own.size[1])
        lines = runs * members * problem.responses + problem.observed
        most = math.inf if problem.has_known_noise else lines - len(problem.term_names)
        if errors is None or not errors.levels or any(level.by_effect for level in errors.levels):
            return max(most, 0)
        filled = iter(slots.levels if slots else ())
        units = []
        for depth, level in enumerate(errors.levels):
            if level.reset:
                units.append(runs)
            elif level.members is None:
                own = next(filled)
                units.append(min(own.count[1], runs // own.size[0]))
            else:
                units.append(min(int(level.members.max()) + 1, runs * members))
                # A term is estimated either within these blocks, each of which then takes its share, or between them.
                within = lines - self._fewest_blocks(level.members, runs * members) * errors.effects
                within -= self._earlier(depth, level.members)
                between = (units[-1] * errors.effects + self._earlier(depth)) * (level.variance != FIXED)
                most = most if problem.has_known_noise else min(most, max(within, between) - len(columns))
            if problem.held[depth].columns[columns].all():
                most = min(most, units[-1] * errors.effects + self._earlier(depth) - problem.held[depth].rank)
        if slots and len(slots.levels) == len(errors.levels) and not slots.are_crossed and most < math.inf:
            most = min(most, self._most_if_nested(columns, slots, [*units, runs], lines))
        return max(most, 0)

    def _most_if_nested(self, columns: Ints, slots: Slots, units: list[int], lines: int) -> int:
        """A design may keep a term constant within blocks although nothing holds it.

        That term then takes the error of those blocks, and leaves a degree of freedom to the others.
        """
        problem = self.problem
        errors = problem.errors
        assert errors is not None
        levels = slots.levels
        smallest = [*(one.size[0] for one in levels), 1]  # The runs themselves are one more level, of blocks of 1.
        held = [*problem.held, Held(np.ones(len(problem.term_names), dtype=bool), 0)]
        first = max((depth + 1 for depth, one in enumerate(errors.variances) if one == FIXED), default=0)
        absorbed = levels[first - 1].count[0] * errors.effects + self._earlier(first - 1) if first else 0
        most = 0
        for depth in range(first, next(depth for depth, one in enumerate(held) if one.columns[columns].all()) + 1):
            constant = len(np.union1d(columns, np.flatnonzero(held[depth].columns)))
            taken = absorbed + max([constant, *(one.rank for one in held[: depth + 1])])
            if depth:
                outer = levels[depth - 1]
                above = max(outer.count[0], -(-units[depth] * smallest[depth] // outer.size[1]))
                taken = max(taken, above * errors.effects + self._earlier(depth - 1) + len(columns))
            own = units[depth] * errors.effects + self._earlier(depth) if depth < len(levels) else lines
            most = max(most, own - taken)
        return most

    def _fewest_blocks(self, blocks: Ints, runs: int) -> int:
        """That can hold this many runs, where each row has its block."""
        members = self.problem.members
        owners, places = np.nonzero(members >= 0)
        room = np.bincount(blocks[members[owners, places]], self.problem.system.most[owners])
        return int(np.searchsorted(np.cumsum(np.sort(room)[::-1])[:-1], runs)) + (runs > 0)

    def _earlier(self, depth: int, others: Ints | tuple[()] = ()) -> int:
        """The effects that completed runs have in the blocks of this level, apart from these `others`."""
        errors = self.problem.errors
        if errors is None or errors.earlier is None:
            return 0
        lines, effects = np.nonzero(errors.earlier.lines[:, -errors.effects :])
        blocks = errors.earlier.members[lines // self.problem.responses, depth]
        return len(np.unique((blocks * errors.effects + effects)[~np.isin(blocks, others)]))
