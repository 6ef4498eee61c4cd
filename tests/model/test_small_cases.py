"""Whole solves of problems whose answers are known, each recomputed here from the returned runs."""

import itertools

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio

SQUARE = {"a": {"between": [-1, 1]}, "b": {"between": [-1, 1]}}


def linear(runs):
    return np.column_stack([np.ones(len(runs)), runs])


def quadratic(runs):
    columns = np.asarray(runs, float).T
    return np.column_stack([linear(runs), *(a * b for a, b in itertools.combinations_with_replacement(columns, 2))])


def determinant(matrix):
    return np.linalg.det(matrix.T @ matrix)


def test_the_longest_rows_are_not_the_best_pair():
    design = ssio.Model(np.array([[10, 0], [9, 0], [0, 1]]), select=2, criterion="A").solve()
    assert sorted(design.runs.index) == [0, 2]
    assert design.value == pytest.approx(1.01)


def test_a_cell_can_be_best_inside_its_range():
    design = ssio.Model(np.array([[1, 0], [np.nan, 1]]), select=2).impute(0, -1, 1).solve()
    assert design.runs.loc[1, "x0"] == pytest.approx(0, abs=1e-5)
    assert design.value == pytest.approx(2)


def test_dependent_columns_are_named():
    table = pd.DataFrame([[1, -1, -1], [1, 1, -1]] * 6, columns=["one", "a", "b"])
    with pytest.raises(ssio.ModelError, match=r"\bb\b.*\bone\b|\bone\b.*\bb\b") as caught:
        ssio.Model(table, features=list(table), select=11).solve()
    assert "more runs" not in str(caught.value).lower()


def test_even_costs_never_make_an_odd_total():
    table = pd.DataFrame({"x": [1, 2, 3, 4, 5], "price": [2, 4, 6, 8, 10]})
    model = ssio.Model(table, features=["x"], select=2).add(ssio.Budget("money", cost="price", equals=11))
    with pytest.raises(ssio.InfeasibleError, match="money"):
        model.solve()


def test_tenths_meet_an_equality():
    table = pd.DataFrame({"x": [1, 2, 9], "price": [0.1, 0.2, 0.7]})
    design = ssio.Model(table, features=["x"], select=2).add(ssio.Budget("money", cost="price", equals=0.3)).solve()
    assert sorted(design.runs.index) == [0, 1]


@pytest.mark.parametrize(
    ("last_line", "keys", "error", "message"),
    [
        ("3,1,5", {"features": ["temp", "dosage"]}, ssio.ModelError, "no column 'dosage'.*Did you mean 'dose'"),
        ("hot,1,5", {}, ssio.ModelError, "plan.csv, line 4, column 'temp': 'hot'"),
        ("inf,1,5", {}, ssio.ModelError, "plan.csv, line 4, column 'temp'.*infinite"),
        (",1,5", {}, ssio.ModelError, "'temp' is blank at plan.csv, line 4.*impute.*unknown"),
        (",1,5", {"impute": {"temp": [9, 2]}}, ssio.ModelError, "temp.*reversed"),
        ("3,1,5", {"select": 1}, ssio.ModelError, "2 terms"),
        ("3,1,5", {"select": 4}, ssio.ModelError, r"\b4\b.*\b3\b|\b3\b.*\b4\b"),
        ("3,1,5", {"budgets": {"money": {"cost": "price", "at_most": 6}}}, ssio.InfeasibleError, r"money.*\b7\b"),
    ],
)
def test_bad_input_is_named_in_the_users_terms(tmp_path, last_line, keys, error, message):
    (tmp_path / "plan.csv").write_text(f"temp,dose,price\n1,2,3\n2,5,4\n{last_line}\n")
    with pytest.raises(error, match=f"(?s){message}"):
        ssio.Model(tmp_path / "plan.csv", **{"features": ["temp", "dose"], "select": 2} | keys).solve()


def test_a_singular_design_is_never_returned():
    table = pd.DataFrame({"a": [1, 2, 0], "b": [0, 0, 1], "price": [1, 1, 9]})
    model = ssio.Model(table, features=["a", "b"], select=2).add(ssio.Budget("money", cost="price", at_most=5))
    with pytest.raises(ssio.SingularDesignError):
        model.solve()


def test_g_repeats_each_corner():
    factors = dict.fromkeys("ab", (-1, 0, 1))
    design = ssio.Model(factors=factors, formula="a + b + a:b", select=12, criterion="G").solve()
    assert design.runs.value_counts(["a", "b"]).to_dict() == dict.fromkeys(itertools.product([-1, 1], repeat=2), 3)
    assert design.value == pytest.approx(1 / 3)


@pytest.mark.parametrize(("repeats", "expected"), [("unlimited", 100), (1, 66)])
def test_a_line(repeats, expected):
    table = pd.DataFrame({"x": np.arange(-10, 11) / 10})
    design = ssio.Model(table, formula="x", select=10, criterion="D", repeats=repeats).solve()
    assert determinant(linear(design.runs[["x"]])) == pytest.approx(expected)


def test_a_free_column_beside_a_fixed_one():
    table = pd.DataFrame({"z": [-1, -1, 1, 1], "x": np.nan})
    design = ssio.Model(table, formula="z + x", select=4, criterion="D").impute("x", -1, 1).solve()
    assert determinant(linear(design.runs[["z", "x"]])) == pytest.approx(64)


@pytest.mark.parametrize("seed", range(10))
def test_six_runs_for_a_quadratic_on_the_square(seed):
    design = ssio.Model(factors=SQUARE, formula="quad(a, b)", select=6, criterion="D").solve(seed=seed)
    assert determinant(quadratic(design.runs[["a", "b"]])) == pytest.approx(267.737, abs=1e-3)


def test_i_over_the_square():
    design = ssio.Model(factors=SQUARE, formula="a + b + I(a^2) + I(b^2)", select=8, criterion="I").solve()
    matrix = np.column_stack([linear(design.runs[["a", "b"]]), design.runs[["a", "b"]] ** 2])
    powers = np.array([(0, 0), (1, 0), (0, 1), (2, 0), (0, 2)])
    summed = powers[:, None] + powers
    value = np.trace(np.linalg.solve(matrix.T @ matrix, np.where(summed % 2, 0, 1 / (summed + 1)).prod(axis=2)))
    assert design.value == pytest.approx(value)
    assert value <= 0.463889


def test_new_runs_after_completed_ones(tmp_path):
    done = [[0.5, -0.05, 1.5], [-0.5, 0.5, -0.5], [-1, -1, 0.5]]
    pd.DataFrame(done, columns=list("abc")).assign(y=[3.2, None, 1], note="ok").to_csv(tmp_path / "done.csv")
    keys = {"select": 12, "repeats": 1, "criterion": "D", "completed": tmp_path / "done.csv"}
    runs = ssio.Model(factors=dict.fromkeys("abc", range(-2, 3)), formula="quad(a, b, c)", **keys).solve().runs
    assert len(runs.drop_duplicates(list("abc"))) == 12
    assert determinant(quadratic(np.vstack([done, runs[list("abc")]]))) ** (1 / 10) / 15 >= 3.418


def test_a_saturated_i_design_has_full_rank_and_gains_from_time():
    model = ssio.Model(factors=dict.fromkeys("abc", (-1, 0, 1)), formula="quad(a, b, c)", select=10, criterion="I")
    designs = [model.solve(method="anneal"), model.solve(), model.solve(time_limit=1.5)]
    assert [np.linalg.matrix_rank(quadratic(design.runs[list("abc")])) for design in designs] == [10] * 3
    assert all(longer.value <= shorter.value * (1 + 1e-9) for shorter, longer in itertools.pairwise(designs))


def test_every_blend_is_feasible_as_written(tmp_path):
    where = ["a + b + c + d == 1", "a <= 0.3*b", "c <= 0.05*(b + d)", "d <= 0.25*b"]
    factors = {name: {"between": [0, 1]} for name in "abcd"}
    ssio.Model(factors=factors, formula="0 + a + b + c + d", where=where, select=8).solve().save(tmp_path / "out.csv")
    blends = pd.read_csv(tmp_path / "out.csv")[list("abcd")].to_numpy()
    a, b, c, d = blends.T
    assert (len(blends), np.linalg.matrix_rank(blends)) == (8, 4)
    assert ((blends >= 0) & (blends <= 1)).all()
    np.testing.assert_allclose(a + b + c + d, 1, rtol=0, atol=1e-12)
    assert np.max([a - 0.3 * b, c - 0.05 * (b + d), d - 0.25 * b]) <= 1e-12
