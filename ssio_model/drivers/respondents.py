"""The fewest respondents with whom a choice experiment meets its targets.

Respondents multiply the information, so the best questions are those whose largest shortfall is least. That is one
ordinary solve. Only what is known beforehand, which they don't multiply, makes the questions depend on their number.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import NoDesignError
from ssio_model.criteria.risk import MEAN, Mean
from ssio_model.criteria.shortfall import as_one
from ssio_model.drivers.baselines import OTHER_METHODS
from ssio_model.drivers.cheapest.questions import CHECKED_ON_DRAWS, why_unproven
from ssio_model.drivers.choices import Certify, Solve
from ssio_model.engine.outcome import Outcome, Selection, Spending, StopReason
from ssio_model.engine.settings import Settings
from ssio_model.engine.solve import RELAXATION_GAP, numerics
from ssio_model.problem import Problem
from ssio_model.problem.goals import MET, PowerTarget, Target
from ssio_model.reductions.question_list import QuestionList
from ssio_model.reductions.questions import Questions
from ssio_model.space.estimability import estimands
from ssio_model.space.recheck import exact_value
from ssio_model.space.scenarios.fresh_draws import spread_of, values_for_power

MOST_RESPONDENTS = 10**9
_SEARCH_SHARE = 0.9  # of a time limit; the rest is for the bounds and the last check
_SEARCHES = 5  # the most, where something is known beforehand. Each is for as many as the design before it needed,
_GROWTH = 100  # but for no more than this many times the last number
_SETTLED = 0.2  # a relative change in that number which is not worth another search
_PROOFS = 4  # the most numbers of respondents that a relaxation tries to rule out


def solve(options: Problem, settings: Settings, solve_choices: Solve, certify: Certify) -> Outcome:
    if settings.method != "default":
        OTHER_METHODS.require(options)
    began = time.perf_counter() - settings.spent
    versions = options.survey.versions
    is_known_before = bool(options.prior.any())
    found: list[tuple[float, Outcome]] = []
    tried = proven = float(versions)
    for left in range(_SEARCHES if is_known_before else 1, 0, -1):
        problem, level = _least_shortfall(options, tried)
        spent = time.perf_counter() - began
        limit = settings.time_limit and spent + max(_SEARCH_SHARE * settings.time_limit - spent, 0) / min(left, 2)
        start = found[-1][1].selection if found else settings.start
        last = solve_choices(problem, replace(settings, time_limit=limit, spent=spent, start=start))
        found.append((needed := _needed(options, last.selection, settings.seed), last))
        if (shortfall := (last.certificate.bound or 0.0) / level) > MET:
            proven = max(proven, _multiple(tried * shortfall, versions))
        if last.stop == "interrupted" or abs(needed - tried) <= _SETTLED * tried:
            break
        tried = min(needed, _GROWTH * tried)
    fewest, best = min(found, key=lambda pair: pair[0])
    if fewest > MOST_RESPONDENTS:
        raise NoDesignError(f"No questions were found that meet the targets with {MOST_RESPONDENTS:,} respondents.")
    reason = _why_unproven(problem) or ("" if last.certificate.bound else last.certificate.reason)
    if is_known_before and not reason and last.stop != "interrupted":
        proven = _ruled_out_below(options, proven, fewest, certify)
    bound = fewest if fewest == versions else None if reason else min(proven, fewest)
    stop: StopReason = "effort" if last.stop == "proven" else last.stop
    return replace(
        _scored(options.with_respondents(fewest), best, settings.seed, certify),
        spending=Spending(fewest, bound, "" if bound else reason),
        optimal=bound == fewest,
        stop="proven" if bound == fewest and stop != "interrupted" else stop,
        seconds=time.perf_counter() - began,
    )


def fewest_for(runs: Problem, rows: Ints, seed: int) -> float:
    """For a given design, with a row for each option. One for each version where no number would do."""
    cells = runs.free.start
    versions = runs.survey.versions
    fewest = _fewest(versions, lambda n: _shortfall(runs.with_respondents(n), rows, cells, seed))
    return fewest if fewest <= MOST_RESPONDENTS else versions


def _needed(options: Problem, design: Selection, seed: int) -> float:
    def shortfall(respondents: float) -> float:
        return _shortfall(options.with_respondents(respondents), design.rows, design.cells, seed)

    return _fewest(options.survey.versions, shortfall)


def _scored(options: Problem, outcome: Outcome, seed: int, certify: Certify) -> Outcome:
    """By the model's own criterion and targets, in place of the shortfall."""
    rows, cells = outcome.selection.rows, outcome.selection.cells

    def of_target(target: Target) -> float:
        if isinstance(target, PowerTarget) and options.parameters:
            return target.equivalent(values_for_power(options, target.criterion, rows, cells, None), math.inf)
        return _value(replace(options, criterion=target.criterion), rows, cells, seed)

    with numerics():
        spread = spread_of(options, rows, cells, None, seed) if options.parameters else None
        value = spread.value(options.risk) if spread else exact_value(options, rows, cells)
        reached = options.reached([*map(of_target, options.targets)], [math.inf] * len(options.targets))
    certificate = certify(options, RELAXATION_GAP)
    drawn = [f"With a prior on the parameters, {CHECKED_ON_DRAWS}."]
    return replace(
        outcome,
        value=value,
        spread=spread,
        reached=reached,
        certificate=replace(certificate, bound=certificate.bound and min(certificate.bound, value), shadow_prices=None),
        history=(),
        search_value=None,
        warnings=(*outcome.warnings, *drawn * bool(spread and spread.standard_error)),
    )


def _least_shortfall(options: Problem, respondents: float) -> tuple[Problem, float]:
    """The problem whose criterion is within a level just where the targets are met, and that level."""
    is_mean = options.parameters and not options.risk.is_worst_case
    criterion, level = as_one(
        [(target.criterion, target.limit(math.inf)) for target in options.targets],
        [_mean(target) for target in options.targets] if is_mean else (),
    )
    plain = replace(options, criterion=replace(criterion, also=estimands(options)), targets=(), minimised=None)
    return plain.with_respondents(respondents), level


def _why_unproven(options: Problem) -> str:
    """How many draws of a prior the search affords depends on the form in which it has the questions."""
    if options.parameters is None:
        return ""
    questions = Questions(options)
    every = QuestionList.complete(questions)
    return why_unproven(questions.problem) or (why_unproven(every.problem) if every else "")


def _mean(target: Target) -> Mean:
    return target.mean(math.inf) if isinstance(target, PowerTarget) else MEAN


def _ruled_out_below(options: Problem, proven: float, fewest: float, certify: Certify) -> float:
    """A higher bound, from relaxations between the two. If n respondents fall short by s, it takes at least n s."""
    versions = options.survey.versions
    high = fewest
    for attempt in range(_PROOFS):
        if proven >= high:
            break
        tried = high - versions if attempt == 0 else (proven + high) // (2 * versions) * versions
        problem, level = _least_shortfall(options, tried)
        shortfall = (certify(problem, RELAXATION_GAP).bound or 0.0) / level
        if shortfall > MET:
            proven = _multiple(tried * shortfall, versions)
        else:
            high = tried
    return proven


def _shortfall(problem: Problem, rows: Ints, cells: Floats, seed: int) -> float:
    """The largest factor by which the information falls short of a target."""

    def value(target: Target) -> float:
        if isinstance(target, PowerTarget) and problem.parameters:
            return float(_mean(target).combine(values_for_power(problem, target.criterion, rows, cells, None)))
        return _value(replace(problem, criterion=target.criterion), rows, cells, seed)

    with numerics():
        return max(value(target) / target.limit(math.inf) for target in problem.targets)


def _value(problem: Problem, rows: Ints, cells: Floats, seed: int) -> float:
    if problem.parameters:
        return spread_of(problem, rows, cells, None, seed).value(problem.risk)
    return exact_value(problem, rows, cells)


def _multiple(respondents: float, versions: int) -> float:
    """The next whole number for each version."""
    return max(math.ceil(min(respondents / MET, 2 * MOST_RESPONDENTS) / versions), 1) * versions


def _fewest(versions: int, shortfall: Callable[[float], float]) -> float:
    """More than `MOST_RESPONDENTS` if no number will do. Without earlier information, the second try is right."""
    low, high, tried = float(versions), math.inf, float(versions)
    for attempt in range(MOST_RESPONDENTS):
        if (factor := shortfall(tried)) <= MET:
            high = tried
        else:
            low = max(_multiple(tried * factor if factor < math.inf else math.inf, versions), tried + versions)
        if low >= high or low > MOST_RESPONDENTS:
            break
        tried = low if attempt == 0 else min(2 * low, (low + min(high, 4 * low)) // (2 * versions) * versions)
    return min(low, high)
