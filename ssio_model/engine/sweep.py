"""A series of problems that differ only in their limits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ssio_constraints.errors import NoDesignError, SsioError
from ssio_model.engine.clock import Clock
from ssio_model.engine.outcome import Outcome
from ssio_model.engine.parallel import workers
from ssio_model.engine.settings import Settings
from ssio_model.engine.solve import solve
from ssio_model.problem import Problem

Answer = Outcome | SsioError
_FIRST_PASS = 0.7  # of each problem's time limit


def solve_series(problems: Sequence[Problem], settings: Settings) -> list[Answer]:
    """Each problem is solved alone, in parallel if asked. Then, from the tightest up, each is solved again from the
    design before it, so that a looser limit never has a worse design. The time limit is for each problem."""
    clock, limit = Clock(progress=settings.progress), settings.time_limit
    alone = replace(
        settings, workers=1, executor=None, progress=None, spent=0.0, time_limit=limit and limit * _FIRST_PASS
    )
    answers: list[Answer] = []
    with clock.catching_interrupts():
        with workers(settings.workers, settings.executor, clock, _nothing) as runner:
            for answer in runner.run(_attempt, _attempt, [(problem, alone) for problem in problems]):
                answers.append(answer)
                clock.report("exchanging", _FIRST_PASS * len(answers) / len(problems))
        answers += [NoDesignError("The sweep was interrupted before this point.")] * (len(problems) - len(answers))
        previous = None
        for done, place in enumerate(np.argsort([_looseness(problem, problems) for problem in problems]).tolist()):
            if previous and settings.method == "default" and _may_improve(answers[place]) and not clock.over():
                warm = replace(
                    alone, start=previous.selection, prove=False, time_limit=limit and limit * (1 - _FIRST_PASS)
                )
                answers[place] = _better(answers[place], _attempt((problems[place], warm)))
                clock.report("exchanging", _FIRST_PASS + (1 - _FIRST_PASS) * (done + 1) / len(problems))
            previous = answer if isinstance(answer := answers[place], Outcome) else previous
    notes = tuple(runner.warnings)
    return [replace(one, warnings=one.warnings + notes) if isinstance(one, Outcome) else one for one in answers]


def _nothing() -> None:
    """Workers load what they need as they go."""


def _attempt(task: tuple[Problem, Settings]) -> Answer:
    try:
        return solve(*task)
    except SsioError as error:
        return error


def _looseness(problem: Problem, series: Sequence[Problem]) -> float:
    """A higher upper limit is looser, or failing that a lower lower one. A larger size counts as looser too."""
    system, first = problem.system, series[0].system
    highs_vary = np.any([other.system.high != first.high for other in series], axis=0)
    lows_vary = np.any([other.system.low != first.low for other in series], axis=0) & ~highs_vary
    return float(system.high[highs_vary].sum() - system.low[lows_vary].sum())


def _may_improve(answer: Answer) -> bool:
    return isinstance(answer, Outcome | NoDesignError)


def _better(first: Answer, second: Answer) -> Answer:
    if not isinstance(first, Outcome) or not isinstance(second, Outcome):
        return first if isinstance(first, Outcome) else second
    seconds = first.seconds + second.seconds
    if second.value >= first.value:
        return replace(first, seconds=seconds)
    if first.certificate.bound is None or first.certificate.bound <= (second.certificate.bound or 0):
        return replace(second, seconds=seconds)
    proof = replace(first.certificate, bound=min(first.certificate.bound, second.value))
    return replace(second, certificate=proof, optimal=first.optimal, stop=first.stop, seconds=seconds)
