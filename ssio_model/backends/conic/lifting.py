"""Each row's weight, spread over the values that its free cells can take.

A design puts a measure on each row's cells, whose mass is the row's number of runs. Information and costs are
linear in that measure. A lift describes a convex set that holds every such measure, so it can't raise the optimum.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_model.backends.conic.cell_polynomials import Family, Monomial, Polynomial, product, times
from ssio_model.numerics.polytopes import cube_corners

MOST_COEFFICIENTS = 50_000_000  # in the map from one family's variables to the information matrix
MOST_MOMENT_MATRICES = 5_000
MOST_MONOMIALS = 120  # the side of one moment matrix
# Each of these trades a tighter bound against the size of the conic program.
_MOST_CORNERS = 128  # of one row's box; beyond it, moments are used
_MOST_VERTICES = 200_000  # that a family's regions could have; beyond it, moments are used
_MOST_COMPLETED = 15  # monomials, up to which a basis is filled out to its whole degree
_MOST_PRODUCT_MATRICES = 300  # for products of two limits; beyond it, each gives only a linear inequality


class Lift(ABC):
    """Linear maps from `size` new variables, whose total for each row of the family is that row's weight."""

    size: int

    def __init__(self, family: Family) -> None:
        self.family = family

    @abstractmethod
    def integral(self, polynomial: Polynomial) -> sparse.csr_array:
        """(m, size): the polynomial's integral over each row's measure."""

    @abstractmethod
    def information(self, basis: Floats) -> Floats:
        """(size, p (p + 1) / 2): the upper triangle of the information, in this basis."""

    @abstractmethod
    def constraints(self, variables: Any) -> Iterator[Any]:
        """What else holds of every measure."""

    def _check_size(self) -> None:
        terms = self.family.coefficients.shape[-1]
        if (needed := self.size * terms * (terms + 1) // 2) > MOST_COEFFICIENTS:
            raise _too_large(f"{needed:,} coefficients", MOST_COEFFICIENTS)


def lift(family: Family) -> Lift:
    """x x' is convex along a cell in which x is affine, so the corners hold at least as much as any point inside."""
    variables = len(family.variables)
    count = len(family.rows)
    limits = len(family.inequalities) + len(family.equalities)
    if not limits and all(len(set(monomial)) == len(monomial) for monomial in family.used):
        if 2**variables <= _MOST_CORNERS:
            corners = np.array(list(itertools.product((-1.0, 1.0), repeat=variables)))
            return Mixture(family, np.repeat(np.arange(count), len(corners)), np.tile(corners, (count, 1)))
    elif max(map(len, family.used)) <= 1 and (vertices := _vertices(family)):
        return Mixture(family, *vertices)
    return Moments(family)


class Mixture(Lift):
    """One weight for each corner of each row."""

    def __init__(self, family: Family, owners: Ints, points: Floats) -> None:
        super().__init__(family)
        self.size = len(owners)
        self._owners = owners
        self._coordinates = dict(zip(family.variables, points.T, strict=True))
        self._check_size()

    def integral(self, polynomial: Polynomial) -> sparse.csr_array:
        count = len(self.family.rows)
        values = sum(np.broadcast_to(factor, count)[self._owners] * self._at(key) for key, factor in polynomial.items())
        return sparse.csr_array((values, (self._owners, np.arange(self.size))), shape=(count, self.size))

    def information(self, basis: Floats) -> Floats:
        coefficients = self.family.coefficients @ basis
        parts = (
            self._at(key)[:, None, None] * coefficients[self._owners, j] for j, key in enumerate(self.family.monomials)
        )
        features = reduce(np.add, parts)
        return _upper_products(features, features)

    def constraints(self, variables: Any) -> Iterator[Any]:
        yield variables >= 0

    def _at(self, monomial: Monomial) -> Floats:
        return reduce(np.multiply, [self._coordinates[variable] for variable in monomial], np.ones(self.size))


class Moments(Lift):
    """Each row's moments. Their matrix is semidefinite, and stays so when weighted by any limit that holds."""

    def __init__(self, family: Family) -> None:
        super().__init__(family)
        self._basis = _basis(family)
        if len(self._basis) > MOST_MONOMIALS:
            raise _too_large(f"a moment matrix of side {len(self._basis)}", MOST_MONOMIALS)
        if len(family.rows) > MOST_MOMENT_MATRICES:
            raise _too_large(f"{len(family.rows):,} moment matrices", MOST_MOMENT_MATRICES)
        moments = sorted({times(first, second) for first in self._basis for second in self._basis})
        self._places = {moment: place for place, moment in enumerate(moments)}
        self.size = len(family.rows) * len(moments)
        self._check_size()

    def integral(self, polynomial: Polynomial) -> sparse.csr_array:
        count = len(self.family.rows)
        rows = np.arange(count)
        values = np.concatenate([np.broadcast_to(factor, count) for factor in polynomial.values()], dtype=float)
        columns = np.concatenate([rows * len(self._places) + self._places[monomial] for monomial in polynomial])
        return sparse.csr_array((values, (np.tile(rows, len(polynomial)), columns)), shape=(count, self.size))

    def information(self, basis: Floats) -> Floats:
        coefficients = self.family.coefficients @ basis
        terms = len(basis)
        information = np.zeros((len(coefficients), len(self._places), terms * (terms + 1) // 2))
        for (j, first), (k, second) in itertools.product(enumerate(self.family.monomials), repeat=2):
            information[:, self._places[times(first, second)]] += _upper_products(
                coefficients[:, j], coefficients[:, k]
            )
        return information.reshape(self.size, -1)

    def constraints(self, variables: Any) -> Iterator[Any]:
        family = self.family
        within_box: list[Polynomial] = [{(): 1.0, (variable, variable): -1.0} for variable in family.variables]
        faces = [{(): 1.0, (variable,): sign} for variable in family.variables for sign in (-1.0, 1.0)]
        one: Polynomial = {(): 1.0}
        for limit in [one, *within_box, *family.inequalities]:
            yield from self._localised(limit, variables)
        # Two limits that are both at least 0 have a product that is too.
        pairs = itertools.combinations([*faces, *family.inequalities, *map(_headroom, family.inequalities)], 2)
        products = [both for both in itertools.starmap(product, pairs) if self._reaches(both)]
        if (family.inequalities or family.equalities) and len(products) * len(family.rows) <= _MOST_PRODUCT_MATRICES:
            for both in products:
                yield from self._localised(both, variables)
        elif products:
            yield sparse.vstack([self.integral(both) for both in products]) @ variables >= 0
        multiples = (product(limit, {moment: 1.0}) for limit in family.equalities for moment in self._places)
        if zeros := [self.integral(multiple) for multiple in multiples if self._reaches(multiple)]:
            yield sparse.vstack(zeros) @ variables == 0

    def _localised(self, limit: Polynomial, variables: Any) -> Iterator[Any]:
        """The integral of limit * phi phi' is semidefinite, for as many monomials phi as the moments reach."""
        kept: list[Monomial] = []
        for monomial in sorted(self._basis, key=len):
            if all(self._reaches(product(limit, {times(monomial, other): 1.0})) for other in (*kept, monomial)):
                kept.append(monomial)
        entries = [self.integral(product(limit, {times(first, second): 1.0})) for first in kept for second in kept]
        if len(kept) == 1:
            yield entries[0] @ variables >= 0
        elif kept:
            stacked = sparse.vstack(entries, format="csr")
            count = len(self.family.rows)
            for row in range(count):
                yield cp.PSD(cp.reshape(stacked[row::count] @ variables, (len(kept), len(kept)), order="F"))

    def _reaches(self, polynomial: Polynomial) -> bool:
        return all(monomial in self._places for monomial in polynomial)


def _vertices(family: Family) -> tuple[Ints, Floats] | None:
    """The corners of each row's box once its linear limits have cut it, and the row of each. None if too many."""
    count = len(family.rows)
    dimension = len(family.variables)
    limits = [*family.inequalities, *family.equalities]
    if count * math.comb(2 * dimension + len(limits), dimension) > _MOST_VERTICES:
        return None
    keys = [(), *((variable,) for variable in family.variables)]
    planes = np.array([[np.broadcast_to(limit.get(key, 0.0), count) for key in keys] for limit in limits])
    distinct, kinds = np.unique(planes.transpose(2, 0, 1), axis=0, return_inverse=True)  # (any, limits, 1 + variables)
    is_equality = np.arange(len(limits)) >= len(family.inequalities)
    by_kind = []
    for plane in distinct:
        # With t = 2 u - 1 for u in the unit cube, c + a't >= 0 is 2 a'u >= sum(a) - c.
        slopes = plane[:, 1:]
        least = slopes.sum(axis=1) - plane[:, 0]
        shares = cube_corners(2 * slopes, least, np.where(is_equality, least, np.inf))
        if shares is None:
            return None
        by_kind.append(2 * shares - 1)
    corners = [by_kind[kind] for kind in kinds.ravel()]
    return np.repeat(np.arange(count), [len(own) for own in corners]), np.vstack(corners)


def _basis(family: Family) -> list[Monomial]:
    """Monomials whose products in pairs include all that the family uses."""
    halves = [half for monomial in family.used for half in (monomial[::2], monomial[1::2])]
    basis = {part for monomial in (*family.monomials, *halves) for part in _divisors(monomial)}
    variables = family.variables
    degree = max(map(len, basis))
    if (family.inequalities or family.equalities) and math.comb(len(variables) + degree, degree) <= _MOST_COMPLETED:
        # A limit says more when every monomial of the degree is there to multiply it by.
        for length in range(degree + 1):
            basis.update(itertools.combinations_with_replacement(variables, length))
    return sorted(basis)


def _headroom(limit: Polynomial) -> Polynomial:
    """How far a polynomial is below the most that it can be on the box."""
    varying = {monomial: -factor for monomial, factor in limit.items() if monomial}
    return {(): sum(map(np.abs, varying.values())), **varying}


def _divisors(monomial: Monomial) -> Iterator[Monomial]:
    for degree in range(len(monomial) + 1):
        yield from itertools.combinations(monomial, degree)


def _upper_products(left: Floats, right: Floats) -> Floats:
    """The upper triangle of left' right, for stacks (m, any, p)."""
    first, second = np.triu_indices(left.shape[-1])
    return reduce(np.add, (left[:, j, first] * right[:, j, second] for j in range(left.shape[1])))


def _too_large(needed: str, limit: int) -> ModelError:
    return ModelError(
        f"The cvxpy relaxation would need {needed}, and the limit is {limit:,}. Use fewer rows or free cells; "
        "solving the model gives a bound without it."
    )
