"""A choice experiment, solved question by question and answered option by option."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import InfeasibleError, NoDesignError, SsioError
from ssio_constraints.system import SIZE_ROW
from ssio_model.engine.outcome import Certificate, Outcome, Selection
from ssio_model.engine.settings import Settings
from ssio_model.problem import Problem
from ssio_model.reductions.question_list import QuestionList
from ssio_model.reductions.questions import Questions
from ssio_model.reductions.versions import kinds_of, shared_out

Solve = Callable[[Problem, Settings], Outcome]
Certify = Callable[[Problem, float], Certificate]
_ROUGH_GAP = 1e-3  # of the simpler problem's bound, which is itself further than this from the best design
_FIRST_SHARE = 0.75  # of a time limit, where a second search may have to remove repeats
_LATER_ROUNDS = 2  # of that second search, which starts from a good design


def solve(options: Problem, settings: Settings, solve_plain: Solve, certify_plain: Certify) -> Outcome:
    began = time.perf_counter()

    def solve_in_time(problem: Problem, own: Settings) -> Outcome:
        return solve_plain(problem, replace(own, spent=settings.spent + time.perf_counter() - began))

    questions = Questions(options)
    every = QuestionList.complete(questions) if _wants_list(questions) else None
    other_bound = 0.0 if every and questions.has_versions else _other_bound(questions, every, certify_plain)
    if start := settings.start:
        assert start.blocks is not None
        labels = start.blocks[:, -1]
        whole = start.cells[np.bincount(labels)[labels] == questions.size]  # the search replaces the other questions
        cells = questions.in_order(questions.joined(whole))
        start = replace(start, rows=np.zeros(len(cells), dtype=int), cells=cells, blocks=None) if len(cells) else None
    settings = replace(settings, start=start)
    if questions.has_versions:
        outcome = _without_repeats(questions, every, settings, solve_in_time)
    else:
        outcome = solve_in_time(questions.problem, settings)
    certificate = outcome.certificate.at_least(min(other_bound, outcome.value))
    is_proven = outcome.spread is None and (certificate.bound or 0.0) >= outcome.value * (1 - settings.gap)
    return replace(
        _by_option(questions, replace(outcome, certificate=certificate), settings.seed),
        optimal=outcome.optimal or is_proven,
        stop="proven" if is_proven else outcome.stop,
    )


def certify(options: Problem, gap: float, certify_plain: Certify) -> Certificate:
    questions = Questions(options)
    if _wants_list(questions) and (every := QuestionList.complete(questions)):
        return certify_plain(every.problem, gap)
    return certify_plain(questions.problem, gap).at_least(_other_bound(questions, None, certify_plain))


def _wants_list(questions: Questions) -> bool:
    """A list of every question can limit their repeats, and gives a closer bound than their cells do."""
    return questions.has_versions or questions.problem.has_rough_bound


def _without_repeats(
    questions: Questions, every: QuestionList | None, settings: Settings, solve_plain: Solve
) -> Outcome:
    """No question comes more often than there are versions.

    Where the questions are too many to list, a design that breaks this is followed by a search among those near it.
    """
    versions = questions.options.survey.versions
    each = questions.count // versions
    if every:
        if len(every.cells) < each:
            raise InfeasibleError(
                f"Each version has {each:,} questions and repeats none, but only {len(every.cells):,} different ones "
                "are possible. Ask fewer, or give the attributes more levels.",
                ["blocks"],
            )
        return _among(every, settings, solve_plain)
    limit = settings.time_limit
    first = solve_plain(questions.problem, replace(settings, time_limit=limit and _FIRST_SHARE * limit))
    if _most_copies(questions, first.selection.cells) <= versions:
        return first
    near = QuestionList.around(questions, first.selection.cells, np.random.default_rng(settings.seed))
    is_interrupted = first.stop == "interrupted"
    again = replace(
        settings, start=first.selection, prove=False, rounds=1 if is_interrupted else settings.rounds or _LATER_ROUNDS
    )
    with suppress(InfeasibleError):  # That would be proven only of these questions.
        if len(near.cells) >= each:
            second = _among(near, again, solve_plain)
            bound = first.certificate.bound
            stop = "effort" if second.stop == "proven" else second.stop
            return replace(
                second,
                certificate=replace(first.certificate, bound=bound and min(bound, second.value)),
                optimal=False,
                stop="interrupted" if is_interrupted else stop,
            )
    raise NoDesignError(
        "No design was found in which no version repeats a question. Give the attributes a `step` or fewer levels, "
        "or loosen the limits."
    )


def _among(listed: QuestionList, settings: Settings, solve_plain: Solve) -> Outcome:
    start = None
    if settings.start and len(rows := listed.rows_of(settings.start.cells)):
        start = Selection(rows, np.zeros((len(rows), 0)), settings.start.extras)
    outcome = solve_plain(listed.problem, replace(settings, start=start))
    rows = outcome.selection.rows
    return replace(outcome, selection=replace(outcome.selection, rows=0 * rows, cells=listed.cells[rows]))


def _most_copies(questions: Questions, cells: Floats) -> int:
    return int(np.bincount(kinds_of(questions.options.free, questions.split(cells))).max())


def _by_option(questions: Questions, outcome: Outcome, seed: int) -> Outcome:
    options = questions.options
    asked = questions.split(outcome.selection.cells)
    labels = np.arange(len(asked))[:, None]
    warnings = outcome.warnings
    if questions.has_versions:
        versions = shared_out(options, asked, np.random.default_rng(seed))
        asked = asked[np.argsort(versions, kind="stable")]
        labels = np.column_stack([np.sort(versions), labels])
    elif _most_copies(questions, outcome.selection.cells) > 1:
        warnings += (
            "Some questions are the same. For them all to differ, put `version: {count: 1}` first under `blocks`.",
        )
    cells = asked.reshape(-1, asked.shape[-1])
    rows = np.zeros(len(cells), dtype=int)
    used = outcome.used.copy()
    used[SIZE_ROW] = len(cells)
    prices = outcome.certificate.shadow_prices
    if prices is not None:
        prices = np.where(np.isin(np.arange(len(prices)), questions.rows_within), np.nan, prices)
    return replace(
        outcome,
        selection=replace(outcome.selection, rows=rows, cells=cells, blocks=labels.repeat(questions.size, axis=0)),
        used=used,
        certificate=replace(outcome.certificate, shadow_prices=prices),
        warnings=warnings,
    )


def _other_bound(questions: Questions, every: QuestionList | None, certify_plain: Certify) -> float:
    """Zero where there is none. A fault that a simpler problem meets is left for the real one to report."""
    bound = 0.0
    for problem, factor in [(every.problem, 1.0)] if every else questions.simpler():
        with suppress(SsioError):
            bound = max(bound, factor * (certify_plain(problem, _ROUGH_GAP).bound or 0.0))
    return bound
