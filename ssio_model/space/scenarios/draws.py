"""The scenarios that a search sees: draws of the unknown cells and of the parameters."""

import math

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.shortfall import over_scenarios
from ssio_model.problem import Problem
from ssio_model.space.scenarios.expectation import expectation_of
from ssio_model.space.scenarios.priors import SEARCH, SEARCH_DRAWS, affordable_draws, search_draws, typical_draw

_GAP = 1e-3  # of the relaxation under a prior: the scenarios themselves are no closer to it
_FEW_CELLS = 2  # with more continuous ones in a row, the proof of its price loses far more than the next gap does
_ROUGH_GAP = 0.03


class Scenarios:
    """A row's draws are the same wherever it appears, so that two designs are compared fairly.

    Unknown cells are independent between rows, so the relaxation can take each row's expected information. Parameters
    are shared, so under a prior it keeps the scenarios `apart`, with an information matrix for each.
    """

    def __init__(self, problem: Problem, seed: int, draws: int = SEARCH_DRAWS) -> None:
        """`draws` is about how many stand for a prior."""
        self._problem = problem
        self._seed = seed
        self._drawn: dict[int, Floats] = {}
        self.open_rows = problem.unknown.open_rows
        self.count = SEARCH_DRAWS if self.open_rows.any() else 1
        self.risk = problem.risk
        self.apart = problem.parameters is not None
        self.gap = 0.0  # the relaxation is not worth solving more closely
        self.is_sample = False  # of a prior, whose mean more draws would give more truly
        self.parameters: Floats = np.zeros((self.count, 0))
        self.criterion = (
            problem.criterion.at(self.parameters) if self.count > 1 and not self.apart else problem.criterion
        )
        if problem.parameters:
            most = affordable_draws(problem, draws)
            values, weights = search_draws(problem.parameters, problem.risk, most, seed)
            table = problem.parameters.table
            is_whole = np.ptp(weights) > 0 if table is None else len(table) == len(values)  # Gauss nodes are as good
            if rivals := problem.rivals:
                each = (weights[rivals.models_in(values) == model] for model in range(len(rivals.priors)))
                is_whole = all(len(own) == 1 or np.ptp(own) > 0 for own in each)
            self.is_sample = not is_whole and not problem.risk.is_worst_case
            copies = math.ceil(min(self.count, most) / len(values))  # each with other values of the unknown cells
            self.parameters = np.tile(values, (copies, 1))
            self.count = len(self.parameters)
            weights = np.tile(weights, copies) / copies
            self.criterion = problem.criterion.at(self.parameters, weights)
            self.risk = problem.risk.over_prior(self.criterion, weights)
            self.open_rows = np.ones(len(problem.matrix), dtype=bool)
            continuous = problem.free.open[:, problem.free.continuous].sum(axis=1).max()
            self.gap = _ROUGH_GAP if continuous > _FEW_CELLS else _GAP * problem.has_prior
        self.any = bool(self.open_rows.any())
        self.expectation = expectation_of(problem)
        self.nodes = self.count if self.apart else len(self.expectation.nodes)  # at which the relaxation takes a row

    @property
    def is_exact(self) -> bool:
        """Whether the relaxation's information is truly that of the scenarios, or their expectation."""
        return self.apart or not self.any or self.expectation.exact

    @property
    def are_drawn(self) -> bool:
        """Whether they may be only some of those that a design's value is taken over."""
        return self._problem.has_prior if self.apart else self.any

    @property
    def what_is_drawn(self) -> str:
        return "a prior on the parameters" if self.apart else "unknown cells"

    def backgrounds(self) -> Floats:
        """The information before any run: (p, p), or one for each scenario where they are `apart`."""
        return self._problem.priors_at(self.parameters) if self.apart else self._problem.prior

    def relaxed(self, criterion: Criterion) -> Criterion:
        """As a function of `backgrounds` and of regressors `at_nodes`."""
        return over_scenarios(criterion, self.risk, self.count) if self.apart else criterion

    def draws(self, rows: Ints) -> Floats:
        """(scenarios, *rows.shape, u + q), or with axes of 1 for the rows where only parameters are drawn."""
        unknown = self._problem.unknown
        parameters = self.parameters.reshape(self.count, *[1] * rows.ndim, self.parameters.shape[1])
        if self.apart and not unknown.names:
            return parameters
        draws = np.repeat(unknown.start[rows][None], self.count, axis=0)
        for place in np.argwhere(unknown.open_rows[rows]):
            draws[:, *place] = self._of_row(int(rows[*place]))
        return with_parameters(draws, parameters)

    def at_nodes(self, rows: Ints) -> Floats:
        """(*rows.shape, nodes, u + q): the draws themselves, or the unknown cells at the nodes of `expectation`."""
        if self.apart:
            return np.moveaxis(self.draws(rows), 0, -2)
        unknown = self._problem.unknown
        return unknown.at_shares(
            unknown.low[rows][..., None, :], unknown.high[rows][..., None, :], self.expectation.nodes
        )

    def mixed(self, features: Floats) -> Floats:
        """The relaxation's regressors, from the features (..., nodes, columns) `at_nodes`."""
        return features if self.apart else self.expectation.mixing @ features

    def typical(self, rows: Ints, rng: np.random.Generator) -> Floats:
        """All rows get one draw of the parameters: those that no design can tell apart would look distinct in two."""
        unknown = random_draws(self._problem, rows, 1, rng)[0, :, : len(self._problem.unknown.names)]
        draws = self.parameters
        if rivals := self._problem.rivals:  # The problem's prior is that of the largest, which has no padding.
            draws = draws[rivals.models_in(draws) == rivals.leader]
        return with_parameters(unknown, typical_draw(draws)) if self.apart else unknown

    def _of_row(self, row: int) -> Floats:
        if row not in self._drawn:
            rng = np.random.default_rng([self._seed, SEARCH, row])
            low = self._problem.unknown.low[row]
            high = self._problem.unknown.high[row]
            strata = self._problem.risk.placed((np.arange(self.count) + 0.5) / self.count)
            shares = rng.permuted(np.tile(strata, (len(low), 1)), axis=1).T  # a Latin hypercube
            self._drawn[row] = self._problem.unknown.at_shares(low, high, shares)
        return self._drawn[row]


def random_draws(
    problem: Problem, rows: Ints, count: int, rng: np.random.Generator, parameters: Floats | None = None
) -> Floats:
    """(count, runs, u + q), with these `parameters` (count, q) or else their centre.

    A blank is one unknown number, which is uniform, so the repeats of a row share it.
    """
    if parameters is not None and not problem.unknown.names:
        return parameters[:, None]
    distinct, places = np.unique(problem.unknown.sources_of(rows), return_inverse=True)
    low = problem.unknown.low[distinct]
    high = problem.unknown.high[distinct]
    shares: Floats = rng.random((count, *low.shape))
    shares = shares if parameters is None else problem.risk.placed(shares)
    unknown = problem.unknown.at_shares(low, high, shares)[:, places]
    if problem.parameters is None:
        return unknown
    return with_parameters(unknown, problem.parameters.centre if parameters is None else parameters[:, None])


def with_parameters(unknown: Floats, parameters: Floats) -> Floats:
    return np.concatenate([unknown, np.broadcast_to(parameters, (*unknown.shape[:-1], parameters.shape[-1]))], axis=-1)
