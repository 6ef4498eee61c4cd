"""Going through the engine with a problem that must first be restated."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ssio_model.engine.outcome import Certificate, Outcome, Selection
from ssio_model.engine.settings import Settings
from ssio_model.problem import Problem
from ssio_model.reductions.patterns import with_patterns
from ssio_model.reductions.row_splitting import SplitRows
from ssio_model.space.cells.cell_set import CellSet


class Reduced:
    """`problem` is one that the engine takes. The methods translate between it and the user's."""

    def __init__(self, problem: Problem) -> None:
        self._rows = len(problem.system.low)
        self._split = with_patterns(problem) if problem.logic else None
        self.problem = self._split.problem if self._split else problem

    def solve(self, solver: Callable[[Problem, Settings], Outcome], settings: Settings) -> Outcome:
        if self._split is None:
            return solver(self.problem, settings)
        start = settings.start and _in_pieces(self._split, settings.start)
        outcome = solver(self.problem, replace(settings, start=start))
        own = slice(self._rows)
        return replace(
            outcome,
            selection=replace(outcome.selection, rows=self._split.origin[outcome.selection.rows]),
            used=outcome.used[own],
            certificate=self.certificate(outcome.certificate),
            history=tuple(
                replace(stage, residuals=stage.residuals[own], multipliers=stage.multipliers[own])
                for stage in outcome.history
            ),
        )

    def certificate(self, certificate: Certificate) -> Certificate:
        prices = certificate.shadow_prices
        return replace(certificate, shadow_prices=None if prices is None else prices[: self._rows])


def _in_pieces(split: SplitRows, selection: Selection) -> Selection | None:
    """Each run in the first piece of its row that holds it. None if some run is in none."""
    cell_set = CellSet.of(split.problem)
    rows = []
    for row, cells in zip(selection.rows, selection.cells, strict=True):
        pieces = np.flatnonzero(split.origin == row)
        pieces = pieces[((cell_set.low[pieces] <= cells) & (cells <= cell_set.high[pieces])).all(axis=1)]
        pieces = pieces[cell_set.allows(pieces, np.tile(cells, (len(pieces), 1)))]
        if not len(pieces):
            return None
        rows.append(pieces[0])
    return replace(selection, rows=np.array(rows))
