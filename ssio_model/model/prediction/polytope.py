"""The part of the unit cube that meets linear limits: its corners, and integration over it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import linprog
from scipy.spatial import Delaunay

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_model.numerics.polytopes import cube_corners
from ssio_model.numerics.quadrature import simplex_rule

_FLAT = 1e-9  # a length in the unit cube below this is rounding error
_MOST_TRIANGULATED = 6  # dimensions; a cube of 7 already takes thousands of simplices
_LEAST_ORDER = 6  # of a Gauss rule for terms that are not polynomials; a coarser rule is not to be trusted
_MOST_ORDER = 200  # of such a rule; a finer one only takes longer to build
_LEAST_SLACK = 1e-300  # keeps a point that lies on a face from dividing by zero
_STEPS_PER_DIMENSION = 10  # of hit-and-run, besides d squared, so that it forgets its start


@dataclass(frozen=True)
class Polytope:
    """The points `centre + basis z` with `faces z <= offsets`. It has volume in z, and z = 0 is inside."""

    centre: Floats  # (c,)
    basis: Floats  # (c, d)
    faces: Floats  # (m, d)
    offsets: Floats  # (m,)
    limits: Floats  # the same set as rows (a, b) for a u <= b, where u is in the unit cube

    @property
    def dimension(self) -> int:
        return int(self.basis.shape[1])

    def corners(self) -> Floats:
        return self._placed(self._corners)

    def volume(self, scales: Floats) -> float | None:
        """In its own dimension, once each axis of the cube is stretched by its scale. None if it can't be told."""
        if not self.dimension:
            return 1.0
        if not self._can_be_triangulated:
            return None
        stretched = self.basis * scales[:, None]
        stretch = math.sqrt(np.linalg.det(stretched.T @ stretched))
        return float(self._volumes.sum()) / math.factorial(self.dimension) * stretch

    def quadrature(self, order: int | None, most: int) -> tuple[Floats, Floats] | None:
        """Points and weights that are exact up to degree 2 `order` - 1, or with no order as fine as `most` allows.

        None if that takes more than `most` points. Each simplex gets a Gauss rule, collapsed from a cube.
        """
        if not self.dimension:
            return self.centre[None], np.ones(1)
        if not self._can_be_triangulated:
            return None
        simplices = self._simplices
        affordable = int((most / len(simplices)) ** (1 / self.dimension))
        if affordable < (order or _LEAST_ORDER):
            return None
        shares, weights = simplex_rule(self.dimension, order or min(affordable, _MOST_ORDER))
        volumes = self._volumes
        points = (shares @ simplices).reshape(-1, self.dimension)
        return self._placed(points), np.outer(volumes / volumes.sum(), weights).ravel()

    def sample(self, count: int, generator: np.random.Generator) -> Floats:
        """Uniform points, by hit-and-run along directions that follow the polytope's shape."""
        shape = np.linalg.qr(self._corners - self._corners.mean(axis=0)).R.T
        points = np.zeros((self.dimension, count))
        for _ in range(_STEPS_PER_DIMENSION * self.dimension + self.dimension**2):
            directions = shape @ generator.standard_normal(points.shape)
            slack = np.maximum(self.offsets[:, None] - self.faces @ points, _LEAST_SLACK)
            closing = (self.faces @ directions) / slack
            points += generator.uniform(1 / closing.min(axis=0), 1 / closing.max(axis=0)) * directions
        return self._placed(points.T)

    @property
    def _can_be_triangulated(self) -> bool:
        return self.dimension <= _MOST_TRIANGULATED or len(self._corners) <= self.dimension + 1

    @property
    def _volumes(self) -> Floats:
        """Of the simplices, times d!."""
        return np.asarray(np.abs(np.linalg.det(self._simplices[:, 1:] - self._simplices[:, :1])))

    def _placed(self, points: Floats) -> Floats:
        return np.asarray(np.clip(self.centre + points @ self.basis.T, 0, 1))

    @cached_property
    def _corners(self) -> Floats:
        """In z."""
        in_cube = cube_corners(self.limits[:, :-1], np.full(len(self.limits), -np.inf), self.limits[:, -1])
        if in_cube is None:
            raise ModelError("The region that `where` leaves has too many corners for I or G. Give a `region` table.")
        return (in_cube - self.centre) @ self.basis

    @cached_property
    def _simplices(self) -> Floats:
        """(simplices, d + 1, d)"""
        if len(self._corners) == self.dimension + 1:
            return self._corners[None]
        # Corners often lie on one sphere, and only joggling them is sure to give simplices that don't overlap.
        round_shape = np.linalg.qr(self._corners - self._corners.mean(axis=0))[0]
        return np.asarray(self._corners[Delaunay(round_shape, qhull_options="QJ").simplices])


def cut_cube(inequalities: Floats, equalities: Floats) -> Polytope | None:
    """Each row (a, b) stands for a u <= b, or for a u = b. None if no point of the unit cube meets them all."""
    count = inequalities.shape[1] - 1
    limits = np.vstack([equalities, -equalities, inequalities])
    cube = np.column_stack([np.vstack([np.eye(count), -np.eye(count)]), np.repeat([1, 0], count)])
    inequalities = _normalised(np.vstack([inequalities, cube]))
    equalities = _normalised(equalities)
    while True:
        origin: Floats = np.zeros(count)
        basis: Floats = np.eye(count)
        if len(equalities):
            origin = np.linalg.lstsq(equalities[:, :-1], equalities[:, -1], rcond=_FLAT)[0]
            basis = null_space(equalities[:, :-1], rcond=_FLAT)
        faces = inequalities[:, :-1] @ basis
        offsets = inequalities[:, -1] - inequalities[:, :-1] @ origin
        lengths = np.linalg.norm(faces, axis=1)
        cutting = lengths > _FLAT
        residuals = equalities[:, :-1] @ origin - equalities[:, -1]
        if (np.abs(residuals) > _FLAT).any() or (offsets[~cutting] < -_FLAT).any():
            return None
        faces = faces[cutting] / lengths[cutting, None]
        offsets = offsets[cutting] / lengths[cutting]
        if not basis.shape[1]:
            return Polytope(origin, basis, faces, offsets, limits)
        inside, radius, touching = _largest_ball(faces, offsets)
        if abs(radius) > _FLAT:
            centre = origin + basis @ inside
            return Polytope(centre, basis, faces, offsets - faces @ inside, limits) if radius > 0 else None
        # With no room for a ball, the faces that pin it are equalities in disguise.
        equalities = np.vstack([equalities, inequalities[cutting][touching > _FLAT]])


def _normalised(rows: Floats) -> Floats:
    lengths = np.linalg.norm(rows[:, :-1], axis=1, keepdims=True)
    return np.asarray(rows / np.where(lengths > 0, lengths, 1))


def _largest_ball(faces: Floats, offsets: Floats) -> tuple[Floats, float, Floats]:
    """Its centre, its radius (negative if the faces leave no point), and how hard each face presses on it."""
    objective = np.append(np.zeros(faces.shape[1]), -1)
    ball = linprog(objective, np.column_stack([faces, np.ones(len(faces))]), offsets, bounds=(None, None))
    return ball.x[:-1], float(ball.x[-1]), -ball.ineqlin.marginals
