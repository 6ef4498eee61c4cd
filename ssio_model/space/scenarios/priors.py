"""Scenarios from a prior on a curve's parameters: a few for the search, and many fresh ones for the report."""

import itertools
import math
from typing import Any

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_model.criteria.risk import Risk
from ssio_model.numerics.quadrature import interval_rule, product_rule
from ssio_model.problem import Problem
from ssio_model.problem.parameters import Parameters, Rivals

SEARCH, VALIDATION, REPORT = range(3)  # independent streams of random numbers
# More scenarios rank designs more truly, and make each score dearer.
SEARCH_DRAWS = 128
_FEWEST_DRAWS = 16  # for a large table
_CALL_SAVING = 4  # times fewer draws, where the mean has no formula and each takes solves of its own
# By the number of parameters. The orders are even and differ, so that no node is at the centre or on the diagonal,
# where a curve is likeliest to lose a parameter.
_GAUSS_ORDERS = {1: (48,), 2: (10, 12)}
_MOST_ENTRIES = 30_000_000  # of every row's regressors in every scenario
_MOST_CORNERED = 6  # parameters, for whose ranges every corner is a scenario of the worst case
_EDGE = 1e-9  # keeps a Sobol point from a quantile of infinity


def search_draws(parameters: Parameters, risk: Risk, count: int = SEARCH_DRAWS, seed: int = 0) -> tuple[Floats, Floats]:
    """About `count` draws and their weights, in an order in which the first few already spread over the prior."""
    if isinstance(parameters, Rivals):
        return _of_each_rival(parameters, risk, count, seed)
    rng = np.random.default_rng([seed, SEARCH])
    orders = _GAUSS_ORDERS.get(len(parameters.names), ())
    if parameters.table is not None:
        draws = _spread_through(parameters.table, count, rng, with_extremes=risk.is_worst_case)
    elif risk.is_worst_case:
        shares = np.vstack([corner_shares(parameters), risk.placed(sobol_shares(parameters, count, rng))])
        draws = rng.permutation(parameters.at_shares(np.unique(shares, axis=0)))
    elif orders and math.prod(orders) <= count:
        shares, weights = product_rule([interval_rule(order) for order in orders])
        order = np.argsort(-np.log(weights) - rng.gumbel(size=len(weights)))
        return parameters.at_shares(shares[order]), weights[order]
    else:
        draws = parameters.at_shares(sobol_shares(parameters, count, rng))
    return draws, np.full(len(draws), 1 / len(draws))


def _of_each_rival(rivals: Rivals, risk: Risk, count: int, seed: int) -> tuple[Floats, Floats]:
    """The models take turns, and the largest goes first."""
    count = min(count, max(count // max(sum(map(bool, rivals.priors)), 1), *_GAUSS_ORDERS[1]))
    each = [search_draws(prior, risk, count, seed) if prior else (None, np.ones(1)) for prior in rivals.priors]
    draws = np.vstack([rivals.draws_of(model, own) for model, (own, _) in enumerate(each)])
    weights = np.concatenate([weight * own for weight, (_, own) in zip(rivals.weights, each, strict=True)])
    turns = np.concatenate([np.arange(len(own)) for _, own in each])
    order = np.lexsort([rivals.models_in(draws) != rivals.leader, turns])
    return draws[order], weights[order]


def typical_draw(draws: Floats) -> Floats:
    """The nearest to their centre, which itself may be a special case, such as a slope of 0."""
    distances = np.abs(draws - np.median(draws, axis=0)) / (draws.std(axis=0) + np.finfo(float).tiny)
    return np.asarray(draws[distances.max(axis=1).argmin()])


def sobol_generator() -> Any:
    from scipy.stats import qmc

    return qmc.Sobol


def sobol_shares(parameters: Parameters, count: int, rng: np.random.Generator) -> Floats:
    """Scrambled Sobol points, as many as the largest power of 2 within `count`."""
    points = sobol_generator()(len(parameters.names), seed=rng).random_base2(int(math.log2(count)))
    return np.asarray(np.clip(points, _EDGE, 1 - _EDGE))


def corner_shares(parameters: Parameters) -> Floats:
    """None at all where they are too many."""
    count = len(parameters.names)
    corners = itertools.product((0.0, 1.0), repeat=count) if count <= _MOST_CORNERED else ()
    return np.array(list(corners)).reshape(-1, count)


def _spread_through(table: Floats, count: int, rng: np.random.Generator, *, with_extremes: bool) -> Floats:
    """One draw from each of `count` equal cells, made by halving the table along each parameter in turn."""
    if len(table) <= 2 * count:
        return rng.permutation(table)
    cells = [table]
    for depth in range(int(math.log2(count))):
        column = depth % table.shape[1]
        cells = [half for cell in cells for half in np.array_split(cell[np.argsort(cell[:, column])], 2)]
    chosen = [cell[rng.integers(len(cell))] for cell in cells]
    extremes = table[np.union1d(table.argmin(axis=0), table.argmax(axis=0))] if with_extremes else table[:0]
    return rng.permutation(np.vstack([chosen, extremes]))


def affordable_draws(problem: Problem, wanted: int) -> int:
    if problem.call:
        wanted = min(max(wanted // _CALL_SAVING, _FEWEST_DRAWS), SEARCH_DRAWS)
    count = min(_MOST_ENTRIES // problem.matrix.size, wanted)
    if not problem.has_prior:
        return wanted
    if count < _FEWEST_DRAWS:
        most = _MOST_ENTRIES // (_FEWEST_DRAWS * problem.matrix.shape[1])
        raise ModelError(
            f"With a prior on the parameters, this model can have at most {most:,} candidates, and it has "
            f"{len(problem.matrix):,}. Give fewer, or one guess for each parameter."
        )
    return count
