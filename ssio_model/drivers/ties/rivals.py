"""Layouts that may tie with the design that was found: constructed ones, and small changes to the best so far."""

from collections.abc import Iterator

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.drivers.ties.fractions import Request, fractions
from ssio_model.drivers.ties.layouts import Layouts
from ssio_model.engine.runtime.clock import Stop
from ssio_model.numerics.factorisations import square_root
from ssio_model.reductions.block_terms import with_block_terms

_RELABELLINGS = 24  # of a fraction's levels, to meet the constraints: more trades time for the chance of that
_MOST_MOVES = 2000  # whose criterion is worked out in a round, likewise
_MOST_PRODUCTS = 2e6  # those moves x terms^3
_MOST_CHANGES = 4000  # runs x levels of all factors; a larger design has too many moves to list
_NEARLY_TIED = 1e-7  # relative; these moves are worth the exact check
_SIGNATURE_DIGITS = 9


def constructed(layouts: Layouts, rng: np.random.Generator, stop: Stop) -> Iterator[Iterator[Ints]]:
    """For each construction, its variants. They differ in which level is which, and so in what they cost."""
    found = layouts.found
    is_new = ~layouts.is_included
    if len(layouts.completed) == len(found):
        yield iter([layouts.sizes - 1 - layouts.completed])  # the fold-over of the runs that have been made
    levels = _levels_in_a_fraction(layouts, found[is_new])
    if levels is None:
        return
    sizes = [len(own) for own in levels]
    # An included run at a corner may be one of the fraction's own, and one at the centre can't.
    is_inside = np.all([np.isin(column, own) for column, own in zip(found.T, levels, strict=True)], axis=0)
    corners = np.flatnonzero(is_inside & ~is_new)
    for taken in (corners, corners[:0]) if len(corners) else (corners,):
        for request in _requests(layouts, int(is_new.sum()) + len(taken), sizes):
            for fraction in fractions(request, rng, stop):
                yield _variants(layouts, fraction, levels, taken, rng)


def _levels_in_a_fraction(layouts: Layouts, runs: Ints) -> list[Ints] | None:
    """For each factor. None where the design is too unlike any fraction to tie with one."""
    factors = layouts.factors
    levels = []
    for factor, column in enumerate(runs.T):
        own, counts = np.unique(column, return_counts=True)
        is_straight = not factors.is_category[factor] and all(term.count(factor) < 2 for term in factors.terms)
        if len(own) < 2 or not (is_straight or factors.is_category[factor] or counts.min() == counts.max() > 1):
            return None
        levels.append(own[[0, -1]] if is_straight else own)
    return levels


def _requests(layouts: Layouts, runs: int, sizes: list[int]) -> Iterator[Request]:
    interactions = [term for term in layouts.factors.terms if len(term) == len(set(term)) > 1]
    labels = layouts.selection.blocks
    if labels is None or layouts.problem.slots is None:
        # Two-level designs of other sizes are best made from an orthogonal one, with a run or two more or one less.
        yield Request((runs + 1) // 4 * 4 if set(sizes) == {2} and runs > 2 else runs, sizes, interactions)
        return
    if runs < len(labels) or layouts.problem.slots.are_crossed or any(np.ptp(np.bincount(own)) for own in labels.T):
        return
    counts = (labels.max(axis=0) + 1).tolist()
    held = [
        (int(factor), count)
        for level, count in zip(layouts.problem.slots.levels, counts, strict=True)
        if level.held_cells or level.held_codes is not None
        for factor in np.flatnonzero(~np.ptp(layouts.found.reshape(count, -1, len(sizes)), axis=1).any(axis=0))
    ]
    yield Request(runs, sizes, interactions, counts, held)


def _variants(
    layouts: Layouts, fraction: Ints, levels: list[Ints], corners: Ints, rng: np.random.Generator
) -> Iterator[Ints]:
    places = np.flatnonzero(~layouts.is_included)
    for _ in range(_RELABELLINGS):
        orders = [rng.permutation(own) for own in levels]
        for order, first, wanted in zip(orders, fraction[0], layouts.found[corners[:1]].ravel(), strict=False):
            order[:] = np.roll(order, first - order.tolist().index(wanted))
        runs = np.column_stack([order[column] for order, column in zip(orders, fraction.T, strict=True)])
        for corner in layouts.found[corners]:
            runs = np.delete(runs, (runs == corner).sum(axis=1).argmax(), axis=0)
        if len(runs) < len(places):  # the further runs differ in half of the factors, and so are orthogonal
            more = np.array([rng.permutation(own)[[0, -1]] for own in levels]).T
            more[1] = np.where(rng.permutation(len(levels)) < (len(levels) + 1) // 2, more[1], more[0])
            runs = np.vstack([runs, more])
        layout = layouts.found.copy()
        layout[places] = runs[: len(places)]
        yield layout


def exchanged(layouts: Layouts, layout: Ints, rng: np.random.Generator) -> Iterator[Ints]:
    """In random order, the changes of one factor that keep the criterion, in one, two or four runs."""
    movable = np.outer(~layouts.is_included, layouts.is_discrete)
    if (movable * layouts.sizes).sum() > _MOST_CHANGES:
        return
    changes = _Changes(layouts, layout, movable)
    swaps = changes.swaps()
    small = np.vstack([np.column_stack([changes.valid, np.full(len(changes.valid), -1)]), swaps])
    most = min(_MOST_MOVES, int(_MOST_PRODUCTS / len(layouts.problem.term_names) ** 3))
    moves = [*changes.tied(rng.permutation(small)[:most]), *changes.cancelling(swaps, rng)]
    for move in rng.permutation(len(moves)):
        own = moves[move][moves[move] >= 0]
        changed = layout.copy()
        changed[changes.runs[own], changes.factors[own]] = changes.levels[own]
        yield changed


class _Changes:
    """Each gives one factor another level in one run. A move is a few of them, filled up with -1."""

    def __init__(self, layouts: Layouts, layout: Ints, movable: Flags) -> None:
        self._problem = layouts.problem
        self._labels = layouts.selection.blocks
        options = np.arange(layouts.sizes[layouts.is_discrete].max(initial=0))
        is_other = movable[..., None] & (options < layouts.sizes[:, None]) & (options != layout[..., None])
        self.runs, self.factors, self.levels = np.nonzero(is_other)
        self._before = layout[self.runs, self.factors]
        settings = layout[self.runs]
        settings[np.arange(len(settings)), self.factors] = self.levels
        rows, cells = layouts.runs(settings, self.runs)
        self.valid = np.flatnonzero(rows >= 0)
        self._own = self._problem.features(*layouts.runs(layout, np.arange(len(layout))))
        self._new = self._problem.features(rows, cells)

    def swaps(self) -> Ints:
        """(m, 2): two runs trade their levels of a factor."""
        found = [np.zeros((0, 2), dtype=int)]
        for factor in np.unique(self.factors):
            own = self.valid[self.factors[self.valid] == factor]
            before, after = self._before[own], self.levels[own]
            found.append(own[np.argwhere((before[:, None] == after) & (after[:, None] == before) & (before < after))])
        return np.vstack(found)

    def tied(self, moves: Ints) -> Ints:
        """With P = V^-1, a change D of some rows of X adds D'PX + X'PD + D'PD to M."""
        problem = self._problem
        weights: Floats = np.eye(len(self._own))
        if problem.errors and self._labels is not None:
            errors = problem.errors.decorrelation(self._labels)
            weights = errors.transposed(errors.apply(weights))
        pulls = weights @ self._own
        runs = self.runs[moves]
        steps = (self._new[moves] - self._own[runs]) * (moves >= 0)[..., None]
        half = steps.mT @ (pulls[runs] + weights[runs[..., None], runs[:, None]] @ steps / 2)
        information = with_block_terms(problem).prior + self._own.T @ pulls
        values = problem.criterion.values(information + half + half.mT)
        return moves[values <= problem.criterion.value(information) * (1 + _NEARLY_TIED)]

    def cancelling(self, swaps: Ints, rng: np.random.Generator) -> Ints:
        """(m, 4): pairs of swaps that leave M, and the totals of each block, as they are.

        No single swap keeps an array orthogonal. Such pairs are found by sorting a random projection of what each does.
        """
        lengths = np.linalg.norm(np.vstack([self._own, square_root(self._problem.prior)]), axis=0)
        direction = rng.normal(size=len(lengths)) / np.where(lengths > 0, lengths, 1)
        shifts = 0 if self._labels is None else rng.normal(size=len(self._own))[self._labels[self.runs, -1]]
        effects: Floats = (self._new @ direction + shifts) ** 2 - (self._own[self.runs] @ direction + shifts) ** 2
        signatures = effects[swaps].sum(axis=1).round(_SIGNATURE_DIGITS)
        order = rng.permutation(np.flatnonzero(signatures))
        order = order[np.argsort(np.abs(signatures[order]), kind="stable")]
        pairs = np.column_stack([order[:-1], order[1:]])
        moves = swaps[pairs[signatures[pairs].sum(axis=1) == 0]].reshape(-1, 4)
        return np.asarray(moves[np.diff(np.sort(self.runs[moves]), axis=1).all(axis=1)])
