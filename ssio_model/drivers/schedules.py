"""Many blocks on a few schedules: the schedules and the numbers that follow them, each solved for in turn.

The engine does both. Neither is the whole problem, so the bound comes from the relaxation of that.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import InfeasibleError, ModelError, NoDesignError, SsioError
from ssio_constraints.system import SIZE_ROW
from ssio_constraints.wording import listed
from ssio_model.criteria.risk import MEAN
from ssio_model.criteria.shortfall import as_one
from ssio_model.drivers.block_limits import with_narrow_blocks
from ssio_model.drivers.cheapest import solve as cheapest
from ssio_model.drivers.cheapest.boxes import DesignRange
from ssio_model.drivers.cheapest.contenders import Contender, judged, rechecked
from ssio_model.drivers.cheapest.cost_scale import CostScale, least_total
from ssio_model.drivers.cheapest.misses import nearest_design
from ssio_model.drivers.cheapest.questions import TrialMaker, why_unproven
from ssio_model.engine import solve as engine
from ssio_model.engine.outcome import Certificate, Outcome, Selection, Spending, StopReason
from ssio_model.engine.runtime.clock import Clock
from ssio_model.engine.settings import Settings
from ssio_model.problem import Problem
from ssio_model.problem.needs import LINKS, NESTED, ORDERED, REPLICATION, SHARED_CELLS, Needs
from ssio_model.reductions.block_terms import with_mean_terms
from ssio_model.reductions.schedules import Schedules, as_experiments, level_of, pooled, row_of_size, with_copies
from ssio_model.space.estimability import estimands
from ssio_model.space.sizes import MOST_RUNS, finite_system, runs_needed

_NEEDS = Needs(without=(NESTED, ORDERED, LINKS, SHARED_CELLS, REPLICATION), name="`schedules`")
Solver = Callable[[Problem, Settings], Outcome]
_Aim = Callable[[Problem], Problem]
_FEWEST_SCHEDULES = 4  # where the model sets no limit. More seldom gain much, and each slows the search.
_FEW_RUNS = 12  # With no more, the whole problem is searched too.
_FEWER = 0.87  # The numbers of blocks that are tried fall by this factor, which leaves more to spend on each.
_PATIENCE = 2  # numbers in a row that do no better
_NOMINAL_COUNT = 100  # of blocks, whose cost stands for the budget until a design meets the targets
_TURNS = 3  # of the schedules and then their numbers
_WORTH_A_TURN = 1e-3  # the share that one must gain, for another to follow
_BUDGETS = 10  # that are tried for the numbers on some schedules, where a cost is minimised
_COST_GAP = 1e-3  # a smaller share of that cost is not worth another
_MOST_GROWTH = 30  # from one of those budgets to the next
_BOUNDINGS = 5  # relaxations, for a bound on the cost
# Of the time that is left: for a first design, for one of several, for the numbers, and for better schedules.
_FIRST_SHARE, _SCOUTING_SHARE, _NUMBERS_SHARE, _BETTER_SHARE = 0.4, 0.08, 0.05, 0.5
_KEPT_BACK = 0.12  # of a time limit, for the bound


def number_of(problem: Problem, *, proves: bool = False) -> int:
    """How many schedules to search for, or 0 if each block is better set by itself."""
    slots, errors = problem.slots, problem.errors
    if problem.has_schedules:
        _NEEDS.require(problem)
    if slots is None or errors is None or not slots.levels or not _NEEDS.are_met(problem):
        return 0
    level = slots.levels[0]
    if 0 < level.schedules < level.count[1]:
        return level.schedules
    most = problem.system.most[: problem.system.experiments]
    if not errors.levels[0].by_effect or level.sizes or proves or np.isfinite(most[most > 0]).any():
        return 0
    classes = len(np.unique(slots.classes(0, len(problem.matrix))[problem.members[most > 0, 0]]))
    wanted = max(_FEWEST_SCHEDULES, len(problem.term_names) + 1, classes)
    return wanted if level.count[1] > 2 * wanted else 0


def solve(solver: Solver, problem: Problem, settings: Settings) -> Outcome:
    """`solver` is for any problem that needs no more reducing. This one has no terms for the means yet."""
    schedules = number_of(problem, proves=settings.prove)
    if not schedules:
        return solver(with_mean_terms(problem), settings)
    clock = Clock(settings.time_limit, settings.spent, settings.progress)
    with clock.catching_interrupts(), engine.numerics():
        search = _Search(solver, problem, settings, clock, schedules)
        try:
            return search.outcome()
        except NoDesignError:
            if level_of(problem).schedules or clock.over():
                raise
    return solver(with_mean_terms(problem), replace(settings, spent=clock.elapsed))


def check(problem: Problem) -> None:
    if number_of(problem) and (level := level_of(problem)).schedules:
        runs = level.schedules * level.size[1]
        if runs < (needed := runs_needed(problem)):
            raise ModelError(
                f"blocks.{level.name}: So few `schedules` have at most {runs:,} different runs, and estimating the "
                f"terms takes {needed:,}. Allow more schedules, or larger blocks."
            )
    (cheapest.check if problem.has_goals else engine.check)(with_mean_terms(problem))


def certify(problem: Problem, gap: float) -> Certificate:
    if not number_of(problem):
        return engine.certify(with_mean_terms(problem), gap)
    relaxed = pooled(problem)
    found = engine.certify(relaxed, gap)
    if found.shadow_prices is None or relaxed.slots:
        return found
    return replace(found, shadow_prices=np.append(found.shadow_prices[row_of_size(problem)], found.shadow_prices[1:]))


class _Search:
    def __init__(self, solver: Solver, problem: Problem, settings: Settings, clock: Clock, schedules: int) -> None:
        self._solver = solver
        self._problem = problem
        self._settings = settings
        self._clock = clock
        self._schedules = schedules
        self._level = level_of(problem)
        # The smaller problems lack the extra variable that counts the blocks.
        self._counter = np.array([] if self._level.counter is None else [self._level.counter], dtype=int)
        self._best: Contender | None = None
        self._nearest: Contender | None = None  # of the designs that miss a target
        self._last: Outcome | None = None  # of the latest search for schedules
        self._numbers: list[Floats] = []  # for which the schedules have been searched for, under the model's own aims
        self._errors: list[SsioError] = []
        self._found: list[Schedules] = []

    def outcome(self) -> Outcome:
        problem, clock = self._problem, self._clock
        check(problem)
        if self._settings.start:
            self._offer(self._settings.start)
        if self._schedules == 1 and self._level.count[0] == self._level.count[1]:
            with suppress(NoDesignError):
                return self._of_one_schedule()
        clock.reserve(_KEPT_BACK * (clock.limit or 0))
        self._scout()
        if len(self._found) > 1 and self._schedules > 1:
            self._count(Schedules.joined(self._found))
        for _ in range(_TURNS):
            if self._best is None or clock.over() or not self._improve(self._best):
                break
        if self._level.schedules and problem.system.high[SIZE_ROW] <= _FEW_RUNS and not problem.free.continuous.any():
            start = self._best.answer.selection if self._best else None
            with suppress(NoDesignError):  # The engine's checks know of the limit, and it can try every design.
                return self._solver(with_mean_terms(problem), replace(self._settings, start=start, spent=clock.elapsed))
        if self._best is None:
            raise self._why_none()
        stop = engine.why_stopped(clock)
        clock.reserve(0)
        best, minimised = self._best, problem.minimised
        as_cheap = problem.with_upper_limit(minimised.row, best.cost) if minimised else problem
        found = certify(with_narrow_blocks(_plain(as_cheap)), engine.RELAXATION_GAP)
        certificate = replace(found, bound=found.bound and min(found.bound, best.answer.value))
        spending = Spending(best.cost, *self._least_cost(best)) if minimised else None
        bound = spending.bound if spending else certificate.bound
        is_proven = not best.answer.is_estimate and (bound or 0) >= best.cost * (1 - self._settings.gap) > 0
        return self._answer(certificate, spending, is_proven, stop)

    def _why_none(self) -> SsioError:
        problem = self._problem
        if not self._found and {*map(type, self._errors)} == {ModelError}:
            return self._errors[-1]  # It is a refusal, which holds for the whole problem too.
        nearest = f" {nearest_design(problem, self._nearest)}" if self._nearest else ""
        if nearest and not why_unproven(problem):
            with suppress(ModelError):  # Nothing may limit the runs.
                trial, _ = TrialMaker(pooled(problem), self._settings, self._clock).ask(DesignRange(), math.inf) or (
                    None,
                    0,
                )
                if trial is None or trial.is_out_of_reach:
                    names = list(map(str, problem.targets))
                    return InfeasibleError(f"No design within the limits can meet {listed(names)}.{nearest}", names)
        return NoDesignError(
            f"No design was found in which the blocks of {self._level.name!r} follow at most {self._schedules:,} "
            f"schedule{'s' * (self._schedules > 1)}, but it is not proven that there is none.{nearest} Allow more "
            "`schedules`, or give the limits some room."
        )

    def _of_one_schedule(self) -> Outcome:
        """The smaller problem is then the whole of it, so its bounds and its refusals hold."""
        weighted = with_copies(self._problem, np.array([self._level.count[0] * 1.0]))
        start = self._start(*self._schedules_of(self._best)[:3]) if self._best else None
        settings = replace(self._settings, start=start, spent=self._clock.elapsed)
        self._last = found = self._solver(with_mean_terms(with_narrow_blocks(weighted)), settings)
        own = found.selection
        self._offer_all(Schedules.of(own.rows, own.cells, 0 * own.rows, np.array([self._level.count[0]])), own.extras)
        if self._best is None:
            raise NoDesignError("The design that was found did not pass its last check.")
        prices, bound = found.certificate.shadow_prices, found.certificate.bound
        prices = None if prices is None else np.append(prices[row_of_size(self._problem)], prices[1:])
        certificate = replace(
            found.certificate, shadow_prices=prices, bound=bound and min(bound, self._best.answer.value)
        )
        if spending := found.spending:  # The smaller problem leaves out what the blocks themselves cost.
            least = None if spending.bound is None else self._best.cost - (spending.total - spending.bound)
            spending = Spending(self._best.cost, least, spending.reason)
        return self._answer(certificate, spending, found.optimal, found.stop)

    def _answer(
        self, certificate: Certificate, spending: Spending | None, is_proven: bool, stop: StopReason
    ) -> Outcome:
        best, last = self._best, self._last
        assert best is not None
        warnings = list(last.warnings if last else ())
        if self._settings.prove and not is_proven and self._numbers:
            warnings.append("No proof was tried: the schedules and their numbers are searched for in turn.")
        return Outcome(
            selection=best.answer.selection,
            value=best.answer.value,
            used=best.used,
            certificate=certificate,
            optimal=is_proven,
            stop="proven" if is_proven else stop,
            history=(),
            spread=best.answer.spread,
            warnings=tuple(warnings),
            seconds=self._clock.elapsed,
            spending=spending,
            search_value=last.search_value if last else None,
            reached=best.reached,
        )

    def _scout(self) -> None:
        """Equal numbers on each schedule, for ever fewer blocks, until what that leaves for each gains nothing."""
        is_fixed = self._level.count[0] == self._level.count[1]
        stale = 0
        for problem, count in self._counts():
            copies = self._evenly(count)
            share = _FIRST_SHARE if is_fixed else _SCOUTING_SHARE
            before = self._best
            for weighted, aim in self._aims(problem, copies):
                found = self._schedules_for(weighted, aim, copies, share)
                if found and self._count(found, problem.system.high[problem.minimised.row if problem.minimised else 0]):
                    break
            stale = 0 if self._best is not before or before is None else stale + 1
            if stale == _PATIENCE or (self._clock.over() and self._best) or self._clock.interrupted:
                return

    def _counts(self) -> Iterator[tuple[Problem, int]]:
        """Each with the problem, whose minimised cost is limited. One that allows no new number of runs is left out."""
        low, high = self._level.count
        if low == high:
            yield self._problem, low
            return
        has_choice = self._level.size[0] < self._level.size[1] or self._problem.cell_costs
        share, count, tried = 1.0, high, set()
        while count > low and (has_choice or not self._best):
            problem = self._within_budget()
            count = max(int(level_of(problem).count[1] * share), low)
            share *= _FEWER
            weighted = with_copies(problem, self._evenly(count))
            runs = math.inf
            with suppress(SsioError):
                runs = finite_system(weighted).high[SIZE_ROW]
            is_new = runs not in tried or problem.cell_costs or not self._best
            if is_new and runs * problem.members.shape[1] >= runs_needed(weighted):
                yield problem, count
            tried.add(runs)

    def _evenly(self, count: int) -> Floats:
        blocks = min(self._schedules, count)
        return np.full(blocks, count / blocks)

    def _within_budget(self) -> Problem:
        problem, level = self._problem, self._level
        if problem.minimised is None:
            return problem
        assert level.counter is not None
        least = problem.system.least.copy()
        least[problem.system.experiments + level.counter] = np.clip(_NOMINAL_COUNT, *level.count)
        budget = (
            self._best.cost
            if self._best
            else least_total(replace(problem, system=replace(problem.system, least=least)))[1]
        )
        return with_narrow_blocks(
            problem.with_upper_limit(problem.minimised.row, budget).with_upper_limit(SIZE_ROW, MOST_RUNS)
        )

    def _aims(self, problem: Problem, copies: Floats) -> Iterator[tuple[Problem, _Aim]]:
        """The smaller problems to try in turn, each of which asks for less than the last."""
        weighted = with_copies(problem, copies)
        if self._level.count[0] == self._level.count[1]:
            self._numbers.append(copies)
            yield weighted, _as_it_is
        elif not problem.minimised:
            yield weighted, _plain
        if problem.targets:
            yield weighted, self._nearest_to_targets
        yield with_copies(problem, copies, loosely=True), self._nearest_to_targets

    def _schedules_for(
        self, weighted: Problem, aim: _Aim, copies: Floats, share: float, start: Selection | None = None
    ) -> Schedules | None:
        rounds = None if share == _FIRST_SHARE else 1
        found = self._solved(weighted, aim, share, replace(self._settings, start=start, rounds=rounds))
        if found is None:
            return None
        self._last = found
        own = found.selection
        assert own.blocks is not None
        self._found.append(Schedules.found_for(self._problem, copies, own.rows, own.cells, own.blocks))
        ends = np.append(0, self._found[-1].copies.cumsum()).round()
        if np.diff(ends).all():
            self._offer_all(self._found[-1]._replace(copies=np.diff(ends)), own.extras)
        return self._found[-1]

    def _count(self, schedules: Schedules, budget: float = math.inf) -> bool:
        """Offer the best numbers on these schedules. Whether any meet the constraints.

        `budget` is where the search for the least of a minimised cost starts, unless a design has shown less to do.
        """
        problem = self._problem
        if problem.minimised is None:
            found = self._numbers_for(schedules, math.inf, _plain)
            if found and not found.meets_targets:
                found = self._numbers_for(schedules, math.inf, self._nearest_to_targets)
            return bool(found and found.meets_targets)
        scale = CostScale.of(problem, max(self._settings.gap, _COST_GAP))
        budget = self._best.cost if self._best else budget
        short, is_possible = -math.inf, False  # the highest budget that has been too small
        for _ in range(_BUDGETS):
            found = self._numbers_for(schedules, budget, self._nearest_to_targets)
            is_possible |= found is not None
            short = short if found and found.meets_targets else budget
            cap = scale.worth_saving(self._best.cost) if self._best else problem.system.high[problem.minimised.row]
            if short >= cap or not is_possible or (self._clock.over() and self._best):
                break
            # Information grows about as the budget does.
            guess = found.cost * min(max(found.shortfalls), _MOST_GROWTH) if found else (short + cap) / 2
            # What a design that falls short has left unspent did not buy another block.
            stride = max(scale.step, _COST_GAP * abs(guess), 2 * (short - found.cost) if found else 0)
            budget = min(scale.rounded_down(max(guess, short + stride)), cap)
        if self._best and self._best.cost > short:
            self._numbers_for(schedules, self._best.cost, _plain)
        return is_possible

    def _numbers_for(self, schedules: Schedules, budget: float, aim: _Aim) -> Contender | None:
        table = as_experiments(self._problem, schedules)
        table = table.with_upper_limit(table.minimised.row, budget) if table.minimised else table
        found = self._solved(
            table, aim, _NUMBERS_SHARE, replace(self._settings, start=None, method="default", rounds=1)
        )
        if found is None:
            return None
        copies = np.bincount(found.selection.rows, minlength=len(schedules.copies)) * 1.0
        if np.count_nonzero(copies) > self._level.schedules > 0:  # The most followed are kept.
            copies[np.argsort(-copies)[self._schedules :]] = 0
            return self._numbers_for(Schedules.of(*schedules[:3], copies), budget, aim)
        return self._offer_all(Schedules.of(*schedules[:3], copies), found.selection.extras)

    def _improve(self, best: Contender) -> bool:
        """Better schedules for the best design's numbers, and then better numbers. False where those are no news."""
        rows, cells, owners, copies = self._schedules_of(best)
        is_known = any(np.allclose(np.sort(copies), own) for own in self._numbers if len(own) == len(copies))
        if is_known and self._clock.limit is None:
            return False
        self._numbers.append(np.sort(copies))
        # Where some schedules have come to be alike, the most common is free to part again.
        while len(copies) < self._schedules and copies.max() > 1 and self._level.schedules:
            largest = copies.argmax()
            own = owners == largest
            rows, cells = np.append(rows, rows[own]), np.vstack([cells, cells[own]])
            owners = np.append(owners, np.full(own.sum(), len(copies)))
            copies = np.append(copies, copies[largest] // 2)
            copies[largest] -= copies[-1]
        problem = self._problem
        if problem.minimised:
            problem = problem.with_upper_limit(problem.minimised.row, best.cost)
        weighted = with_copies(problem, copies)
        start = self._start(rows + owners * len(problem.matrix) * bool(np.ptp(copies)), cells, owners)
        aim = self._nearest_to_targets if problem.minimised else _as_it_is
        if found := self._schedules_for(weighted, aim, copies, _BETTER_SHARE, start):
            self._count(found)
        return (self._best or best).cost < best.cost * (1 - _WORTH_A_TURN) or self._clock.limit is not None

    def _solved(self, problem: Problem, aim: _Aim, share: float, settings: Settings) -> Outcome | None:
        """None where a smaller problem has no design, which proves nothing of the whole."""
        clock = self._clock
        limit = None if clock.limit is None else clock.seconds(share)
        clock.report("exchanging", None, self._best.cost if self._best else None)
        try:
            reduced = aim(with_mean_terms(with_narrow_blocks(problem)))
            return self._solver(
                reduced, replace(settings, time_limit=limit, spent=0.0, bound=0.0, prove=False, progress=None)
            )
        except SsioError as error:
            self._errors.append(error)
            return None

    def _schedules_of(self, contender: Contender) -> Schedules:
        own = contender.answer.selection
        assert own.blocks is not None
        return Schedules.of(own.rows, own.cells, own.blocks[:, 0], np.ones(own.blocks.max() + 1))

    def _start(self, rows: Ints, cells: Floats, owners: Ints) -> Selection:
        """For a smaller problem, with the best design's extra variables."""
        assert self._best is not None
        extras = np.delete(self._best.answer.selection.extras, self._counter)
        return Selection(rows, cells, extras, blocks=owners[:, None])

    def _offer_all(self, schedules: Schedules, extras: Floats) -> Contender | None:
        rows, cells, labels = schedules.design
        return self._offer(Selection(rows, cells, np.insert(extras, self._counter, labels.max() + 1), blocks=labels))

    def _offer(self, design: Selection) -> Contender | None:
        """It is judged afresh, against the whole problem."""
        problem, seed, best = self._problem, self._settings.seed, self._best
        if (answer := rechecked(problem, design, seed)) is None:
            return None
        found = judged(problem, answer, seed)
        is_better = best is None or (found.cost, found.answer.value) < (best.cost, best.answer.value)
        if found.meets_targets and found.fits_rows and is_better:
            self._best = found
        if not found.meets_targets and (not self._nearest or max(found.shortfalls) < max(self._nearest.shortfalls)):
            self._nearest = found
        return found

    def _nearest_to_targets(self, problem: Problem) -> Problem:
        """With the largest ratio of a target's criterion to its limit as the criterion."""
        runs = int(min(self._problem.system.high[SIZE_ROW], MOST_RUNS))
        pairs = zip(problem.targets, self._problem.target_limits(runs), strict=True)
        parts = [(target.criterion, limit) for target, limit in pairs if 0 < limit < math.inf]
        if not parts:
            return _plain(problem)
        is_mean = (problem.parameters or problem.unknown.open.any()) and not problem.risk.is_worst_case
        criterion = as_one(parts, [MEAN] * len(parts) if is_mean else ())[0]
        return replace(_plain(problem), criterion=replace(criterion, also=estimands(problem)))

    def _least_cost(self, best: Contender) -> tuple[float | None, str]:
        """A bound, or why there is none. Information grows about as the budget does, which says what to try next."""
        if reason := why_unproven(self._problem):
            return None, reason
        scale = CostScale.of(self._problem, self._settings.gap)
        trials = TrialMaker(pooled(self._problem), self._settings, self._clock)
        budget = scale.worth_saving(best.cost)
        for turn in range(_BOUNDINGS):
            trial, _ = trials.ask(DesignRange(), budget) or (None, 0)
            if trial and trial.why_no_bound:
                return None, trial.why_no_bound
            if trial is None or trial.is_out_of_reach:
                return min(scale.rounded_down(budget) + scale.step, best.cost), ""
            budget = scale.below(budget * (0.998 * trial.bound / trial.level) ** (2**turn))
        return None, "no budget was proven too small"


def _as_it_is(problem: Problem) -> Problem:
    return problem


def _plain(problem: Problem) -> Problem:
    return replace(problem, targets=(), minimised=None, criterion_costs={})
