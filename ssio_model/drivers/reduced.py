"""The one chain of steps from the user's problem to one that the engine takes, each with a way there and a way back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ssio_constraints.errors import NoDesignError
from ssio_model.drivers.block_limits import with_narrow_blocks
from ssio_model.engine.first_design import with_extras
from ssio_model.engine.outcome import Certificate, Outcome, Selection
from ssio_model.engine.settings import Settings
from ssio_model.problem import Problem
from ssio_model.reductions.block_terms import with_block_terms
from ssio_model.reductions.clusters import Clusters
from ssio_model.reductions.correlation_terms import with_correlation_as_terms
from ssio_model.reductions.listing import with_cells_listed
from ssio_model.reductions.narrowing import with_narrow_ranges
from ssio_model.reductions.patterns import with_useful_patterns
from ssio_model.reductions.row_splitting import SplitRows
from ssio_model.reductions.transformed_cells import TransformedCells
from ssio_model.reductions.whole_groups import WholeGroups
from ssio_model.space.cells.cell_set import CellSet
from ssio_model.space.recheck import exact_value

_BLOCK_TERMS_ROOM = 1e-4  # by which the tiny prior on fixed blocks may flatter a design that is not singular


@dataclass(frozen=True)
class _Step:
    problem: Problem
    there: Callable[[Selection], Selection] = lambda start: start
    back: Callable[[Outcome], Outcome] = lambda outcome: outcome


class Reduced:
    """`problem` is one that the engine takes. The methods translate between it and the user's."""

    def __init__(self, problem: Problem, listed_for: str | None = None) -> None:
        """`listed_for` names a method that can't set discrete cells, and so needs a row for each of their values."""
        self._rows = len(problem.system.low)
        self._steps: list[_Step] = []
        chain: Sequence[Callable[[Problem], _Step]] = (
            lambda problem: _split(problem, with_useful_patterns(problem)),
            partial(_listed, listed_for),
            _narrowed,
            _transformed,
            _uncorrelated,
            _clusters,
            _given_blocks_as_terms,
            _whole_groups,
            lambda problem: _Step(with_narrow_blocks(problem)),
        )
        for step in chain:
            self._steps.append(step(problem))
            problem = self._steps[-1].problem
        self.problem = problem

    def solve(self, solver: Callable[[Problem, Settings], Outcome], settings: Settings) -> Outcome:
        start = settings.start
        for step in self._steps:
            start = start and step.there(start)
        outcome = solver(self.problem, replace(settings, start=start and with_extras(self.problem, start)))
        for step in reversed(self._steps):
            outcome = step.back(outcome)
        own = slice(self._rows)
        history = (
            replace(one, residuals=one.residuals[own], multipliers=one.multipliers[own]) for one in outcome.history
        )
        return replace(
            outcome, used=outcome.used[own], certificate=self.certificate(outcome.certificate), history=tuple(history)
        )

    def certificate(self, certificate: Certificate) -> Certificate:
        """Without the rows that the steps have added to the system."""
        prices = certificate.shadow_prices
        return replace(certificate, shadow_prices=None if prices is None else prices[: self._rows])


def _on_selection(change: Callable[[Selection], Selection]) -> Callable[[Outcome], Outcome]:
    return lambda outcome: replace(outcome, selection=change(outcome.selection))


def _split(problem: Problem, split: SplitRows | None) -> _Step:
    if split is None:
        return _Step(problem)
    back = _on_selection(lambda found: replace(found, rows=split.origin[found.rows]))
    return _Step(split.problem, partial(_in_pieces, split), back)


def _in_pieces(split: SplitRows, selection: Selection) -> Selection:
    """Each run in the first piece of its row that holds it, or else moved into the nearest."""
    cell_set = CellSet.of(split.problem)
    free = split.problem.free
    rows, cells = selection.rows.copy(), selection.cells.copy()
    for run, (row, own) in enumerate(zip(selection.rows, selection.cells, strict=True)):
        pieces = np.flatnonzero(split.origin == row)
        moved = free.nearest(free.low[pieces], free.high[pieces], own)
        nearest = np.lexsort([np.abs(moved - own).sum(axis=1), ~cell_set.allows(pieces, moved)])[0]
        rows[run], cells[run] = pieces[nearest], moved[nearest]
    return replace(selection, rows=rows, cells=cells)


def _listed(method: str | None, problem: Problem) -> _Step:
    is_discrete = ~problem.free.continuous
    if not method or not problem.free.open[:, is_discrete].any():
        return _Step(problem)
    return _split(problem, with_cells_listed(problem, is_discrete, f"With discrete free cells, the method {method!r}"))


def _narrowed(problem: Problem) -> _Step:
    narrow = with_narrow_ranges(problem)
    low, high = narrow.free.low, narrow.free.high
    return _Step(narrow, lambda start: replace(start, cells=start.cells.clip(low[start.rows], high[start.rows])))


def _transformed(problem: Problem) -> _Step:
    cells = TransformedCells.of(problem)
    return _Step(
        cells.problem,
        lambda start: replace(start, cells=cells.forward(start.rows, start.cells)),
        _on_selection(lambda found: replace(found, cells=cells.back(found.rows, found.cells))),
    )


def _uncorrelated(problem: Problem) -> _Step:
    """The value is worked out again from the covariance itself."""
    if problem.errors is None or problem.errors.correlation is None:
        return _Step(problem)

    def back(outcome: Outcome) -> Outcome:
        found, certificate = outcome.selection, outcome.certificate
        if problem.is_uncertain(found.rows):
            return outcome
        value = exact_value(problem, found.rows, found.cells, found.blocks)
        bound = certificate.bound and min(certificate.bound, value)
        return replace(outcome, value=value, certificate=replace(certificate, bound=bound))

    return _Step(with_correlation_as_terms(problem), back=back)


def _clusters(problem: Problem) -> _Step:
    clusters = Clusters.of(problem)
    if clusters is None:
        return _Step(problem)
    with_narrow_blocks(problem)  # This raises for plain mistakes, in the words of blocks.

    def there(start: Selection) -> Selection:
        kinds, extras = clusters.joined(start.rows, start.blocks, start.extras)
        return replace(start, rows=kinds, cells=start.cells[: len(kinds)], extras=extras, blocks=None)

    def back(outcome: Outcome) -> Outcome:
        rows, labels, extras = clusters.split(outcome.selection.rows, outcome.selection.extras)
        selection = replace(outcome.selection, rows=rows, cells=problem.free.start[rows], extras=extras, blocks=labels)
        prices = outcome.certificate.shadow_prices
        certificate = replace(
            outcome.certificate, shadow_prices=None if prices is None else clusters.in_own_order(prices)
        )
        return replace(outcome, selection=selection, used=clusters.in_own_order(outcome.used), certificate=certificate)

    return _Step(clusters.problem, there, back)


def _given_blocks_as_terms(problem: Problem) -> _Step:
    errors = problem.errors
    if errors is None or len(errors.filled) == len(errors.levels):
        return _Step(with_block_terms(problem))

    def there(start: Selection) -> Selection:
        return replace(
            start, blocks=start.blocks[:, errors.filled] if problem.slots and start.blocks is not None else None
        )

    return _Step(with_block_terms(problem), there, partial(_in_given_blocks, problem))


def _in_given_blocks(problem: Problem, outcome: Outcome) -> Outcome:
    """The runs by block, and their value worked out again from the blocks themselves."""
    assert problem.errors is not None
    selection = outcome.selection
    labels = problem.errors.labels(selection.rows, selection.blocks, problem.values_at(selection.rows, selection.cells))
    labels = np.column_stack([np.unique(own, return_inverse=True)[1] for own in labels.T])
    # The rows of a group must stay together, and so must the runs of a filled block.
    stays = problem.members.shape[1] > 1 or problem.slots
    order = np.arange(len(labels)) if stays else np.lexsort(labels.T[::-1])
    selection = replace(selection, rows=selection.rows[order], cells=selection.cells[order], blocks=labels[order])
    if problem.is_uncertain(selection.rows):
        return replace(outcome, selection=selection)
    value = exact_value(problem, selection.rows, selection.cells, selection.blocks)
    if value > outcome.value * (1 + _BLOCK_TERMS_ROOM):
        raise NoDesignError("No design was found that can estimate every term within the fixed blocks.")
    bound = outcome.certificate.bound
    certificate = replace(outcome.certificate, bound=bound and min(bound, value))
    return replace(outcome, selection=selection, value=value, certificate=certificate)


def _whole_groups(problem: Problem) -> _Step:
    if problem.slots is None or problem.members.shape[1] == 1:
        return _Step(problem)
    groups = WholeGroups(problem)

    def moved(way: Callable[..., tuple[Any, Any, Any]], selection: Selection) -> Selection:
        rows, cells, labels = way(selection.rows, selection.cells, selection.blocks)
        return replace(selection, rows=rows, cells=cells, blocks=labels)

    return _Step(groups.problem, partial(moved, groups.joined), _on_selection(partial(moved, groups.split)))
