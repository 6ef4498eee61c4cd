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
from ssio_model.drivers.cheapest.questions import why_unproven
from ssio_model.drivers.choices import Certify, Solve
from ssio_model.engine.outcome import Outcome, Selection, Spending
from ssio_model.engine.settings import Settings
from ssio_model.engine.solve import RELAXATION_GAP, numerics
from ssio_model.problem import Problem
from ssio_model.problem.goals import MET, PowerTarget, Target
from ssio_model.reductions.questions import Questions
from ssio_model.space.estimability import estimands
from ssio_model.space.recheck import exact_value
from ssio_model.space.scenarios.fresh_draws import spread_of, values_for_power

MOST_RESPONDENTS = 10**9
_SHARES = 0.4, 0.7  # of a time limit, by which the first search ends, and any second one
_PROOFS = 4  # the most numbers of respondents that a relaxation tries to rule out


def solve(options: Problem, settings: Settings, solve_choices: Solve, certify: Certify) -> Outcome:
    if settings.method != "default":
        OTHER_METHODS.require(options)
    began = time.perf_counter()
    versions = options.survey.versions
    is_known_before = bool(options.prior.any())
    stops = []

    def search(problem: Problem, share: float, start: Selection | None) -> Outcome:
        limit = 1e-9 if "interrupted" in stops else settings.time_limit and share * settings.time_limit
        spent = settings.spent + time.perf_counter() - began
        outcome = solve_choices(problem, replace(settings, time_limit=limit, spent=spent, start=start))
        stops.append(outcome.stop)
        return outcome

    def needed(design: Selection) -> float:
        """By whole questions, as the last search will judge it."""
        cells = Questions(options).joined(design.cells)
        rows = design.rows[: len(cells)]
        return _fewest(versions, lambda n: _shortfall(_as_questions(options, n), rows, cells, settings.seed))

    tried = float(versions)
    problem, level = _least_shortfall(options, tried)
    found = search(problem, _SHARES[not is_known_before], settings.start)
    design = found.selection
    if (fewest := needed(design)) > MOST_RESPONDENTS:
        raise NoDesignError(f"The targets would take more than {MOST_RESPONDENTS:,} respondents. Loosen them.")
    proven = _multiple(tried * (found.certificate.bound or 0.0) / level, versions)
    if is_known_before and fewest > tried:
        tried = fewest
        other = search(_least_shortfall(options, tried)[0], _SHARES[1], design).selection
        fewest, design = min((fewest, design), (needed(other), other), key=lambda pair: pair[0])
    reason = why_unproven(options) or ("" if found.certificate.bound else found.certificate.reason)
    if is_known_before and not reason and "interrupted" not in stops:
        proven = _ruled_out_below(options, min(proven, fewest), fewest, certify)
    outcome = search(replace(options.with_respondents(fewest), minimised=None), 1, design)
    bound = versions if fewest == versions else None if reason else min(proven, fewest)
    stop = next((one for one in ("interrupted", "time_limit") if one in stops), "effort")
    return replace(
        outcome,
        spending=Spending(fewest, bound, "" if bound else reason),
        optimal=bound == fewest,
        stop="proven" if bound == fewest and stop != "interrupted" else stop,  # type: ignore[arg-type]
    )


def fewest_for(runs: Problem, rows: Ints, seed: int) -> float:
    """For a given design, with a row for each option. One for each version where no number would do."""
    cells = runs.free.start
    versions = runs.survey.versions
    fewest = _fewest(versions, lambda n: _shortfall(runs.with_respondents(n), rows, cells, seed))
    return fewest if fewest <= MOST_RESPONDENTS else versions


def _as_questions(options: Problem, respondents: float) -> Problem:
    return Questions(options.with_respondents(respondents)).problem


def _least_shortfall(options: Problem, respondents: float) -> tuple[Problem, float]:
    """The problem whose criterion is within a level just where the targets are met, and that level."""
    is_mean = options.parameters and not options.risk.is_worst_case
    criterion, level = as_one(
        [(target.criterion, target.limit(math.inf)) for target in options.targets],
        [_mean(target) for target in options.targets] if is_mean else (),
    )
    plain = replace(options, criterion=replace(criterion, also=estimands(options)), targets=(), minimised=None)
    return plain.with_respondents(respondents), level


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
        own = replace(problem, criterion=target.criterion)
        if not problem.parameters:
            return exact_value(own, rows, cells)
        if isinstance(target, PowerTarget):
            return float(_mean(target).combine(values_for_power(problem, target.criterion, rows, cells, None)))
        return spread_of(own, rows, cells, None, seed).value(problem.risk)

    with numerics():
        return max(value(target) / target.limit(math.inf) for target in problem.targets)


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
            low = _multiple(tried * factor if factor < math.inf else math.inf, versions)
        if low >= high or low > MOST_RESPONDENTS:
            break
        tried = low if attempt == 0 else min(2 * low, (low + min(high, 4 * low)) // (2 * versions) * versions)
    return min(low, high)
