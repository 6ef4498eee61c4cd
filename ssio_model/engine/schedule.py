"""What follows the first design: exchange, rescue if there is still no design, and proof."""

import logging
import math
from functools import partial

from ssio_constraints.errors import InfeasibleError
from ssio_constraints.wording import listed
from ssio_model.engine.branch.tree import FINEST_GAP, Tree
from ssio_model.engine.context import Context
from ssio_model.engine.exchange.cell_polish import solve_cells
from ssio_model.engine.exchange.effort import effort_for
from ssio_model.engine.exchange.rounds import TASKS, Exchange
from ssio_model.engine.first_design import ANNEALING_SHARE
from ssio_model.engine.incumbent import Incumbent
from ssio_model.engine.rounding.full_rank import regular_plan
from ssio_model.engine.runtime.clock import Stop
from ssio_model.engine.runtime.parallel import Runner, workers
from ssio_model.engine.settings import Settings
from ssio_model.engine.verify import why_no_bound
from ssio_model.space.atoms import Plan

_log = logging.getLogger(__name__)
_SMALL_TREE = 60  # experiments: up to here a proof is worth trying for whenever there is time
_NODES_BETWEEN_ROUNDS = 200
_NODES_FOR_EXTRAS, _TREE_FOR_EXTRAS = 300, 200
_NODES_FOR_A_DESIGN = 2000
_PROVING_ODDS = 20  # with `prove`, the tree gets this many times the search's time


class Schedule:
    def __init__(self, context: Context, settings: Settings, plan: Plan) -> None:
        self._context, self._space, self._clock, self._settings = context, context.space, context.clock, settings
        self.incumbent, self.gap = Incumbent(plan), max(settings.gap, FINEST_GAP)
        self.warnings: list[str] = []
        self._effort = effort_for(self._space, len(plan.runs))
        self._exchange = Exchange(context, self.incumbent, self._effort)
        self._tree: Tree | None = None

    @property
    def bound(self) -> float:
        if why_no_bound(self._space):
            return 0.0
        return self._tree.bound if self._tree else self._context.relaxed.bound

    def offer(self, plan: Plan | None) -> None:
        if plan is not None:
            self.incumbent.offer(plan)
            self.incumbent.offer(self._exchange.polish(plan))

    def exchange_and_branch(self) -> None:
        clock, best, load = self._clock, self.incumbent.best, partial(_load_kernel, self._effort.compiled_from == 0)
        self.offer(best if best.value < math.inf else self._exchange.regularise(best))
        if self._is_done and self._has_design:
            return
        self._compile_if_due()
        # The relaxation ignores links, so with them the tree is slow and the search goes first.
        proves_early = self._settings.prove and not self._obstacle and not len(self._space.linked_rows)
        with workers(self._settings.workers, self._settings.executor, clock, load) as runner:
            while not self._exchange.is_spent and not self._is_done:
                self._round(runner)
                if proves_early and self._has_design and not self._is_done:
                    self._grown().grow(clock.over, _NODES_BETWEEN_ROUNDS)
            self._rescue()
            self._go_on(runner)
        self.warnings += runner.warnings

    @property
    def _obstacle(self) -> str:
        """Why there can be no proof."""
        if self._space.scenarios.any:
            return "with unknown cells, a design's value is an estimate"
        return why_no_bound(self._space)

    @property
    def _has_design(self) -> bool:
        return self.incumbent.value < math.inf

    @property
    def _good_enough(self) -> float:
        return self.bound / (1 - 0.99 * self.gap)

    @property
    def _is_done(self) -> bool:
        return self._clock.over() or self.incumbent.value <= self._good_enough

    def finish(self, sets_cells: bool) -> None:
        """No exchange: only a last cell step if the method has one, and the swaps that a singular selection needs."""
        plan, solvers = self.incumbent.best, self._context.solvers
        if solvers and sets_cells:
            self.incumbent.offer(solve_cells(self._space, plan, solvers, self._clock.grace()))
        if not self._has_design and (sets_cells or not solvers):
            self.incumbent.offer(self._exchange.regularise(plan))
            self._rescue()
            self.warnings.append("The method's own selection was singular or broke a limit on cells, and was mended.")

    def _round(self, runner: Runner) -> None:
        if self._exchange.rounds:
            self._compile_if_due()
        self._report("exchanging")
        tasks = TASKS if self._clock.limit is None else max(TASKS, 2 * self._settings.workers)
        self._exchange.round(runner, self._good_enough, tasks)
        _log.debug(
            "exchange round %d at %.2f s: %.6g", self._exchange.rounds, self._clock.elapsed, self.incumbent.value
        )

    def _compile_if_due(self) -> None:
        """Before any worker needs the kernel, so that it is compiled once and they find it in the cache."""
        if self._exchange.rounds == self._effort.compiled_from:
            with self._clock.paused():
                self._report("compiling")
                _load_kernel(True, lambda: self._clock.interrupted)

    def _report(self, phase: str) -> None:
        done = ANNEALING_SHARE + (1 - ANNEALING_SHARE) * min(self._exchange.rounds / self._effort.rounds, 1)
        self._clock.report(phase, done, self.incumbent.reported, self.bound or None)

    def _go_on(self, runner: Runner) -> None:
        """After the fixed effort: prove if asked; under a time limit, share the time between proof and search."""
        space, prove, clock = self._space, self._settings.prove, self._clock
        obstacle = self._obstacle
        if prove and obstacle:
            self.warnings.append(f"No proof was tried: {obstacle}.")
        small = space.candidates.count <= _SMALL_TREE and space.cell_set.open.sum(axis=1).max() <= 6
        branching = not obstacle and (
            prove or small or (space.system.extras and space.candidates.count <= _TREE_FOR_EXTRAS)
        )
        # Swaps alone can't open one site and close another, so extra variables get a little branching unasked.
        if clock.limit is None and branching and not self._is_done and (prove or space.system.extras):
            self._grown().grow(clock.over, math.inf if prove else _NODES_FOR_EXTRAS)
        while clock.limit is not None and not self._is_done:
            before = clock.elapsed
            self._round(runner)
            if branching and not self._is_done:
                self._grown().grow(clock.after((clock.elapsed - before) * (_PROVING_ODDS if prove else 1)))
        if prove and self._tree and self._tree.is_exhausted and not self._is_done:
            self.warnings.append("The proof stopped short: the ranges of some cells could not be split any further.")

    def _grown(self) -> Tree:
        self._tree = self._tree or Tree(
            self._space, self.bound, self.incumbent, self._exchange.polish, self.gap, self._clock
        )
        return self._tree

    def _rescue(self) -> None:
        """With no design yet, find one by integer programming and by branching, or prove that there is none."""
        space, context = self._space, self._context
        if not self._has_design:
            self.offer(regular_plan(space, context.rounder, self.incumbent.best, self._clock, context.rng))
        if self._has_design or not space.has_cells or why_no_bound(space):
            return
        self._grown().grow(lambda: self._clock.over() or self._has_design, _NODES_FOR_A_DESIGN)
        if self.bound == math.inf:
            names = [str(space.system.labels[row]) for row in space.problem.cell_costs]
            names += [limit.label for limit in (*space.problem.where, *space.problem.links.limits)]
            raise InfeasibleError(f"No values of the free cells, in any selection, meet {listed(names)}.", names)


def _load_kernel(wanted: bool, stop: Stop = lambda: False) -> None:
    if wanted and not stop():
        from ssio_model.engine.exchange.tabu.compiled_walk import load
        from ssio_model.numerics.compiling import abandoned_when

        with abandoned_when(stop):
            load()
