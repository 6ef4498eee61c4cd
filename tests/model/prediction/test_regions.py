import itertools
import math

import numpy as np
import pytest

import ssio_model as ssio


def region_of(names, formula, between=(-1, 1), **keys):
    factors = {name: {"between": between} for name in names}
    return ssio.Model(factors=factors, formula=formula, **keys)._compile().region


def moments(region):
    return region.root @ region.root.T


def has_point(region, point):
    return np.isclose(region.points, point, atol=1e-9).all(axis=1).any()


def test_the_square_has_its_exact_moments():
    powers = np.array([(0, 0), (1, 0), (0, 1), (2, 0), (0, 2), (1, 1)])
    summed = powers[:, None] + powers
    expected = np.where(summed % 2, 0, 1 / (summed + 1)).prod(axis=2)
    np.testing.assert_allclose(moments(region_of("ab", "quad(a, b)")), expected, atol=1e-14)


def test_moments_stay_exact_where_a_grid_would_be_too_large():
    region = region_of([f"x{k}" for k in range(30)], "0 + .", between=(0, 1), criterion="G")
    np.testing.assert_allclose(moments(region), 1 / 4 + np.eye(30) / 12)
    assert len(region.points) <= 200_000
    assert "too large" in region.warnings[0]


def test_a_logarithm_is_integrated_closely():
    expected = [[1, 1 / (math.e - 1)], [1 / (math.e - 1), (math.e - 2) / (math.e - 1)]]
    np.testing.assert_allclose(moments(region_of("a", "log(a)", between=(1, math.e))), expected, rtol=1e-12)


def test_rows_count_equally_and_both_kinds_of_blank_are_spread():
    rows = [{"x": 2, "u": 1, "w": 9}, {"x": None, "u": 1, "w": 1}, {"x": 1, "u": None, "w": 4}]
    model = ssio.Model(rows, features=["x", "u"], impute={"x": [0, 3]}, unknown={"u": [0, 6]}, weight="w")
    region = model._compile().region
    np.testing.assert_allclose(3 * moments(region), [[4 + 3 + 1, 2 + 1.5 + 3], [2 + 1.5 + 3, 1 + 1 + 12]])
    assert sorted(region.points.tolist()) == [[0, 1], [1, 0], [1, 3], [1, 6], [1.5, 1], [2, 1], [3, 1]]
    assert region.description == "the 3 candidate rows, with x and u spread over their ranges"


def test_the_grid_for_g_has_the_ends_and_the_middle():
    region = region_of("abc", "0 + a + b + c + a^2 + b^2 + c^2")
    assert all(has_point(region, [*point, *np.square(point)]) for point in itertools.product([-1, 0, 1], repeat=3))


@pytest.mark.parametrize("where", ["{} == 1", "1 <= {} <= 1"])
@pytest.mark.parametrize("names", ["ab", "abc", "abcdefgh"])
def test_a_simplex_has_the_moments_of_a_dirichlet(names, where):
    count = len(names)
    region = region_of(names, "0 + .^2", between=(0, 1), where=where.format("+".join(names)))
    single = np.eye(count, dtype=int)
    powers = np.array([*single, *(a + b for a, b in itertools.combinations(single, 2))])
    factorial = np.vectorize(math.factorial)
    summed = powers[:, None] + powers
    expected = factorial(summed).prod(axis=2) * math.factorial(count - 1) / factorial(summed.sum(axis=2) + count - 1)
    np.testing.assert_allclose(moments(region), expected, rtol=1e-9)
    assert all(has_point(region, [*corner, *np.zeros(len(powers) - count)]) for corner in single)


def test_a_cut_cube_matches_rejection_sampling_and_other_cells_stay_independent():
    region = region_of("abcd", "a + b + c + d + a:d", where=["a + b + c <= 0.5", "a - b <= 1"])
    a, b, c, d = np.random.default_rng(0).uniform(-1, 1, (4, 400_000))
    x = np.column_stack([np.ones(len(a)), a, b, c, d, a * d])[(a + b + c <= 0.5) & (a - b <= 1)]
    np.testing.assert_allclose(moments(region), x.T @ x / len(x), atol=4e-3)
    assert (region.points[:, 1:4].sum(axis=1) <= 0.5 + 1e-9).all()
    assert (region.sample[:, 1:4].sum(axis=1) <= 0.5 + 1e-9).all()
    assert not region.warnings


def test_many_limited_cells_are_sampled_and_say_so():
    region = region_of("abcdefg", "0 + .", where="a + b + c + d + e + f + g <= 0")
    # Half of a cube, cut through its centre, has the second moments of the whole.
    np.testing.assert_allclose(moments(region), np.eye(7) / 3, atol=0.02)
    assert "sampled" in region.warnings[0]


def test_a_disc():
    region = region_of("ab", "0 + a + b", where="a^2 + b^2 <= 1")
    np.testing.assert_allclose(moments(region), np.eye(2) / 4, atol=1e-3)
    assert np.hypot(*region.points.T).max() == pytest.approx(1, abs=1e-9)


def test_a_limit_cuts_each_row_in_its_own_way():
    factors = {"z": [0, 1, 2, 3], "x": {"between": [0, 2]}}
    region = ssio.Model(factors=factors, formula="0 + x", where="x + z <= 2")._compile().region
    assert moments(region).item() == pytest.approx((4 / 3 + 1 / 3 + 0) / 3)


def test_a_curved_equality_needs_a_table_but_only_for_i_and_g():
    keys = {"names": "ab", "formula": "a + b", "where": "a^2 + b^2 == 1"}
    region_of(criterion="D", **keys)
    with pytest.raises(ssio.ModelError, match="Give a `region` table"):
        region_of(criterion="I", **keys)
    region = region_of(criterion="G", region=[{"a": 0, "b": 1}, {"a": 1, "b": 0}], **keys)
    assert region.points.tolist() == [[1, 0, 1], [1, 1, 0]]


def test_ill_scaled_units_lose_no_digits():
    def value(centre):
        model = ssio.Model(
            factors={"x": {"between": [centre - 1, centre + 1]}}, formula="x + x^2", criterion="I", select=3
        )
        return model.evaluate({"x": centre + np.array([-1.0, 0, 1])}).value

    assert value(0) == pytest.approx(0.8)
    assert value(3000) == pytest.approx(0.8, rel=1e-6)
