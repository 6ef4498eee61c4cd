import runpy
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

from brute_force import best_value, selections, values_of

EXAMPLES = Path(__file__).parents[2] / "examples"


def with_intercept(frame):
    scaled = 2 * (frame - frame.min()) / (frame.max() - frame.min()) - 1
    return np.c_[np.ones(len(frame)), scaled]


def six_of_twelve():
    counts = selections(12)
    return counts[counts.sum(axis=1) == 6]


def test_opening_sites_matches_enumeration_at_several_budgets():
    example = runpy.run_path(str(EXAMPLES / "pyomo_sites.py"))
    m, plots, counts = example["m"], example["plots"], six_of_twelve()
    matrix = with_intercept(plots[["altitude", "rain"]])
    opening = sum(cost * counts[:, plots.site == site].any(axis=1) for site, cost in example["opening_cost"].items())
    spent = opening + counts @ plots.price.to_numpy()
    assert pyo.check_optimal_termination(example["results"])
    assert m.doe.design.value == pytest.approx(best_value(matrix, counts[spent <= 210]))
    assert m.doe.design.value > 1.01 * best_value(matrix, counts)
    for funds in (130, 180):
        m.funds = funds
        results = pyo.SolverFactory("ssio").solve(m)
        assert results.problem.upper_bound == pytest.approx(best_value(matrix, counts[spent <= funds]))
        assert all(m.open[site].value == 1 for site in m.doe.design.runs.site)
        assert pyo.value(m.money.body) <= funds


def test_a_constraint_of_ones_own_matches_enumeration():
    example = runpy.run_path(str(EXAMPLES / "own_constraint.py"))
    volunteers, counts = example["volunteers"], six_of_twelve()
    allowed = counts[np.abs(counts @ volunteers.age.to_numpy() / 6 - 40) <= 2]
    assert example["design"].value == pytest.approx(best_value(with_intercept(volunteers), allowed, "D"))
    assert example["design"].value > 1.01 * best_value(with_intercept(volunteers), counts, "D")


def test_the_trade_of_cost_against_precision_matches_enumeration():
    example = runpy.run_path(str(EXAMPLES / "pyomo_trade.py"))
    matrix, counts = with_intercept(example["tests"][["load"]]), selections(6, 3)
    values = values_of(np.einsum("si,ij,ik->sjk", counts, matrix, matrix))
    costs = counts @ example["tests"].price.to_numpy()
    assert example["totals"] == pytest.approx({worth: (costs + worth * values).min() for worth in (20, 200)})
