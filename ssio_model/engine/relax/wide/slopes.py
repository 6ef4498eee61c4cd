"""What one pass over a wide table gives at some weights: a value, each experiment's price, and a way to a bound."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.criteria.expansion import Expansion
from ssio_model.numerics.factorisations import inverse_root
from ssio_model.numerics.tolerances import LONG_PROOF_MARGIN
from ssio_model.space.objective import RIDGE
from ssio_model.space.wide.rows import WideRows, row_squares

_SPARE_DIRECTIONS = 10  # followed besides one for each run: more trades time for true eigenvectors
_FIRST_ITERATIONS = 2  # of the subspace, before the first pass


@dataclass(frozen=True)
class Slope(ABC):
    value: float
    prices: Floats  # the share of the value that one more run of each experiment would save

    @abstractmethod
    def bound(self, ceiling: float) -> float:
        """For the designs whose runs' prices add up to no more than this."""


@dataclass(frozen=True)
class CriterionSlope(Slope):
    expansion: Expansion
    price_of_prior: float

    @classmethod
    def at(cls, rows: WideRows, weights: Floats) -> "CriterionSlope":
        expansion = rows.criterion.expand(inverse_root(rows.information(weights) + RIDGE * rows.typical), 1)
        prices = rows.squared_lengths(expansion.slope_root)
        # The prices of all the information add up to 1.
        return cls(expansion.value, prices, expansion, max(1 - float(weights @ prices), 0))

    def bound(self, ceiling: float) -> float:
        return self.expansion.floor / (ceiling + self.price_of_prior)

    def in_engine_basis(self, rows: WideRows) -> Expansion:
        expansion = self.expansion
        return replace(
            expansion, root=rows.to_engine @ expansion.root, slope_root=rows.to_engine @ expansion.slope_root
        )


@dataclass(frozen=True)
class FewRunsSlope(Slope):
    bound_at_no_price: float

    def bound(self, ceiling: float) -> float:
        return self.bound_at_no_price * math.exp(-ceiling) * (1 - LONG_PROOF_MARGIN)


class FewRuns:
    """The factorisation bound for D with s runs, fewer than the terms. Fractions of runs may not have a higher rank.

    Where the prior is the identity, the runs add a matrix A of rank s or less. Take any positive definite T whose s
    least eigenvalues t are at most 1. Then trace(T A) is at least the sum of each t times an eigenvalue a of A, and
    log(1 + a) <= t a + t - 1 - log t, so

        log det(I + A) <= trace(T A) + the sum of (t - 1 - log t).

    The best T has the eigenvectors of the weighted A. Rough ones, from subspace iteration, only loosen the bound.
    """

    def __init__(self, rows: WideRows, runs: int) -> None:
        assert rows.prior_root is not None
        self._table = rows.against_prior
        self._lengths = row_squares(self._table)
        self._runs = runs
        self._terms = rows.terms
        self._with_no_runs = float(rows.criterion.of_root(rows.prior_root))
        self._along: Floats | None = None  # the rows, along the directions that are being followed

    def at(self, weights: Floats) -> FewRunsSlope:
        along = self._iterated(weights)
        eigenvalues, turn = np.linalg.eigh(along.T @ (weights[:, None] * along))
        leading = 1 + np.maximum(eigenvalues[::-1][: self._runs], 0)
        # The largest stand alone, and the rest of the trace is shared evenly among the other runs.
        rest = weights @ self._lengths + self._runs - (np.cumsum(leading) - leading)
        means = rest / np.arange(self._runs, 0, -1)
        alone = int(np.argmax(np.append(leading[:-1] <= means[:-1], True)))
        spectrum = np.maximum(np.append(leading[:alone], np.full(self._runs - alone, means[alone])), 1)
        slopes = np.minimum(1 / spectrum, 1 / spectrum[-1])
        shares = np.square(along @ turn[:, ::-1][:, :alone])
        prices = slopes[-1] * self._lengths - shares @ (slopes[-1] - slopes[:alone])
        value = self._with_no_runs * math.exp(np.log(slopes).sum() / self._terms)
        return FewRunsSlope(value, prices / self._terms, value * math.exp((1 - slopes).sum() / self._terms))

    def _iterated(self, weights: Floats) -> Floats:
        steps = 1
        if self._along is None:
            width = min(self._runs + _SPARE_DIRECTIONS, self._terms)
            self._along = np.random.default_rng(0).standard_normal((len(weights), width))
            steps += _FIRST_ITERATIONS
        for _ in range(steps):
            directions = np.linalg.qr(((weights[:, None] * self._along).T @ self._table).T)[0]
            self._along = np.asarray(self._table @ directions)
        return self._along
