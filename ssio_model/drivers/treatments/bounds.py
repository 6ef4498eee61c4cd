"""Bounds from the eigenvalues of the treatments' information: their sum, and the sums of their squares and cubes.

To leave out a level of blocks or a covariate can only add information, so each level gives a bound of its own.
"""

import math
from collections.abc import Iterator

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.drivers.treatments.plots import Plots
from ssio_model.numerics.indexing import first_change
from ssio_model.problem.errors import FIXED

_MARGIN = 1e-10  # for rounding
_MOST_PLOTS = 3000  # whose pairs are looked at
_BISECTIONS = 100


def lower_bound(plots: Plots) -> float:
    """On the value as the search has it."""
    count = plots.treatments
    contrasts = plots.contrasts
    weights = np.ones(count - 1) if contrasts is None else np.linalg.eigvalsh(contrasts @ contrasts.T)[1:]
    trace = min(_traces(plots))
    bounds = [
        (trace / (count - 1)) ** (-plots.power * (count - 1)) if plots.power else np.sqrt(weights).sum() ** 2 / trace
    ]
    low, high = plots.counts.replications
    if (low == high).all():
        bounds += _at_known_replications(plots, low, weights)
    return float(max(bounds) * (1 - _MARGIN))


def _levels(plots: Plots) -> Iterator[tuple[Ints, float]]:
    """Each one's blocks, and the least share of a block's mean that they take. Correlation leaves no such bound."""
    errors = plots.problem.errors
    if errors and not errors.correlation:
        for blocks, variance in zip(plots.labels.T, errors.variances, strict=True):
            yield blocks, 1.0 if variance == FIXED else 1 - 1 / (1 + np.bincount(blocks).min() * variance)


def _least_squares(total: Floats | Ints | int, parts: int) -> Floats:
    """The least sum of the squares of so many whole numbers with this total."""
    each, more = np.divmod(total, parts)
    return np.asarray(parts * each**2 + more * (2 * each + 1), dtype=float)


def _traces(plots: Plots) -> Iterator[float]:
    """Upper limits on the trace of C."""
    count, size = plots.treatments, len(plots.labels)
    by_the_mean = float(_least_squares(size, count)) / size
    yield plots.largest_gain * (size - by_the_mean)
    for blocks, loss in _levels(plots):
        sizes = np.bincount(blocks)
        yield size - loss * float((_least_squares(sizes, count) / sizes).sum()) - (1 - loss) * by_the_mean
    if size <= _MOST_PLOTS:  # Each plot adds its own entry of P, and those of the other plots of its treatment.
        groups = plots.counts.groups
        pairs = -plots.shared[np.ix_(plots.classes, plots.classes)]
        own = size + pairs.trace()
        is_alone = plots.counts.ranges[1].max(axis=1) <= 1
        pairs[(groups[:, None] == groups) & is_alone[groups] | np.eye(size, dtype=bool)] = -np.inf
        fewest, most = int(plots.counts.replications[0].min()), int(min(plots.counts.replications[1].max(), size))
        best = -np.sort(-pairs, axis=1)[:, : most - 1]
        yield float(own + best[:, : fewest - 1].sum() + np.maximum(best[:, fewest - 1 :], 0).sum())


def _at_known_replications(plots: Plots, replications: Floats, weights: Floats) -> Iterator[float]:
    """From the efficiency factors, which are the eigenvalues of C over what it would be with no blocks."""
    count, size = plots.treatments, len(plots.labels)
    is_even = not np.ptp(replications)
    if plots.contrasts is not None and is_even:
        weights = weights / replications[0]
    elif plots.contrasts is not None:
        scaled = plots.contrasts / np.sqrt(replications)[:, None]
        weights = np.linalg.eigvalsh(scaled @ scaled.T)[1:]
    unblocked = math.exp(-plots.power * (np.log(replications).sum() + math.log(count / size)))

    def value(factors: Floats) -> float:
        return unblocked * math.exp(-plots.power * np.log(factors).sum()) if plots.power else (weights / factors).sum()

    yield value(np.full(count - 1, plots.largest_gain))
    for blocks, loss in _levels(plots):
        sizes = np.bincount(blocks)
        # Only as many factors as there are contrasts between blocks can be below 1.
        lowered = min(len(sizes), count) - 1
        lost = loss * (count / sizes.max() - 1)
        if 0 < lost < lowered:
            yield value(np.append(_shared_out(lowered - lost, weights[:lowered]), np.ones(count - 1 - lowered)))
        groups = plots.counts.groups
        is_binary = first_change(groups, blocks) is None and plots.counts.ranges[1].max() <= 1
        if is_even and is_binary and not np.ptp(sizes) and sizes[0] < count and replications[0] > 1:
            shape = count, int(replications[0]), len(sizes), int(sizes[0])
            for rise in _by_moments(*shape, (plots.counts.sizes == count).all(), loss, bool(plots.power)):
                yield unblocked * math.exp(plots.power * rise) if plots.power else weights[0] * (count - 1 + rise)


def _shared_out(total: float, weights: Floats) -> Floats:
    """The factors, of at most 1 and with no less than this total, for which the sum of weights over them is least."""
    low, high = 0.0, 1 / math.sqrt(weights.min())
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if np.minimum(middle * np.sqrt(weights), 1).sum() < total else (low, middle)
    return np.asarray(np.minimum(high * np.sqrt(weights), 1))


def _by_moments(
    count: int, replicates: int, blocks: int, size: int, is_resolvable: bool, loss: float, is_logarithm: bool
) -> Iterator[float]:
    """Lower limits on the sum of 1 / e - 1, or of -log e, over the efficiency factors e.

    The factors follow from the eigenvalues of the matrix that counts how often two treatments meet, or equally of the
    one for two blocks. Its entries are whole numbers with a known sum, and any three in one block make a triangle.
    """
    sides = [(count, replicates, size, 0, _least_squares(replicates * (size - 1), count - 1))]
    if is_resolvable:  # Blocks of one replicate never meet, and the contrasts between replicates lose nothing.
        sides.append((blocks, size, replicates, replicates - 1, (replicates - 1) * _least_squares(size, count // size)))
    else:
        sides.append((blocks, size, replicates, 0, _least_squares(size * (replicates - 1), blocks - 1)))
    for lines, own, other, zeros, squares in sides:
        every = np.array([lines, 0, lines * squares, lines * own * (other - 1) * (other - 2)])
        powers = np.arange(4)
        moments = (every - float(own * (other - 1)) ** powers - zeros * float(-own) ** powers) / (own * other) ** powers
        yield from _by_interpolation(moments, 1 / other, loss, is_logarithm)


def _by_interpolation(moments: Floats, shift: float, loss: float, is_logarithm: bool) -> Iterator[float]:
    """For numbers x of at least -shift, with e = 1 - loss (x + shift). The last two of their moments are lower limits.

    All the derivatives of either function of x are positive. So a polynomial that touches it at two points, or at one
    and meets it at the lower end, lies below it.
    """
    mean = moments[1] / moments[0]
    spread = moments[2] / moments[0] - mean**2
    choices = [[mean, mean]]
    if spread > _MARGIN:
        skew = (moments[3] / moments[0] - 3 * mean * spread - mean**3) / spread
        gauss = mean + (skew + np.array([-1, 1]) * math.sqrt(skew**2 + 4 * spread)) / 2
        choices += [[-shift, *[mean + spread / (mean + shift)] * 2], gauss.repeat(2).tolist()]
    for nodes in map(np.array, choices):
        factors = 1 - loss * (nodes + shift)
        if factors.min() <= 0:
            continue
        is_slope = np.append(False, np.diff(nodes) == 0)
        lines = np.vander(nodes, increasing=True)
        lines[is_slope] = np.roll(lines[is_slope], 1, axis=1) * np.arange(len(nodes))
        heights = (-np.log(factors), loss / factors) if is_logarithm else (1 / factors - 1, loss / factors**2)
        polynomial = np.linalg.solve(lines, np.where(is_slope, heights[1], heights[0]))
        if (polynomial[2:] >= 0).all():
            yield float(polynomial @ moments[: len(nodes)])
