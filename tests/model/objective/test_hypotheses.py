"""What a term's test is to detect, against least squares on the cells and against other codings of one model."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import ssio_model as ssio

GRID = pd.DataFrame(itertools.product("pqr", "stuv", [10, 14, 30], [1, 2]), columns=["a", "b", "x", "z"])
RUNS = GRID.iloc[[*range(len(GRID)), 0, 0, 4, 17, 30, 30, 30]].reset_index(drop=True)


def power(formula, runs=RUNS, sizes=None, **keys):
    return (
        ssio.Model(runs, formula=formula, select=len(runs), **keys).evaluate(runs, **sizes or {"difference": 0.6}).power
    )


def f_power(noncentrality, rank, freedom):
    return stats.ncf.sf(stats.f.isf(0.05, rank, freedom), rank, freedom, noncentrality)


def residual(signal, others):
    return signal - others @ np.linalg.lstsq(others, signal)[0]


def test_a_category_has_the_lowest_power_of_any_pattern_with_that_difference():
    levels = pd.get_dummies(RUNS.b).to_numpy(float)
    others = np.c_[pd.get_dummies(RUNS.a), RUNS.x]

    def noncentrality(rest, pair):
        means = np.zeros(4)
        means[pair[0]], means[np.setdiff1d(range(4), pair)] = 0.6, rest
        return np.square(residual(levels @ means, others)).sum()

    least = min(optimize.minimize(noncentrality, [0, 0], (pair,)).fun for pair in itertools.combinations(range(4), 2))
    assert power("a + b + x")["b"] == pytest.approx(f_power(least, 3, len(RUNS) - 7))


def test_an_interaction_doubles_the_difference():
    counts = pd.crosstab(RUNS.a, RUNS.b).to_numpy()
    pairs = itertools.product(itertools.combinations(range(3), 2), itertools.combinations(range(4), 2))
    worst = max((1 / counts[np.ix_(*corners)]).sum() for corners in pairs)
    assert power("a * b")["a:b"] == pytest.approx(f_power(1.2**2 / worst, 6, len(RUNS) - 12))


def test_a_numeric_term_changes_by_the_difference_about_the_centre():
    x, z = (RUNS.x - 20) / 10, 2 * RUNS.z - 3
    matrix = np.c_[np.ones(len(x)), x, z, x**2, x * z]
    coefficients = np.array([0.3, 0.3, 0.3, 0.6 / np.ptp(x**2), 0.3])
    expected = f_power(coefficients**2 / np.diag(np.linalg.inv(matrix.T @ matrix)), 1, len(x) - 5)
    assert list(power("x * z + I(x^2)").values()) == pytest.approx(expected)


@pytest.mark.parametrize("basis", ["poly(x, 2)", "poly(x, 2, raw=TRUE)", "bs(x, degree=2)"])
def test_a_basis_that_fits_every_level_is_like_the_category(basis):
    assert list(power(f"{basis} + a").values())[1] == pytest.approx(power("C(x) + a")["x"])


def test_two_levels_are_like_two_numbers():
    words = RUNS.assign(z=RUNS.z.map({1: "low", 2: "high"}))
    assert power("z * a * x", words) == pytest.approx(power("z * a * x"))
    assert power("z + a", words, {"effect": 0.5})["z"] == pytest.approx(power("z + a", RUNS, {"effect": 0.5})["z"])


FORMULAS = [
    "a * b * x",
    "0 + a + x",
    "a / b + x",
    "a + a:x",
    "quad(x, z)",
    "log(x) * z + I(log(x)^2)",
    "z * poly(x, 2)",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_power_does_not_depend_on_the_coding(formula):
    expected = pytest.approx(power(formula))
    assert power(formula, contrasts="sum", scale="range") == expected
    assert power(formula, contrasts="orthogonal", scale="standard") == expected
    assert power(formula, RUNS.assign(a=pd.Categorical(RUNS.a, list("rpq")), x=RUNS.x / 1000, z=RUNS.z + 7)) == expected


def test_timestamps_have_the_power_of_any_other_origin():
    runs = pd.DataFrame({"t": [0, 300, 600, 900, 1200, 1200] * 3, "a": list("pqr") * 4 + list("ppqqrr")})
    formula = "a * t + I(t^2) + I(t^3)"
    assert power(formula, runs.assign(t=runs.t + 1.7e9)) == pytest.approx(power(formula, runs))


def test_fixed_blocks_leave_the_terms_centred():
    keys = {"blocks": {"b": {"by": "b", "variance": "fixed"}}}
    expected = power("b + x * z")
    assert power("x * z", **keys) == pytest.approx({term: expected[term] for term in ("x", "z", "x:z")})


def test_a_difference_may_be_given_by_term():
    found = power("a + x + z", sizes={"difference": {"a": 0.6, "Z": 0.3}}, noise=3)
    for term, difference in {"a": 0.2, "z": 0.1, "x": 2}.items():
        assert found[term] == pytest.approx(power("a + x + z", sizes={"difference": difference})[term])
    with pytest.raises(ssio.ModelError, match="tested as a whole"):
        power("a", sizes={"difference": {"a[q]": 1}})


def test_a_column_called_intercept_has_a_hypothesis_of_its_own():
    assert list(power("Intercept", RUNS.rename(columns={"x": "Intercept"}))) == ["Intercept", "Intercept'"]


def test_a_column_named_like_an_interaction_has_a_hypothesis_of_its_own():
    found = power("`x:z` + x:z", RUNS.assign(**{"x:z": RUNS.index}))
    assert list(found.values()) == pytest.approx(list(power("w + x:z", RUNS.assign(w=RUNS.index)).values()))
