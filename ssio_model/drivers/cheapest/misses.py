"""Saying why no design meets the targets."""

import math
from dataclasses import replace

import numpy as np

from ssio_constraints.errors import InfeasibleError, NoDesignError, SsioError
from ssio_constraints.system import SETUP, SIZE_ROW
from ssio_constraints.wording import listed
from ssio_model.drivers.cheapest.boxes import DesignRange
from ssio_model.drivers.cheapest.contenders import Contender
from ssio_model.drivers.cheapest.descent import Descent
from ssio_model.drivers.cheapest.questions import TrialMaker, why_unproven
from ssio_model.engine.rounding.integer_program import none_found
from ssio_model.engine.runtime.clock import Clock
from ssio_model.engine.runtime.parallel import Runner
from ssio_model.engine.settings import Settings
from ssio_model.engine.trial import Trial
from ssio_model.problem import Problem
from ssio_model.problem.goals import Target

_ESTIMATE = "estimate what the criterion names"
_MOST_NAMED = 3  # targets in a message, each of which takes a relaxation
_NODES = 100  # of the tree, for the nearest design in a small problem: few, so that the answer is prompt
_PRICED = 1e-6  # of the largest change in the criterion that a constraint's limit accounts for


def why_none(descent: Descent, settings: Settings, clock: Clock, runner: Runner) -> SsioError:
    problem = descent.problem
    if not descent.is_proven:
        if clock.over():
            return out_of_time(clock)
        if descent.nearest is None:
            return none_found(clock)
        return NoDesignError(
            "No design that meets the targets was found, but it is not proven that there is none. "
            f"{nearest_design(problem, descent.nearest)} A time limit searches for longer, and `prove` may settle it."
        )
    box = DesignRange.of_every_design(problem)
    asked = descent.questions.ask(box, math.inf)
    if asked is None:
        return _without_any_design(descent, box)
    trial, runs = asked
    trial.start([], settles_at=0)
    trial.search_thoroughly(runner, _NODES)
    if contender := descent.contender_of(trial):
        descent.offer(contender)
    obstacles = _obstacles(problem, trial)
    nearest = descent.nearest
    missed = _missed(problem, nearest) if nearest else [*problem.targets[:_MOST_NAMED]]
    names = [*map(str, missed), *_traded_rows(problem)]
    together = " together" if len(names) > 1 else ""
    if reason := why_unproven(problem):
        found = f" {nearest_design(problem, nearest)}" if nearest else ""
        return NoDesignError(
            f"It seems that no design can meet {listed(names)}{together}, but that is not proven, since {reason}."
            f"{found} What stands in the way: {listed(obstacles)}."
        )
    sentences = [f"No design can meet {listed(names)}{together}." if names else f"No design can {_ESTIMATE}."]
    if nearest:
        sentences.append(nearest_design(problem, nearest))
    elif contender:
        sentences.append(f"The best criterion that was found is {contender.answer.value:.5g}.")
    sentences += [text for target in missed if (text := _best_possible(problem, target, runs, settings, clock))]
    sentences.append(f"What stands in the way: {listed(obstacles)}.")
    return InfeasibleError(" ".join(sentences), [*names, *obstacles])


def out_of_time(clock: Clock) -> NoDesignError:
    """It names no nearest design, since a hurried search says nothing about the targets."""
    if clock.interrupted:
        return NoDesignError("The search was interrupted before it had found a design that meets the targets.")
    return NoDesignError(
        f"The time limit of {clock.limit:g} s ran out before a design that meets the targets was found. "
        "Allow more time."
    )


def _without_any_design(descent: Descent, box: DesignRange) -> InfeasibleError:
    problem = descent.problem
    obstacles = _limited(problem) or ["repeats"]
    if box.fewest_runs:
        return InfeasibleError(
            f"No design can meet the target for power. A test needs at least {box.fewest_runs:,} runs, to leave a "
            f"degree of freedom for the error, and more for a small alpha. "
            f"What stands in the way: {listed(obstacles)}.",
            ["power", *obstacles],
        )
    names = [*map(str, problem.targets), *obstacles]
    return InfeasibleError(f"No design that can {_ESTIMATE} meets {listed(names)}.", names)


def _missed(problem: Problem, contender: Contender) -> list[Target]:
    worst_first = np.argsort(contender.shortfalls, kind="stable")[::-1][:_MOST_NAMED]
    return [problem.targets[place] for place in worst_first if contender.shortfalls[place] > 1]


def nearest_design(problem: Problem, contender: Contender) -> str:
    reached = dict(zip(map(id, problem.targets), contender.reached, strict=True))
    parts = [
        f"{target} = {reached[id(target)]:.5g}{target.purpose} where {target.asked:.10g} is asked"
        for target in _missed(problem, contender)
    ]
    return f"The nearest design that was found has {listed(parts)}."


def _best_possible(problem: Problem, target: Target, runs: int, settings: Settings, clock: Clock) -> str:
    """What the relaxation allows of this target, were it the only one."""
    if problem.parameters and target.needs_freedom:  # A bound on the mean variance is none on the mean power.
        return ""
    alone = TrialMaker(replace(problem, criterion=target.criterion), settings, clock).without_targets()
    if alone is None or not 0 < alone.bound < math.inf:
        return ""
    best = target.reached(alone.bound, problem.freedom(target.term, runs))
    if not (best > target.asked if target.is_upper_limit else best < target.asked):
        return ""
    return f"No design takes {target} {'below' if target.is_upper_limit else 'above'} {best:.5g}{target.purpose}."


def _traded_rows(problem: Problem) -> list[str]:
    system = problem.system
    return [str(system.labels[row]) for row in problem.criterion_costs if system.high[row] < math.inf]


def _limited(problem: Problem) -> list[str]:
    return list(dict.fromkeys(problem.system.labels[row].name for row in _limited_rows(problem)))


def _limited_rows(problem: Problem) -> list[int]:
    system = problem.system
    is_limited = np.isfinite(system.low) | np.isfinite(system.high)
    is_limited[SIZE_ROW] = np.isfinite(system.high[SIZE_ROW]) or system.low[SIZE_ROW] > 1
    is_limited[system.rows_of_kind(SETUP)] = False
    return np.flatnonzero(is_limited).tolist()


def _obstacles(problem: Problem, trial: Trial) -> list[str]:
    """The constraints that have a shadow price. Where none has, all of them, and the supply of candidates."""
    system = problem.system
    rows = _limited_rows(problem)
    prices = trial.certificate().shadow_prices
    if prices is not None and rows:
        effects = np.abs(prices[rows]) * abs(system.matrix[rows]).max(axis=1).toarray().ravel()
        if priced := [row for row, effect in zip(rows, effects, strict=True) if effect > _PRICED * trial.level]:
            return list(dict.fromkeys(system.labels[row].name for row in priced))
    return [*_limited(problem), *(["repeats"] if np.isfinite(system.most[: system.experiments]).any() else [])]
