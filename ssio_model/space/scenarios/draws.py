"""The scenarios that a search sees: draws of the unknown cells."""

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.problem import Problem
from ssio_model.space.scenarios.expectation import expectation_of

SEARCH, VALIDATION, REPORT = range(3)  # independent streams of random numbers
_SEARCH_DRAWS = 128  # a true ranking of designs against the time to score each


class Scenarios:
    """The search's draws. A row's are the same wherever it appears, so that two designs are compared fairly."""

    gap = 0.0  # the relaxation is not worth solving more closely
    is_sample = False  # of a prior, whose mean more draws would give more truly

    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem = problem
        self._seed = seed
        self.open_rows = problem.unknown.open_rows
        self.any = bool(self.open_rows.any())
        self.count = _SEARCH_DRAWS if self.any else 1
        self.risk = problem.risk
        self.criterion = problem.criterion
        self.expectation = expectation_of(problem)
        self._drawn: dict[int, Floats] = {}

    def draws(self, rows: Ints) -> Floats:
        """(scenarios, *rows.shape, u)."""
        draws = np.repeat(self._problem.unknown.start[rows][None], _SEARCH_DRAWS, axis=0)
        for place in np.argwhere(self.open_rows[rows]):
            draws[:, *place] = self._of_row(int(rows[*place]))
        return draws

    def at_nodes(self, rows: Ints) -> Floats:
        """(*rows.shape, nodes, u): the unknown cells at the nodes of `expectation`."""
        unknown = self._problem.unknown
        return unknown.at_shares(
            unknown.low[rows][..., None, :], unknown.high[rows][..., None, :], self.expectation.nodes
        )

    def _of_row(self, row: int) -> Floats:
        if row not in self._drawn:
            rng = np.random.default_rng([self._seed, SEARCH, row])
            low = self._problem.unknown.low[row]
            high = self._problem.unknown.high[row]
            strata = self._problem.risk.placed((np.arange(_SEARCH_DRAWS) + 0.5) / _SEARCH_DRAWS)
            shares = rng.permuted(np.tile(strata, (len(low), 1)), axis=1).T  # a Latin hypercube
            self._drawn[row] = self._problem.unknown.at_shares(low, high, shares)
        return self._drawn[row]


def random_draws(problem: Problem, rows: Ints, count: int, rng: np.random.Generator) -> Floats:
    """(count, runs, u), uniform. A blank is one unknown number, so the repeats of a row share it."""
    distinct, places = np.unique(rows, return_inverse=True)
    low = problem.unknown.low[distinct]
    high = problem.unknown.high[distinct]
    return problem.unknown.at_shares(low, high, rng.random((count, *low.shape)))[:, places]
