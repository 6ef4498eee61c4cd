"""Blanks that nobody controls, against integration over a fine grid."""

import itertools

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio


def costs(table, rows, points):
    """The A value of a selection at every combination of `points` in its blanks."""
    runs = table.to_numpy()[list(rows)]
    blank = np.isnan(runs)
    filled = np.repeat(runs[None], len(points) ** blank.sum(), axis=0)
    filled[:, blank] = list(itertools.product(points, repeat=blank.sum()))
    return np.linalg.inv(filled.mT @ filled).trace(axis1=1, axis2=2)


def made_up(seed):
    table = pd.DataFrame(np.random.default_rng(seed).uniform(-1, 2, (8, 3)), columns=list("abc"))
    table.loc[[0, 3], "a"] = table.loc[5, "b"] = np.nan
    return table


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("risk", ["expected", "worst_case"])
def test_the_design_is_the_best_over_the_ranges_and_its_value_is_honest(seed, risk):
    table, unknown = made_up(seed), {"a": [-1, 2], "b": [-1, 2]}
    points, summary = (np.arange(30) / 10 - 0.95, np.mean) if risk == "expected" else (np.linspace(-1, 2, 31), np.max)
    true = {rows: summary(costs(table, rows, points)) for rows in itertools.combinations(range(8), 6)}
    design = ssio.Model(table, features=list("abc"), select=6, unknown=unknown, risk=risk).solve()
    assert true[tuple(design.runs.index)] == pytest.approx(min(true.values()), rel=0.01)
    assert design.value == pytest.approx(true[tuple(design.runs.index)], rel=0.01)
    assert design.bound <= min(true.values())
    assert design.runs.isna().equals(table.loc[design.runs.index].isna())


def test_a_free_cell_is_set_for_the_expectation_over_an_unknown_one():
    # For rows (1, u) and (t, 2), the cost is (5 + t^2 + u^2) / (2 - t u)^2.
    table = pd.DataFrame({"a": [1, np.nan], "b": [np.nan, 2]})
    model = ssio.Model(table, features=["a", "b"], select=2, impute={"a": [-2, 1]}, unknown={"b": [-0.3, 0.5]})
    t, u = np.linspace(-2, 1, 601)[:, None], np.linspace(-0.3, 0.5, 2001)
    expected = ((5 + t**2 + u**2) / (2 - t * u) ** 2).mean(axis=1)
    design = model.solve(prove=True)
    assert design.runs.a[1] == pytest.approx(t[expected.argmin(), 0], abs=0.03)
    assert design.value == pytest.approx(expected.min(), rel=2e-3)
    assert design.status == "feasible"
    assert any("No proof was tried" in warning for warning in design.warnings)
