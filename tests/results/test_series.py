"""Sweeps and comparisons."""

import itertools
import json
import signal

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from ssio_model.engine.runtime.clock import Clock
from ssio_model.engine.settings import METHODS
from ssio_model.results import comparison

TABLE = pd.DataFrame({"x": [-3, -2, -1, 0, 1, 2, 4.0], "price": [9, 5, 2, 1, 2, 4, 12]})


def line(select=3, **limits):
    budgets = {"money": {"cost": "price", **(limits or {"at_most": 20})}}
    return ssio.Model(TABLE, formula="x", select=select, budgets=budgets, criterion="A")


def enumerated(size, low=-np.inf, high=np.inf):
    choices = (TABLE.iloc[list(rows)] for rows in itertools.combinations(range(len(TABLE)), size))
    matrices = (np.vander(runs["x"], 2) for runs in choices if low <= runs["price"].sum() <= high)
    return min(np.trace(np.linalg.inv(matrix.T @ matrix)) for matrix in matrices)


@pytest.fixture(scope="module")
def swept():
    return line().sweep("money", [25, 4, 8, 15, 8])


def test_a_sweep_matches_enumeration_and_shows_the_infeasible_point(swept):
    table, best = swept.table, [enumerated(3, high=limit) for limit in (8, 15, 25)]
    assert table.index.tolist() == [4, 8, 15, 25]
    assert table.loc[4, "status"] == "infeasible"
    assert "money" in table.loc[4, "reason"]
    assert table["value"].tolist()[1:] == pytest.approx(best)
    assert table["next_step"].tolist()[1:3] == pytest.approx([best[1] / best[0] - 1, best[2] / best[1] - 1])
    assert swept.designs[15].budgets["money"]["at_most"] == 15
    assert swept.best is swept.designs[25]


def test_a_sweep_shows_itself_in_every_form(swept, tmp_path):
    points = json.loads(swept.to_json(), parse_constant=pytest.fail)["points"]
    assert [point["value"] is None for point in points] == [True, False, False, False]
    assert "infeasible" in str(swept)
    assert "infeasible" in swept._repr_html_()
    drawn = {curve.get_label(): curve for curve in swept.plot().axes[0].lines}
    np.testing.assert_array_equal(drawn["design"].get_ydata(), swept.table["value"])
    assert list(drawn["no design"].get_xdata()) == [4]
    swept.save_plot(tmp_path / "sweep.png")
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("limits", "low", "high"),
    [
        ({"equals": 8}, 16, 16),
        ({"at_least": 5}, 16, np.inf),
        ({"at_least": 14, "at_most": 30}, 14, 16),
    ],
)
def test_a_sweep_moves_the_limit_that_the_budget_has(limits, low, high):
    assert line(**limits).sweep("money", [16]).designs[16].value == pytest.approx(enumerated(3, low, high))


def test_a_sweep_of_select_keeps_going_past_a_size_that_is_too_small():
    table = line().sweep("select", [1, 2, 4]).table
    assert table.loc[1, "status"] == "refused"
    assert table.loc[[2, 4], "runs"].tolist() == [2, 4]
    assert table.loc[[2, 4], "value"].tolist() == pytest.approx([enumerated(2, high=20), enumerated(4, high=20)])


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("mony", [10], "Did you mean 'money'"),
        ("money", [], "at least one value"),
        ("money", [np.nan], "finite numbers"),
        ("money", ["much"], "finite numbers"),
        ("money", "10", "a list of values"),
        ("money", itertools.count(), "at most 1,000"),
        ("select", [2.5], "whole numbers"),
    ],
)
def test_a_bad_sweep_is_refused(name, values, message):
    with pytest.raises(ssio.ModelError, match=message):
        line().sweep(name, values)


def test_a_comparison_has_every_method_and_shows_why_one_gave_nothing(monkeypatch):
    solve = comparison.solve

    def failing_directly(problem, settings):
        if settings.method == "direct":
            raise ssio.NoDesignError("It can't keep to money.")
        return solve(problem, settings)

    monkeypatch.setattr(comparison, "solve", failing_directly)
    result, best = line().compare(), enumerated(3, high=20)
    table = result.table
    assert table.index.tolist() == list(METHODS)
    assert table.loc["default", "value"] == pytest.approx(best)
    assert table["ratio"].dropna().tolist() == pytest.approx((table["value"].dropna() / best).tolist())
    assert result.bound <= best * (1 + 1e-9)
    assert result.failures == {"direct": "It can't keep to money."}
    assert "It can't keep to money." in " ".join(str(result).split())
    assert len(json.loads(result.to_json(), parse_constant=pytest.fail)["methods"]) == len(METHODS)


def test_an_interruption_ends_the_comparison(monkeypatch):
    solve = comparison.solve

    def interrupted_with_no_design(problem, settings):
        if settings.method == "default":
            return solve(problem, settings)
        if settings.method == "anneal":
            with Clock().catching_interrupts():
                signal.raise_signal(signal.SIGINT)
        raise ssio.NoDesignError("None yet.")

    monkeypatch.setattr(comparison, "solve", interrupted_with_no_design)
    result = line().compare()
    assert list(result.designs) == ["default"]
    assert "Not run" in result.failures["direct"]
    assert result.to_dict()["interrupted"] is True


def test_a_sweep_interrupted_between_its_points_says_so():
    result = line().sweep("select", [2, 3], progress=lambda _: signal.raise_signal(signal.SIGINT))
    assert list(result.designs) == [2]
    assert result.to_dict()["interrupted"] is True


def test_an_infeasible_model_is_one_error_and_no_comparison():
    with pytest.raises(ssio.InfeasibleError, match="money"):
        line(at_most=4).compare()
