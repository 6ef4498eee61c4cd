"""No verdict on the least cost may rest on round-off, or on the sizes of the costs."""

import numpy as np
import pyomo.environ as pyo
import pytest

import ssio_model as ssio
from priced_designs import money, priced


@pytest.mark.parametrize(
    "limits",
    [
        {"equals": 20000002.599999998},
        {"equals": 20000002.600000005},
        {"at_least": 20000002.55, "at_most": 20000002.599999998},
        {"at_least": 20000002.600000005, "at_most": 20000002.65},
    ],
)
def test_a_limit_that_is_off_in_its_last_digit(limits):
    """x = 1, 1, -2, -2, -2, 1 with z = 2, 2, 2, 0, 0, 0 meets the target, and in two kinds costs 20000002.6."""
    design = ssio.Model(
        factors={"kind": ["a", "b"], "x": [-2, 0.5, 1], "z": [0, 2]},
        formula="x + z",
        criterion="A",
        select={"at_least": 3, "at_most": 6},
        budgets={"money": {"cost": "0.1 + 1e7*(x > 0)*(z > 0)", "setup": {"by": "kind", "cost": 1}, **limits}},
        minimise="money",
        targets={"standard_error": {"x": 0.3655}},
    ).solve()
    assert (design.objective["value"], design.status) == (pytest.approx(20000002.6, abs=1e-6), "optimal")
    x = np.column_stack([np.ones(len(design.runs)), design.runs["x"], design.runs["z"]])
    assert np.linalg.inv(x.T @ x)[1, 1] <= 0.3655**2


@pytest.mark.parametrize("unit", [0.1, np.pi])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_prohibitive_prices_do_not_widen_the_gap_among_the_cheap_rows(seed, unit):
    designs = priced(seed, rows=7)
    targets, meets = designs.targets(["value"], share=0.5)
    columns = {name: np.tile(column, 3)[:16] for name, column in designs.columns.items()}
    columns["price"] = np.append(designs.columns["price"] * unit, np.full(9, 1e9))
    designs.columns = columns
    design = designs.model(targets=targets, minimise="money", budgets=money()).solve(prove=True)
    assert (design.objective["value"], design.status) == (pytest.approx(unit * designs.price[meets].min()), "optimal")
    assert design.objective["bound"] == pytest.approx(design.objective["value"], rel=1e-4)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_units_of_a_cost_on_cells_do_not_matter(unit):
    """The information on the slope is the sum of x^2, and so is the cost."""
    keys = {"factors": {"x": {"between": [-2, 2]}}, "formula": "0 + x", "select": {"at_most": 6}, "criterion": "A"}
    budgets = {"heat": {"cost": f"{unit} * x^2"}}
    design = ssio.Model(**keys, budgets=budgets, targets={"value": 0.1}, minimise="heat").solve(prove=True)
    assert (design.objective["value"] / unit, design.status) == (pytest.approx(10, rel=1e-4), "optimal")


def test_the_gap_is_that_of_an_objective_whose_constant_cancels_most_of_it():
    designs = priced(2)
    meets = designs.targets(["value"])[1] & (designs.size == 6)
    m = pyo.ConcreteModel()
    m.doe = ssio.DesignBlock(model=designs.model(select=6, targets=designs.targets(["value"])[0]))
    prices = (designs.columns["price"] + 10**8).tolist()
    m.cost = pyo.Objective(expr=sum(price * m.doe.select[row] for row, price in enumerate(prices)) - 6 * 10**8)
    results = pyo.SolverFactory("ssio").solve(m, prove=True)
    least = designs.price[meets].min()
    assert results.problem.lower_bound <= least <= pyo.value(m.cost)
    assert results.solver.termination_condition != "optimal" or pyo.value(m.cost) == least
