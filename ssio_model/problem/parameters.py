"""The parameters of a curve that have a prior. Every row shares them, and a scenario is one draw of them all."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy.special import ndtri

from ssio_constraints.arrays import Floats, Ints
from ssio_model.expressions.tape import Tape
from ssio_model.expressions.tree import Expr
from ssio_model.numerics.choices import choice_regressors


class Marginal(ABC):
    is_bounded: ClassVar[bool] = False

    @abstractmethod
    def quantiles(self, shares: Floats) -> Floats:
        """The values below which these shares of the prior lie."""


@dataclass(frozen=True)
class Uniform(Marginal):
    low: float
    high: float

    is_bounded = True

    def quantiles(self, shares: Floats) -> Floats:
        return self.low + shares * (self.high - self.low)


@dataclass(frozen=True)
class Normal(Marginal):
    mean: float
    deviation: float

    def quantiles(self, shares: Floats) -> Floats:
        return np.asarray(self.mean + self.deviation * ndtri(shares))


class LogNormal(Normal):
    """The mean and the deviation are those of the logarithm."""

    def quantiles(self, shares: Floats) -> Floats:
        return np.exp(super().quantiles(shares))


@dataclass(frozen=True)
class KnownRows:
    """Rows with no blanks, such as completed runs or the points of a region, whose x still depend on the parameters."""

    expressions: tuple[Expr, ...]  # the p terms of each response in turn
    terms: int
    values: Mapping[str, Floats]  # (rows,) each
    weights: Floats  # (rows,), or (rows, responses)
    parameters: tuple[str, ...]
    choices: tuple[Expr, Ints] | None = None  # where the rows are options: their utility, and the question of each
    has_none: bool = False  # whether each of those questions also offers "none of these"

    def __call__(self, draws: Floats) -> Floats:
        """(draws, rows * responses, p), with the root of each row's weight folded in."""
        values = {**self.values, **{name: draws[:, j, None] for j, name in enumerate(self.parameters)}}
        features = np.empty((len(draws), len(self.weights), len(self.expressions)))
        for column, term in enumerate(Tape(self.expressions).evaluate(values)):
            features[..., column] = term
        if self.choices:
            return choice_regressors(
                features, self.choices[0].evaluate(values), self.choices[1], has_none=self.has_none
            )
        by_response = features.reshape(*features.shape[:2], len(self.expressions) // self.terms, self.terms)
        by_response *= np.sqrt(np.c_[self.weights])[..., None]
        return by_response.reshape(len(draws), -1, self.terms)


@dataclass(frozen=True)
class Parameters:
    """Independent `marginals`, or else a `table` of equally likely draws."""

    names: tuple[str, ...]  # as the expressions read them
    marginals: tuple[Marginal, ...] = ()
    table: Floats | None = None  # (draws, q)
    completed: Callable[[Floats], Floats] | None = None  # their lines at some draws, as `KnownRows` gives them

    @cached_property
    def centre(self) -> Floats:
        """(q,): each parameter's median, which is the central guess."""
        if self.table is not None:
            return np.asarray(np.median(self.table, axis=0))
        return self.at_shares(np.full(len(self.names), 0.5))

    def at_shares(self, shares: Floats) -> Floats:
        """(..., q), for `marginals`."""
        return np.stack([one.quantiles(shares[..., j]) for j, one in enumerate(self.marginals)], axis=-1)


@dataclass(frozen=True, kw_only=True)
class Rivals(Parameters):
    """Which model is right is drawn too. A draw has a 0 or 1 for each model, and then the parameters of each in turn.

    Those of the other models stay at their centres, so that every term has a value.
    """

    priors: tuple[Parameters | None, ...]  # None for a model with only guesses
    columns: tuple[slice, ...]  # of a draw, for each
    weights: Floats  # with a sum of 1
    leader: int  # the model with the most terms, which is the central guess

    @classmethod
    def of(cls, priors: Sequence[Parameters | None], weights: Floats, leader: int) -> Self:
        names = [f"\nis model {model}" for model in range(len(priors))]  # No column's name has a line break.
        columns = []
        for model, prior in enumerate(priors):
            own = [f"\n{label} of model {model}" for label in (prior.names if prior else ())]
            columns.append(slice(len(names), len(names) + len(own)))
            names += own
        shares = weights / weights.sum()
        return cls(tuple(names), priors=tuple(priors), columns=tuple(columns), weights=shares, leader=leader)

    @property
    def is_exact(self) -> bool:
        return not any(self.priors)

    @cached_property
    def centre(self) -> Floats:
        centres = (prior.centre for prior in self.priors if prior)
        return np.concatenate([np.eye(len(self.priors))[self.leader], *centres])

    def draws_of(self, model: int, own: Floats | None = None) -> Floats:
        """For one model, at these draws of its parameters. Without those, the one draw at its centre."""
        draws = np.tile(self.centre, (1 if own is None else len(own), 1))
        draws[:, : len(self.priors)] = np.arange(len(self.priors)) == model
        if own is not None:
            draws[:, self.columns[model]] = own
        return draws

    def models_in(self, draws: Floats) -> Ints:
        return np.asarray(draws[:, : len(self.priors)].argmax(axis=1))
