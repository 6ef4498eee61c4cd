"""The convex relaxation on a working set, by a primal-dual interior-point method.

    minimise log f(background + sum of w_a A_a)   subject to   low <= C w <= high,  least <= w <= most

Each row of C may be missed at a steep price. The problem is then always feasible, and a working set that lacks the
rows to meet a constraint shows it by a large multiplier, which prices those rows in.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ssio_constraints.arrays import Floats
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.expansion import Expansion
from ssio_model.engine.runtime.clock import Stop
from ssio_model.numerics.factorisations import inverse_root
from ssio_model.numerics.normal_equations import Rows, normal_solver, reach
from ssio_model.space.objective import RIDGE

_PENALTY = 1e4  # the price of missing a row: more meets the constraints better, and worsens the conditioning
_ITERATIONS = 60  # more trades time for a tight gap
FIRST_SHARPNESS = 4.0  # of the smooth stand-in for E and G: a blunt one allows long first steps
_LAST_SHARPNESS = 20_000.0  # a sharper stand-in would leave too few digits for a Newton step
_SHARPENING = 3  # the factor between stand-ins: a larger one needs fewer, each with a harder start
_SHARPENING_STEP = 0.5  # only a step this long shows that the present stand-in is mastered
_SHARPENING_CENTRE = 0.1  # over the sharpness: the complementarity kept for the stand-ins to come
_NONSMOOTH_ITERATIONS = 3 * _ITERATIONS  # each stand-in takes some steps of its own
_FEASIBLE_MISS = 1e-7  # a row missed by less than this is met
_EXHAUSTED = 1e-3  # of the gap: at this complementarity, further steps gain nothing
_EQUALITY_WIDTH = 1e-10  # a narrower range has no inside to work in, and is an equality
_START_MARGIN = 0.25  # of a row's range, kept from its ends, so that the start is central
_START_COMPLEMENTARITY = 0.3  # shared among the variables: more makes the first steps safer, and adds steps
_LARGEST_MISS = 1e9  # stands in for no limit, since every variable needs a box
_LAG_SHARE = 0.1  # of the residual, below which complementarity is not aimed, so that steps don't jam
_SLOWEST_FALL = 0.5  # the most of the complementarity that the residual can hold back
_TO_THE_BOUNDARY = 0.995  # of the longest step, so that the point stays inside
_HALVINGS = 20  # of a step, before it is given up
_MODEL_ERROR = 0.1  # of the complementarity, allowed above the quadratic model, so that steps may be long
_ALLOWED_RISE = 1e-12  # in the logarithm of the criterion
_DIAGONAL_LIFT = 1e-13  # relative, so that a Cholesky factor exists
_LOW_RANK_LIFT = 1e-10  # in place of that for the low-rank form, which loses more digits
_LOW_RANK_ATOMS = 150  # with fewer atoms, the full matrix is as quick and more accurate

# From the right-hand sides of the variables and of the rows, to the moves of the variables and of the multipliers.
_Factored = Callable[[Floats, Floats], tuple[Floats, Floats]]


@dataclass(frozen=True)
class Restricted:
    """The first m variables weigh the atoms; any others carry no information. Every least is below its most."""

    criterion: Criterion
    background: Floats  # (p, p), or one for each scenario of the criterion
    regressors: Floats  # (m, k, p)
    costs: Rows  # C: (rows, variables)
    low: Floats
    high: Floats
    least: Floats
    most: Floats
    start: Floats  # strictly between least and most
    ridge: float = RIDGE  # added to W alone, and not to the information that the bound prices


@dataclass(frozen=True)
class Iterate:
    weights: Floats
    multipliers: Floats
    expansion: Expansion
    bound: float  # no weighting of this working set does better
    miss: float  # how far the weights are from meeting the rows


def support(multipliers: Floats, low: Floats, high: Floats) -> float:
    """The support function of a box: the largest multipliers' t over low <= t <= high."""
    return float(multipliers @ np.where(multipliers > 0, high, np.where(multipliers < 0, low, 0)))


def minimise(problem: Restricted, gap: float, stop: Stop, settled: Callable[[Iterate], bool] | None = None) -> Iterate:
    """The iterate with the best bound, once it is within `gap` of its value, or `settled` says that it will do."""
    path = _CentralPath(problem)
    best = path.iterate()
    for _ in range(_ITERATIONS if problem.criterion.smooth else _NONSMOOTH_ITERATIONS):
        if not len(problem.start) or not path.advance(gap):
            break
        now = path.iterate()
        # An early iterate may have a fine bound by luck, but weights that miss the rows.
        best = now if now.bound >= best.bound * (1 - gap) or now.miss < best.miss - _FEASIBLE_MISS else best
        close = now.bound >= (1 - gap) * now.expansion.floor and now.miss < _FEASIBLE_MISS and path.is_sharp(gap)
        if close or path.complementarity < _EXHAUSTED * gap or stop() or (settled and settled(now)):
            return now if close or now.bound >= best.bound else best
    return best


class _CentralPath:
    """Variables: the problem's own, each inequality's total, then what each row is missed by from above and below.

    All of them lie in boxes. `slack` and `duals` have one row for the lower ends and one for the upper ends.
    """

    def __init__(self, problem: Restricted) -> None:
        self._problem = problem
        costs = problem.costs
        self._own = costs.shape[1]
        self._weighed = len(problem.regressors)
        rows = costs.shape[0]
        lowest, highest = reach(costs, problem.least, problem.most)
        low = np.maximum(problem.low, np.minimum(lowest, problem.high) - 1)
        high = np.minimum(problem.high, np.maximum(highest, problem.low) + 1)
        ranged = np.flatnonzero(high - low > _EQUALITY_WIDTH)
        self._sides = np.concatenate([ranged, np.arange(rows), np.arange(rows)])
        self._signs = np.repeat([-1.0, -1.0, 1.0], [len(ranged), rows, rows])
        self._target = np.where(high - low > _EQUALITY_WIDTH, 0, low)
        margin = np.minimum(_START_MARGIN * (high - low), 1)[ranged]
        totals = np.clip((costs @ problem.start)[ranged], low[ranged] + margin, high[ranged] - margin)
        centre = _START_COMPLEMENTARITY / max(self._own, 1)
        self._least = np.concatenate([problem.least, low[ranged], np.zeros(2 * rows)])
        most = np.concatenate([problem.most, high[ranged], np.full(2 * rows, _LARGEST_MISS)])
        self._point = np.concatenate([problem.start, totals, np.full(2 * rows, centre / _PENALTY)])
        self._slack = np.array([self._point - self._least, most - self._point])
        self._duals = centre / self._slack
        self._multipliers = np.zeros(rows)
        self._gradient = np.concatenate([np.zeros(len(most) - 2 * rows), np.full(2 * rows, _PENALTY)])
        self._background = problem.background + problem.ridge * np.eye(problem.background.shape[-1])
        self._sharpness = FIRST_SHARPNESS
        self._move_to(self._expand(self._point))

    @property
    def complementarity(self) -> float:
        return float(np.vdot(self._slack, self._duals))

    def is_sharp(self, gap: float) -> bool:
        expansion = self._expansion
        return expansion.floor >= (1 - gap) * expansion.value or self._sharpness >= _LAST_SHARPNESS

    def iterate(self) -> Iterate:
        problem = self._problem
        weights = self._point[: self._own]
        lowest = np.where(problem.low > -np.inf, -np.inf, 0)
        highest = np.where(problem.high < np.inf, np.inf, 0)
        multipliers = np.clip(self._multipliers, lowest, highest)
        reduced = -self._gradient[: self._own] - multipliers @ problem.costs
        ceiling = self._expansion.price_of(problem.background) + support(multipliers, problem.low, problem.high)
        ceiling += float(np.maximum(reduced * problem.least, reduced * problem.most).sum())
        totals = problem.costs @ weights
        miss = float(np.maximum(totals - problem.high, problem.low - totals).max(initial=0))
        bound = self._expansion.floor / ceiling if ceiling > 0 else math.inf
        return Iterate(weights, multipliers, self._expansion, bound, miss)

    def advance(self, gap: float) -> bool:
        """One predictor-corrector step. False if the linear algebra has run out of digits."""
        slack = self._slack
        duals = self._duals
        own = self._own
        priced_costs = self._multipliers @ self._problem.costs
        pull = self._gradient + np.concatenate([priced_costs, self._signs * self._multipliers[self._sides]])
        stiffness = duals / slack
        newton = self._newton(stiffness[0] + stiffness[1])
        if newton is None:
            return False
        move, _ = newton(-pull)
        moves = np.array([move, -move])
        changes = -duals - stiffness * moves
        length = min(_longest(slack, moves), _longest(duals, changes))
        now = self.complementarity
        centring = (float(np.vdot(slack + length * moves, duals + length * changes)) / now) ** 2
        # Complementarity must not race ahead of the nonlinear residual, or the iterates jam against the bounds.
        lag = float(np.abs(pull - duals[0] + duals[1])[:own] @ np.minimum(slack[0, :own], slack[1, :own]))
        for_the_lag = min(_LAG_SHARE * lag, _SLOWEST_FALL * now)
        for_sharpening = 0 if self.is_sharp(gap) else min(_SHARPENING_CENTRE / self._sharpness, now)
        aim = max(centring * now, for_the_lag, for_sharpening)
        push = (aim / slack.size - length * moves * changes) / slack
        move, multiplier_move = newton(push[0] - push[1] - pull)
        moves = np.array([move, -move])
        changes = push - duals - stiffness * moves
        longest = min(_longest(slack, moves), _longest(duals, changes))
        length, expansion = self._trusted(move, _TO_THE_BOUNDARY * longest)
        self._point = self._point + length * move
        self._slack = slack + length * moves
        self._duals = duals + length * changes
        self._multipliers = self._multipliers + length * multiplier_move
        if not self.is_sharp(gap) and length > _SHARPENING_STEP and now + lag < 1 / self._sharpness:
            self._sharpness *= _SHARPENING
            expansion = self._expand(self._point)
        self._move_to(expansion)
        return bool(np.isfinite(self._multipliers).all())

    def _trusted(self, move: Floats, length: float) -> tuple[float, Expansion]:
        """Shorten a step until the criterion rises no more than a little above its quadratic model."""
        slope = float(self._gradient[: self._weighed] @ move[: self._weighed])
        bend = self._bend(move[: self._weighed])
        for _ in range(_HALVINGS):
            expansion = self._expand(self._point + length * move)
            rise = math.log(expansion.value / self._expansion.value) - length * slope
            if rise <= length**2 * bend + _MODEL_ERROR * self.complementarity + _ALLOWED_RISE:
                return length, expansion
            length /= 2
        return 0.0, self._expansion

    def _newton(self, diagonal: Floats) -> Callable[[Floats], tuple[Floats, Floats]] | None:
        """Factor the Newton system, and return the function from its right-hand side to the two moves."""
        costs = self._problem.costs
        own = self._own
        sides = self._sides
        signs = self._signs
        rows = costs.shape[0]
        give = 1 / diagonal[own:]
        is_sparse = not isinstance(costs, np.ndarray) and self._expansion.has_low_rank(self._problem.regressors)
        factorise = self._sparse_system if is_sparse else self._dense_system
        factored = factorise(diagonal[:own], np.bincount(sides, give, rows).astype(float))
        if factored is None:
            return None
        missing = self._target - costs @ self._point[:own] - np.bincount(sides, signs * self._point[own:], rows)

        def solve(right: Floats) -> tuple[Floats, Floats]:
            free_rest = right[own:] * give
            move, change = factored(right[:own], np.bincount(sides, signs * free_rest, rows) - missing)
            return np.concatenate([move, free_rest - signs * give * change[sides]]), change

        return solve

    def _dense_system(self, diagonal: Floats, give: Floats) -> _Factored | None:
        inverse = self._inverse(diagonal)
        if inverse is None:
            return None
        costs = self._problem.costs
        costs = costs if isinstance(costs, np.ndarray) else costs.toarray()
        rows = len(costs)
        through = inverse(costs.T)
        schur = costs @ through
        schur.flat[:: rows + 1] = schur.diagonal() * (1 + _DIAGONAL_LIFT) + give
        factor, failed = lapack.dpotrf(schur, lower=True, clean=False) if rows else (schur, False)

        def solve(right: Floats, excess: Floats) -> tuple[Floats, Floats]:
            free = inverse(right[:, None])[:, 0]
            change = lapack.dpotrs(factor, costs @ free + excess, lower=True)[0] if rows else excess
            return free - through @ change, change

        return None if failed else solve

    def _sparse_system(self, diagonal: Floats, give: Floats) -> _Factored | None:
        """Each column of the curvature's factor acts as one more row, so that only a few rows are dense."""
        tall, soft = self._low_rank(diagonal)
        rows = sparse.vstack([self._problem.costs, sparse.csr_array(tall.T)], format="csr")
        try:
            normal = normal_solver(rows, soft, np.append(give, np.ones(tall.shape[1])), _DIAGONAL_LIFT)
        except np.linalg.LinAlgError:
            return None

        def solve(right: Floats, excess: Floats) -> tuple[Floats, Floats]:
            change = normal(rows @ (soft * right) + np.pad(excess, (0, tall.shape[1])))
            return soft * (right - change @ rows), change[: len(give)]

        return solve

    def _low_rank(self, diagonal: Floats) -> tuple[Floats, Floats]:
        """The curvature's factor, and the inverse of the diagonal that goes with it."""
        narrow = self._expansion.curvature_factor(self._problem.regressors)
        self._bend: Callable[[Floats], float] = lambda move: float(np.square(move @ narrow).sum())
        tall = np.vstack([narrow, np.zeros((self._own - self._weighed, narrow.shape[1]))])
        return tall, 1 / (diagonal + _LOW_RANK_LIFT * np.square(tall).sum(axis=1))

    def _inverse(self, diagonal: Floats) -> Callable[[Floats], Floats] | None:
        """Multiplication by (curvature + diagonal)^-1. The curvature has rank about p^2 / 2 at most."""
        regressors = self._problem.regressors
        weighed = self._weighed
        if weighed > _LOW_RANK_ATOMS and self._expansion.has_low_rank(regressors):
            tall, soft = self._low_rank(diagonal)
            soft = soft[:, None]
            half = tall * np.sqrt(soft)
            core, failed = lapack.dpotrf(half.T @ half + np.eye(tall.shape[1]), lower=True, clean=False)
            if failed:
                return None
            return lambda right: soft * (right - tall @ lapack.dpotrs(core, tall.T @ (soft * right), lower=True)[0])
        curvature = self._expansion.curvature(regressors)
        self._bend = lambda move: float(move @ curvature @ move)
        matrix = np.zeros((self._own, self._own))
        matrix[:weighed, :weighed] = curvature
        matrix.flat[:: self._own + 1] = matrix.diagonal() * (1 + _DIAGONAL_LIFT) + diagonal
        factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
        return None if failed else lambda right: lapack.dpotrs(factor, right, lower=True)[0] if right.size else right

    def _expand(self, point: Floats) -> Expansion:
        total = self._background + self._problem.criterion.summed(self._problem.regressors, point[: self._weighed])
        return self._problem.criterion.expand(inverse_root(total), self._sharpness)

    def _move_to(self, expansion: Expansion) -> None:
        self._expansion = expansion
        self._gradient[: self._weighed] = -expansion.prices(self._problem.regressors)


def _longest(values: Floats, moves: Floats) -> float:
    """The longest step, up to 1, that keeps the values positive."""
    return -1 / min(float((moves / values).min()), -1.0)
