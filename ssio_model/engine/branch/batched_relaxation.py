"""The relaxations of many small nodes at once, by an interior-point method whose every array has one row for each.

With a few dozen atoms, the time of NumPy goes on its calls and not on its sums, so a batch costs little more than
one node. There are b nodes, n experiments, m atoms and p terms.
"""

from dataclasses import dataclass

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.branch.closed_form import BOUND_ROUND_OFF, binding_rows, combinations_of, volume_of
from ssio_model.space.objective import RIDGE
from ssio_model.space.space import Space

_ITERATIONS = 25  # after which a node is split undecided
_START_SLACK = 0.1  # the least, in runs: safe first steps against more of them
_START_COMPLEMENTARITY = 0.3  # shared among the atoms: the same
_TO_THE_BOUNDARY = 0.95  # of the longest step: speed against overshooting, since there is no line search
_LEAST_CENTRING = 0.03  # the same, as a share of the complementarity
_DIAGONAL_LIFT = 1e-13  # relative: a matrix that can be solved against an exact step
_SETTLED_MISS = 1e-2  # weights that miss the limits by more can't show that a node must be split
_SETTLED_SHARE = 0.3  # of the distance to the cutoff, left as a node's gap: quick nodes against good splits
_DIVERGED = 1e12  # multipliers this large have no digits left
_CANCELLATION = 1e-13  # of each term of a ceiling


@dataclass(frozen=True)
class Solved:
    """Each node at the iterate that gave its best bound."""

    bound: Floats  # (b,)
    value: Floats
    ceiling: Floats  # on trace(B M), so that the bound is value / ceiling
    reduced: Floats  # (b, n): the reduced costs, as gains
    weights: Floats  # (b, m)
    whitened: Floats  # (b, m, p): U' x, as in `Expansion`
    sloped: Floats  # (b, m, at most p): S' x


class BatchedRelaxation:
    def __init__(self, space: Space, owner: Ints) -> None:
        """`owner` (m,) is each atom's experiment, in rising order."""
        count = space.candidates.count
        criterion = space.objective.criterion
        self._is_trace = criterion.swap_form == "trace"
        self._combinations = combinations_of(criterion)
        self._volume = volume_of(criterion)
        self._prior = space.information.prior
        self._owner = owner
        self._starts = np.searchsorted(owner, np.arange(count))
        self._smallest = space.constraints.smallest
        self._largest = space.constraints.largest
        self._costs, low, high = binding_rows(space)
        # An end that no design can reach stands in for an infinite one.
        self._low = np.maximum(low, self._largest * self._costs.min(axis=1, initial=0) - 1)
        self._high = np.minimum(high, self._largest * self._costs.max(axis=1, initial=0) + 1)
        self._sums = np.vstack([self._costs, np.ones(count), np.eye(count)])[:, owner]
        self._sides = np.vstack([self._sums, -self._sums, -np.eye(len(owner))])  # every limit, as sides w <= ends

    def values(self, regressors: Floats, weights: Floats) -> Floats:
        """(b,): the criterion, or a large number where it is singular."""
        return self._expand(regressors, weights)[0]

    def solve(self, regressors: Floats, least: Floats, most: Floats, cutoff: float, gap: float) -> Solved:
        """Until each node's fate is clear: it can be closed, or it is so far below `cutoff` that it must be split."""
        nodes, atoms, terms = regressors.shape
        rows = len(self._costs)
        upper = np.broadcast_to(np.append(self._high, self._largest), (nodes, rows + 1))
        lower = np.broadcast_to(np.append(self._low, self._smallest), (nodes, rows + 1))
        ends = np.hstack([upper, most, -lower, -least, np.zeros((nodes, atoms))])
        weights = self._start(least, most)
        slack = np.maximum(ends - weights @ self._sides.T, _START_SLACK)
        slack[:, -atoms:] = weights
        duals = _START_COMPLEMENTARITY / atoms / slack
        best = Solved(
            bound=np.zeros(nodes),
            value=np.zeros(nodes),
            ceiling=np.full(nodes, np.inf),
            reduced=np.zeros(least.shape),
            weights=weights.copy(),
            whitened=np.zeros((nodes, atoms, terms)),
            sloped=np.zeros((nodes, atoms, self._combinations.shape[1])),
        )
        active = np.arange(nodes)
        for _ in range(_ITERATIONS):
            value, root, slope_root = self._expand(regressors[active], weights)
            whitened = regressors[active] @ root
            sloped = regressors[active] @ slope_root
            prices = np.einsum("bmp,bmp->bm", sloped, sloped)
            multipliers = duals[:, :rows] - duals[:, len(self._sums) :][:, :rows]
            ceiling, reduced = self._ceiling(prices, multipliers, least[active], most[active])
            ceiling += np.einsum("bpq,bpq->b", self._prior @ slope_root, slope_root) * (1 + BOUND_ROUND_OFF)
            bound = np.where(ceiling <= 0, np.inf, value / ceiling)
            better = bound > best.bound[active]
            now = Solved(bound, value, ceiling, reduced, weights, whitened, sloped)
            for name, array in vars(now).items():
                getattr(best, name)[active[better]] = array[better]
            excess = weights @ self._sides.T - ends[active]
            allowed = np.maximum(_SETTLED_SHARE * (cutoff - value), gap * value)
            must_be_split = (excess.max(axis=1) < _SETTLED_MISS) & (np.abs(value - bound) < allowed)
            goes_on = (bound < cutoff) & ~must_be_split & (duals.max(axis=1) < _DIVERGED)
            active = active[goes_on]
            if not len(active):
                break
            curvature = self._curvature(whitened[goes_on], sloped[goes_on])
            point = weights[goes_on], slack[goes_on], duals[goes_on]
            weights, slack, duals = self._step(*point, excess[goes_on], prices[goes_on], curvature)
        return best

    def _start(self, least: Floats, most: Floats) -> Floats:
        room = most - least
        left = (self._smallest + self._largest) / 2 - least.sum(axis=1)
        filled = np.clip(left / np.maximum(room.sum(axis=1), 1), 0, 1)
        totals = np.maximum(least + filled[:, None] * room, _START_SLACK**2)
        return np.asarray((totals / np.bincount(self._owner))[:, self._owner])

    def _expand(self, regressors: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """The value, root and slope root of `Expansion`."""
        terms = len(self._prior)
        information = self._prior + (regressors.mT * weights[:, None]) @ regressors
        ridge = RIDGE * np.maximum(np.einsum("bpp->b", information), 1)
        root = np.linalg.inv(np.linalg.cholesky(information + ridge[:, None, None] * np.eye(terms))).mT
        if not self._is_trace:
            return self._volume * np.exp(2 * np.linalg.slogdet(root)[1] / terms), root, root / np.sqrt(terms)
        half = root.mT @ self._combinations
        value = np.einsum("bpq,bpq->b", half, half)
        return value, root, root @ half / np.sqrt(value)[:, None, None]

    def _curvature(self, whitened: Floats, sloped: Floats) -> Floats:
        curvature = whitened @ whitened.mT.copy()
        curvature *= sloped @ ((2 if self._is_trace else 1) * sloped.mT.copy())
        return curvature

    def _ceiling(self, prices: Floats, multipliers: Floats, least: Floats, most: Floats) -> tuple[Floats, Floats]:
        """The most that the runs can add to trace(B M), rounded upward, and the reduced costs. See `dual_bound`."""
        worth = np.maximum.reduceat(prices, self._starts, axis=1)
        gains = worth - multipliers @ self._costs
        each = np.arange(len(gains))[:, None]
        order = np.argsort(-gains, axis=1)
        filled = least.sum(axis=1, keepdims=True) + np.cumsum((most - least)[each, order], axis=1)
        last = (filled[:, :-1, None] < [self._largest, self._smallest]).sum(axis=1)
        at_largest, at_smallest = gains[each, order[each, last]].T
        size_price = np.clip(0, at_largest, at_smallest)
        reduced = gains - size_price[:, None]
        parts = np.column_stack(
            [
                multipliers * np.where(multipliers > 0, self._high, self._low),
                size_price * np.where(size_price > 0, self._largest, self._smallest),
                reduced * np.where(reduced > 0, most, least),
            ]
        )
        ceiling = parts.sum(axis=1)
        return ceiling + BOUND_ROUND_OFF * np.abs(ceiling) + _CANCELLATION * np.abs(parts).sum(axis=1), reduced

    def _step(
        self, weights: Floats, slack: Floats, duals: Floats, excess: Floats, prices: Floats, curvature: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """One solve gives the pure Newton move and the move to the centre. How far the first gets mixes them."""
        count = len(self._sums)
        stiffness = duals / slack
        curvature += (self._sums.T * (stiffness[:, :count] + stiffness[:, count : 2 * count])[:, None]) @ self._sums
        diagonal = np.einsum("bmm->bm", curvature)
        diagonal += _DIAGONAL_LIFT * diagonal + stiffness[:, 2 * count :]
        missing = excess + slack
        mean = (slack * duals).mean(axis=1, keepdims=True)
        pulls = np.stack([prices - (stiffness * missing) @ self._sides, -(mean / slack) @ self._sides], axis=2)
        pure, central = np.moveaxis(np.linalg.solve(curvature, pulls), 2, 0)

        def moves(centring: Floats) -> tuple[Floats, Floats, Floats, Floats]:
            move = pure + centring * central
            of_slack = -missing - move @ self._sides.T
            of_duals = centring * mean / slack - duals - stiffness * of_slack
            steepest = np.minimum(of_slack / slack, of_duals / duals).min(axis=1, keepdims=True)
            return move, of_slack, of_duals, -_TO_THE_BOUNDARY / np.minimum(steepest, -_TO_THE_BOUNDARY)

        reach = moves(np.zeros_like(mean))[3]
        move, of_slack, of_duals, length = moves(np.maximum((1 - reach) ** 3, _LEAST_CENTRING))
        return weights + length * move, slack + length * of_slack, duals + length * of_duals
