"""Going through the engine with a problem that must first be restated."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ssio_constraints.errors import NoDesignError
from ssio_model.drivers.block_limits import with_narrow_blocks
from ssio_model.engine.outcome import Certificate, Outcome, Selection
from ssio_model.engine.settings import Settings
from ssio_model.problem import Problem
from ssio_model.reductions.block_terms import with_block_terms
from ssio_model.reductions.listing import with_cells_listed
from ssio_model.reductions.narrowing import with_narrow_ranges
from ssio_model.reductions.patterns import with_useful_patterns
from ssio_model.reductions.row_splitting import SplitRows
from ssio_model.reductions.transformed_cells import TransformedCells
from ssio_model.space.cells.cell_set import CellSet
from ssio_model.space.recheck import exact_value

_BLOCK_TERMS_ROOM = 1e-4  # by which the tiny prior on fixed blocks may flatter a design that is not singular


class Reduced:
    """`problem` is one that the engine takes. The methods translate between it and the user's."""

    def __init__(self, problem: Problem, listed_for: str | None = None) -> None:
        """`listed_for` names a method that can't set discrete cells, and so needs a row for each of their values."""
        self._rows = len(problem.system.low)
        self._original = problem
        self._split = with_useful_patterns(problem)
        plain = self._split.problem if self._split else problem
        if listed_for and plain.free.open[:, ~plain.free.continuous].any():
            purpose = f"With discrete free cells, the method {listed_for!r}"
            listed = with_cells_listed(plain, ~plain.free.continuous, purpose)
            self._split = replace(listed, origin=self._split.origin[listed.origin]) if self._split else listed
            plain = listed.problem
        self._transformed = TransformedCells.of(with_narrow_ranges(plain))
        self.problem = with_block_terms(with_narrow_blocks(self._transformed.problem))

    def solve(self, solver: Callable[[Problem, Settings], Outcome], settings: Settings) -> Outcome:
        start = settings.start
        if start and self._split:
            start = _in_pieces(self._split, start)
        if start and not self.problem.blocking:
            start = replace(start, blocks=None)
        if start:
            start = replace(start, cells=self._transformed.forward(start.rows, start.cells))
        outcome = solver(self.problem, replace(settings, start=start))
        return self._in_given_blocks(self._in_own_rows(self._in_own_units(outcome)))

    def _in_own_units(self, outcome: Outcome) -> Outcome:
        selection = outcome.selection
        cells = self._transformed.back(selection.rows, selection.cells)
        return replace(outcome, selection=replace(selection, cells=cells))

    def _in_own_rows(self, outcome: Outcome) -> Outcome:
        if self._split is None:
            return outcome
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

    def _in_given_blocks(self, outcome: Outcome) -> Outcome:
        """The runs by block, and their value worked out again from the blocks themselves."""
        problem = self._original
        if problem.blocking is None or not problem.blocking.is_given:
            return outcome
        selection = outcome.selection
        labels = problem.blocking.given_labels(selection.rows)
        # The rows of a group must stay together.
        order = np.lexsort(labels.T[::-1]) if problem.members.shape[1] == 1 else np.arange(len(labels))
        selection = replace(selection, rows=selection.rows[order], cells=selection.cells[order], blocks=labels[order])
        if problem.unknown.open[selection.rows].any():
            return replace(outcome, selection=selection)
        value = exact_value(problem, selection.rows, selection.cells, selection.blocks)
        if value > outcome.value * (1 + _BLOCK_TERMS_ROOM):
            raise NoDesignError("No design was found that can estimate every term within the fixed blocks.")
        bound = outcome.certificate.bound
        certificate = replace(outcome.certificate, bound=bound and min(bound, value))
        return replace(outcome, selection=selection, value=value, certificate=certificate)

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
