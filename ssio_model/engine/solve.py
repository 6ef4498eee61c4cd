"""The engine's entry points, and the order of its phases: relax, anneal, harden, exchange, prove, recheck."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from ssio_constraints.errors import InfeasibleError
from ssio_model.engine.atoms import Plan
from ssio_model.engine.branch import FINEST_GAP, Tree
from ssio_model.engine.cell_step import cell_solvers, solve_cells
from ssio_model.engine.clock import Clock
from ssio_model.engine.conclusion import certificate, checked, why_no_bound
from ssio_model.engine.effort import effort_for
from ssio_model.engine.harden import Hardener, none_found
from ssio_model.engine.incumbent import Incumbent
from ssio_model.engine.limits import finite_system, require_enough_runs
from ssio_model.engine.outcome import Certificate, Outcome, Selection, Stop
from ssio_model.engine.parallel import Runner, one_blas_thread, workers
from ssio_model.engine.pricing import Pricer
from ssio_model.engine.rank import regular_plan
from ssio_model.engine.recheck import totals
from ssio_model.engine.relaxation import Relaxation, Relaxed
from ssio_model.engine.search import Search
from ssio_model.engine.settings import Settings
from ssio_model.engine.space import Space
from ssio_model.engine.starts import ANNEALING_SHARE, Starts, runs_of
from ssio_model.engine.twins import Twins
from ssio_model.problem import Problem

_SMALL_TREE = 60  # experiments: up to here a proof is worth trying for whenever there is time
_NODES_FOR_EXTRAS = 300
_NODES_FOR_A_DESIGN = 2000


def solve(problem: Problem, settings: Settings) -> Outcome:
    clock = Clock(settings.time_limit, settings.spent, settings.progress)
    with clock.catching_interrupts(), _numerics():
        return _Solve(problem, settings, clock).run()


def certify(problem: Problem, gap: float = 1e-6) -> Certificate:
    """The relaxation's bound alone, to within this gap."""
    with _numerics():
        space = _space(problem, 0)[0]
        relaxed = _relax(Pricer(space, space.region), gap, Clock())
        if relaxed.miss > 1e-3:
            Hardener(space, Clock()).from_whole_table(np.zeros(space.experiments), np.random.default_rng(0))
        return certificate(space, relaxed, relaxed.bound, None, False)


def check(problem: Problem) -> None:
    """Raise what `solve` would before its search: too few runs or rows, dependent terms, conflicting constraints."""
    with _numerics():
        space = _space(problem, 0)[0]
        if len(space.low) > 1:
            Hardener(space, Clock()).from_whole_table(np.zeros(space.experiments), np.random.default_rng(0))


@contextmanager
def _numerics() -> Iterator[None]:
    # Infinity stands for singular and for forbidden throughout the engine, and every answer is rechecked.
    with one_blas_thread(), np.errstate(all="ignore"):
        yield


def _space(problem: Problem, seed: int) -> tuple[Space, Twins]:
    twins = Twins.of(problem, finite_system(problem))
    space = Space(problem, twins.merged, seed)  # dependent terms come first: more runs would not help them
    require_enough_runs(problem)
    return space, twins


def _relax(pricer: Pricer, gap: float, clock: Clock) -> Relaxed:
    system = pricer.space.system
    return Relaxation(pricer, system.least, system.most, clock.share(0.3)).solve(gap)


def _load_kernel(wanted: bool) -> None:
    if wanted:
        from ssio_model.engine.compiled_walk import load

        load()


class _Solve:
    def __init__(self, problem: Problem, settings: Settings, clock: Clock) -> None:
        self._problem, self._settings, self._clock = problem, settings, clock
        self._space, self._twins = _space(problem, settings.seed)
        self._rng, self._warnings = np.random.default_rng(settings.seed), list[str]()
        self._gap, self._tree = max(settings.gap, FINEST_GAP), None
        clock.reserve(
            0.002
            + 2e-8 * problem.matrix.size**0.9
            + (0.25 * min(settings.time_limit or 0, 1) if self._space.scenarios.any else 0)
        )
        with clock.paused():
            wanted = self._space.has_cells or settings.nlp_solver is not None
            self._solvers = cell_solvers(settings.nlp_solver) if wanted else None

    def run(self) -> Outcome:
        space, settings, clock = self._space, self._settings, self._clock
        clock.report("relaxing", 0.0)
        pricer, self._hardener = Pricer(space, space.region), Hardener(space, clock)
        hurried = settings.time_limit is not None and space.experiments > 1000
        self._relaxed = _relax(pricer, 3e-4 if hurried else 1e-6, clock)
        starts = Starts(space, self._relaxed, self._hardener, self._solvers, clock, self._rng)
        self._incumbent = Incumbent(starts.first_plan(settings.method))
        self._effort = effort_for(space, len(self._incumbent.best.runs), settings.time_limit is not None)
        self._search = Search(
            pricer, self._relaxed, self._hardener, self._solvers, self._incumbent, self._effort, clock, settings.seed
        )
        if settings.start is not None:
            self._offer_start(settings.start, starts)
        if settings.method == "default":
            self._exchange_and_prove()
        else:
            self._finish_baseline()
        return self._outcome(starts)

    @property
    def _bound(self) -> float:
        return 0.0 if why_no_bound(self._space) else self._tree.bound if self._tree else self._relaxed.bound

    @property
    def _good_enough(self) -> float:
        return self._bound / (1 - 0.99 * self._gap)

    @property
    def _is_done(self) -> bool:
        return self._clock.over() or self._incumbent.value <= self._good_enough

    def _offer_start(self, start: Selection, starts: Starts) -> None:
        runs = self._twins.merge(runs_of(self._space, start))
        plan: Plan | None = self._space.plan(runs, start.extras)
        if plan and plan.value == math.inf:
            plan = starts.near(runs)
        if plan:
            self._incumbent.offer(plan)
            self._incumbent.offer(self._search.polish(plan))

    def _finish_baseline(self) -> None:
        """No exchange: only the swaps that a singular selection needs, and a last cell step if the method has one."""
        space, plan = self._space, self._incumbent.best
        if self._settings.method.startswith("means-"):
            self._incumbent.plans = [space.plan(self._twins.merge(plan.runs), plan.extras)]
        elif self._solvers:
            self._incumbent.offer(solve_cells(space, plan, self._solvers, self._clock.over))
        if self._incumbent.value == math.inf and not self._settings.method.startswith("means-"):
            self._incumbent.offer(self._search.regularise(plan))
            self._rescue()
            self._warnings.append(
                "The method's own selection was singular or broke a limit on cells, so it was mended."
            )
        elif self._incumbent.value == math.inf and not space.has_cells:
            self._incumbent.offer(self._search.regularise(plan))
            self._rescue()
            self._warnings.append("The method's own selection was singular, so it was mended.")

    def _exchange_and_prove(self) -> None:
        clock, effort, incumbent = self._clock, self._effort, self._incumbent
        if incumbent.value == math.inf:
            incumbent.offer(self._search.regularise(incumbent.best))
        incumbent.offer(self._search.polish(incumbent.best))
        if self._is_done and incumbent.value < math.inf:
            return
        with clock.paused():
            if effort.compiled:
                clock.report("compiling", ANNEALING_SHARE, incumbent.reported, self._bound or None)
            _load_kernel(effort.compiled)
        with workers(
            self._settings.workers, self._settings.executor, clock, partial(_load_kernel, effort.compiled)
        ) as runner:
            while self._search.rounds < effort.rounds and not self._is_done:
                self._round(runner)
            self._rescue()
            self._go_on(runner)
        self._warnings += runner.warnings

    def _round(self, runner: Runner) -> None:
        done = ANNEALING_SHARE + (1 - ANNEALING_SHARE) * min(self._search.rounds / self._effort.rounds, 1)
        self._clock.report("exchanging", done, self._incumbent.reported, self._bound or None)
        self._search.round(runner, self._good_enough)

    def _go_on(self, runner: Runner) -> None:
        """After the fixed effort: prove if asked; under a time limit, share the time between proof and search."""
        space, settings, clock = self._space, self._settings, self._clock
        obstacle = why_no_bound(space) or (
            "with unknown cells a design's value is an estimate" if space.scenarios.any else ""
        )
        if settings.prove and obstacle:
            self._warnings.append(f"No proof was tried: {obstacle}.")
        small = (
            space.experiments <= _SMALL_TREE
            and not self._effort.coordinate_passes
            and space.region.open.sum(axis=1).max() <= 6
        )
        proving = not obstacle and (settings.prove or small)
        if clock.limit is None and not self._is_done and not obstacle:
            if settings.prove:
                self._grown().grow(clock.over)
            elif small and space.system.extras:  # swaps alone can't open one site and close another
                self._grown().grow(clock.over, _NODES_FOR_EXTRAS)
        while clock.limit is not None and not self._is_done:
            before = clock.elapsed
            self._round(runner)
            if proving and not self._is_done:
                end = clock.elapsed + (clock.elapsed - before) * (20 if settings.prove else 1)
                self._grown().grow(lambda end=end: clock.over() or clock.elapsed > end)
        if settings.prove and self._tree and self._tree.is_exhausted and not self._is_done:
            self._warnings.append("The proof stopped short: the ranges of some cells could not be split any further.")

    def _grown(self) -> Tree:
        if self._tree is None:
            self._tree = Tree(self._space, self._bound, self._incumbent, self._search.polish, self._gap, self._clock)
        return self._tree

    def _rescue(self) -> None:
        """With no design yet, find one by integer programming and by branching, or prove that there is none."""
        space, incumbent = self._space, self._incumbent
        if incumbent.value == math.inf and (
            plan := regular_plan(space, self._hardener, incumbent.best, self._clock, self._rng)
        ):
            incumbent.offer(plan)
            incumbent.offer(self._search.polish(plan))
        if incumbent.value == math.inf and space.has_cells and not why_no_bound(space):
            self._grown().grow(lambda: self._clock.over() or incumbent.value < math.inf, _NODES_FOR_A_DESIGN)
            if self._bound == math.inf:
                names = [str(space.system.labels[row]) for row in space.problem.cell_costs]
                names += [limit.label for limit in (*space.problem.where, *space.problem.links.limits)]
                raise InfeasibleError(
                    f"No values of the free cells, in any selection, meet {' and '.join(names)}.", names
                )

    def _outcome(self, starts: Starts) -> Outcome:
        space, clock = self._space, self._clock
        stop: Stop = "interrupted" if clock.interrupted else "time_limit" if clock.over() else "effort"
        answer = checked(space, [self._twins.separate(plan) for plan in self._incumbent.plans], self._settings.seed)
        if answer is None:
            raise none_found(clock)
        space.region.require_finite_choice(answer.selection.rows, answer.selection.cells)
        proof = certificate(space, self._relaxed, self._bound, answer.value, answer.is_estimate)
        optimal = not answer.is_estimate and proof.bound is not None and proof.bound >= answer.value * (1 - self._gap)
        used, stop = totals(self._problem, answer.plan), "proven" if optimal else stop
        return Outcome(
            answer.selection,
            answer.value,
            used,
            proof,
            optimal,
            stop,
            starts.history,
            answer.spread,
            tuple(self._warnings),
            clock.elapsed,
        )
