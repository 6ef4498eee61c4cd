"""A solve that its caller runs in steps, to learn whether any design reaches a level of the criterion."""

import math
import sys
from collections.abc import Sequence

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import InfeasibleError, ModelError, NoDesignError
from ssio_constraints.system import LinearSystem
from ssio_model.engine.exchange.polish.cells import solve_cells
from ssio_model.engine.first_design import DEFAULT, plan_near, runs_of
from ssio_model.engine.outcome import Certificate, Selection, Stage
from ssio_model.engine.presolve import IdenticalRows
from ssio_model.engine.runtime.clock import Clock, Stop
from ssio_model.engine.runtime.parallel import Runner
from ssio_model.engine.schedule import Schedule
from ssio_model.engine.settings import Settings
from ssio_model.engine.solve import relaxed_context
from ssio_model.engine.verify import Checked, certificate, checked, doubts, why_no_bound, with_finite_cells
from ssio_model.problem import Problem
from ssio_model.problem.goals import MET
from ssio_model.space.atoms import Atoms, Plan
from ssio_model.space.space import Space

OUT_OF_REACH = 1 + 1e-8  # a bound proves a level out of reach from this multiple of it, which round-off can't bridge
_SUPPORT_WEIGHT = 1e-5  # lighter atoms are not handed to the next trial, so that it starts small
_ROUGH_GAP = 0.25  # A relaxation that only starts a search takes a fraction of the time at this gap.
_WITHOUT_FREEDOM = 1e6  # A design that allows no test misses by this factor, and can still start a search.
_NEAR_SIZE = 0.15  # a start whose size is further from the relaxation's is no substitute for annealing


class Trial:
    """Its relaxation is solved at once. `system` is the problem's own, from `finite_system`.

    A rough trial has a loose bound, and only serves to find some design soon.

    Raises InfeasibleError where it is proven that there is no design at all.
    """

    def __init__(
        self,
        problem: Problem,
        system: LinearSystem,
        level: float,
        settings: Settings,
        clock: Clock,
        working_set: Atoms | None = None,
        *,
        is_rough: bool = False,
    ) -> None:
        self.level = level
        self.is_rough = is_rough
        self.history: tuple[Stage, ...] = ()
        self._settings = settings
        self._identical = IdenticalRows.of(problem, system)
        try:
            self._space = Space(problem, self._identical.merged, settings.seed)
        except ModelError as error:  # the rows that these limits leave can't tell the terms apart
            raise InfeasibleError(str(error)) from None
        if working_set is not None and not self._space.candidates.usable[working_set.experiments].any():
            working_set = None
        self._context = relaxed_context(self._space, settings, clock, working_set, _ROUGH_GAP * is_rough)
        self._schedule: Schedule | None = None
        self._has_no_design = False

    @property
    def working_set(self) -> Atoms:
        """A warm start for the relaxation of a trial with other limits."""
        relaxed = self._context.relaxed
        return relaxed.atoms[relaxed.weights > _SUPPORT_WEIGHT]

    @property
    def why_no_bound(self) -> str:
        return why_no_bound(self._space)

    @property
    def bound(self) -> float:
        if self._has_no_design:
            return math.inf
        if self._schedule:
            return self._schedule.bound
        return 0.0 if self.why_no_bound else self._context.relaxed.bound

    @property
    def estimate(self) -> float:
        """The value that the relaxation reached, which need not be a bound."""
        return max(self._context.relaxed.value, self.bound)

    @property
    def is_out_of_reach(self) -> bool:
        return self.bound >= self.level * OUT_OF_REACH

    @property
    def value(self) -> float:
        """Of the best design so far."""
        return self._schedule.incumbent.value if self._schedule else math.inf

    @property
    def is_reached(self) -> bool:
        return self.value < math.inf and self.value <= self.level * MET

    @property
    def branches(self) -> bool:
        return self._schedule is not None and self._schedule.branches

    @property
    def is_exhausted(self) -> bool:
        """Whether more search would be futile."""
        return self._schedule is None or self._has_no_design or self._schedule.is_exhausted

    @property
    def warnings(self) -> list[str]:
        return self._schedule.warnings if self._schedule else []

    def count_own_freedom(self, problem: Problem) -> None:
        """Before `start`: hold each design to the targets for power at its own degrees of freedom.

        The criterion allows for the most that any design has. In blocks, designs of one size differ widely in that.
        """
        space = self._space
        criteria = [target.criterion.in_basis(space.information.basis) for target in problem.targets]

        def at_least(runs: Atoms, matrices: Floats) -> float:
            rows = problem.members[runs.experiments, 0]
            freedoms = problem.target_freedoms(rows, runs.cells[:, 0], runs.blocks)
            tested = (one for one in zip(problem.targets, criteria, freedoms, strict=True) if one[0].needs_freedom)
            ratios = [own.value(matrices[0]) / np.float64(target.limit(freedom)) for target, own, freedom in tested]
            return self.level * min(float(max(ratios)), _WITHOUT_FREEDOM)

        if space.problem.slots and not space.scenarios.any and any(target.needs_freedom for target in problem.targets):
            space.objective.at_least = at_least

    def start(self, designs: Sequence[Selection], *, settles_at: float, anneals: bool = False) -> None:
        """Begin the search from these designs, which need not be feasible here. Does nothing once it has begun.

        The search ends at the first design whose value is within the share `settles_at` of the level.
        """
        if self._schedule or self._has_no_design:
            return
        context = self._context
        size = context.relaxed.weights.sum()
        plans = [plan for design in designs if (plan := self._near(design))]
        if self._space.problem.slots:  # Rounding knows nothing of blocks, so what it makes of a start may be useless.
            anneals = anneals or all(plan.value > self.level for plan in plans)
        if anneals or not any(abs(len(plan.runs) - size) <= _NEAR_SIZE * size + 1 for plan in plans):
            try:
                annealed, self.history = DEFAULT.start(context)
                plans.append(self._space.plan(self._identical.merge(annealed.runs), annealed.extras))
            except InfeasibleError:
                self._has_no_design = True
                return
            except NoDesignError:
                if not plans:
                    return
        plans.sort(key=lambda plan: plan.value)
        self._schedule = Schedule(context, self._settings, plans[0])
        self._schedule.ceiling = self.level * OUT_OF_REACH
        try:
            self._schedule.begin()
        except InfeasibleError:
            self._has_no_design = True
            return
        for plan in plans[1:]:
            self._schedule.offer(plan)
        # This comes after the polish, whose full gain tells the caller how much less would do.
        self._schedule.incumbent.enough = settles_at * self.level * MET if self.level < math.inf else 0.0

    def _near(self, design: Selection) -> Plan | None:
        """A design that overspends on its cells keeps its runs, if moving the cells can mend that."""
        space = self._space
        context = self._context
        runs = self._identical.merge(runs_of(space, design))
        if space.problem.cell_costs and context.solvers and runs.blocks is None:
            # A design that has too few runs repeats some.
            kept = runs[np.resize(np.arange(len(runs)), max(len(runs), space.constraints.smallest))]
            counts = np.bincount(kept.experiments, minlength=space.candidates.count)
            plan = space.plan(kept, design.extras)
            if plan.value == math.inf and not context.rounder.outer.broken(np.append(counts, design.extras)).any():
                # Any value is enough for now, since the polish follows.
                plan = solve_cells(space, plan, context.solvers, context.clock.over, enough=sys.float_info.max)
            if plan.value < math.inf:
                return plan
        return plan_near(context, design, runs)

    def search(self, runner: Runner, rounds: int | None) -> None:
        """This many more rounds of exchange, or with None what is left of the fixed effort."""
        try:
            if self._schedule:
                self._schedule.search(runner, rounds)
        except InfeasibleError:
            self._has_no_design = True

    def search_thoroughly(self, runner: Runner, nodes: int) -> None:
        """The whole fixed effort. In a small problem, a few nodes of the tree often make most of it needless."""
        self.search(runner, 1)
        if not self.is_exhausted:
            self.branch(self._context.clock.over, nodes)
        if not self.is_out_of_reach:
            self.search(runner, None)

    def branch(self, stop: Stop, nodes: float) -> None:
        if self._schedule and self.branches and (nodes == math.inf or self.has_quick_nodes):
            self._schedule.branch(lambda: stop() or (self.is_reached and self.level < math.inf), nodes)

    @property
    def has_quick_nodes(self) -> bool:
        """Where rows with free cells repeat, as in a factor space, a few nodes take long and settle nothing."""
        space = self._space
        repeated = np.flatnonzero(space.system.most[: space.candidates.count] > 1)
        return not space.have_cells(repeated).any()

    def go_on(self, runner: Runner) -> None:
        """End as an ordinary solve does."""
        if self._schedule:
            self._schedule.go_on(runner)

    def answer(self) -> Checked | None:
        """The best design, rechecked from scratch."""
        if self._schedule is None:
            return None
        best, *others = self._schedule.incumbent.plans
        plans = [self._identical.separate(plan) for plan in (with_finite_cells(self._space, best), *others)]
        return checked(self._space, plans, self._settings.seed, 1.0)

    def doubts(self, answer: Checked) -> list[str]:
        return doubts(self._space, answer.plan)

    def certificate(self, answer: Checked | None = None) -> Certificate:
        return certificate(self._space, self._context.relaxed, self.bound, answer)
