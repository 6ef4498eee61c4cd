"""What follows the first design: exchange, rescue if there is still no design, and proof."""

import logging
import math
from dataclasses import replace

from ssio_constraints.errors import InfeasibleError, NoDesignError
from ssio_constraints.system import BLOCKS, SETUP
from ssio_constraints.wording import listed
from ssio_model.engine.branch.enumeration import Enumeration
from ssio_model.engine.branch.prover import TREE, Prover, has_cheap_nodes, suits_compiled
from ssio_model.engine.branch.search import FINEST_GAP
from ssio_model.engine.context import Context
from ssio_model.engine.exchange.descents import at_own_inputs
from ssio_model.engine.exchange.interfaces import TASKS
from ssio_model.engine.exchange.polish.cells import solve_cells
from ssio_model.engine.exchange.rounds import Exchange
from ssio_model.engine.exchange.strategy import strategy_for
from ssio_model.engine.exchange.traits import Traits
from ssio_model.engine.first_design import ANNEALING_SHARE
from ssio_model.engine.incumbent import Incumbent
from ssio_model.engine.relax.column_generation import Aim, Relaxation
from ssio_model.engine.rounding.full_rank import regular_plan
from ssio_model.engine.runtime.clock import Stop
from ssio_model.engine.runtime.parallel import Runner
from ssio_model.engine.settings import Settings
from ssio_model.engine.verify import why_no_bound
from ssio_model.space.atoms import Plan
from ssio_model.space.space import Space

_log = logging.getLogger(__name__)
_SMALL_TREE = 60  # experiments: up to here a proof is worth trying for whenever there is time
_SMALL_TREE_CELLS = 6  # nor may a row have more free cells than this, since each is a range to split
_TREE_FOR_EXTRAS = 200  # experiments: up to here the tree is tried where there are extra variables
# Nodes of the tree: more make success likelier, and a failure slower.
_NODES_BETWEEN_ROUNDS = 200  # for an early proof
_NODES_FOR_EXTRAS = 300  # for better values of the extra variables
_FEW_EXTRAS = 20  # with more, the nodes are fewer in proportion where a neighbourhood search has moved them
_NODES_FOR_A_DESIGN = 2000  # for any design at all
_NODES_OF_FACTORS = 300  # for any design, divided by the number of factors, since a node splits only one
# Nominal seconds for scoring every design: more prove larger problems, and delay their answers.
_AT_ONCE = 0.05  # This is before the compiled tree, which is often quicker.
_UNASKED = 0.3
_FOR_A_SLOW_SEARCH = 2.0  # Cooling blocks in every scenario takes longer than this.
_ASKED = 10.0  # This is for a proof that the compiled tree cannot give, or where there is no design yet.
_NEARLY_PROVEN = 0.95  # from this efficiency, one more pass prices the first design and may prove it
_GAP_AIMED_AT = 0.99  # of the gap asked for, so that round-off in the final check can't undo a proof
_REGULAR_SHARE = 0.6  # of a time limit, by when the search turns to singular designs
PROVING_ODDS = 20  # with `prove`, the tree gets this many times the search's time


class Schedule:
    def __init__(self, context: Context, settings: Settings, plan: Plan) -> None:
        self._context = context
        self._space = context.space
        self._clock = context.clock
        self._settings = settings
        self.incumbent = Incumbent(plan)
        self.gap = max(settings.gap, FINEST_GAP)
        self.warnings: list[str] = []
        self._strategy = strategy_for(Traits(self._space, len(plan.runs)))
        if settings.rounds:
            self._strategy = replace(self._strategy, rounds=settings.rounds)
        self._may_be_singular = self._space.objective.may_be_singular
        searched = replace(context, space=self._space.with_ridge()) if self._may_be_singular else context
        self._exchange = Exchange(searched, self.incumbent, self._strategy)
        self._tree: Prover | None = None
        self._bound = max(context.relaxed.bound, settings.bound)
        self._enumerated_for = 0.0  # nominal seconds
        self._enumerated_bound = 0.0
        self._has_tried_all = False
        self.ceiling = math.inf  # a proof need only show that no design is below this

    @property
    def bound(self) -> float:
        if why_no_bound(self._space):
            return 0.0
        return max(self._tree.bound if self._tree else self._bound, self._enumerated_bound)

    def offer(self, plan: Plan | None) -> None:
        if plan is not None:
            self.incumbent.offer(plan)
            self.incumbent.offer(self._exchange.polish(plan))

    def begin(self) -> None:
        """Make the most of the first plan."""
        for own in at_own_inputs(self._space, self.incumbent.best):
            self.offer(own)
        if self._may_be_singular:
            self._search_regular_designs()
        self._enumerate(self._seconds_before_the_search)
        if self._has_tried_all:
            return
        if self._strategy.cooler and not self._is_done:
            try:
                self._exchange.start_cooling(self._good_enough)
            except NoDesignError:  # No way was found to fill the blocks.
                self._enumerate(_ASKED)
                if self._has_tried_all:
                    return
                raise
            if self._is_done and self._has_design and not self._exchange.is_cooling:
                return
            self._bound_at_best()
        best = self.incumbent.best
        self.offer(best if best.value < math.inf else self._exchange.regularise(best))

    def _search_regular_designs(self) -> None:
        """These go first, so that no term is given up for nothing.

        It also finds what a ridge hides: on a fine grid, that flatters designs which just miss what is named.
        """
        first = self.incumbent.best
        space = self._space.only_regular()
        start = space.plan(first.runs, first.extras, first.idle)
        regular = Schedule(replace(self._context, space=space), self._settings, start)
        regular.incumbent.enough = self.incumbent.enough
        stop = self._clock.share(_REGULAR_SHARE)
        regular.begin()
        while regular._has_design and not (regular._exchange.is_spent or regular._is_done or stop()):
            regular._round(Runner(self._clock, self._settings.threads))
        self._bound = regular._bound
        if regular._has_design:
            found = [self._space.plan(plan.runs, plan.extras, plan.idle) for plan in regular.incumbent.plans]
            self.incumbent.plans = found[:1]
            for plan in (*found, first):
                self.incumbent.offer(plan)

    def _bound_at_best(self) -> None:
        """A known design that is close to the bound may prove itself the best."""
        space = self._space
        best = self.incumbent.best
        if self.bound >= _NEARLY_PROVEN * best.value and not self._is_done and not self.obstacle and not space.wide:
            aim = Aim(self.gap / 2, self._clock.over, self._clock.over)
            relaxation = Relaxation(self._context.pricer, space.system.least, space.system.most, aim)
            self._bound = max(self._bound, relaxation.bound_at(best.runs, best.value * (1 - self.gap)))

    def search(self, runner: Runner, rounds: int | None) -> None:
        """After `begin`: this many more rounds of exchange, or with None what is left of the fixed effort."""
        last = math.inf if rounds is None else self._exchange.rounds + rounds
        while self._exchange.rounds < last and not self._is_done and (rounds or not self._exchange.is_spent):
            self._round(runner)
        if rounds is None:
            self._enumerate(_UNASKED)
        self._rescue()

    def branch(self, stop: Stop, nodes: float) -> None:
        self._enumerate(self._seconds_for_a_proof if nodes == math.inf and self._settings.prove else _UNASKED)
        if not self._has_tried_all:
            self._grown().grow(lambda: stop() or self.incumbent.value <= self.incumbent.enough, nodes)

    def exchange_and_branch(self) -> None:
        clock = self._clock
        self.begin()
        if clock.over() and not self._is_settled:
            self._exchange.descend_past_limit()
        if self._has_design and (clock.over() or self.incumbent.value <= self._good_enough):
            return
        if self._settings.prove:
            self._enumerate(self._seconds_for_a_proof)
        # The relaxation ignores links, so with them the tree is slow and the search goes first.
        proves_early = self._settings.prove and not self.obstacle and not len(self._space.linked_rows)
        runner = Runner(clock, self._settings.threads, self._settings.executor)
        while not self._exchange.is_spent and not self._is_done:
            self._round(runner)
            if proves_early and self._has_design and not self._is_done:
                self._grown().grow(clock.over, _NODES_BETWEEN_ROUNDS)
        self._rescue()
        if self._may_be_singular:
            self._bound_at_best()
        self.go_on(runner)
        self.warnings += runner.warnings

    @property
    def obstacle(self) -> str:
        """Why there can be no proof."""
        return TREE.obstacle(self._space.problem) or why_no_bound(self._space)

    @property
    def branches(self) -> bool:
        """Whether a proof is possible, and either asked for or worth trying unasked."""
        space = self._space
        count = space.candidates.count
        is_small = count <= _SMALL_TREE and space.cell_set.open.sum(axis=1).max() <= _SMALL_TREE_CELLS
        suits_extras = space.system.extras and count <= _TREE_FOR_EXTRAS
        return not self.obstacle and bool(self._settings.prove or is_small or suits_extras)

    @property
    def is_exhausted(self) -> bool:
        """Whether the best design meets the bound, or the tree has nothing left to split."""
        return self._is_settled or bool(self._tree and self._tree.is_exhausted)

    @property
    def _has_design(self) -> bool:
        return self.incumbent.value < math.inf

    @property
    def _good_enough(self) -> float:
        return max(self.bound / (1 - _GAP_AIMED_AT * self.gap), self.incumbent.enough)

    @property
    def _is_done(self) -> bool:
        return self._clock.over() or self._is_settled

    @property
    def _is_settled(self) -> bool:
        return self._has_tried_all or self.incumbent.value <= self._good_enough

    @property
    def _seconds_before_the_search(self) -> float:
        space = self._space
        if space.problem.slots and space.scenarios.any:
            return _FOR_A_SLOW_SEARCH
        return _AT_ONCE if suits_compiled(space) else _UNASKED

    @property
    def _seconds_for_a_proof(self) -> float:
        return _UNASKED if suits_compiled(self._space) else _ASKED

    def _enumerate(self, seconds: float) -> None:
        """Score every design, if that takes no longer than this."""
        space = self._space
        if self._is_done or seconds <= self._enumerated_for:
            return
        self._enumerated_for = seconds
        every = Enumeration.within(seconds, space, self.incumbent, self._context.rounder, self._clock)
        if every is None:
            return
        self._has_tried_all = every.is_exhausted
        if not space.scenarios.are_drawn:  # Otherwise its values hold only for the search's own draws.
            self._enumerated_bound = every.bound
        if every.is_empty:
            raise _no_design(space)

    def finish(self, sets_cells: bool) -> None:
        """No exchange: only a last cell step if the method has one, and the swaps that a singular selection needs."""
        plan = self.incumbent.best
        solvers = self._context.solvers
        if solvers and sets_cells:
            self.incumbent.offer(solve_cells(self._space, plan, solvers, self._clock.grace()))
        if not self._has_design and (sets_cells or not solvers):
            self.incumbent.offer(self._exchange.regularise(plan))
            self._rescue()
            self.warnings.append("The method's own selection was singular or broke a limit on cells, and was mended.")

    def _round(self, runner: Runner) -> None:
        self._report("exchanging")
        breadth = 1 if self._clock.limit is None else math.ceil(self._settings.threads / TASKS)
        self._exchange.round(runner, self._good_enough, breadth)
        _log.debug(
            "exchange round %d at %.2f s: %.6g", self._exchange.rounds, self._clock.elapsed, self.incumbent.value
        )

    def _report(self, phase: str) -> None:
        done = ANNEALING_SHARE + (1 - ANNEALING_SHARE) * min(self._exchange.rounds / self._strategy.rounds, 1)
        self._clock.report(phase, done, self.incumbent.reported, self.bound or None)

    def go_on(self, runner: Runner) -> None:
        """After the fixed effort: prove if asked; under a time limit, share the time between proof and search."""
        space = self._space
        prove = self._settings.prove
        clock = self._clock
        if prove:
            self._enumerate(self._seconds_for_a_proof)
        obstacle = self.obstacle
        if prove and obstacle and not (self._enumerated_bound and self._is_settled):
            self.warnings.append(f"No proof was tried: {obstacle}.")
        branching = self.branches
        if clock.limit is None and branching and not self._is_done:
            # Swaps alone can't open one site and close another, so extra variables get their nodes whatever the gap.
            # In a factor space the nodes would split cells, which settles nothing.
            if prove or (space.system.extras and not self._strategy.traits.is_factor_space):
                self._grown().grow(clock.over, math.inf if prove else self._nodes_for_extras)
            elif self._has_design and has_cheap_nodes(space):
                self._grown().grow_unasked()
        self._enumerate(_UNASKED)
        while clock.limit is not None and not self._is_done:
            before = clock.elapsed
            self._round(runner)
            if branching and not self._is_done:
                searched = clock.elapsed - before
                odds = PROVING_ODDS if prove else 1
                self._grown().grow(clock.after(searched * odds))
        if prove and self._tree and self._tree.is_exhausted and not self._is_done:
            self.warnings.append("The proof stopped short: the ranges of some cells could not be split any further.")

    @property
    def _nodes_for_extras(self) -> int:
        share = min(_FEW_EXTRAS / self._space.system.extras, 1) if self._strategy.rebuilds_extras else 1
        return math.ceil(share * _NODES_FOR_EXTRAS)

    def _grown(self) -> Prover:
        if self._tree is None:
            polish = self._exchange.polish
            self._tree = Prover(
                self._space, self.bound, self.incumbent, polish, self._settings, self._clock, self.ceiling
            )
        return self._tree

    def _rescue(self) -> None:
        """With no design yet, find one by integer programming and by branching, or prove that there is none."""
        space = self._space
        context = self._context
        if not self._has_design:
            self.offer(regular_plan(space, context.rounder, self.incumbent.best, self._clock, context.rng))
        if not self._has_design:
            self._enumerate(_ASKED)
        can_branch = space.has_cells and not why_no_bound(space) and space.information.is_additive
        if self._has_design or self._has_tried_all or not can_branch:
            return
        cells = space.cell_set.open.sum(axis=1).max()
        nodes = math.ceil(_NODES_OF_FACTORS / cells) if self._strategy.traits.is_factor_space else _NODES_FOR_A_DESIGN
        self._grown().grow(lambda: self._clock.over() or self._has_design, nodes)
        if self.bound == math.inf:
            raise _no_design(space)


def _no_design(space: Space) -> InfeasibleError:
    """Where it is proven that there is none, though selections meet the linear constraints."""
    problem = space.problem
    names = [str(space.system.labels[row]) for row in problem.cell_costs]
    names += [limit.label for limit in (*problem.where, *problem.links.limits)]
    if problem.slots:
        names += [f"blocks.{level.name}" for level in problem.slots.levels]
        names += [f"blocks.{one.level}" for one in problem.slots.shared]
        limited = (label.name for label in space.system.labels if label.kind not in (SETUP, BLOCKS))
        names = list(dict.fromkeys([*names, *limited]))
        way = "sequence of runs" if problem.order else "way to fill the blocks"
        return InfeasibleError(f"No {way} meets {listed(names)} together.", names)
    return InfeasibleError(f"No values of the free cells, in any selection, meet {listed(names)}.", names)
