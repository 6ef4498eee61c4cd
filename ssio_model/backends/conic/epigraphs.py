"""Each criterion's epigraph, as cones over an information matrix that is near the identity."""

from collections.abc import Callable
from functools import singledispatch
from typing import Any

import cvxpy as cp
import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.determinant import Determinant
from ssio_model.criteria.eigenvalue import LargestEigenvalue
from ssio_model.criteria.mean_information import MeanInformation
from ssio_model.criteria.trace import Trace
from ssio_model.criteria.variance import LargestVariance
from ssio_model.numerics.factorisations import thin
from ssio_model.numerics.generalised_inverse import span_of

Fresh = Callable[..., Any]  # makes a variable, from the arguments of cvxpy.Variable


@singledispatch
def epigraph(criterion: Criterion, information: Any, level: Any, fresh: Fresh) -> list[Any]:
    """Constraints that say f(information) <= level * f(identity)."""
    raise ModelError(f"The criterion {type(criterion).__name__} has no cvxpy form.")


@epigraph.register
def _trace(criterion: Trace, information: Any, level: Any, fresh: Fresh) -> list[Any]:
    combinations = thin(criterion.combinations) / np.linalg.norm(criterion.combinations)
    covariance, above = _covariance(information, combinations, fresh)
    return [*above, cp.trace(covariance) <= level]


@epigraph.register
def _variance(criterion: LargestVariance, information: Any, level: Any, fresh: Fresh) -> list[Any]:
    points = np.unique(criterion.combinations.T, axis=0)
    points = points / np.linalg.norm(points, axis=1).max()
    span = span_of(points.T)
    points = points @ span
    covariance, above = _covariance(information, span, fresh)
    products = (points[:, :, None] * points[:, None, :]).reshape(len(points), -1)
    return [*above, products @ cp.vec(covariance, order="F") <= level]


@epigraph.register
def _eigenvalue(criterion: LargestEigenvalue, information: Any, level: Any, fresh: Fresh) -> list[Any]:
    combinations = criterion.combinations / np.linalg.norm(criterion.combinations, 2)
    precision = fresh(name="least_precision")
    return [information >> precision * (combinations @ combinations.T), _reciprocal_below(precision, level)]


@epigraph.register
def _information(criterion: MeanInformation, information: Any, level: Any, fresh: Fresh) -> list[Any]:
    directions = np.linalg.inv(criterion.combinations).T
    directions = directions / np.linalg.norm(directions)
    return [_reciprocal_below(cp.sum(cp.multiply(directions @ directions.T, information)), level)]


@epigraph.register
def _determinant(criterion: Determinant, information: Any, level: Any, fresh: Fresh) -> list[Any]:
    """det((K' M^-1 K)^-1) is the largest product of the diagonal d of a triangular Z with M >= K Z diag(d)^-1 Z' K'."""
    count = criterion.combinations.shape[1]
    span = np.linalg.qr(criterion.combinations)[0]
    diagonal = fresh(count, name="pivots")
    triangle = cp.diag(diagonal)
    if count > 1:
        triangle = triangle + cp.vec_to_upper_tri(fresh(count * (count - 1) // 2, name="triangle"), strict=True).T
    factor = span @ triangle
    mean = fresh(name="mean_pivot")
    return [
        *_semidefinite([[information, factor], [factor.T, cp.diag(diagonal)]], fresh),
        *_below_geometric_mean(mean, diagonal, fresh),
        _reciprocal_below(mean, level),
    ]


def _covariance(information: Any, combinations: Floats, fresh: Fresh) -> tuple[Any, list[Any]]:
    """A matrix, and the constraints that it is at least K' M^-1 K."""
    count = combinations.shape[1]
    covariance = fresh((count, count), symmetric=True, name="covariance")
    return covariance, _semidefinite([[information, combinations], [combinations.T, covariance]], fresh)


def _reciprocal_below(value: Any, level: Any) -> Any:
    return cp.bmat([[value, 1.0], [1.0, level]]) >> 0


def _semidefinite(blocks: list[list[Any]], fresh: Fresh) -> list[Any]:
    """Through variables, since Clarabel scales a cone by its mean row, which many constant entries throw far off."""
    matrix = cp.bmat(blocks)
    copy = fresh(matrix.shape, symmetric=True, name="cone")
    upper = np.triu_indices(matrix.shape[0])
    return [copy[upper] == matrix[upper], copy >> 0]


# cvxpy's own atoms would add variables that `fresh` has not scaled.
def _below_geometric_mean(mean: Any, values: Any, fresh: Fresh) -> list[Any]:
    """A tree of square roots of products, over the values padded with the mean to a power of two."""
    padding = 2 ** max((values.size - 1).bit_length(), 1) - values.size
    layer = cp.hstack([values, *[mean] * padding])
    cones = []
    while layer.size > 1:
        left = layer[::2]
        right = layer[1::2]
        layer = fresh(layer.size // 2, name="roots")
        cones.append(cp.SOC(left + right, cp.vstack([2 * layer, left - right])))
    return [*cones, mean <= layer[0]]
