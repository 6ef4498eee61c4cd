"""Lowering the cost of a design that meets the targets, while raising the budget that is proven too small."""

import math
from dataclasses import dataclass, replace

from ssio_constraints.system import SIZE_ROW
from ssio_model.drivers.cheapest.boxes import DesignRange, looseness
from ssio_model.drivers.cheapest.contenders import Contender, judged, rechecked
from ssio_model.drivers.cheapest.cost_scale import CostScale, least_total
from ssio_model.drivers.cheapest.crossing import Crossing
from ssio_model.drivers.cheapest.questions import TooManyRunsError, TrialMaker
from ssio_model.engine.outcome import Selection
from ssio_model.engine.runtime.clock import Clock
from ssio_model.engine.runtime.parallel import Runner
from ssio_model.engine.schedule import PROVING_ODDS
from ssio_model.engine.settings import Settings
from ssio_model.engine.trial import Trial
from ssio_model.problem import Problem

# Each of these buys a tighter bound, or a cheaper design, with time. None applies to a proof or under a time limit.
_PATIENCE = 16  # searches in a row that find nothing cheaper
_THOROUGH_FAILURES = 2  # after which a box gets one round of exchange, and not the whole fixed effort
_MANY_RUNS_IN_BLOCKS = 200  # A larger design never gets more than that one round.
_NODES = 60  # of the tree, for each of those in a small problem
_LAST_NODES = 100  # for the box with the lowest bound, at the end
_NODES_FOR_A_DESIGN = 2000  # where there is none yet, and so perhaps a proof that there is none
# Continuous cells always leave some tiny saving, so a search is for this share of the distance to the bound.
_WORTH_A_SEARCH = 0.03
_WORTH_A_SEARCH_FOR_TIES = 0.1  # The share is larger where the criterion only breaks ties in the cost.
_PATIENCE_WITH_CELLS = 2  # Each search is slower there, and neighbouring boxes hold much the same designs.
_TIGHT = 0.999  # A design whose shortfall is above this has no slack to speak of.
_SLACK_STEPS = 2  # The first may overshoot, and the second then interpolates.
# Each of these buys a tighter bound with more relaxations.
_MOST_RELAXATIONS = 40  # for one box
_BOUND_PRECISION = 1e-3  # of the budget
_BOUND_SHARE_OF_GAP = 0.1  # of the distance to the best design's cost
_BOUND_SHARE_AT_FIRST = 0.01  # The first design overstates that distance.
_MOST_BLIND_SPLITS = 40
_LOOSE = 0.05  # a box whose limits differ by a larger share from end to end is split before it is searched
_BOUNDING_SHARE = 0.3  # of the time left
_TRIES_BEFORE_TOP = 7  # The largest budget may make a large problem, so this many smaller ones are tried first.
_FIRST_MARGIN = 0.1  # The first design gets up to this share more than the guessed budget, doubled at each failure.
_FAILURES_BEFORE_EXCHANGE = 3  # Annealing alone usually gives the first design, and sooner.
_SPLIT_MARGIN = 1e-7  # below a design's criterion, so that the lower half excludes it in spite of round-off
_MOST_STEPS = 200  # of one box's search, which converges long before


@dataclass(eq=False)
class _Front:
    """What is known of one box."""

    box: DesignRange
    too_small: float  # proven: no design in the box fits this budget and meets the targets
    origin: float = 0.0  # about the budget that buys nothing
    runs: int = 0  # the most that the last trial allowed
    is_bounded: bool = False
    is_searched: bool = False
    is_given_up: bool = False
    visits: int = 0
    trial: Trial | None = None
    trial_budget: float = math.nan


class Descent:
    """Without a minimised row, the cost is the criterion, and a budget is a level of it."""

    def __init__(self, problem: Problem, settings: Settings, clock: Clock, runner: Runner) -> None:
        self.problem = problem
        self.questions = TrialMaker(problem, settings, clock)
        self.scale = CostScale.of(problem, settings.gap)
        self.best: Contender | None = None
        self.nearest: Contender | None = None  # of the designs that miss a target
        self.why_no_bound = ""
        self.start_cost = math.inf  # of a warm start that is itself an answer
        self.starts: list[Selection] = []
        self._settings = settings
        self._clock = clock
        self._runner = runner
        self._fronts = [_Front(DesignRange.of_every_design(problem), -math.inf)]
        self._has_cells = bool(problem.free.continuous.any())  # Only continuous ones count.
        self._least_saving = 0.0  # The share of the distance to the bound that is worth a search.
        self._searches = 0
        self._fruitless = 0  # searches since the last cheaper design
        self._thorough_failures = 0
        self._blind_splits = 0

    @property
    def bound(self) -> float:
        """No design that meets the targets costs less."""
        return min(front.too_small for front in self._fronts) + self.scale.step

    @property
    def is_proven(self) -> bool:
        """That the best design is within the gap, or without one that there is none."""
        return not self._open_fronts()

    @property
    def is_hemmed_in(self) -> bool:
        """Whether continuous cells have spent the targets' slack, which leaves a search of ties next to nothing."""
        best = self.best
        is_tight = best is not None and max(best.shortfalls, default=0) > _TIGHT
        return is_tight and self._has_cells and bool(self.problem.cell_costs)

    @property
    def has_slow_rounds(self) -> bool:
        """Whether designs are so large, in blocks, that a second round of exchange costs far more than it gains."""
        return bool(self.problem.slots and self.best and self.best.runs > _MANY_RUNS_IN_BLOCKS)

    def rule_out(self, cost: float) -> None:
        """Take in a bound that was found another way."""
        for front in self._fronts:
            front.too_small = max(front.too_small, self.scale.below(cost))

    def offer(self, contender: Contender) -> bool:
        """Whether it is cheaper than the best so far. At the same cost, the better criterion is kept."""
        if not contender.meets_targets and (
            not self.nearest or max(contender.shortfalls) < max(self.nearest.shortfalls)
        ):
            self.nearest = contender
        if not contender.meets_targets or not contender.fits_rows:
            return False
        best = self.best
        saving = math.inf if best is None else best.cost - contender.cost
        tie = self.scale.tie(contender.cost)
        if best is None or saving > tie or (saving >= -tie and contender.answer.value < best.answer.value):
            self.best = contender
        return saving > tie

    def start_from(self, design: Selection) -> None:
        """A warm start. If it meets the constraints and the targets, the answer will be no worse."""
        self.starts = [design]
        if answer := rechecked(self.problem, design, self._settings.seed):
            given = judged(self.problem, answer, self._settings.seed)
            self.offer(given)
            if given.meets_targets and given.fits_rows:
                self.start_cost = given.cost

    def contender_of(self, trial: Trial) -> Contender | None:
        if (answer := trial.answer()) is None:
            return None
        return judged(self.problem, answer, self._settings.seed, tuple(trial.doubts(answer)))

    def run(self, *, persists: bool) -> None:
        """If it `persists`, a proof or a time limit takes it beyond the fixed effort."""
        is_timed = persists and self._clock.limit is not None
        proves = persists and self._settings.prove
        patience = math.inf if is_timed or proves else _PATIENCE_WITH_CELLS if self._has_cells else _PATIENCE
        if self._has_cells and not is_timed and not proves:
            self._least_saving = _WORTH_A_SEARCH if persists else _WORTH_A_SEARCH_FOR_TIES
        if self.is_hemmed_in and not persists:
            self._thorough_failures = _THOROUGH_FAILURES
        has_last_turn = persists
        if self.problem.minimised and self.best is None:
            self._find_first(self._fronts[0])
        while fronts := self._open_fronts():
            if self._clock.over() and (self.best or self._searches):
                break
            is_patient = self.best is None or self._fruitless < patience
            waiting = [front for front in fronts if is_patient and not front.is_searched]
            hopeful = [front for front in fronts if not front.is_given_up]
            # A box's own bound matters only if it is the lowest, or the box is about to be searched.
            unbounded = [front for front in (fronts[0], *waiting[:1]) if persists and not front.is_bounded]
            if unbounded:
                self._raise_bound(unbounded[0])
            elif waiting:
                front = waiting[0]
                halves = self._halves(front)
                if halves and self._searches:  # The first search comes first, to give the halves a good design.
                    self._split(front, halves)
                    self._blind_splits += 1
                else:
                    self._search(front, guesses=persists or not self._has_cells)
                    front.is_searched = halves is None
            elif hopeful and (is_timed or proves or has_last_turn or self.best is None):
                has_last_turn = False
                self._prove(min(hopeful, key=lambda front: front.visits), is_timed, proves)
            else:
                break

    def _find_first(self, front: _Front) -> None:
        """Rough searches at generous budgets, so that there is soon a design to give at a time limit or Ctrl-C.

        It goes on past either of those, when each step takes only a moment.
        """
        self._note_least(front)
        terms = len(self.problem.term_names)
        budget = min(self.scale.rounded_down(front.origin + self.scale.typical * (terms + 1)), self._cap)
        crossing = Crossing(front.origin, front.too_small)
        failures = 0
        for count in range(1, _MOST_STEPS):
            if front.too_small >= self._cap:
                return
            trial = self._trial(front, budget, is_rough=True)
            shortfall = _ratio(front.trial.estimate, front.trial) if front.trial else math.inf
            if trial and (shortfall <= 1 or budget >= self._cap):
                self._start(front, trial)
                if trial.value == math.inf or failures >= _FAILURES_BEFORE_EXCHANGE:
                    trial.search(self._runner, 1)
                shortfall = self._harvest(front, trial, splits=False)[1]
                failures += 1
            if self.best or budget >= self._cap:
                return
            crossing.add(budget, shortfall, is_enough=False)
            # Whole runs lose less to the relaxation the more of them there are.
            margin = min(_FIRST_MARGIN, terms / max(front.runs, 1)) * 2**failures
            guess = crossing.guess()
            guess = max(guess + margin * (guess - front.origin), budget + self.scale.step)
            budget = min(self.scale.rounded_down(guess), self._cap)
            if count == _TRIES_BEFORE_TOP:
                budget = self._top(front, budget)

    @property
    def _cap(self) -> float:
        """The highest budget that is still of interest."""
        if self.best:
            return self.scale.worth_saving(self.best.cost)
        minimised = self.problem.minimised
        return self.scale.rounded_down(float(self.problem.system.high[minimised.row])) if minimised else math.inf

    @property
    def _aim(self) -> float:
        """The highest budget that is worth a search."""
        cap = self._cap
        if self.best is None or not math.isfinite(self.bound):
            return cap
        return min(self.scale.rounded_down(self.best.cost - self._least_saving * (self.best.cost - self.bound)), cap)

    def _open_fronts(self) -> list[_Front]:
        cap = self._cap
        return sorted((front for front in self._fronts if front.too_small < cap), key=lambda front: front.too_small)

    def _trial(self, front: _Front, budget: float, *, is_rough: bool = False) -> Trial | None:
        """None where the budget is proven too small, which is then noted."""
        if front.trial_budget != budget or (front.trial and front.trial.is_rough > is_rough):
            self._report("relaxing")
            front.trial, front.runs = self.questions.ask(front.box, budget, is_rough=is_rough) or (None, front.runs)
            front.trial_budget = budget
        if front.trial is None or front.trial.is_out_of_reach:
            front.too_small = max(front.too_small, self.scale.rounded_down(budget))
            return None
        self.why_no_bound = front.trial.why_no_bound
        return front.trial

    def _top(self, front: _Front, otherwise: float) -> float:
        """The cap, unless it leaves the number of runs unlimited."""
        try:
            self._trial(front, self._cap, is_rough=True)
        except TooManyRunsError:
            return otherwise
        return self._cap

    def _raise_bound(self, front: _Front) -> None:
        """Find the highest budget that the relaxation rules out, working down from the cap."""
        scale = self.scale
        cap = budget = self._cap
        front.is_bounded = True
        self._note_least(front)
        crossing = Crossing(front.origin, front.too_small)
        is_part = len(self._fronts) > 1
        stop = self._clock.share(_BOUNDING_SHARE)
        if cap == math.inf and self.problem.minimised and self._top(front, math.nan) != cap:
            return
        for count in range(1, _MOST_RELAXATIONS):
            if front.too_small >= cap:
                return
            is_enough = self._trial(front, budget) is not None
            shortfall = _ratio(front.trial.bound, front.trial) if front.trial else math.inf
            crossing.add(budget, shortfall, is_enough=is_enough)
            precision = max(scale.step, _BOUND_PRECISION * (budget - front.origin))
            if self.best:
                share = _BOUND_SHARE_OF_GAP if self._searches or not self.problem.minimised else _BOUND_SHARE_AT_FIRST
                precision = max(precision, share * (cap - crossing.short))
            is_close = crossing.enough - crossing.short < precision + max(scale.step, precision) / 2
            if is_close or budget == math.inf or (is_enough and self.why_no_bound) or (stop() and count > 1):
                return
            # The bound that a part inherits is often its own.
            guess = crossing.short if is_part and count == 1 else crossing.guess()
            guess = min(max(guess, crossing.short + precision), crossing.enough - precision)
            budget = scale.rounded_down(max(guess, crossing.short + scale.step))

    def _note_least(self, front: _Front) -> None:
        """What the linear constraints alone say of the cost."""
        problem = self.problem
        least = estimate = front.box.lowest
        if problem.minimised:
            charged = float(problem.used_by_criterion(front.box.lowest)[problem.minimised.row])
            within = replace(self.questions.within(front.box), minimised=problem.minimised)
            least, estimate = (total + charged for total in least_total(within))
            front.origin = estimate - self.scale.typical
        front.too_small = max(front.too_small, self.scale.below(least))

    def _search(self, front: _Front, *, guesses: bool) -> None:
        """Quick searches at guessed budgets, until one just below the best design's cost finds nothing."""
        problem = self.problem
        guesses = guesses and not problem.criterion_costs
        crossing = Crossing(front.origin, front.too_small)
        front.is_searched = True
        reached = None  # A design's budget and shortfall, whose slack says how much less may do.
        if self.best and problem.minimised and self.best.shortfalls and front.box.holds(self.best.runs):
            reached = self.best.cost, max(self.best.shortfalls)
        for _ in range(_MOST_STEPS):
            guess = math.inf
            if reached and guesses:
                if reached[0] <= crossing.short:
                    crossing = Crossing(front.origin, front.too_small)
                crossing.add(*reached, is_enough=True)
                guess = self.scale.rounded_down(crossing.guess())
            is_last = not crossing.short < guess < self._aim
            budget = self._aim if is_last else guess
            is_cheaper, shortfall = self._search_at(front, budget, is_last)
            if self._clock.over():
                return
            if is_last and not is_cheaper and reached and guesses:
                self._spend_slack(front, (budget, shortfall), reached)
            if front not in self._open_fronts() or (is_last and not is_cheaper):
                return
            if is_cheaper and self.best:
                reached = (self.best.cost if problem.minimised or budget == math.inf else budget), shortfall
            else:
                crossing.add(budget, shortfall, is_enough=False)
                reached = reached if self._has_cells else None  # Without cells, shortfalls are too uneven to go by.

    def _spend_slack(self, front: _Front, missed: tuple[float, float], reached: tuple[float, float]) -> None:
        """A saving that was not worth a search may still be had by moving the best design's cells."""
        for _ in range(_SLACK_STEPS):
            crossing = Crossing(front.origin, front.too_small)
            crossing.add(*missed, is_enough=False)
            crossing.add(*reached, is_enough=True)
            budget = self.scale.rounded_down(crossing.guess() + (reached[0] - self._cap) / 2)
            if not missed[0] < budget < self._cap or (trial := self._trial(front, budget, is_rough=True)) is None:
                return
            self._start(front, trial)
            is_cheaper, shortfall = self._harvest(front, trial, splits=False)
            missed, reached = (missed, (budget, shortfall)) if is_cheaper else ((budget, shortfall), reached)

    def _search_at(self, front: _Front, budget: float, is_last: bool) -> tuple[bool, float]:
        """Whether a cheaper design was found, and the least shortfall."""
        trial = self._trial(front, budget)
        if trial is None:
            return False, math.inf
        is_thorough = is_last and self._thorough_failures < _THOROUGH_FAILURES and not self.has_slow_rounds
        self._start(front, trial)
        if is_thorough and not self.problem.criterion_costs:
            trial.search_thoroughly(self._runner, _NODES)
        else:
            trial.search(self._runner, 1)
        is_cheaper, shortfall = self._harvest(front, trial, splits=is_last)
        self._searches += 1
        self._fruitless = 0 if is_cheaper else self._fruitless + is_last
        self._thorough_failures += is_thorough and not is_cheaper and (self._has_cells or not trial.is_reached)
        return is_cheaper, shortfall

    def _prove(self, front: _Front, is_timed: bool, proves: bool) -> None:
        """One turn at showing that the box holds nothing cheaper, or at finding it."""
        clock = self._clock
        front.visits += 1
        front.is_given_up = not is_timed
        if self._cap == math.inf and self._top(front, math.nan) != math.inf:
            front.is_given_up = True
            return
        trial = self._trial(front, self._cap)
        if trial is None or (self._least_saving and self.best and not trial.has_quick_nodes):
            return
        self._start(front, trial)
        self._report("proving")
        if is_timed:
            before = clock.elapsed
            trial.search(self._runner, 1)
            trial.branch(clock.after((clock.elapsed - before) * (PROVING_ODDS if proves else 1)), math.inf)
        else:
            trial.branch(clock.over, math.inf if proves else _LAST_NODES if self.best else _NODES_FOR_A_DESIGN)
        if self._harvest(front, trial, splits=True)[0]:
            front.is_searched = False
            front.is_given_up = False
        elif trial.is_reached or trial.is_exhausted:
            front.is_given_up = True

    def _start(self, front: _Front, trial: Trial) -> None:
        self._report("exchanging")
        problem = self.problem
        best = self.best
        starts = self.starts
        if best and self._has_cells and front.box.holds(best.runs):
            starts = [best.answer.selection]  # Each further start would take a solve of its cells.
        elif best and not any(start.rows is best.answer.selection.rows for start in starts):
            starts = [*starts, best.answer.selection]
        # The trial has the limits of its largest design, and those of the likely size may be tighter.
        likely = min(max(best.runs, front.box.fewest_runs), front.runs) if best else front.runs
        share = 1 / looseness(problem, likely, front.runs)
        # Where the criterion has a cost, a design that merely reaches the level may be far from the best trade.
        trial.count_own_freedom(problem)
        trial.start(starts, settles_at=0 if problem.criterion_costs else share)

    def _harvest(self, front: _Front, trial: Trial, *, splits: bool) -> tuple[bool, float]:
        """Whether the trial found a cheaper design, and its shortfall.

        If it `splits`, a design that only seemed cheaper, the box being too wide, splits the box.
        """
        if trial.is_out_of_reach:
            front.too_small = max(front.too_small, self.scale.rounded_down(front.trial_budget))
        contender = self.contender_of(trial)
        if contender is None:
            return False, math.inf
        self.starts = [contender.answer.selection]
        is_cheaper = self.offer(contender)
        problem = self.problem
        box = front.box
        cut = contender.answer.value * (1 - _SPLIT_MARGIN)
        if splits and trial.is_reached and not is_cheaper:
            is_too_small = not contender.meets_targets and contender.runs < front.runs
            if is_too_small and looseness(problem, box.fewest_runs, front.runs) > 1:
                self._split(front, box.split_after(contender.runs))
            elif problem.criterion_costs and box.lowest * (1 + _SPLIT_MARGIN) < cut < box.highest:
                lower, _ = self._split(front, box.split_at(cut))
                lower.is_searched = self.best is not None and front.trial_budget >= self._cap
        return is_cheaper, max([_ratio(trial.value, trial), *contender.shortfalls])

    def _halves(self, front: _Front) -> tuple[DesignRange, DesignRange] | None:
        """Of a box that is too wide for its bound to be tight, since a relaxation costs far less than a search."""
        problem = self.problem
        box = front.box
        if not problem.minimised or self._blind_splits == _MOST_BLIND_SPLITS or self.why_no_bound or self._clock.over():
            return None
        if self.best and problem.criterion_costs and box.highest > (1 + self._looseness_allowed(front)) * box.lowest:
            return box.split_at(box.middle(self.best.answer.value))
        if problem.slots and any(level.size[0] < level.size[1] for level in problem.slots.levels):
            return None  # The number of runs then says little about the degrees of freedom.
        if problem.minimised.row != SIZE_ROW and looseness(problem, box.fewest_runs, front.runs) > 1 + _LOOSE:
            return box.split_after((box.fewest_runs + front.runs) // 2)
        return None

    def _looseness_allowed(self, front: _Front) -> float:
        """While the best design is far from the bound, a better design helps more than a finer box."""
        gap = (self._cap - front.too_small) / max(abs(self._cap), self.scale.typical)
        return max(_LOOSE, min(gap, 1) / 2)

    def _split(self, front: _Front, boxes: tuple[DesignRange, DesignRange]) -> list[_Front]:
        parts = [_Front(box, front.too_small, front.origin) for box in boxes]
        self._fronts = [other for other in self._fronts if other is not front] + parts
        return parts

    def _report(self, phase: str) -> None:
        minimised = self.problem.minimised
        shown = minimised.for_user if minimised else float
        value = shown(self.best.cost) if self.best else None
        self._clock.report_instead(phase, value, shown(self.bound) if math.isfinite(self.bound) else None)


def _ratio(value: float, trial: Trial) -> float:
    return math.inf if value == math.inf else value / trial.level
