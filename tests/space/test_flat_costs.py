"""With a fixed size, adding a constant to every cost and to its limit changes nothing."""

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio

OTHERS = [f"z{k}" for k in range(7)]


def on_factors(origin, _):
    factors = {"x": {"between": [origin - 10, origin + 10]}} | {name: {"between": [-1, 1]} for name in OTHERS}
    return {"factors": factors, "formula": " + ".join(["x + I(x^2)", *OTHERS])}


def on_a_table(origin, side):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(2000, 3)), columns=OTHERS[:3])
    table["x"] = origin + rng.uniform(-10, 10, 2000).round(0 if side == "equals" else 2)
    return {"experiments": table, "formula": "x + I(x^2) + z0 + z1 + z2"}


@pytest.mark.parametrize(
    ("space", "side", "origin"),
    [
        (on_factors, "at_most", 40),
        (on_factors, "at_most", 2000),
        (on_factors, "equals", -2000),
        (on_a_table, "at_most", 2e7),
        (on_a_table, "equals", 2e7),
    ],
)
def test_the_origin_of_a_cost_does_not_matter(space, side, origin):
    def solved(origin):
        budgets = {"b": {"cost": "x", side: 12 * (origin - 7)}}
        return ssio.Model(**space(origin, side), scale="range", select=12, budgets=budgets).solve()

    near, far = solved(10), solved(origin)
    assert far.value == pytest.approx(near.value, rel=5e-3)
    assert far.bound == pytest.approx(near.bound, rel=5e-3)
    assert far.budgets["b"]["shadow_price"] == pytest.approx(near.budgets["b"]["shadow_price"], rel=2e-2)
    assert far.budgets["b"]["used"] == pytest.approx(far.runs.x.sum(), rel=1e-12)


def test_a_limit_that_decimals_meet_exactly_is_not_lost_to_rounding():
    costs = 3e6 + np.array([0.1, 0.2, 0.3, 0.4, 0.7])
    table = pd.DataFrame({"x": [0, 1, 2, 3, 9], "cost": costs})
    model = ssio.Model(table, formula="x", select=2, budgets={"b": {"cost": "cost", "at_most": 6000000.8}})
    design = model.solve(prove=True)
    assert design.runs.x.tolist() == [0, 9]
