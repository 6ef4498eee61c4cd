"""A choice experiment, solved question by question and answered option by option."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ssio_constraints.errors import SsioError
from ssio_constraints.system import SIZE_ROW
from ssio_model.engine.outcome import Certificate, Outcome
from ssio_model.engine.settings import Settings
from ssio_model.problem import Problem
from ssio_model.reductions.questions import Questions

Certify = Callable[[Problem, float], Certificate]
_ROUGH_GAP = 1e-3  # of the simpler problem's bound, which is itself further than this from the best design


def solve(
    options: Problem, settings: Settings, solve_plain: Callable[[Problem, Settings], Outcome], certify_plain: Certify
) -> Outcome:
    began = time.perf_counter()
    questions = Questions(options)
    problem = questions.problem
    other_bound = _simpler_bound(questions, certify_plain)
    if start := settings.start:
        assert start.blocks is not None
        labels = start.blocks[:, -1]
        whole = start.cells[np.bincount(labels)[labels] == questions.size]  # the search replaces the other questions
        cells = questions.joined(whole)
        start = replace(start, rows=np.zeros(len(cells), dtype=int), cells=cells, blocks=None) if len(cells) else None
    outcome = solve_plain(problem, replace(settings, start=start, spent=settings.spent + time.perf_counter() - began))
    cells, labels = questions.split(outcome.selection.cells)
    used = outcome.used.copy()
    used[SIZE_ROW] = len(cells)
    certificate = _at_least(outcome.certificate, min(other_bound, outcome.value))
    is_proven = outcome.spread is None and (certificate.bound or 0.0) >= outcome.value * (1 - settings.gap)
    return replace(
        outcome,
        selection=replace(outcome.selection, rows=np.zeros(len(cells), dtype=int), cells=cells, blocks=labels),
        used=used,
        certificate=certificate,
        optimal=outcome.optimal or is_proven,
        stop="proven" if is_proven else outcome.stop,
    )


def certify(options: Problem, gap: float, certify_plain: Certify) -> Certificate:
    questions = Questions(options)
    return _at_least(certify_plain(questions.problem, gap), _simpler_bound(questions, certify_plain))


def _simpler_bound(questions: Questions, certify_plain: Certify) -> float:
    """Zero where there is none. A fault that a simpler problem meets is left for the real one to report."""
    bound = 0.0
    for problem, factor in questions.simpler():
        with suppress(SsioError):
            bound = max(bound, factor * (certify_plain(problem, _ROUGH_GAP).bound or 0.0))
    return bound


def _at_least(certificate: Certificate, bound: float) -> Certificate:
    if bound <= (certificate.bound or 0.0):
        return certificate
    return replace(certificate, bound=bound, reason="", reached=certificate.reached or math.inf)
