"""What the phases of one solve share, once the relaxation is solved."""

from dataclasses import dataclass, replace

import numpy as np

from ssio_model.backends.nlp.solver_choice import CellSolvers
from ssio_model.engine.relax.block_bounds.open_sizes import open_size_bound
from ssio_model.engine.relax.block_bounds.whole_blocks import whole_block_bound
from ssio_model.engine.relax.column_generation import Aim, Relaxation, Relaxed
from ssio_model.engine.relax.empty_rows import checked_pricer
from ssio_model.engine.relax.few_runs import few_runs_bound
from ssio_model.engine.relax.pricing import Pricer
from ssio_model.engine.relax.wide.relaxation import WideRelaxation
from ssio_model.engine.rounding.integer_program import Rounder
from ssio_model.engine.runtime.clock import Clock
from ssio_model.space.atoms import Atoms
from ssio_model.space.neighbours import Neighbours
from ssio_model.space.space import Space

# Shares of a time limit: more buys a tighter bound with time that the search would have had.
_RELAXING_SHARE = 0.25
_SPLITTING_SHARE = 0.4  # by when the ranges of the cells must have been split for the bound
_ROUGH_GAP = 0.02  # of a relaxation that mostly serves to start the search
_SUSPECT_MISS = 1e-3  # a relaxation that misses the constraints by more is worth an integer program to learn why


@dataclass(frozen=True)
class Context:
    space: Space
    pricer: Pricer
    neighbours: Neighbours
    relaxed: Relaxed
    rounder: Rounder
    solvers: CellSolvers | None  # None without continuous free cells
    clock: Clock
    seed: int
    rng: np.random.Generator

    @classmethod
    def relax(
        cls,
        space: Space,
        gap: float,
        clock: Clock,
        solvers: CellSolvers | None = None,
        seed: int = 0,
        working_set: Atoms | None = None,
        known: float = 0.0,
    ) -> "Context":
        """Solves the relaxation to within `gap`. Raises, with the reason, if that shows the constraints to conflict."""
        pricer = checked_pricer(space)
        rounder = Rounder(space, clock)
        rng = np.random.default_rng(seed)
        gap = max(gap, space.scenarios.gap, _ROUGH_GAP * space.problem.has_rough_bound)
        if len(space.constraints.low) > 1:  # Their shadow prices need the whole relaxation.
            known = 0.0
        aim = Aim(gap, clock.share(_RELAXING_SHARE), clock.share(_SPLITTING_SHARE), known=known)
        if space.wide:
            relaxed = WideRelaxation(pricer, space.wide, aim).solve()
        else:
            relaxed = Relaxation(pricer, space.system.least, space.system.most, aim).solve(working_set)
        if relaxed.miss > _SUSPECT_MISS and (not aim.stop() or relaxed.bound == np.inf):
            rounder.from_whole_table(np.zeros(space.candidates.count), rng)  # raises if there is no selection
        for_blocks = max(whole_block_bound(space, relaxed), open_size_bound(pricer, rounder.outer, aim))
        for_few_runs = few_runs_bound(pricer, aim, relaxed.bound)
        relaxed = replace(relaxed, other_bound=max(relaxed.other_bound, for_blocks, for_few_runs))
        return cls(space, pricer, Neighbours(space), relaxed, rounder, solvers, clock, seed, rng)
