"""The search over treatments: first designs, rounds of chains, and the engine where it may do better."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Ints
from ssio_constraints.errors import InfeasibleError, NoDesignError, SingularDesignError
from ssio_model.drivers.cheapest.contenders import judged
from ssio_model.drivers.treatments.bounds import lower_bound
from ssio_model.drivers.treatments.chains import Chain, follow, value_of
from ssio_model.drivers.treatments.constructions import constructed
from ssio_model.drivers.treatments.plots import Plots
from ssio_model.drivers.treatments.recognition import plots_of
from ssio_model.engine.outcome import Certificate, Outcome, Selection
from ssio_model.engine.runtime.clock import Clock
from ssio_model.engine.runtime.parallel import Runner
from ssio_model.engine.settings import Settings
from ssio_model.engine.solve import numerics, why_stopped
from ssio_model.engine.verify import Checked
from ssio_model.problem import Problem
from ssio_model.problem.goals import MET, ValueTarget
from ssio_model.space.atoms import Atoms, Plan
from ssio_model.space.cells.cell_set import CellSet
from ssio_model.space.recheck import exact_value, faults, totals

METHOD = "known constructions, and swaps of treatments between plots"
_SMALL = 300  # plots x treatments: up to here the engine follows, since it may prove the design
_SMALL_SHARE = 0.3  # of a time limit, which the swaps then get
_ROUNDS = 7  # without a time limit
# A chain's work in nominal nanoseconds: in the last of those rounds for each plot and treatment, and within limits.
_WORK = 2e4
_WORK_LIMITS = 1.5e8, 1e9
_GROWTH = 2.5  # of the chains from one round to the next, up to then
_FROM_SCRATCH = 1e-2, 1e-4  # the shares of trials that are accepted at first and at last
_FROM_THE_BEST = 5e-4, 5e-5
_CYCLIC_STARTS = 3  # in a round
_LAST_MOMENT = 0.03  # seconds past a time limit
_RECHECK_SECONDS = 1.5e-9  # for each plot and pair of treatments
_CHECK_SHARE = 0.01  # of a time limit, besides
_ROUND_OFF = 1e-8


def solve(problem: Problem, settings: Settings, by_engine: Callable[[Settings], Outcome]) -> Outcome:
    """Targets are left out at first, since the best design of a given shape mostly meets them if any does."""
    clock = Clock(settings.time_limit, settings.spent, settings.progress)
    with clock.catching_interrupts(), numerics():
        plots = plots_of(replace(problem, targets=())) if settings.method == "default" else None
        found = None
        if plots and not (_is_small(plots) and problem.targets):
            found = _searched(plots, settings, clock)
        if plots and found and problem.targets:
            answer = Checked(_plan(problem, found.selection), found.selection, found.value, None, False)
            scores = judged(problem, answer, settings.seed)
            found = replace(found, reached=scores.reached)
            if not scores.meets_targets:
                _require_reach(problem, found.certificate.bound or 0.0)
                return by_engine(replace(settings, start=found.selection, spent=clock.elapsed))
    if plots and found:
        if found.optimal or clock.interrupted or problem.targets or not (_is_small(plots) or settings.prove):
            return found
        settings = replace(settings, start=found.selection, bound=found.certificate.bound or 0.0)
    return by_engine(replace(settings, spent=clock.elapsed))


def _require_reach(problem: Problem, bound: float) -> None:
    for target in problem.targets:
        if isinstance(target, ValueTarget) and target.asked * MET < bound:
            raise InfeasibleError(
                f"No layout of these plots can meet the target {target.asked:.6g}: none has a value below {bound:.6g}. "
                "Allow more plots, or larger blocks.",
                [str(target)],
            )


def _is_small(plots: Plots) -> bool:
    return len(plots.labels) * plots.treatments <= _SMALL


def _searched(plots: Plots, settings: Settings, clock: Clock) -> Outcome | None:
    """None where the problem is small and has no design, which the engine can then prove or explain."""
    if not _is_small(plots):
        _require_comparisons(plots)
    if clock.limit:
        follows = (1 - _SMALL_SHARE) * clock.left * (_is_small(plots) or settings.prove)
        clock.reserve(follows + _RECHECK_SECONDS * len(plots.labels) * plots.treatments**2 + _CHECK_SHARE * clock.limit)
    found = _Search(plots, settings, clock).outcome()
    if found is None and not _is_small(plots):
        raise NoDesignError(
            "No layout was found in which every two treatments can be compared. Allow more plots of each, or larger "
            "blocks, or give the blocks a number as their `variance`."
        )
    return found


def certificate(problem: Problem) -> Certificate | None:
    """None where the problem has another form, or is small enough for the engine's own bounds to be as good."""
    with numerics():
        plots = plots_of(replace(problem, targets=()))
        if plots is None or _is_small(plots):
            return None
        _require_comparisons(plots)
        found = _Search(plots, Settings(rounds=1), Clock()).outcome(searches=False)
        return found.certificate if found else None


def _require_comparisons(plots: Plots) -> None:
    sizes = np.sqrt(np.bincount(plots.classes))
    taken = int((np.linalg.eigvalsh(plots.shared * np.outer(sizes, sizes)) > 1 - _ROUND_OFF).sum())
    has_correlation = plots.largest_gain > 1
    if (left := len(plots.labels) - (1 if has_correlation else taken)) < plots.treatments - 1:
        raise SingularDesignError(
            f"To compare {plots.treatments:,} treatments takes {plots.treatments - 1:,} degrees of freedom, but the "
            f"fixed blocks and the other terms leave only {left:,} of the {len(plots.labels):,} plots. So some could "
            "never be compared. Allow more plots or larger blocks, or give the blocks a number as their `variance`."
        )


def _plan(problem: Problem, design: Selection) -> Plan:
    runs = Atoms(design.rows, design.cells[:, None], design.blocks if problem.slots else None)
    return Plan(runs, design.extras, design.cells[:0], math.inf)


class _Search:
    def __init__(self, plots: Plots, settings: Settings, clock: Clock) -> None:
        self._plots = plots
        self._settings = settings
        self._clock = clock
        self._rng = np.random.default_rng(settings.seed)
        self._first = plots.counts.first(clock.seconds())
        self._bound = lower_bound(plots)
        self._enough = self._bound / (1 - 0.99 * settings.gap)
        self._value, self._best = math.inf, self._first
        self._runner = Runner(clock, settings.threads, settings.executor)

    def outcome(self, *, searches: bool = True) -> Outcome | None:
        """None where no design was found that can compare every two treatments."""
        plots, clock = self._plots, self._clock
        self._offer(self._shuffled())
        if (given := self._given()) is not None:
            self._offer(given)
        for treatments in constructed(plots, self._rng, clock.over, cyclic=False):
            self._offer(treatments)
        if searches and clock.over() and self._value > self._enough:  # A moment's work gains most of what there is.
            self._clock = Clock(_LAST_MOMENT)
            self._round(0)
            self._clock = clock
        number = 0
        rounds = self._settings.rounds or (_ROUNDS if clock.limit is None else math.inf)
        while number < rounds and not self._is_done and (searches or self._value == math.inf):
            self._round(number)
            number += 1
        return self._checked() if self._value < math.inf else None

    @property
    def _is_done(self) -> bool:
        return self._value <= self._enough or self._clock.over()

    def _round(self, number: int) -> None:
        plots, clock = self._plots, self._clock
        clock.report("exchanging", min(number / _ROUNDS, 1))
        for _ in range(_CYCLIC_STARTS):
            for treatments in () if self._is_done else constructed(plots, self._rng, clock.over, cyclic=True):
                self._offer(treatments)
        longest = float(np.clip(_WORK * len(plots.labels) * plots.treatments, *_WORK_LIMITS))
        longest = _WORK_LIMITS[0] / 10 if _is_small(plots) else longest
        work = longest / _GROWTH ** max(_ROUNDS - 1 - number, 0)
        starts = [(self._best, _FROM_THE_BEST), (self._shuffled(), _FROM_SCRATCH)]
        deadline = time.time() + clock.left
        chains = [
            Chain(plots, start, work, acceptance, (self._settings.seed, number, place), self._enough, deadline)
            for place, (start, acceptance) in enumerate(starts)
        ]
        for value, treatments in () if self._is_done else self._runner.run(follow, chains, is_bulky=True):
            self._offer(treatments, value)
            if self._value <= self._enough:
                return

    def _offer(self, treatments: Ints, value: float | None = None) -> None:
        value = value_of(self._plots, treatments) if value is None else value
        if value < self._value * (1 - _ROUND_OFF / 100):
            self._value, self._best = value, treatments

    def _shuffled(self) -> Ints:
        groups = self._plots.counts.groups
        return self._best[np.lexsort([self._rng.random(len(groups)), groups])]

    def _given(self) -> Ints | None:
        """The start, if it is a design for these plots that meets the quotas."""
        plots, start = self._plots, self._settings.start
        if start is None or len(start.rows) != len(plots.labels):
            return None
        if plots.rows is None:
            theirs, ours = start.blocks, plots.labels
            found = start.rows
        else:
            theirs, ours = start.rows[:, None], plots.rows[:, None]
            found = np.abs(start.cells[:, None] - plots.settings).sum(axis=2).argmin(axis=1)
        if theirs is None or (theirs[np.lexsort(theirs.T)] != ours[np.lexsort(ours.T)]).any():
            return None
        treatments = found[np.lexsort(theirs.T)][np.lexsort(ours.T).argsort()]
        return treatments if plots.counts.allow(treatments) else None

    def _checked(self) -> Outcome:
        """Its value and its constraints are worked out again from the problem's own data."""
        plots, clock = self._plots, self._clock
        problem = plots.problem
        runs = plots.runs(self._best)
        runs = runs[np.lexsort([runs.experiments, *(plots.labels.T[::-1] if problem.slots else ())])]
        plan = _plan(problem, Selection(runs.experiments, runs.cells[:, 0], np.zeros(0), blocks=runs.blocks))
        rows, cells = runs.experiments, runs.cells[:, 0]
        labels = problem.errors.labels(rows, runs.blocks) if problem.errors else None
        reason = why_stopped(clock)
        value = exact_value(problem, rows, cells, labels)
        if value == math.inf or faults(CellSet.of(problem), problem.system, plan):
            raise NoDesignError("The layout that was found failed its last check.")
        bound = min(self._bound / self._value, 1) * value
        is_proven = bound >= value * (1 - self._settings.gap)
        if labels is not None and not problem.slots:
            labels = np.column_stack([labels[:, :0], *(np.unique(own, return_inverse=True)[1] for own in labels.T)])
        return Outcome(
            selection=Selection(rows, cells, plan.extras, blocks=labels),
            value=value,
            used=totals(problem, plan),
            certificate=Certificate(bound, "", None),
            optimal=is_proven,
            stop="proven" if is_proven else reason,
            history=(),
            spread=None,
            warnings=tuple(self._runner.warnings),
            seconds=clock.elapsed,
            method=METHOD,
        )
