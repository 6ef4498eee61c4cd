"""The entry points for a problem with targets, a minimised row, or rows that the criterion enters."""

import math
from dataclasses import replace

from ssio_constraints.errors import ModelError, NoDesignError
from ssio_constraints.system import SIZE_ROW
from ssio_model.drivers.cheapest.contenders import Contender, judged, shortened
from ssio_model.drivers.cheapest.cost_scale import least_total
from ssio_model.drivers.cheapest.descent import Descent
from ssio_model.drivers.cheapest.misses import out_of_time, why_none
from ssio_model.drivers.cheapest.questions import CHECKED_ON_DRAWS, TooManyRunsError, why_unproven
from ssio_model.engine import solve as engine
from ssio_model.engine.outcome import Certificate, Outcome, Spending
from ssio_model.engine.runtime.clock import Clock
from ssio_model.engine.runtime.parallel import Runner
from ssio_model.engine.settings import Settings
from ssio_model.engine.trial import Trial
from ssio_model.numerics.tolerances import RECHECK_AGREEMENT
from ssio_model.problem import Problem
from ssio_model.problem.goals import ValueTarget
from ssio_model.space.sizes import MOST_RUNS

_CRITERION_SHARE = 0.12  # of a time limit, kept for the best criterion at the least cost
_CHECK_SHARE = 0.02  # of it, kept for the last check
_NODES = 60  # of the tree, for the best criterion in a small problem: more trades time for a surer best
SIZE_CHECKED = MOST_RUNS // 20  # stands for no limit where only the other constraints are checked


def solve(problem: Problem, settings: Settings) -> Outcome:
    _refuse_other_solvers(problem, settings)
    clock = Clock(settings.time_limit, settings.spent, settings.progress)
    with clock.catching_interrupts(), engine.numerics():
        check(problem)
        runner = Runner(clock, settings.threads, settings.executor)
        try:
            outcome = _Solve(problem, settings, clock, runner).outcome()
        except TooManyRunsError as error:
            raise _too_many_runs(problem, error, clock) from None
        return replace(outcome, warnings=(*outcome.warnings, *runner.warnings), seconds=clock.elapsed)


def check(problem: Problem) -> None:
    """Raise what `solve` would before its search."""
    if problem.minimised is None:
        engine.check(problem)
        return
    least_total(problem)
    engine.check(problem.with_upper_limit(SIZE_ROW, SIZE_CHECKED))


def _refuse_other_solvers(problem: Problem, settings: Settings) -> None:
    if settings.nlp_solver and any(not isinstance(target, ValueTarget) for target in problem.targets):
        raise ModelError("`nlp_solver` can't work to targets on standard errors or power. Leave it out.")


def _too_many_runs(problem: Problem, error: TooManyRunsError, clock: Clock) -> Exception:
    if problem.minimised is None:
        return ModelError(str(error))
    name = problem.minimised.name
    if error.is_unlimited:
        return ModelError(f"Some runs add nothing to {name}, and nothing limits their number. Give `select` a limit.")
    if clock.over():  # Hurried searches fail at budgets that would do.
        return out_of_time(clock)
    return NoDesignError(
        f"No design that meets the targets was found before {name} allowed more than {MOST_RUNS:,} runs, which is "
        "the limit. Loosen the targets, or give `select` a limit."
    )


class _Solve:
    def __init__(self, problem: Problem, settings: Settings, clock: Clock, runner: Runner) -> None:
        self._problem = problem
        self._settings = settings
        self._clock = clock
        self._runner = runner

    def outcome(self) -> Outcome:
        problem = self._problem
        clock = self._clock
        descent = self._descent(problem)
        if self._settings.start is not None:
            descent.start_from(self._settings.start)
        if problem.minimised is None:
            clock.reserve(_CHECK_SHARE * (clock.limit or 0))
            plain = self._best_criterion(descent, persists=True)
            return self._outcome(descent, plain, self._best_of(descent))
        clock.reserve(_CRITERION_SHARE * (clock.limit or 0))
        descent.run(persists=True)
        ran_out = clock.over()
        clock.reserve(_CHECK_SHARE * (clock.limit or 0))
        if ran_out and descent.best is None and not clock.over():  # Any design comes before its criterion.
            descent.run(persists=True)
        best = self._best_of(descent)
        refining = self._descent(_costing_no_more(problem, best))
        refining.offer(replace(best, cost=best.answer.value))
        plain = self._best_criterion(refining, persists=False)
        refined = self._best_of(refining)
        descent.offer(judged(problem, refined.answer, self._settings.seed, refined.warnings))
        outcome = self._outcome(descent, plain, self._best_of(descent))
        return replace(outcome, stop="time_limit") if ran_out and outcome.stop == "effort" else outcome

    def _descent(self, problem: Problem) -> Descent:
        return Descent(problem, self._settings, self._clock, self._runner)

    def _best_of(self, descent: Descent) -> Contender:
        if descent.best is None:
            raise why_none(descent, self._settings, self._clock, self._runner)
        return descent.best

    def _best_criterion(self, descent: Descent, *, persists: bool) -> Trial | None:
        """First as if there were no targets, since they may not bind. Returns that trial."""
        plain = descent.questions.without_targets()
        if plain is not None:
            starts = [descent.best.answer.selection] if descent.best else descent.starts
            plain.start(starts, settles_at=0, anneals=True)
            if (descent.is_hemmed_in or descent.has_slow_rounds) and not persists:
                plain.search(self._runner, 1)
            else:
                plain.search_thoroughly(self._runner, _NODES)
            is_met = self._take(descent, plain)
            if is_met and persists:
                plain.go_on(self._runner)
                is_met = self._take(descent, plain)
            descent.rule_out(plain.bound)
            descent.why_no_bound = plain.why_no_bound
            if is_met:
                return plain
        if persists or not descent.has_slow_rounds:
            descent.run(persists=persists)
        return plain

    @staticmethod
    def _take(descent: Descent, trial: Trial) -> bool:
        """Whether the trial's best design meets the targets."""
        contender = descent.contender_of(trial)
        if contender is None:
            return False
        descent.offer(contender)
        descent.starts = [contender.answer.selection]
        return contender.meets_targets and contender.fits_rows

    def _highest_cost(self, descent: Descent, best: Contender) -> float:
        """That rounding may leave: a minimised cost can't rise, nor the criterion pass a proof or the start."""
        if self._problem.minimised:
            return best.cost + descent.scale.tie(best.cost)
        bound = _checked_bound(descent, best)[0]
        return min(bound / (1 - self._settings.gap) if bound and descent.is_proven else math.inf, descent.start_cost)

    def _outcome(self, descent: Descent, plain: Trial | None, best: Contender) -> Outcome:
        problem = self._problem
        best = shortened(problem, best, self._settings, self._highest_cost(descent, best))
        answer = best.answer
        bound, reason = _checked_bound(descent, best)
        optimal = descent.is_proven and bound is not None and not answer.is_estimate
        certificate = plain.certificate(answer) if plain else Certificate(None, "no relaxation was solved", None)
        spending = None
        if problem.minimised:
            spending = Spending(best.cost, bound, reason)
        elif plain is None or plain.value < answer.value * (1 - RECHECK_AGREEMENT):
            certificate = Certificate(bound, reason, None)  # the targets bind, and those prices know nothing of them
        warnings = [*best.warnings, *(plain.warnings if plain else ())]
        drawn = "a prior on the parameters" if problem.parameters else "unknown cells"
        if answer.is_estimate and answer.spread and (answer.spread.standard_error or not problem.parameters):
            warnings.append(f"With {drawn}, {CHECKED_ON_DRAWS}.")
        if self._settings.prove and (
            obstacle := f"with {drawn}, a design's value is an estimate" if answer.is_estimate else reason
        ):
            warnings.append(f"No proof was tried: {obstacle}.")
        return Outcome(
            selection=answer.selection,
            value=answer.value,
            used=best.used,
            certificate=certificate,
            optimal=optimal,
            stop="proven" if optimal else engine.why_stopped(self._clock),
            history=plain.history if plain else (),
            spread=answer.spread,
            warnings=tuple(dict.fromkeys(warnings)),
            seconds=self._clock.elapsed,
            spending=spending,
            reached=best.reached,
        )


def _checked_bound(descent: Descent, best: Contender) -> tuple[float | None, str]:
    """The bound on the cost, or why there is none."""
    bound = float(descent.bound)
    if reason := why_unproven(descent.problem):
        return None, reason
    if descent.why_no_bound and not descent.is_proven:
        return None, descent.why_no_bound
    if bound == -math.inf or (descent.problem.minimised is None and bound <= 0):
        return None, "no budget was proven too small"
    if (
        bound > best.cost + RECHECK_AGREEMENT * max(abs(best.cost), descent.scale.smallest)
        and not best.answer.is_estimate
    ):
        return None, "the model is too ill-conditioned for its bound to be trusted"
    # A multiple of a step such as 0.1 may differ from the same total in its last digit.
    return (best.cost if bound > best.cost - descent.scale.step / 2 else bound), ""


def _costing_no_more(problem: Problem, best: Contender) -> Problem:
    """The problem of the best criterion within this design's cost, leaving out what the criterion itself adds to it."""
    assert problem.minimised is not None
    row = problem.minimised.row
    limited = problem.with_upper_limit(row, best.cost - problem.used_by_criterion(best.answer.value)[row])
    others = {other: cost for other, cost in problem.criterion_costs.items() if other != row}
    return replace(limited, minimised=None, criterion_costs=others)
