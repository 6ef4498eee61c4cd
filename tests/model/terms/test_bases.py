"""poly, bs, orthogonal contrasts and quad, against formulaic, SciPy and closed forms."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.polynomial import legendre
from scipy.interpolate import BSpline

import ssio_model as ssio

RANGE = {"x": {"between": [0, 8]}}


@pytest.fixture
def table():
    generator = np.random.default_rng(0)
    return pd.DataFrame({"x": generator.uniform(1, 8, 30).round(1), "g": list("pqr") * 10})


def problem_of(*table, **keys):
    return ssio.Model(*table, **keys)._compile().problem


def along(problem, values):
    return problem.features(np.zeros(len(values), dtype=int), values[:, None])


@pytest.mark.parametrize(
    "formula",
    [
        "poly(x, 4)",
        "poly(x, degree=2, raw=True)",
        "poly(log(x), 2)",
        "bs(x, knots=[2, 5])",
        "bs(x, df=6)",
        "bs(x, df=3, degree=1)",
        "bs(x, knots=[4], degree=2)",
        "g*poly(x, 2)",
    ],
)
def test_the_columns_are_formulaics(table, formula):
    ours = problem_of(table, formula=formula).matrix
    theirs = np.asarray(formulaic.model_matrix(formula, table))
    np.testing.assert_allclose(ours, theirs, atol=1e-10)


@pytest.mark.parametrize(
    ("formula", "spelt_out"),
    [
        ("bs(x, degree=2, 6)", "bs(x, df=6, degree=2)"),
        ("bs(x, 6, degree=2, intercept=F)", "bs(x, df=6, degree=2)"),
        ("poly(x, raw=T, 2)", "poly(x, degree=2, raw=True)"),
    ],
)
def test_arguments_are_matched_as_in_r(table, formula, spelt_out):
    theirs = np.asarray(formulaic.model_matrix(spelt_out, table))
    np.testing.assert_allclose(problem_of(table, formula=formula).matrix, theirs, atol=1e-10)


def test_other_tables_are_read_in_the_candidates_basis(table):
    formula = "poly(x, 3):g + bs(x, df=4)"
    completed = pd.DataFrame({"x": [2.05, 3.3, 7.0], "g": list("pqr")})
    theirs = np.asarray(formulaic.model_matrix(formula, table).model_spec.get_model_matrix(completed))
    prior = problem_of(table, formula=formula, completed=completed, scale="range").prior
    np.testing.assert_allclose(np.linalg.eigvalsh(prior), np.linalg.eigvalsh(theirs.T @ theirs), atol=1e-10)


def test_over_a_range_the_polynomials_are_legendres():
    values = np.linspace(0, 8, 9)
    expected = legendre.legvander(values / 4 - 1, 12) * np.sqrt(2 * np.arange(13) + 1)
    np.testing.assert_allclose(along(problem_of(factors=RANGE, formula="poly(x, 12)"), values), expected, atol=1e-10)


@pytest.mark.parametrize("degree", [2, 3, 5])
@pytest.mark.parametrize("knots", ["knots=c(2, 4, 6)", "df={df}"])
def test_splines_and_their_slopes_are_scipys_at_the_knots_and_past_the_ends(degree, knots):
    call = f"bs(x, {knots.format(df=degree + 4)}, degree={degree}, intercept=TRUE)"
    problem = problem_of(factors=RANGE, formula=f"0 + {call}")
    splines = BSpline([*[0] * (degree + 1), 2, 4, 6, *[8] * (degree + 1)], np.eye(degree + 4), degree)
    values = np.linspace(-1, 9, 21)
    np.testing.assert_allclose(along(problem, values), splines(values), atol=1e-10)
    slopes = np.transpose([term.slope("x").evaluate({"x": values}) for term in problem.terms.values()])
    np.testing.assert_allclose(slopes, splines(values, 1), atol=1e-10)


def test_a_cubic_is_run_at_the_gauss_lobatto_points():
    design = ssio.Model(factors={"x": {"between": [-1, 1]}}, formula="poly(x, 3)", criterion="D", select=4).solve()
    assert sorted(design.runs["x"]) == pytest.approx([-1, -(0.2**0.5), 0.2**0.5, 1], abs=1e-3)


def test_a_spline_gives_the_design_of_the_truncated_powers():
    keys = {"factors": RANGE, "criterion": "I", "select": 6}
    design = ssio.Model(formula="bs(x, knots=3)", **keys).solve()
    powers = ssio.Model(formula="x + x^2 + x^3 + I(pmax(x - 3, 0)^3)", **keys)
    on_a_grid = ssio.Model({"x": np.linspace(0.01, 7.99, 400)}, formula="bs(x, knots=3)", criterion="I", select=6)
    assert powers.evaluate(design.runs[["x"]]).value == pytest.approx(design.value, rel=1e-6)
    assert design.bound <= design.value <= on_a_grid.solve().value * (1 + 1e-3)


def test_a_basis_is_one_term_with_numbered_columns(table):
    model = ssio.Model(table, formula="g + poly(x,2)", criterion={"D": ["poly(x, 2)"]}, select=8)
    assert model._compile().problem.term_names[-2:] == ("poly(x, 2)[1]", "poly(x, 2)[2]")
    assert list(model.evaluate(table[:12]).power) == ["Intercept", "g", "poly(x, 2)"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("poly(x, 0)", "whole number from 1 to 20"),
        ("poly(x, g)", "must be a number"),
        ("poly(pmin(x, 0), 2)", "needs 3 different values"),
        ("poly(g, 2)", "holds text"),
        ("poly(y, 2)", "no column"),
        ("poly(x, order=2)", "degree, raw"),
        ("bs(x, knots=[2, 50])", "strictly between"),
        ("bs(x, knots=[2, 2])", "must differ"),
        ("bs(x, df=2)", "from 3 to 200"),
        ("bs(x, df=7, knots=[2])", "give 4 columns"),
        ("bs(x, intercept=2)", "TRUE or FALSE"),
        ("quad(bs(x))", "single columns"),
        ("x + [1]", "not a term"),
    ],
)
def test_a_bad_call_is_named(table, formula, message):
    with pytest.raises(ssio.ModelError, match=message):
        problem_of(table, formula=formula)


def test_orthogonal_contrasts_make_a_full_factorial_orthonormal():
    model = ssio.Model(factors={"f": list("abcd"), "g": list("pqr")}, formula="f*g", contrasts="orthogonal")
    matrix = model._compile().problem.matrix
    np.testing.assert_allclose(matrix.T @ matrix, 12 * np.eye(12), atol=1e-12)


def test_power_does_not_depend_on_the_contrasts(table):
    powers = [
        ssio.Model(table, formula="g*x", scale="range", contrasts=kind, select=11).evaluate(table[:11]).power
        for kind in ("sum", "orthogonal")
    ]
    assert powers[1] == pytest.approx(powers[0])


@pytest.mark.parametrize(
    ("keys", "has_square"),
    [
        ({}, False),
        ({"completed": [{"a": 1, "b": 0}]}, False),
        ({"completed": [{"a": 0, "b": 0}]}, True),
        ({"prior": 1}, True),
        ({"formula": "quad(a, b) - 1"}, True),
    ],
)
def test_quad_squares_a_two_level_factor_only_where_that_can_be_estimated(keys, has_square):
    factors = {"a": [-1, 1], "b": {"between": [-1, 1]}}
    names = problem_of(factors=factors, **{"formula": "quad(a, b)"} | keys).term_names
    assert "I(b^2)" in names
    assert ("I(a^2)" in names) == has_square
