"""Each criterion as plain algebra, with a Cholesky factor L of the information matrix as variables."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo import core as pyo

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.determinant import Determinant
from ssio_model.criteria.eigenvalue import LargestEigenvalue
from ssio_model.criteria.mean_information import MeanInformation
from ssio_model.criteria.trace import Trace
from ssio_model.criteria.variance import LargestVariance
from ssio_model.numerics.factorisations import thin
from ssio_model.numerics.generalised_inverse import span_of, span_rank

Entries = dict[tuple[int, int], Any]  # the lower triangle of a matrix of Pyomo expressions

_LEAST_PIVOT = 1e-4  # on the diagonal of L: a lower one admits designs nearer to singular, and is harder to solve
# T stays finite at a singular M, so only the pivots keep a solver's tolerance from accepting one.
_LEAST_UNGUARDED_PIVOT = 1e-2
_RIDGE = 1e-7  # lets a singular M serve as a start, at the price of a start that is slightly infeasible
_START_INSIDE = 0.9  # the share of its largest value at which E's t starts, so that M - t K K' has a factor
_NEGLIGIBLE = 1e-15  # a coefficient this much smaller than the largest in its sum is rounding


class Form(ABC):
    """Adds variables and constraints to a Pyomo Block, under which the least `level` is f(M) / f(identity).

    M should be near the identity, and the criterion should have been turned by `turn`.
    """

    level: Any

    def __init__(self, block: Any, criterion: Criterion, information: Entries) -> None:
        self._block = block
        self._size = len(criterion.combinations)
        block.factor = pyo.Var(list(information), initialize=lambda _, j, k: float(j == k))
        self._build(criterion.combinations, information)

    def start_at(self, information: Floats) -> None:
        """Set every variable to what this M implies."""
        ridge = _RIDGE * max(1, np.trace(information)) * np.eye(self._size)
        self._start_at(information + ridge, _assign(self._block.factor, np.linalg.cholesky(information + ridge)))

    @abstractmethod
    def _build(self, combinations: Floats, information: Entries) -> None: ...

    @abstractmethod
    def _start_at(self, information: Floats, factor: Floats) -> None: ...

    def _factorise(self, information: Entries, least_pivot: float) -> None:
        """L L' = M."""
        factor = self._block.factor
        for j in range(self._size):
            factor[j, j].setlb(least_pivot)
        self._block.cholesky = pyo.Constraint(
            list(information),
            rule=lambda _, j, k: sum(factor[j, i] * factor[k, i] for i in range(k + 1)) == information[j, k],
        )

    def _solve_for(self, right: Floats) -> Any:
        """Z with L Z = K, so that K' M^-1 K = Z'Z."""
        block = self._block
        places = list(np.ndindex(*right.shape))
        block.half = pyo.Var(places)
        block.solves = pyo.Constraint(
            places,
            rule=lambda _, j, k: sum(block.factor[j, i] * block.half[i, k] for i in range(j + 1)) == float(right[j, k]),
        )
        return block.half


class _TraceForm(Form):
    """The sum of the squares of Z."""

    def _build(self, combinations: Floats, information: Entries) -> None:
        self._right = thin(combinations) / np.linalg.norm(combinations)
        self._factorise(information, _least_pivot(self._right))
        self.level = sum(entry**2 for entry in self._solve_for(self._right).values())

    def _start_at(self, information: Floats, factor: Floats) -> None:
        _assign(self._block.half, np.linalg.solve(factor, self._right))


class _DeterminantForm(Form):
    """With K in the last s coordinates, (K' M^-1 K)^-1 is a Schur complement, whose pivots are the last s of L."""

    def _build(self, combinations: Floats, information: Entries) -> None:
        count = combinations.shape[1]
        factor = self._block.factor
        self._factorise(information, 0)
        for j in range(self._size - count, self._size):
            factor[j, j].setlb(_LEAST_PIVOT)
        self.level = pyo.exp(-2 / count * sum(pyo.log(factor[j, j]) for j in range(self._size - count, self._size)))

    def _start_at(self, information: Floats, factor: Floats) -> None:
        """L is the only variable."""


class _EigenvalueForm(Form):
    """1 / t, where M - t K K' = L L'."""

    def _build(self, combinations: Floats, information: Entries) -> None:
        self._right = combinations / np.linalg.norm(combinations, 2)
        precision = pyo.Var(bounds=(_LEAST_PIVOT**2, None))
        self._block.precision = precision
        shape = self._right @ self._right.T
        self._factorise({place: entry - float(shape[place]) * precision for place, entry in information.items()}, 0)
        self.level = 1 / precision

    def _start_at(self, information: Floats, factor: Floats) -> None:
        precision = _START_INSIDE / np.linalg.norm(np.linalg.solve(factor, self._right), 2) ** 2
        self._block.precision.set_value(float(precision), skip_validation=True)
        _assign(self._block.factor, np.linalg.cholesky(information - precision * self._right @ self._right.T))


class _VarianceForm(Form):
    """A level above x' V x at every point of the region, where V = Z'Z is M^-1 on the span of those points."""

    def _build(self, combinations: Floats, information: Entries) -> None:
        block = self._block
        points = np.unique(combinations.T, axis=0) / np.linalg.norm(combinations, axis=0).max()
        self._span = span_of(points.T)
        self._points = points @ self._span
        self._factorise(information, _least_pivot(self._span))
        half = self._solve_for(self._span)
        places = lower_triangle(self._span.shape[1])
        block.covariance = pyo.Var(places)
        block.inverts = pyo.Constraint(
            places,
            rule=lambda _, j, k: block.covariance[j, k] == sum(half[i, j] * half[i, k] for i in range(self._size)),
        )
        block.worst = pyo.Var(bounds=(0, None))
        self.level = block.worst
        block.region = pyo.ConstraintList()
        for point in self._points:
            block.region.add(_inner(np.outer(point, point), dict(block.covariance.items())) <= block.worst)

    def _start_at(self, information: Floats, factor: Floats) -> None:
        half = _assign(self._block.half, np.linalg.solve(factor, self._span))
        _assign(self._block.covariance, half.T @ half)
        self._block.worst.set_value(float(np.square(self._points @ half.T).sum(axis=1).max()))


class _InformationForm(Form):
    """1 / t, where t is a weighted trace of M. L only keeps M regular."""

    def _build(self, combinations: Floats, information: Entries) -> None:
        directions = np.linalg.inv(combinations).T
        self._shape = directions @ directions.T / np.square(directions).sum()
        self._factorise(information, _LEAST_UNGUARDED_PIVOT)
        total = pyo.Var(bounds=(_LEAST_PIVOT**2, None))
        self._block.total = total
        self._block.adds_up = pyo.Constraint(expr=total == _inner(self._shape, information))
        self.level = 1 / total

    def _start_at(self, information: Floats, factor: Floats) -> None:
        self._block.total.set_value(float(np.vdot(self._shape, information)), skip_validation=True)


_FORMS: dict[type[Criterion], type[Form]] = {
    Trace: _TraceForm,
    Determinant: _DeterminantForm,
    LargestEigenvalue: _EigenvalueForm,
    LargestVariance: _VarianceForm,
    MeanInformation: _InformationForm,
}


def form_of(block: Any, criterion: Criterion, information: Entries) -> Form:
    if type(criterion) not in _FORMS:
        raise ModelError(f"The criterion {type(criterion).__name__} has no algebraic form.")
    return _FORMS[type(criterion)](block, criterion, information)


def turn(criterion: Criterion) -> Floats:
    """A rotation that puts a subset's combinations in the last coordinates."""
    size, count = criterion.combinations.shape
    if not isinstance(criterion, Determinant) or count == size:
        return np.eye(size)
    return np.linalg.qr(criterion.combinations, mode="complete")[0][:, ::-1]


def weighted_sum(factors: Floats, parts: Sequence[Any]) -> Any:
    """Leaves out the factors that are only rounding."""
    kept = np.flatnonzero(np.abs(factors) > _NEGLIGIBLE * np.abs(factors).max(initial=0))
    return sum(float(factors[place]) * parts[place] for place in kept.tolist())


def lower_triangle(size: int) -> list[tuple[int, int]]:
    return [(j, k) for j in range(size) for k in range(j + 1)]


def _least_pivot(combinations: Floats) -> float:
    """With a singular L, L Z = K says that K lies in the range of M, and the least Z'Z is K' M^- K."""
    return _LEAST_PIVOT if span_rank(combinations) == len(combinations) else 0


def _inner(symmetric: Floats, entries: Entries) -> Any:
    factors = np.array([symmetric[j, k] * (1 if j == k else 2) for j, k in entries])
    return weighted_sum(factors, list(entries.values()))


def _assign(variables: Any, values: Floats) -> Floats:
    for place, variable in variables.items():
        variable.set_value(float(values[place]), skip_validation=True)
    return values
