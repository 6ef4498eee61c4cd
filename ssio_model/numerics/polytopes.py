"""The corners of the unit cube once linear limits have cut it, by the double description method.

Qhull needs a point well inside, so it fails on the flat and hair-thin polytopes that equalities and branching make.
"""

import numpy as np

from ssio_constraints.arrays import Flags, Floats

MOST_DIMENSIONS = 13  # the method starts from all 2^d corners of the cube
_MOST_CORNERS = 20_000  # finding the edges takes the square of their number
_ON_A_FACE = 1e-9  # a corner this near a face, in a cube of side 1, lies on it
_PAIRS_AT_ONCE = 4_000_000  # more save calls, but cost memory
_DISTINCT_DIGITS = 11  # corners that agree to this many are one


def cube_corners(normals: Floats, low: Floats, high: Floats) -> Floats | None:
    """The corners of the points u in [0, 1]^d with `low <= normals @ u <= high`, sorted. None if they are too many."""
    dimension = normals.shape[1]
    if dimension > MOST_DIMENSIONS:
        return None
    corners = (np.arange(2**dimension)[:, None] >> np.arange(dimension) & 1).astype(float)
    on_face = np.hstack([corners == 0, corners == 1])
    for normal, least, most in zip(normals, low, high, strict=True):
        length = float(np.linalg.norm(normal)) or 1.0
        for sign, offset in ((1, most), (-1, -least)):
            if len(corners) > _MOST_CORNERS:
                return None
            if offset < np.inf:
                corners, on_face = _cut(corners, on_face, (sign * (corners @ normal) - offset) / length)
    return np.asarray(corners[np.unique(corners.round(_DISTINCT_DIGITS) + 0.0, axis=0, return_index=True)[1]])


def _cut(corners: Floats, on_face: Flags, heights: Floats) -> tuple[Floats, Flags]:
    """Keep what is at or below height 0. Each edge that crosses that height yields a new corner."""
    inside = np.flatnonzero(heights < -_ON_A_FACE)
    outside = np.flatnonzero(heights > _ON_A_FACE)
    kept = heights <= _ON_A_FACE
    points = [corners[kept]]
    faces = [np.column_stack([on_face, heights >= -_ON_A_FACE])[kept]]
    incidence = on_face.astype(np.float32)
    step = max(_PAIRS_AT_ONCE // max(len(corners) * corners.shape[1], 1), 1)
    for first in range(0, len(inside), step):
        some = inside[first : first + step]
        near, far = np.nonzero(incidence[some] @ incidence[outside].T >= corners.shape[1] - 1)
        near = some[near]
        far = outside[far]
        shared = incidence[near] * incidence[far]
        # Two corners span an edge if no third lies on all the faces that they share.
        is_edge = (shared @ incidence.T == shared.sum(axis=1, keepdims=True)).sum(axis=1) == 2
        near = near[is_edge]
        far = far[is_edge]
        share = heights[near] / (heights[near] - heights[far])
        points.append(corners[near] + share[:, None] * (corners[far] - corners[near]))
        faces.append(np.column_stack([shared[is_edge] > 0, np.ones(len(near), dtype=bool)]))
    return np.vstack(points), np.vstack(faces)
