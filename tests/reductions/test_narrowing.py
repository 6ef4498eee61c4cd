"""Conditions on one cell, against the same model with the narrower range declared."""

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio


@pytest.mark.parametrize("formula", ["x + I(x^2)", "log(x) + I(log(x)^2)"])
@pytest.mark.parametrize("where", ["x <= 0.001", "3 - 2000 * x >= 1"])
def test_a_condition_that_keeps_a_sliver_of_the_range_is_as_good_as_that_range(formula, where):
    keys = {"formula": formula, "criterion": "D", "select": 6}
    design = ssio.Model(factors={"x": {"between": [1e-9, 1e3]}}, where=where, **keys).solve()
    declared = ssio.Model(factors={"x": {"between": [1e-9, 1e-3]}}, **keys).solve()
    assert design.value == pytest.approx(declared.value, rel=1e-6)
    assert design.bound == pytest.approx(declared.bound, rel=1e-4)
    assert design.runs["x"].max() == 1e-3


def test_each_row_has_its_own_limit_and_a_known_cell_that_breaks_it_stays_out():
    table = pd.DataFrame({"x": [np.nan, np.nan, 9.0, 1.0, np.nan], "cap": [4, 6, 5, 5, -1]})
    design = ssio.Model(table, formula="x", impute={"x": [0, 10]}, where="x <= cap", criterion="D", select=2).solve()
    assert design.runs["x"].to_dict() == {0: 0, 1: 6}


def test_a_conflict_with_a_budget_still_names_the_condition():
    budgets = {"money": {"cost": "x^2", "at_most": 5}}
    model = ssio.Model(factors={"x": {"between": [0, 9]}}, formula="x", where="x >= 2", select=2, budgets=budgets)
    with pytest.raises(ssio.InfeasibleError, match="money") as refusal:
        model.solve()
    assert "x >= 2" in str(refusal.value)
