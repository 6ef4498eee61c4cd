"""Both exports see a problem as the engine does."""

import numpy as np
import pyomo.environ as pyo
import pytest

import ssio_model as ssio

SHARES = {name: {"between": [0, 1]} for name in "abc"}


@pytest.mark.parametrize("export", ["to_pyomo", "to_cvxpy"])
@pytest.mark.parametrize(
    "keys",
    [
        {"factors": SHARES, "formula": "a + b + c", "where": ["a + b + c == 1"], "select": 6},
        {"factors": SHARES, "formula": "a + b + I(a^2) + I(b^2)", "where": ["a^2 + b^2 == 1"], "select": 6},
        {"factors": {"a": [0, 1]}, "formula": "a + I(a^2)", "select": 4},
    ],
    ids=["mixture", "circle", "two levels"],
)
def test_dependent_terms_are_refused_in_the_engines_words(keys, export):
    model = ssio.Model(**keys)
    with pytest.raises(ssio.ModelError, match="linearly dependent") as by_engine:
        model.solve()
    with pytest.raises(ssio.ModelError) as by_export:
        getattr(model, export)()
    assert str(by_export.value) == str(by_engine.value)


def test_a_model_whose_constraints_conflict_can_still_be_exported():
    model = ssio.Model({"x": [0, 1, 2], "cost": [5, 5, 5]}, formula="x", select=2)
    model.add(ssio.Budget("money", cost="cost", at_most=7))
    relaxation = model.to_cvxpy().problem
    relaxation.solve()
    assert relaxation.status == "infeasible"
    assert len(list(model.to_pyomo().component_data_objects(pyo.Objective))) == 1


def test_each_row_has_the_vertices_of_its_own_region():
    # x runs up to each row's own cap, and the row with a negative cap can't be run: M is 1 + 4 + 9 at best.
    table = {"x": [np.nan] * 5, "cap": [1, 2, 3, 1, -1]}
    model = ssio.Model(table, formula="0 + x", where=["x <= cap"], select=3)
    model.impute("x", 0, 10)
    assert model.to_cvxpy().problem.solve(solver="CLARABEL") == pytest.approx(1 / 14, rel=1e-4)


def test_cells_at_their_means_spend_what_they_cost_there():
    # At the mean, 2, the free run costs 2 and fits. Under `where` it would cost at least 3, and not fit.
    model = ssio.Model(
        {"x": [1, 3, np.nan], "floor": [0, 0, 3]}, formula="x", criterion="D", where=["x >= floor"], select=3
    )
    model.impute("x", 0, 4)
    model.add(ssio.Budget("energy", cost="x", at_most=6))
    assert model.to_cvxpy(cells="mean").problem.solve() == pytest.approx(6**-0.5, rel=1e-4)


def test_a_budget_for_more_runs_than_the_search_takes_is_exported():
    budgets = {"money": {"cost": "price", "at_most": 4e6}}
    model = ssio.Model(
        {"x": [-1, 1], "price": [1, 1]}, formula="x", repeats="unlimited", budgets=budgets, criterion="A"
    )
    assert model.to_cvxpy().problem.solve() == pytest.approx(2 / 4e6, rel=1e-3)
    assert model.to_pyomo().select[0].ub == 4e6


def test_an_unknown_cell_is_not_taken_for_independent_of_its_own_function():
    keys = {"formula": "0 + u + sin(u)", "criterion": {"c": {"u": 1, "sin(u)": 1}}, "select": 12, "prior": 1}
    model = ssio.Model({"u": [np.nan] * 12}, unknown={"u": [-1, 1]}, **keys)
    draws = np.random.default_rng(0).uniform(-1, 1, (4000, 12))
    runs = np.stack([draws, np.sin(draws)], axis=2)
    mean = np.linalg.inv(np.eye(2) + runs.mT @ runs).sum(axis=(1, 2)).mean()
    assert model.to_cvxpy().problem.solve() <= mean
