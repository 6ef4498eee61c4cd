"""How much aliasing a layout has, in coded units, so that no unit, origin, order of levels or contrast matters."""

from functools import reduce

import numpy as np
from scipy.linalg import helmert, khatri_rao

from ssio_constraints.arrays import Floats, Ints
from ssio_model.drivers.ties.layouts import Layouts
from ssio_model.numerics.indexing import joint_codes

BIASES = slice(1, 3)  # among the figures
LONGEST_WORD = 8  # factors; longer words tell no resolutions apart that anyone asks for
_NEGLIGIBLE_SHARE = 1e-8


class Aliasing:
    """Figures to compare in turn, of which less is better.

    The first is how many columns of the model the runs can't estimate. Two sums of squares of the alias matrix follow,
    for the two-factor interactions that the formula leaves out: over the main effects, and over the other terms. The
    rest are the generalised word length pattern, whose first entry that isn't 0 gives the resolution.
    """

    def __init__(self, layouts: Layouts) -> None:
        self._layouts = layouts
        self._terms = layouts.factors.terms
        self._pairs = [term for term in self._terms if len(term) == len(set(term)) == 2]
        self._contrasts = list(map(_contrasts, layouts.values, layouts.factors.is_category))
        errors, labels = layouts.problem.errors, layouts.selection.blocks
        self._blocks = errors.decorrelation(labels) if errors and labels is not None else None

    def __call__(self, layout: Ints) -> Floats:
        every_run = np.vstack([layout, self._layouts.completed])
        return np.append(self._biases(every_run), self._word_lengths(every_run))

    def _biases(self, layout: Ints) -> Floats:
        columns = [contrasts[levels] for contrasts, levels in zip(self._contrasts, layout.T, strict=True)]
        parts = [reduce(khatri_rao, [columns[factor].T for factor in term]) for term in self._terms]
        model = np.vstack([np.ones(len(layout)), *parts]).T
        own = slice(len(self._layouts.found))
        if self._blocks:
            model[own] = self._blocks.apply(model[own])
        inverse = np.linalg.pinv(model, rtol=_NEGLIGIBLE_SHARE).T
        lost = model.shape[1] - round(np.vdot(inverse, model))
        estimates = inverse[:, 1:]
        if self._blocks:
            estimates[own] = self._blocks.transposed(estimates[own])
        # The interactions may be far more than the runs, so only their X X' is formed.
        left_out = np.zeros((len(layout), len(layout)))
        earlier = np.zeros_like(left_out)
        for column in columns:
            products = column @ column.T
            left_out += earlier * products
            earlier += products
        in_model = [part for part, term in zip(parts, self._terms, strict=True) if term in self._pairs]
        squares = (estimates * (left_out @ estimates)).sum(axis=0)
        if in_model:
            squares -= np.square(np.vstack(in_model) @ estimates).sum(axis=0)
        is_main = np.repeat([len(term) == 1 for term in self._terms], [len(part) for part in parts])
        return np.array([lost, squares[is_main].sum(), squares[~is_main].sum()])

    def _word_lengths(self, layout: Ints) -> Floats:
        """They depend only on how many factors of each size agree in each pair of runs."""
        sizes = self._layouts.sizes * self._layouts.is_discrete
        groups = [(size, layout[:, sizes == size]) for size in np.unique(sizes[sizes > 1])]
        agreements = []
        for size, levels in groups:
            indicators = np.eye(size)[levels].reshape(len(layout), -1)
            agreements.append((indicators @ indicators.T).astype(int).ravel())
        if not groups:
            return np.zeros(LONGEST_WORD)
        kinds = agreements[0] if len(groups) == 1 else joint_codes(agreements)
        pairs = np.bincount(kinds)
        pattern = np.zeros((LONGEST_WORD + 1, len(pairs)))
        pattern[0] = pairs
        for (size, levels), own in zip(groups, agreements, strict=True):
            agreeing = np.zeros(len(pairs))
            agreeing[kinds] = own
            for factor in range(levels.shape[1]):
                pattern[1:] += pattern[:-1] * np.where(factor < agreeing, size - 1, -1)
        return np.asarray(pattern[1:].sum(axis=1) / len(kinds))


def is_less(figures: Floats, other: Floats) -> bool:
    differing = np.flatnonzero(np.abs(figures - other) > _NEGLIGIBLE_SHARE * (1 + np.abs(other)))
    return bool(len(differing) and figures[differing[0]] < other[differing[0]])


def _contrasts(values: Floats, is_category: bool) -> Floats:
    """(levels, columns): from -1 to 1 for a number, and orthogonal with a mean square of 1 for a category."""
    if is_category:
        return np.asarray(helmert(len(values)).T * np.sqrt(len(values)))
    return np.asarray(2 * (values - values[0]) / (np.ptp(values) or 1) - 1)[:, None]
