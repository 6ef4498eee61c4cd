"""A series of problems that differ only in their limits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ssio_constraints.errors import NoDesignError, SsioError
from ssio_model.drivers.methods import solve
from ssio_model.engine.outcome import Outcome
from ssio_model.engine.runtime.clock import Clock, Stop
from ssio_model.engine.runtime.parallel import Runner
from ssio_model.engine.settings import Settings
from ssio_model.problem import Problem

Answer = Outcome | SsioError
_FIRST_PASS = 0.7  # of each problem's time limit; the rest is for the pass that starts from the tighter design


def solve_series(problems: Sequence[Problem], settings: Settings) -> list[Answer]:
    """Each problem is solved alone, on the executor if there is one. Then, from the tightest up, each is solved again
    from the design before it, so that a looser limit never has a worse design. The time limit is for each problem."""
    clock = Clock(progress=settings.progress)
    limit = settings.time_limit
    alone = replace(settings, executor=None, progress=None, spent=0, time_limit=limit and limit * _FIRST_PASS)
    warm = replace(alone, prove=False, time_limit=limit and limit * (1 - _FIRST_PASS))
    answers: list[Answer] = []
    with clock.catching_interrupts():
        runner = Runner(clock, executor=settings.executor)
        for answer in runner.run(_attempt, [(problem, alone) for problem in problems]):
            answers.append(answer)
            clock.report("exchanging", _FIRST_PASS * len(answers) / len(problems))
        answers += [NoDesignError("The sweep was interrupted before this point.")] * (len(problems) - len(answers))
        _pass_designs_on(problems, answers, warm, clock)
    notes = tuple(runner.warnings)
    return [replace(one, warnings=one.warnings + notes) if isinstance(one, Outcome) else one for one in answers]


def _pass_designs_on(problems: Sequence[Problem], answers: list[Answer], warm: Settings, clock: Clock) -> None:
    previous: tuple[Problem, Outcome] | None = None
    tightest_first = np.argsort([_looseness(problem, problems) for problem in problems]).tolist()
    for done, place in enumerate(tightest_first):
        problem = problems[place]
        answer = answers[place]
        if previous and warm.method == "default" and isinstance(answer, Outcome | NoDesignError) and not clock.over():
            from_previous = replace(warm, start=previous[1].selection)
            answer = _better(answer, _attempt((problem, from_previous)))
            clock.report("exchanging", _FIRST_PASS + (1 - _FIRST_PASS) * (done + 1) / len(problems))
        if isinstance(answer, Outcome):
            # A search that ranks by draws, or has no warm start, can still end behind the tighter design.
            if (
                previous
                and not problem.has_goals
                and _contains(problem, previous[0])
                and previous[1].value < answer.value
            ):
                answer = _with_design_of(previous[1], answer)
            previous = problem, answer
        answers[place] = answer


def _attempt(task: tuple[Problem, Settings], _: Stop | None = None) -> Answer:
    try:
        return solve(*task)
    except SsioError as error:
        return error


def _looseness(problem: Problem, series: Sequence[Problem]) -> float:
    """A higher upper limit is looser, or failing that a lower lower one. A larger size counts as looser too."""
    system = problem.system
    first = series[0].system
    highs_vary = np.any([other.system.high != first.high for other in series], axis=0)
    lows_vary = np.any([other.system.low != first.low for other in series], axis=0) & ~highs_vary
    asked = sum(target.asked if target.is_upper_limit else -target.asked for target in problem.targets)
    return float(system.high[highs_vary].sum() - system.low[lows_vary].sum() + asked)


def _contains(looser: Problem, tighter: Problem) -> bool:
    return bool((looser.system.low <= tighter.system.low).all() and (looser.system.high >= tighter.system.high).all())


def _better(first: Answer, second: Answer) -> Answer:
    if not isinstance(first, Outcome) or not isinstance(second, Outcome):
        return first if isinstance(first, Outcome) else second
    if first.spending and second.spending:
        return replace(_cheaper(first, second), seconds=first.seconds + second.seconds)
    # Only the first may have had a proof; only the second can have been proven by its better design.
    if second.value >= first.value:
        best = first
    elif second.optimal:
        best = second
    else:
        best = _with_design_of(second, first)
    return replace(best, seconds=first.seconds + second.seconds)


def _cheaper(first: Outcome, second: Outcome) -> Outcome:
    """With the better of the two bounds on the cost."""
    assert first.spending and second.spending
    is_first = (first.spending.total, first.value) <= (second.spending.total, second.value)
    best, spending = (first, first.spending) if is_first else (second, second.spending)
    bounds = [bound for bound in (first.spending.bound, second.spending.bound) if bound is not None]
    if bounds:
        spending = replace(spending, bound=min(max(bounds), spending.total), reason="")
    optimal = first.optimal or second.optimal
    return replace(best, spending=spending, optimal=optimal, stop="proven" if optimal else best.stop)


def _with_design_of(source: Outcome, outcome: Outcome) -> Outcome:
    bound = outcome.certificate.bound
    proof = replace(outcome.certificate, bound=bound and min(bound, source.value))
    return replace(
        source,
        certificate=proof,
        optimal=outcome.optimal,
        stop=outcome.stop,
        history=outcome.history,
        seconds=outcome.seconds,
    )
