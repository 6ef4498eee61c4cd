"""The ordinary problems that the search puts to the engine."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from ssio_constraints.errors import InfeasibleError, ModelError
from ssio_constraints.system import SIZE_ROW, Label, LinearSystem
from ssio_model.criteria.risk import MEAN, Mean
from ssio_model.criteria.shortfall import Limited, as_one
from ssio_model.drivers.cheapest.boxes import DesignRange
from ssio_model.engine.runtime.clock import Clock
from ssio_model.engine.settings import Settings
from ssio_model.engine.trial import Trial
from ssio_model.problem import Problem
from ssio_model.problem.goals import PowerTarget, ValueTarget
from ssio_model.space.atoms import Atoms
from ssio_model.space.estimability import estimands
from ssio_model.space.scenarios.draws import Scenarios
from ssio_model.space.sizes import UnlimitedSizeError, finite_system, runs_needed

CHECKED_ON_DRAWS = "the targets are checked on random draws, and not proven to be met"


class TooManyRunsError(ModelError):
    """A budget leaves the size unlimited, or beyond what the engine takes."""

    is_unlimited = False


class TrialMaker:
    """Makes trials, each of whose relaxations starts from the support points of the one before."""

    def __init__(self, problem: Problem, settings: Settings, clock: Clock) -> None:
        self.problem = problem
        self._settings = settings
        self._clock = clock
        self._working_set: Atoms | None = None

    def within(self, box: DesignRange, budget: float = math.inf) -> Problem:
        """The linear constraints on a design in the box that costs at most this."""
        problem = self.problem
        # A budget that is below the row's own lower limit is so by round-off, and is raised to it.
        system = (problem.with_upper_limit(problem.minimised.row, budget) if problem.minimised else problem).system
        low = system.low.copy()
        high = system.high - problem.used_by_criterion(box.lowest)
        group_size = problem.members.shape[1]
        low[SIZE_ROW] = max(low[SIZE_ROW], math.ceil(max(runs_needed(problem), box.fewest_runs) / group_size), 1)
        high[SIZE_ROW] = min(high[SIZE_ROW], box.most_runs)
        system = replace(system, low=low, high=high)
        if group_size > 1 and (box.fewest_runs > 0 or box.most_runs < math.inf):
            system = _with_runs_counted(problem, system, box)
        return replace(problem, system=system, targets=(), minimised=None, criterion_costs={})

    def ask(self, box: DesignRange, budget: float, *, is_rough: bool = False) -> tuple[Trial, int] | None:
        """The trial, and the most runs that it allows. None where it is already proven that there is no design."""
        problem = self.problem
        plain = self.within(box, budget)
        system = _finite(plain)
        if system is None:
            return None
        runs = int(min(system.high[SIZE_ROW] * problem.members.shape[1], box.most_runs))
        level = box.highest if problem.minimised else min(box.highest, budget)
        parts: list[Limited] = []
        means: list[Mean] = []
        for target, limit in zip(problem.targets, problem.target_limits(runs), strict=True):
            if isinstance(target, ValueTarget):
                level = min(level, limit)
            elif limit < math.inf:
                parts.append((target.criterion, limit))
                if isinstance(target, PowerTarget) and problem.parameters:
                    means.append(target.mean(problem.freedom(target.term, runs)))
                else:
                    means.append(MEAN)
        if level < math.inf or not parts:
            parts.append((problem.criterion, level))
            means.append(MEAN)
        if level < box.lowest or any(limit <= 0 for _, limit in parts):
            return None
        is_mean = (problem.parameters or problem.unknown.open.any()) and not problem.risk.is_worst_case
        criterion, level = as_one(parts, means if is_mean else ())
        trial = self._trial(replace(plain, criterion=criterion), system, level, is_rough)
        return None if trial is None else (trial, runs)

    def without_targets(self) -> Trial | None:
        """The ordinary solve of the model's criterion."""
        plain = replace(self.problem, targets=(), minimised=None, criterion_costs={})
        return self._trial(plain, finite_system(plain), math.inf)

    def _trial(self, problem: Problem, system: LinearSystem, level: float, is_rough: bool = False) -> Trial | None:
        """Whatever its criterion, its designs must estimate all that the user's problem names."""
        problem = replace(problem, criterion=replace(problem.criterion, also=estimands(self.problem)), unreduced=None)
        try:
            trial = Trial(problem, system, level, self._settings, self._clock, self._working_set, is_rough=is_rough)
        except InfeasibleError:
            return None
        self._working_set = trial.working_set
        return trial


def why_unproven(problem: Problem) -> str:
    """Why the trials' bounds, though they steer the search, prove nothing about the targets.

    A worst case over some draws is no worse than the true one. A mean over them may be.
    """
    if problem.parameters is None or not problem.has_prior or problem.risk.is_worst_case:
        return ""
    table = problem.parameters.table
    if table is not None and not problem.unknown.open.any() and Scenarios(problem, 0).count == len(table):
        return ""
    return "the search takes the mean over only some draws of the prior"


def _finite(problem: Problem) -> LinearSystem | None:
    system = problem.system
    if (system.low > system.high).any() or system.low[SIZE_ROW] > system.most[: system.experiments].sum():
        return None
    try:
        return finite_system(problem)
    except InfeasibleError:
        return None
    except ModelError as error:
        too_many = TooManyRunsError(str(error))
        too_many.is_unlimited = isinstance(error, UnlimitedSizeError)
        raise too_many from None


def _with_runs_counted(problem: Problem, system: LinearSystem, box: DesignRange) -> LinearSystem:
    """The size row counts groups."""
    runs = np.append((problem.members >= 0).sum(axis=1), np.zeros(system.extras))
    return replace(
        system,
        matrix=sparse.vstack([system.matrix, sparse.csr_array(runs[None])], format="csr"),
        low=np.append(system.low, box.fewest_runs),
        high=np.append(system.high, box.most_runs),
        labels=(*system.labels, Label("select", "runs")),
    )
