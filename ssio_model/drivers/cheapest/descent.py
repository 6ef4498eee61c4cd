"""Lowering the cost of a design that meets the targets, while raising the budget that is proven too small."""

import math
from dataclasses import dataclass, replace

from ssio_constraints.system import SIZE_ROW
from ssio_model.drivers.cheapest.boxes import Box
from ssio_model.drivers.cheapest.contenders import Contender, judged, rechecked
from ssio_model.drivers.cheapest.cost_scale import CostScale, least_total
from ssio_model.drivers.cheapest.crossing import Crossing
from ssio_model.drivers.cheapest.questions import Questions, TooManyRunsError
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
_NODES = 60  # of the tree, for each of those in a small problem
_LAST_NODES = 100  # for the box with the lowest bound, at the end
_NODES_FOR_A_DESIGN = 2000  # where there is none yet, and so perhaps a proof that there is none
# Each of these buys a tighter bound with more relaxations.
_MOST_RELAXATIONS = 40  # for one box
_BOUND_PRECISION = 1e-3  # of the budget
_BOUND_SHARE_OF_GAP = 0.1  # of the distance to the best design's cost, once there is one
_MOST_BLIND_SPLITS = 40
_LOOSE = 0.05  # a box whose limits differ by a larger share from end to end is split before it is searched
_BOUNDING_SHARE = 0.3  # of the time left
_REFUSALS_BEFORE_TOP = 7  # budgets that are too small, before the largest is tried: it may be a large problem
_FAILURES_BEFORE_TOP = 8  # the same for searches
_FIRST_RAISE = 0.005  # of the budget, doubled after each search that fails: fewer failures against overshooting
_HURRY = 2  # further doublings under a time limit, and again once it is up: an early design against a cheap first one
_SPLIT_MARGIN = 1e-7  # below a design's criterion, so that the lower half excludes it in spite of round-off
_MOST_STEPS = 200  # of one box's search, which converges long before
_FAILURES_IN_A_TURN = 2  # before a design is found, after which another box is tried


@dataclass(eq=False)
class _Front:
    """What is known of one box."""

    box: Box
    too_small: float  # proven: no design in the box fits this budget and meets the targets
    origin: float = 0.0  # about the budget that buys nothing
    promising: float | None = None  # the next budget to search; None until the relaxation has been asked
    runs: int = 0  # the most that the last trial allowed
    is_searched: bool = False
    is_given_up: bool = False
    failures: int = 0  # of searches, before any design was found
    visits: int = 0
    trial: Trial | None = None
    trial_budget: float = math.nan


class Descent:
    """Without a minimised row, the cost is the criterion, and a budget is a level of it."""

    def __init__(self, problem: Problem, settings: Settings, clock: Clock, runner: Runner) -> None:
        self.problem = problem
        self.questions = Questions(problem, settings, clock)
        self.scale = CostScale.of(problem, settings.gap)
        self.best: Contender | None = None
        self.nearest: Contender | None = None  # of the designs that miss a target
        self.why_no_bound = ""
        self.starts: list[Selection] = []
        self._settings = settings
        self._clock = clock
        self._runner = runner
        self._fronts = [_Front(Box.of_every_design(problem), -math.inf)]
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
            self.offer(judged(self.problem, answer, self._settings.seed))

    def contender_of(self, trial: Trial) -> Contender | None:
        if (answer := trial.answer()) is None:
            return None
        return judged(self.problem, answer, self._settings.seed, tuple(trial.doubts(answer)))

    def run(self, *, persists: bool) -> None:
        """If it `persists`, a proof or a time limit takes it beyond the fixed effort."""
        is_timed = persists and self._clock.limit is not None
        proves = persists and self._settings.prove
        has_last_turn = persists
        while fronts := self._open_fronts():
            if self._clock.over() and (self.best or self._searches):
                break
            is_patient = is_timed or proves or self.best is None or self._fruitless < _PATIENCE
            unbounded = [front for front in fronts if front.promising is None]
            waiting = [front for front in fronts if not front.is_searched]
            hopeful = [front for front in fronts if not front.is_given_up]
            if unbounded:
                self._raise_bound(unbounded[0])
            elif waiting and is_patient:
                front = waiting[0] if self.best else min(waiting, key=lambda front: front.promising or 0)
                if not self._split_blindly(front):
                    self._search(front)
            elif hopeful and (is_timed or proves or has_last_turn or self.best is None):
                has_last_turn = False
                self._prove(min(hopeful, key=lambda front: front.visits), is_timed, proves)
            else:
                break
        if self.best is None and self._clock.over() and not self._clock.interrupted:
            self._search_widely()

    def _search_widely(self) -> None:
        """Time is up with no design. Where the sizes were split, one is likeliest among the largest."""
        front = max(self._open_fronts(), key=lambda front: front.box.most_runs, default=None)
        if front and front.failures <= _FAILURES_BEFORE_TOP:
            if front.promising is None:
                self._raise_bound(front)
            self._search(front)

    @property
    def _cap(self) -> float:
        """The highest budget that is still of interest."""
        if self.best:
            return self.scale.worth_saving(self.best.cost)
        minimised = self.problem.minimised
        return self.scale.rounded_down(float(self.problem.system.high[minimised.row])) if minimised else math.inf

    def _open_fronts(self) -> list[_Front]:
        cap = self._cap
        return sorted((front for front in self._fronts if front.too_small < cap), key=lambda front: front.too_small)

    def _trial(self, front: _Front, budget: float) -> Trial | None:
        """None where the budget is proven too small, which is then noted."""
        if front.trial_budget != budget:
            self._report("relaxing")
            front.trial, front.runs = self.questions.ask(front.box, budget) or (None, front.runs)
            front.trial_budget = budget
        if front.trial is None or front.trial.is_out_of_reach:
            front.too_small = max(front.too_small, self.scale.rounded_down(budget))
            return None
        self.why_no_bound = front.trial.why_no_bound
        return front.trial

    def _top(self, front: _Front, otherwise: float) -> float:
        """The cap, unless it leaves the number of runs unlimited."""
        try:
            self._trial(front, self._cap)
        except TooManyRunsError:
            return otherwise
        return self._cap

    def _raise_bound(self, front: _Front) -> None:
        """Find the highest budget that the relaxation rules out."""
        scale = self.scale
        cap = self._cap
        budget = self._first_budget(front)
        crossing = Crossing(front.origin, front.too_small)
        stop = self._clock.share(_BOUNDING_SHARE)
        for count in range(1, _MOST_RELAXATIONS):
            if front.too_small >= cap:
                break
            is_enough = self._trial(front, budget) is not None
            crossing.add(
                budget, _ratio(front.trial.bound, front.trial) if front.trial else math.inf, is_enough=is_enough
            )
            precision = max(scale.step, _BOUND_PRECISION * (budget - front.origin))
            if self.best:
                precision = max(precision, _BOUND_SHARE_OF_GAP * (cap - crossing.short))
            is_close = crossing.enough - crossing.short < precision + max(scale.step, precision) / 2
            if is_enough and (budget == math.inf or self.why_no_bound):
                break
            if is_close or (stop() and crossing.enough < math.inf):
                break
            guess = min(max(crossing.guess(), crossing.short + precision), crossing.enough - precision, cap)
            budget = scale.rounded_down(max(guess, crossing.short + scale.step))
            if count == _REFUSALS_BEFORE_TOP and crossing.enough == math.inf:
                self._top(front, budget)
        front.promising = min(crossing.enough, budget if crossing.enough == math.inf else cap, cap)

    def _first_budget(self, front: _Front) -> float:
        """Also notes what the linear constraints alone say of the cost."""
        problem = self.problem
        scale = self.scale
        if problem.minimised is None:
            front.too_small = max(front.too_small, scale.below(front.box.lowest))
            return self._cap
        least, estimate = least_total(replace(self.questions.within(front.box), minimised=problem.minimised))
        charged = float(problem.used_by_criterion(front.box.lowest)[problem.minimised.row])
        front.too_small = max(front.too_small, scale.below(least + charged))
        front.origin = estimate + charged - scale.typical
        if self.best:
            return self._cap
        modest = max(estimate + charged, front.too_small) + scale.typical * len(problem.term_names)
        return min(scale.rounded_down(modest), self._cap)

    def _search(self, front: _Front) -> None:
        """Quick searches at guessed budgets, until one just below the best design's cost finds nothing."""
        assert front.promising is not None
        budget = self._cap if self.best else front.promising
        crossing = Crossing(front.origin, front.too_small)
        front.is_searched = True
        for _ in range(_MOST_STEPS):
            is_last = budget >= self._cap
            is_cheaper, shortfall = self._search_at(front, budget)
            if front not in self._open_fronts() or (is_last and not is_cheaper):
                return
            if self._clock.over() and (self.best or front.failures > _FAILURES_BEFORE_TOP or self._clock.interrupted):
                return
            if self.best is None:
                crossing.add(budget, shortfall, is_enough=False)
                budget = self._raised(front, budget, crossing.guess())
                if front.failures % _FAILURES_IN_A_TURN == 0 and len(self._fronts) > 1 and not self._clock.over():
                    front.promising = budget
                    front.is_searched = False
                    return
            elif is_cheaper and not self.problem.criterion_costs:
                spent = self.best.cost if self.problem.minimised or budget == math.inf else budget
                if spent <= crossing.short:
                    crossing = Crossing(front.origin, front.too_small)
                crossing.add(spent, shortfall, is_enough=True)
                guess = self.scale.rounded_down(crossing.guess())
                budget = guess if crossing.short < guess < self._cap else self._cap
            else:
                crossing.add(budget, shortfall, is_enough=False)
                budget = self._cap

    def _search_at(self, front: _Front, budget: float) -> tuple[bool, float]:
        """Whether a cheaper design was found, and the least shortfall."""
        trial = self._trial(front, budget)
        if trial is None:
            return False, math.inf
        is_thorough = budget >= self._cap and self._thorough_failures < _THOROUGH_FAILURES
        self._start(trial)
        if is_thorough and not self.problem.criterion_costs:
            trial.search_thoroughly(self._runner, _NODES)
        else:
            trial.search(self._runner, 1)
        is_cheaper = self._harvest(front, trial)
        self._searches += 1
        self._fruitless = 0 if is_cheaper else self._fruitless + 1
        self._thorough_failures += is_thorough and not trial.is_reached
        return is_cheaper, _ratio(trial.value, trial)

    def _raised(self, front: _Front, budget: float, guess: float) -> float:
        """The next budget, after one more search that found no design. It is bolder where time is short."""
        front.failures += 1
        hurry = 0 if self._clock.limit is None else _HURRY * (1 + self._clock.over())
        doublings = min(front.failures + hurry, _FAILURES_BEFORE_TOP)
        least_raise = max(_FIRST_RAISE * 2**doublings * (budget - front.origin), self.scale.step)
        raised = min(self.scale.rounded_down(max(guess, budget + least_raise)), self._cap)
        return self._top(front, raised) if front.failures == _FAILURES_BEFORE_TOP else raised

    def _prove(self, front: _Front, is_timed: bool, proves: bool) -> None:
        """One turn at showing that the box holds nothing cheaper, or at finding it."""
        clock = self._clock
        front.visits += 1
        front.is_given_up = not is_timed
        if self._cap == math.inf and self._top(front, math.nan) != math.inf:
            front.is_given_up = True
            return
        trial = self._trial(front, self._cap)
        if trial is None:
            return
        self._start(trial)
        self._report("proving")
        if is_timed:
            before = clock.elapsed
            trial.search(self._runner, 1)
            trial.branch(clock.after((clock.elapsed - before) * (PROVING_ODDS if proves else 1)), math.inf)
        else:
            trial.branch(clock.over, math.inf if proves else _LAST_NODES if self.best else _NODES_FOR_A_DESIGN)
        if self._harvest(front, trial):
            front.is_searched = False
            front.is_given_up = False
        elif trial.is_reached or trial.is_exhausted:
            front.is_given_up = True

    def _start(self, trial: Trial) -> None:
        self._report("exchanging")
        starts = self.starts
        if self.best and not any(start.rows is self.best.answer.selection.rows for start in starts):
            starts = [*starts, self.best.answer.selection]
        # Where the criterion has a cost, a design that merely reaches the level may be far from the best trade.
        trial.start(starts, settles=not self.problem.criterion_costs)

    def _harvest(self, front: _Front, trial: Trial) -> bool:
        """Whether the trial found a cheaper design. One that only seemed so, the box being too wide, splits the box."""
        if trial.is_out_of_reach:
            front.too_small = max(front.too_small, self.scale.rounded_down(front.trial_budget))
        contender = self.contender_of(trial)
        if contender is None:
            return False
        self.starts = [contender.answer.selection]
        if self.offer(contender):
            return True
        problem = self.problem
        box = front.box
        cut = contender.answer.value * (1 - _SPLIT_MARGIN)
        if not trial.is_reached:
            return False
        if not contender.meets_targets and contender.runs < front.runs and box.loosens_targets(problem, front.runs, 1):
            self._split(front, box.split_after(contender.runs))
        elif problem.criterion_costs and box.lowest * (1 + _SPLIT_MARGIN) < cut < box.highest:
            lower, _ = self._split(front, box.split_at(cut))
            lower.is_searched = self.best is not None and front.trial_budget >= self._cap
        return False

    def _split_blindly(self, front: _Front) -> bool:
        """Halve a box that is too wide for its bound to be tight, since a relaxation costs far less than a search."""
        problem = self.problem
        box = front.box
        if not problem.minimised or self._blind_splits == _MOST_BLIND_SPLITS or self.why_no_bound or self._clock.over():
            return False
        if self.best and problem.criterion_costs and box.highest > (1 + self._looseness_allowed(front)) * box.lowest:
            self._split(front, box.split_at(box.middle(self.best.answer.value)))
        elif problem.minimised.row != SIZE_ROW and box.loosens_targets(problem, front.runs, 1 + _LOOSE):
            self._split(front, box.split_after((box.fewest_runs + front.runs) // 2))
        else:
            return False
        self._blind_splits += 1
        return True

    def _looseness_allowed(self, front: _Front) -> float:
        """While the best design is far from the bound, a better design helps more than a finer box."""
        gap = (self._cap - front.too_small) / max(abs(self._cap), self.scale.typical)
        return max(_LOOSE, min(gap, 1) / 2)

    def _split(self, front: _Front, boxes: tuple[Box, Box]) -> list[_Front]:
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
