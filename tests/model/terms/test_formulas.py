import itertools

import formulaic
import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio


@pytest.fixture(scope="module")
def table():
    frame = pd.DataFrame(list(itertools.product("pqr", "uv", "klm", [1, 2, 5])), columns=["f", "g", "h", "n"])
    return frame.assign(**dict(zip("abc", np.random.default_rng(0).uniform(1, 3, (3, len(frame))), strict=True)))


def problem_of(table, formula, **keys):
    return ssio.Model(table, formula=formula, **keys)._compile().problem


def sorted_columns(matrix):
    matrix = np.asarray(matrix, float)
    return matrix[:, np.argsort(np.random.default_rng(1).random(len(matrix)) @ matrix)]


@pytest.mark.parametrize(
    "formula",
    [
        "a + b + a:b",
        "a*b*c - a:b:c",
        "(a + b + c)^2",
        "(a + f + g)**3",
        "0 + a + b",
        "a + f - 1",
        "0 + f + g",
        "f*g",
        "f*g*h",
        "0 + f:g",
        "f + f:g",
        "f/a",
        "a:f",
        "a + a:f",
        "(a + b):(f + c)",
        "C(n)*a",
        "~ I(a*b) + log(a) + exp(b):f",
    ],
)
def test_the_matrix_matches_formulaic(table, formula):
    expected = formulaic.model_matrix(formula, table)
    np.testing.assert_allclose(sorted_columns(problem_of(table, formula).matrix), sorted_columns(expected))


@pytest.mark.parametrize("formula", ["f:g", "f:g:h", "h + f:g:h", "f:g + g:h", "a:f:g + a", "a:b + a:f", "0 + a:f + g"])
def test_a_formula_that_skips_a_margin_has_full_rank_and_formulaics_span(table, formula):
    ours, theirs = problem_of(table, formula).matrix, np.asarray(formulaic.model_matrix(formula, table), float)
    rank = np.linalg.matrix_rank
    assert ours.shape[1] == rank(ours) == rank(theirs) == rank(np.hstack([ours, theirs]))


def test_sum_contrasts_match_formulaic(table):
    expected = formulaic.model_matrix("C(f, contr.sum) * C(g, contr.sum)", table)
    matrix = problem_of(table, "f*g", contrasts="sum").matrix
    np.testing.assert_allclose(sorted_columns(matrix), sorted_columns(expected))


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("a:b + b + a", "Intercept b a a:b"),
        ("y ~ a + a^2 + I(a**2) + A", "Intercept a I(a^2)"),
        ("-1 + quad(a, b)", "a b I(a^2) I(b^2) a:b"),
        ("quad(a, g)", "Intercept a g[v] I(a^2) a:g[v]"),
        ("0 + g^2 + log(a)^2", "g[u] g[v] I(log(a)^2)"),
        ("0 + a + 1", "Intercept a"),
        ("a:a + b:a + a:b", "Intercept a a:b"),
        ("0 + f:g", "f[p]:g[u] f[q]:g[u] f[r]:g[u] f[p]:g[v] f[q]:g[v] f[r]:g[v]"),
        (". - f - h - c", "Intercept g[v] n a b"),
        ("factor(n)", "Intercept n[2] n[5]"),
        ("1", "Intercept"),
    ],
)
def test_terms_are_named_and_ordered_as_in_r(table, formula, names):
    assert problem_of(table, formula).term_names == tuple(names.split())


def test_a_bare_power_is_arithmetic(table):
    expected = np.column_stack([table.a**2, table.b**-0.5, table.a * table.c**3])
    np.testing.assert_allclose(problem_of(table, "0 + a^2 + b^-0.5 + a:c^3").matrix, expected)


def test_a_dot_leaves_out_the_bookkeeping_columns():
    table = pd.DataFrame({"run": ["a", "b"], "x": [None, 1], "top": [2, 2], "w": [1, 2], "z": [3, 4]})
    problem = problem_of(table, ".", id="run", weight="w", impute={"x": [0, "top"]})
    assert problem.term_names == ("Intercept", "x", "z")


def test_the_baseline_is_the_first_listed_level():
    model = ssio.Model(factors={"heat": ["low", "high", "NA"]}, formula="heat")
    assert model._compile().problem.term_names == ("Intercept", "heat[high]", "heat[NA]")


def test_one_free_cell_feeds_every_term_that_reads_it(table):
    keys = {"formula": "f*a + a^2 + log(a):b + g", "weight": "n"}
    blanked = table.assign(a=table.a.mask(table.index % 2 == 0))
    problem = ssio.Model(blanked, impute={"a": [1, 3]}, **keys)._compile().problem
    filled = problem.features(np.arange(len(table)), table[["a"]].to_numpy())
    np.testing.assert_allclose(filled, ssio.Model(table, **keys)._compile().problem.matrix)
    np.testing.assert_allclose(problem.features(np.arange(len(table))), problem.matrix)


def to_range(values):
    return 2 * (values - values.min()) / (values.max() - values.min()) - 1


@pytest.mark.parametrize(
    ("scale", "scaled"), [("range", to_range), ("standard", lambda x: (x - x.mean()) / x.std(ddof=0))]
)
def test_powers_are_built_from_scaled_columns_and_functions_from_raw_ones(table, scale, scaled):
    a, b, log = scaled(table.a), scaled(table.b), scaled(np.log(table.a))
    expected = np.column_stack([a, a**2, log, log**2, scaled(table.a / table.b), np.ones(len(a)), a * b])
    formula = "0 + a + a^2 + log(a) + log(a)^2 + I(a/b) + one + a:b"
    np.testing.assert_allclose(problem_of(table.assign(one=1), formula, scale=scale).matrix, expected, atol=1e-12)


@pytest.mark.parametrize(("function", "log"), [("log2", np.log2), ("log10", np.log10)])
@pytest.mark.parametrize(("scale", "scaled"), [("range", to_range), ("standard", lambda x: (x - x.mean()) / x.std())])
def test_a_logarithm_to_any_base_is_scaled_as_a_whole(table, function, log, scale, scaled):
    a, b = scaled(log(table.a.to_numpy())), scaled(table.b.to_numpy())
    formula = f"0 + {function}(a) + {function}(a)^2 + I({function}(a)*b)"
    expected = np.column_stack([a, a**2, a * b])
    np.testing.assert_allclose(problem_of(table, formula, scale=scale).matrix, expected, atol=1e-12)


def test_scaling_covers_the_cells_ranges_and_leaves_cells_in_the_users_units():
    problem = problem_of([{"x": 40}, {"x": None}], "0 + x", impute={"x": [20, 80]}, scale="range")
    assert problem.free.high[1] == 80
    np.testing.assert_allclose(problem.features(np.array([1, 1]), np.array([[20.0], [80.0]])), [[-1], [1]])


def test_a_factor_is_scaled_by_its_listed_levels_even_where_some_are_ruled_out():
    model = ssio.Model(factors={"x": [0, 5, 10]}, features=["x"], where="x < 10", scale="range")
    assert model._compile().problem.matrix.ravel().tolist() == [-1, 0]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("a + 2*b", r"inside I\(\)"),
        ("(a + b)^1.5", "whole number"),
        ("ns(a, 2)", "no function 'ns'.*quad"),
        ("log(f)", "'f' holds text"),
        ("a - a - 1", "no term"),
        ("log(n - 1)", r"log\(n - 1\) has no finite value at the table, row 0 .*n is 1"),
        ("quad(a:b)", "single columns"),
    ],
)
def test_faults(table, formula, message):
    with pytest.raises(ssio.ModelError, match=message):
        problem_of(table, formula)


def test_too_many_terms_are_refused_as_they_are_made():
    wide = pd.DataFrame(np.ones((2, 60))).add_prefix("x")
    for formula in (".^30", "*".join(wide)):
        with pytest.raises(ssio.ModelError, match="more than 2,000 terms"):
            problem_of(wide, formula)
    with pytest.raises(ssio.ModelError, match="more than 2,000 terms"):
        problem_of(pd.DataFrame({"f": range(100), "g": range(100)}), "C(f):C(g)")


@pytest.mark.parametrize(("formula", "terms"), [("A ~ .", "b c"), ("log(a/b) ~ .", "c"), ("y ~ .", "a b c")])
def test_a_dot_leaves_out_the_response(table, formula, terms):
    assert problem_of(table[["a", "b", "c"]], formula).term_names == ("Intercept", *terms.split())


@pytest.mark.parametrize(("column", "typed"), [("d\u00e9bit", "de\u0301bit"), ("तापमान", "तापमान")])
def test_a_name_may_hold_combining_marks(column, typed):
    assert problem_of({column: [2, 3]}, f"0 + {typed} + {typed}^2").matrix.tolist() == [[2, 4], [3, 9]]


@pytest.mark.parametrize(
    ("text", "terms"),
    [('"","a"\n"1",5\n"2",7\n', ("a",)), (",a\n1,5\n1,7\n", ("column 1", "a")), ("n,a\n1,5\n2,7\n", ("n", "a"))],
)
def test_a_dot_leaves_out_row_names(tmp_path, text, terms):
    (tmp_path / "from_r.csv").write_text(text)
    assert problem_of(tmp_path / "from_r.csv", "0 + .").term_names == terms


def test_a_dot_leaves_out_the_column_that_the_key_response_names():
    model = ssio.Model(experiments={"x": [0, 1, 2], "y": [5, 3, 9]}, formula=".", response="y", select=3)
    assert model.evaluate({"x": [0, 1, 2]}).standard_errors.index.tolist() == ["Intercept", "x"]
