"""The corners of a cut cube, against the feasible intersections of every set of d faces."""

import itertools

import numpy as np
import pytest

from ssio_model.numerics.polytopes import MOST_DIMENSIONS, cube_corners


def by_faces(normals, low, high):
    dimension = normals.shape[1]
    faces = np.vstack([np.eye(dimension), -np.eye(dimension), normals, -normals])
    offsets = np.concatenate([np.ones(dimension), np.zeros(dimension), high, -low])
    corners = []
    for chosen in map(list, itertools.combinations(np.flatnonzero(np.isfinite(offsets)), dimension)):
        if abs(np.linalg.det(faces[chosen])) < 1e-12:
            continue
        point = np.linalg.solve(faces[chosen], offsets[chosen])
        is_new = all(np.abs(point - corner).max() > 1e-10 for corner in corners)
        if is_new and (faces @ point <= offsets + 1e-11).all():
            corners.append(point)
    return np.reshape(corners, (-1, dimension))


def assert_same_points(found, expected):
    assert found.shape == expected.shape
    for point in expected:
        assert np.abs(found - point).max(axis=1).min() < 1e-9


@pytest.mark.parametrize("seed", range(20))
def test_cuts_in_general_position(seed):
    rng = np.random.default_rng(seed)
    dimension = 1 + seed % 4
    normals = rng.normal(size=(3, dimension))
    levels = normals @ rng.random(dimension)
    low = levels - [np.inf, rng.random(), rng.random()]
    high = levels + np.array([rng.random(), np.inf, rng.random()])
    expected = by_faces(normals, low, high)
    assert len(expected) > dimension
    assert_same_points(cube_corners(normals, low, high), expected)


@pytest.mark.parametrize("seed", range(60))
def test_small_whole_coefficients_which_cut_through_corners_and_flatten(seed):
    rng = np.random.default_rng(seed)
    dimension = 2 + seed % 3
    normals = rng.integers(-1, 3, (3, dimension)).astype(float)
    levels = normals @ rng.choice([0, 0.5, 0.5, 1], dimension)
    low = levels - rng.choice([0, 1, np.inf], 3)
    high = levels + rng.choice([0, 0.5, 1], 3)
    expected = by_faces(normals, low, high)
    assert len(expected)
    assert_same_points(cube_corners(normals, low, high), expected)


@pytest.mark.parametrize(
    ("normals", "low", "high", "count"),
    [
        pytest.param([[1, 1, 1]], [1], [1], 3, id="a mixture's triangle"),
        pytest.param([[1, 1, 1]], [1.5], [1.5], 6, id="a hexagon"),
        pytest.param([[1, 1, 1]], [1.5], [1.5 + 1e-7], 12, id="a hair-thin slab"),
        pytest.param([[1, 1, 1], [2, 2, 2]], [1, 2], [1, 2], 3, id="one equality twice"),
        pytest.param([[1, -1, 0], [0, 1, -1]], [0, 0], [0, 0], 2, id="a diagonal"),
        pytest.param([[1, 1, 1]], [3], [np.inf], 1, id="a single point"),
        pytest.param([[0, 0, 0]], [-1], [0], 8, id="a constant that holds"),
        pytest.param([[0, 0, 0]], [1], [2], 0, id="a constant that fails"),
        pytest.param([[1, 1, 1], [1, 0, 0]], [3.001, 0], [4, 0.5], 0, id="beyond the cube"),
        pytest.param([[1, 1, 0], [1, 1, 0]], [0, 1.1], [0.9, 2], 0, id="a contradiction"),
    ],
)
def test_flat_and_empty_polytopes(normals, low, high, count):
    limits = [np.array(part, dtype=float) for part in (normals, low, high)]
    found = cube_corners(*limits)
    assert len(found) == count
    assert_same_points(found, by_faces(*limits))


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_units_of_a_limit_do_not_matter(unit):
    found = cube_corners(np.full((1, 3), unit), np.array([unit]), np.array([unit]))
    assert_same_points(found, np.eye(3))


def test_too_many_dimensions_give_no_list_rather_than_a_short_one():
    assert_same_points(cube_corners(np.ones((1, 8)), np.ones(1), np.ones(1)), np.eye(8))
    assert cube_corners(np.ones((1, MOST_DIMENSIONS + 1)), np.ones(1), np.ones(1)) is None
