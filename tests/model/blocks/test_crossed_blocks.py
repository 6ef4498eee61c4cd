"""Levels that cross, and factors that given blocks hold, against X' V^-1 X written out."""

import itertools

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from ssio_model.engine.exchange import rounds

TWO = [-1, 1]


def information(x, labels, variances):
    """Fixed blocks absorb the intercept, which is the first column."""
    members = [1.0 * (own[:, None] == np.unique(own)) for own in map(np.asarray, labels)]
    each = list(zip(members, variances, strict=True))
    weights = np.linalg.inv(np.eye(len(x)) + sum(v * z @ z.T for z, v in each if v != "fixed"))
    if fixed := [z for z, v in each if v == "fixed"]:
        z, x = np.hstack(fixed), x[:, 1:]
        weights = weights - weights @ z @ np.linalg.pinv(z.T @ weights @ z) @ z.T @ weights
    return x.T @ weights @ x


def d_value(matrix):
    volume = np.linalg.det(matrix)
    return volume ** (-1 / len(matrix)) if volume > 1e-9 else np.inf


def linear(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns]).astype(float)


def grid(rows, columns, across, down, **more):
    return {
        "row": {"count": rows, "size": columns, "variance": across} | more.get("row", {}),
        "column": {"count": columns, "size": rows, "crosses": "row", "variance": down} | more.get("column", {}),
    }


@pytest.mark.parametrize("variances", [("fixed", "fixed"), (1, "fixed"), ("fixed", 0.5), (2, 0.5)])
def test_rows_and_columns_reach_the_best_of_every_layout(variances):
    model = ssio.Model(factors={"x": [-1, 0, 1]}, formula="x + I(x^2)", blocks=grid(2, 3, *variances))
    labels = np.indices((2, 3)).reshape(2, -1)
    every = (np.array(one) for one in itertools.product([-1, 0, 1], repeat=6))
    best = min(d_value(information(linear(x, x**2), labels, variances)) for x in every)
    design = model.solve()
    runs = design.runs
    assert not runs.duplicated(["row", "column"]).any()
    assert d_value(information(linear(runs.x, runs.x**2), [runs.row, runs.column], variances)) == pytest.approx(best)
    assert (design.value, design.status) == (pytest.approx(best), "optimal")


@pytest.mark.parametrize("domain", [TWO, {"between": TWO}])
def test_a_strip_plot_holds_one_factor_in_rows_and_another_in_columns(domain):
    blocks = {
        "day": {"count": 2, "size": 8},
        "row": {"count": 4, "size": 4, "hold": ["a"]},
        "column": {"count": 8, "size": 2, "hold": ["b"], "crosses": "row"},
    }
    model = ssio.Model(factors=dict.fromkeys("abc", domain), formula="a * b + c", blocks=blocks)
    design = model.solve()
    runs = design.runs
    assert runs.groupby("row").a.nunique().max() == runs.groupby("column").b.nunique().max() == 1
    assert runs.groupby("column").day.nunique().max() == 1
    # In the classical design each term is in one stratum, whose variance is known.
    classical = np.prod(np.array([15, 5, 3, 1, 1]) / 16) ** (1 / 5)
    assert design.bound <= design.value == pytest.approx(classical)
    freedom = model.evaluate(design).freedom
    assert (freedom["a"], freedom["b"], freedom["c"]) == (1, 5, 4)


def test_a_layout_that_does_not_cross_is_reported_and_a_start_is_kept():
    model = ssio.Model(factors={"x": {"between": TWO}, "y": TWO}, formula="x * y", blocks=grid(3, 4, 1, "fixed"))
    design = model.solve()
    sheet = design.sheet()
    assert model.evaluate(sheet).value == pytest.approx(design.value)
    assert model.solve(start=sheet, time_limit=0.01).value <= design.value * (1 + 1e-9)
    runs = design.runs.assign(column=np.arange(12) // 3)
    assert "equally often" in model.evaluate(runs).broken[0]


@pytest.mark.parametrize(
    ("blocks", "words"),
    [
        (grid(4, 6, 1, 1, column={"count": 4, "size": 6}), "equally often"),
        (grid(4, 6, 1, 1, column={"count": 5, "size": 4}), "all 24 runs"),
        (grid(4, 6, 1, 1, column={"crosses": "rwo"}), "'rwo', which is not among"),
        (grid(4, 6, 1, 1, row={"hold": ["x"]}, column={"hold": ["x"]}), "both hold 'x'"),
        ({"row": {"count": 2}, "column": {"count": 2, "crosses": "row"}}, "one number each"),
    ],
)
def test_counts_that_cannot_cross_are_named(blocks, words):
    with pytest.raises(ssio.ModelError, match=words):
        ssio.Model(factors={"x": TWO}, formula="x", blocks=blocks).solve()


UNITS = pd.DataFrame({"lot": [0, 0, 1, 1, 2, 2, 2], "oven": [0, 1, 1, 2, 2, 0, 0], "price": [1, 2, 1, 3, 1, 2, 2]})
HELD = {"lot": {"by": "lot", "hold": ["a"]}, "oven": {"by": "oven", "hold": ["b"], "variance": 2}}


@pytest.mark.parametrize("domain", [TWO, {"between": TWO}])
@pytest.mark.parametrize("limit", [None, 7])
def test_given_blocks_hold_their_factors_and_a_budget_chooses_the_units(domain, limit):
    budgets = limit and {"money": {"cost": "price", "at_most": limit}}
    model = ssio.Model(UNITS, factors=dict.fromkeys("ab", domain), formula="a + b", blocks=HELD, budgets=budgets)
    chosen = (UNITS[np.array(one)] for one in itertools.product([True, False], repeat=7))
    chosen = [own for own in chosen if len(own) > 2 and own.price.sum() <= limit] if limit else [UNITS]
    settings = np.array(list(itertools.product(TWO, repeat=3)))
    best = min(
        d_value(information(linear(a[own.lot], b[own.oven]), [own.lot, own.oven], [1, 2]))
        for own in chosen
        for a, b in itertools.product(settings[:4], repeat=2)
    )
    design = model.solve()
    runs = design.runs
    assert runs.groupby("lot").a.nunique().max() == runs.groupby("oven").b.nunique().max() == 1
    assert design.bound <= design.value == pytest.approx(best)
    mixed = runs.assign(a=np.resize(TWO, len(runs)))
    assert "must hold 'a'" in model.evaluate(mixed).broken[0]


def test_whole_pens_get_a_diet_within_quotas_and_are_its_error():
    pigs = pd.DataFrame({"pen": np.arange(36) // 3, "weight": np.random.default_rng(0).normal(size=36)})
    blocks = {"pen": {"by": "pen", "hold": ["diet"]}}
    quotas = {"even": {"by": "diet", "equals": 12}}
    model = ssio.Model(pigs, factors={"diet": list("ABC")}, formula="weight + diet", blocks=blocks, quotas=quotas)
    design = model.solve()
    assert design.runs.groupby("pen").diet.nunique().max() == 1
    assert set(design.runs.diet.value_counts()) == {12}
    assert model.evaluate(design).freedom["diet"] == 9


def test_given_levels_hold_one_factor_only_where_one_lies_within_the_other():
    keys = {"factors": {"a": TWO}, "formula": "a", "select": 4}
    lots = {"lot": HELD["lot"]}
    with pytest.raises(ssio.ModelError, match="'lot' and 'oven' cross, and each holds 'a'"):
        ssio.Model(UNITS, blocks=lots | {"oven": {"by": "oven", "hold": ["a"]}}, **keys).solve()
    blocks = lots | {"farm": {"by": "farm", "hold": ["a"]}}
    runs = ssio.Model(UNITS.assign(farm=UNITS.lot // 2), blocks=blocks, **keys).solve().runs
    assert runs.groupby("farm").a.nunique().tolist() == [1, 1]


def test_a_target_for_a_coefficient_is_tested_against_that_coefficient_s_own_error():
    # Lanes take nothing from the slope where z is 0, which is the coefficient, but much from that at the middle of z.
    runs = {"x": [1, 0.5, 2, 0.5, 1, 0.5], "z": [1.5, 1.5, 0.5, 0.5, 1.5, 1.5], "row": [1, 1, 2, 2, 3, 3]}
    model = ssio.Model(
        factors={"x": [0.5, 1, 2], "z": [0.5, 1.5]},
        formula="x * z",
        blocks=grid(3, 2, 1, 5),
        targets={"power": {"at_least": 0.06, "terms": ["x"], "effect": 3}},
    )
    evaluation = model.evaluate(runs | {"column": [1, 2] * 3}, difference=2)
    assert (evaluation.freedom["x"], evaluation.feasible) == (0, True)


def staggered_plots():
    units = {"lot": np.arange(28) // 4, "oven": (np.arange(28) + 2) // 4}
    blocks = {"lot": {"by": "lot", "hold": ["a"]}, "oven": {"by": "oven", "hold": ["b"]}}
    return ssio.Model(units, factors=dict.fromkeys("abcd", (-1, 0, 1)), formula="quad(a, b, c, d)", blocks=blocks)


@pytest.mark.parametrize("seed", range(3))
def test_one_descent_past_the_time_limit_sets_the_factors_that_given_blocks_hold(seed, monkeypatch):
    monkeypatch.setattr(rounds, "_LAST_DESCENT", 60)
    model = staggered_plots()
    design = model.solve(time_limit=1e-3, seed=seed)
    assert model.evaluate(design).feasible
    assert design.value < 1.15 * 0.1478  # That is the best of pyoptex's 100 starts.
