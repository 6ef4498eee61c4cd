import itertools
import json

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from made_up_results import small_model, small_table

GRID = pd.DataFrame(itertools.product([-1, 0, 1], repeat=2), columns=["a", "b"])
SEVEN = pd.DataFrame({"a": [-1, 1, -1, 1, 0, 0, 1], "b": [-1, -1, 1, 1, 0, 1, 0]})
FORMULA = "a + b + a:b + I(a^2)"


def terms(runs):
    return np.column_stack([np.ones(len(runs)), runs["a"], runs["b"], runs["a"] * runs["b"], runs["a"] ** 2])


@pytest.fixture(scope="module")
def seven():
    return ssio.Model(GRID, formula=FORMULA, select=7, criterion="A").evaluate(SEVEN)


def test_every_criterion_matches_its_definition(seven):
    information = terms(SEVEN).T @ terms(SEVEN)
    covariance = np.linalg.inv(information)
    variances = np.diag(terms(GRID) @ covariance @ terms(GRID).T)
    expected = {
        "A": np.trace(covariance),
        "D": np.linalg.det(information) ** (-1 / 5),
        "E": np.linalg.eigvalsh(covariance).max(),
        "I": variances.mean(),
        "G": variances.max(),
        "T": 5 / np.trace(information),
    }
    assert seven.values == pytest.approx(expected)
    assert seven.value == pytest.approx(expected["A"])
    assert sorted(seven.standard_errors) == pytest.approx(sorted(np.sqrt(np.diag(covariance))))
    assert seven.standard_errors["b"] == pytest.approx(np.sqrt(covariance[2, 2]))


def test_the_documented_conversion_gives_algdesigns_figures(seven):
    # What AlgDesign 1.2.1.2 prints for eval.design(~ a + b + a:b + I(a^2), SEVEN, X = GRID).
    runs, count, values = 7, 5, seven.values
    assert 1 / (runs * values["D"]) == pytest.approx(0.5523377271)
    assert runs * values["A"] / count == pytest.approx(2.8)
    assert runs * values["I"] == pytest.approx(5.0555555556)
    assert round(count / (runs * values["G"]), 3) == 0.714
    assert round(np.exp(1 - runs * values["G"] / count), 3) == 0.670


def test_efficiency_is_against_a_true_bound(seven):
    choices = (terms(GRID.iloc[list(rows)]) for rows in itertools.combinations(range(9), 7))
    best = min(np.trace(np.linalg.inv(x.T @ x)) for x in choices if np.linalg.matrix_rank(x) == 5)
    assert 0.8 * best < seven.bound <= best * (1 + 1e-9)
    assert seven.efficiency == seven.bound / seven.value
    assert seven.feasible


def test_g_depends_on_the_region_and_the_output_says_which(tmp_path):
    corners = pd.DataFrame(itertools.product([-1.0, 1.0], repeat=2), columns=["a", "b"])
    corners.to_csv(tmp_path / "corners.csv", index=False)
    keys = {"formula": "a + b", "select": 4, "criterion": "G"}
    own = ssio.Model(corners / 2, **keys).evaluate(corners / 2)
    wider = ssio.Model(corners / 2, region=tmp_path / "corners.csv", **keys).evaluate(corners / 2)
    # M = diag(4, 1, 1), so the variance at (a, b) is 1/4 + a^2 + b^2.
    assert (own.value, wider.value) == pytest.approx((0.75, 2.25))
    assert "candidate rows" in own.to_dict()["region"]
    assert "corners.csv" in wider.to_dict()["region"]
    assert "candidate rows" in str(own)
    assert "corners.csv" in str(wider)


def test_a_singular_design_is_scored_as_such():
    evaluation = ssio.Model(GRID, formula=FORMULA, select=6).evaluate(GRID[GRID["a"] != 0])
    assert (evaluation.singular, evaluation.value, evaluation.efficiency) == (True, np.inf, 0)
    assert json.loads(evaluation.to_json(), parse_constant=pytest.fail)["value"] is None
    assert "singular" in str(evaluation)


def test_a_broken_budget_is_named():
    evaluation = small_model().evaluate(small_table().iloc[[1, 2, 4]].fillna({"temp": 30}))
    assert evaluation.feasible is False
    assert evaluation.budgets == {"money": {"used": 75, "at_most": 70}}
    assert len(evaluation.broken) == 1
    assert "money" in evaluation.broken[0]
    assert "efficiency" not in str(evaluation)


def test_a_design_is_scored_even_where_the_model_has_no_solution():
    model = small_model(budgets={"money": {"cost": "price", "at_most": 5}})
    evaluation = model.evaluate(small_table().iloc[[0, 2, 3]])
    assert np.isfinite(evaluation.value)
    assert evaluation.bound is None
    assert "money" in evaluation.bound_reason


def test_values_keep_their_accuracy_in_lopsided_units():
    runs = pd.DataFrame({"x": 1e4 + np.array([-1.0, 0, 1]), "z": 1e-9 * np.array([1.0, -2, 1])})
    errors = ssio.Model(runs, formula="x + z", select=3).evaluate(runs).standard_errors
    assert errors.tolist() == pytest.approx([np.sqrt(1 / 3 + 1e8 / 2), np.sqrt(1 / 2), 1e9 / np.sqrt(6)], rel=1e-9)


def test_unknown_cells_are_averaged_over_and_repeats_share_them():
    table = pd.DataFrame({"name": ["known", "blank"], "x": [1.0, np.nan]})
    model = ssio.Model(table, id="name", features=["x"], select=3, repeats=2, unknown={"x": [0, 2]})
    evaluation = model.evaluate(table.iloc[[0, 1, 1]])
    mean = np.arctan(2 * np.sqrt(2)) / (2 * np.sqrt(2))  # of 1 / (1 + 2 x^2) over [0, 2]
    assert evaluation.value == pytest.approx(mean, rel=0.03)
    assert evaluation.standard_errors["x"] == pytest.approx(np.sqrt(mean), rel=0.05)
    assert evaluation.spread["q05"] < mean < evaluation.spread["q95"]


def test_an_evaluation_says_when_g_is_taken_over_a_sample():
    def warnings(count):
        factors = {f"x{j}": {"between": [-1, 1]} for j in range(count)}
        runs = pd.DataFrame(np.vstack([np.eye(count), -np.ones(count)]), columns=list(factors))
        return " ".join(ssio.Model(factors=factors, formula=".", select=count + 1).evaluate(runs).warnings)

    assert "G is the maximum over 200,000 of its points" in warnings(18)
    assert "G is" not in warnings(4)
