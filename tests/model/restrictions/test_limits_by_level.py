"""Budgets and quotas by level, and spacing: against every design written out, and with each kind of bad input."""

import itertools
import math
import re

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from partitioned_tables import as_folder, plots, shorten
from ssio_model.model.candidates import factor_grid

LOTS = pd.DataFrame(
    {
        "lot": [*"aaabbbccc"],
        "oven": [*"ppqpqqppq"],
        "x": [0, 1, 4, 0.5, 2, 3.5, 1.5, 2.5, 3],
        "time": [1, 2, 3, 2, 1, 3, 2, 2, 1],
        "stock": [1, 1, 1, 3, 3, 3, 2, 2, 2],
    }
)


def lots(**keys):
    return ssio.Model(LOTS, **{"formula": "x + I(x^2)", "select": 5, "repeats": 2} | keys)


def is_apart(values, gap):
    return all(abs(one - other) >= gap - 1e-12 for one, other in itertools.combinations(values, 2))


def check(model, points, matrix, size, is_allowed, repeats=math.inf):
    """The design, its bound and `evaluate` all agree with `is_allowed`, which is given a list of `points`."""
    records = points.to_dict("records")
    designs = [
        list(design)
        for design in itertools.combinations_with_replacement(range(len(points)), size)
        if max(map(design.count, design)) <= repeats
    ]
    allowed = np.array([is_allowed([records[point] for point in design]) for design in designs])
    x = np.asarray(matrix, float)[np.array(designs)]
    sizes = np.linalg.det(x.mT @ x)
    best = sizes[allowed].max() ** (-1 / x.shape[-1])
    assert sizes[allowed].max() < 0.999 * sizes.max()
    design = model.solve()
    assert is_allowed(design.runs.to_dict("records"))
    assert design.value == pytest.approx(best)
    assert design.bound <= best * (1 + 1e-7)
    rng = np.random.default_rng(0)
    for verdict in (True, False):
        for place in rng.choice(np.flatnonzero(allowed == verdict), 3):
            evaluation = model.evaluate(points.iloc[designs[place]].reset_index(drop=True))
            assert evaluation.feasible == verdict
            assert not (verdict and evaluation.unchecked)
    return design


def total(runs, cost, **levels):
    return sum(cost(run) for run in runs if all(run[column] == level for column, level in levels.items()))


def count(runs, **levels):
    return total(runs, lambda run: 1, **levels)


def hours(runs, **levels):
    return total(runs, lambda run: run["time"], **levels)


ON_A_TABLE = {
    "a column": (
        {"quotas": {"q": {"by": "lot", "at_most": "stock"}}},
        lambda runs: all(count(runs, lot=run["lot"]) <= run["stock"] for run in runs),
    ),
    "a dict": (
        {"quotas": {"q": {"by": "lot", "at_most": {"a": 1, " B": math.inf, "c": 3}, "at_least": 1}}},
        lambda runs: count(runs, lot="a") == 1 and 1 <= count(runs, lot="c") <= 3 and count(runs, lot="b") > 0,
    ),
    "two columns": (
        {"quotas": {"q": {"by": ["lot", "oven"], "at_most": {"a": {"p": 0, "q": 1}, "b": 1, "c": 2}}}},
        lambda runs: all(
            count(runs, lot=lot, oven=oven) <= most
            for (lot, oven), most in zip(itertools.product("abc", "pq"), [0, 1, 1, 1, 2, 2], strict=True)
        ),
    ),
    "a budget": (
        {"budgets": {"b": {"cost": "time", "by": "lot", "at_most": "stock + 1"}}},
        lambda runs: all(hours(runs, lot=run["lot"]) <= run["stock"] + 1 for run in runs),
    ),
    "a set-up at each level": (
        {"budgets": {"b": {"cost": "time", "by": "lot", "setup": {"by": "oven", "cost": 2}, "at_most": 6}}},
        lambda runs: all(
            hours(runs, lot=lot) + 2 * len({run["oven"] for run in runs if run["lot"] == lot}) <= 6 for lot in "abc"
        ),
    ),
    "spacing": ({"spacing": {"x": {"at_least": 1}}}, lambda runs: is_apart([run["x"] for run in runs], 1)),
    "spacing within": (
        {"spacing": {"x": {"at_least": 1.2, "within": "lot"}}},
        lambda runs: all(is_apart([run["x"] for run in runs if run["lot"] == lot], 1.2) for lot in "abc"),
    ),
}


@pytest.mark.parametrize("case", ON_A_TABLE)
def test_on_a_table_and_after_saving(case, tmp_path):
    keys, is_allowed = ON_A_TABLE[case]
    path = tmp_path / ("model.json" if "two" in case else "model.yaml")
    lots(**keys).save(path)
    check(ssio.load(path), LOTS, np.vander(LOTS.x, 3), 5, is_allowed, repeats=2)


ON_A_GRID = {
    "each combination that `where` leaves": (
        {"quotas": {"q": {"by": ["kind", "t"], "at_most": 1}}, "where": "kind == 'u' or t > 0.1"},
        lambda runs: all(count(runs, **run) == 1 and (run["kind"] == "u" or run["t"] > 0.1) for run in runs),
    ),
    "a limit that reads the level": (
        {"quotas": {"q": {"by": "t", "at_most": "1 + (t > 0.25)"}}},
        lambda runs: all(count(runs, t=run["t"]) <= 1 + (run["t"] > 0.25) for run in runs),
    ),
    "a budget": (
        {"budgets": {"b": {"cost": "10 * t", "by": "kind", "at_most": {"u": 3, "v": 7}}}},
        lambda runs: all(
            total(runs, lambda run: round(10 * run["t"]), kind=kind) <= most for kind, most in [("u", 3), ("v", 7)]
        ),
    ),
    "spacing": (
        {"spacing": {"t": {"at_least": 0.2, "within": "kind"}}},
        lambda runs: all(is_apart([run["t"] for run in runs if run["kind"] == kind], 0.2) for kind in "uv"),
    ),
}


@pytest.mark.parametrize("form", ["listed", "stepped", "unlisted", "free cells"])
@pytest.mark.parametrize("case", ON_A_GRID)
def test_on_a_grid(case, form, monkeypatch):
    if form == "unlisted":
        monkeypatch.setattr(factor_grid, "MAX_GRID_ROWS", 1)
    keys, is_allowed = ON_A_GRID[case]
    times = [0, 0.1, 0.2, 0.3, 0.4]
    factors = {"kind": ["u", "v"], "t": {"between": [0, 0.4], "step": 0.1} if form == "stepped" else times}
    points = pd.DataFrame(itertools.product("uv", times), columns=["kind", "t"])
    matrix = np.column_stack([np.vander(points.t, 2), points.kind == "v"])
    space = {"factors": factors}
    if form == "free cells":
        impute = {"kind": {"one_of": ["u", "v"]}, "t": {"one_of": times}}
        space = {"experiments": [{"kind": None, "t": None, "n": 1}], "impute": impute, "repeats": "unlimited"}
    check(ssio.Model(**space, formula="kind + t", select=6, **keys), points, matrix, 6, is_allowed)


@pytest.mark.parametrize("rows", [1, 100])
def test_a_combination_that_where_names_needs_no_run(rows, monkeypatch):
    monkeypatch.setattr(factor_grid, "MAX_GRID_ROWS", rows)
    model = ssio.Model(factors={"a": ["p", "q"], "b": [0, 1]}, formula="a + b", where="a == 'p' or b == 1")
    runs = model.add(ssio.Quota("once", by=["a", "b"], equals=1)).solve().runs
    assert sorted(zip(runs.a, runs.b, strict=True)) == [("p", 0), ("p", 1), ("q", 1)]


def test_a_cost_of_continuous_cells_at_each_level():
    table = pd.DataFrame({"site": [*"aabb"], "x": [0, None, 0, None]})
    budgets = {"heat": {"cost": "x", "by": "site", "at_most": {"a": 3, "b": 7}}}
    design = ssio.Model(table, formula="0 + site + site:x", impute={"x": [0, 10]}, select=4, budgets=budgets).solve()
    assert design.runs.x.tolist() == pytest.approx([0, 3, 0, 7], abs=1e-6)
    assert design.budgets["heat[b]"]["used"] == pytest.approx(7, abs=1e-6)


def test_each_level_has_its_own_shadow_price():
    # D is 1 / sqrt(n_a * n_b), whose slope in n is -D / (2 n).
    table = pd.DataFrame({"lot": ["a", "b"], "time": [2, 5]})
    model = ssio.Model(table, formula="0 + lot", repeats="unlimited")
    design = model.add(ssio.Budget("hours", cost="time", by="lot", at_most={"a": 9, "b": 47})).solve()
    assert design.budgets["hours[b]"]["used"] == 45
    assert re.search(r"hours\[a\] +8 +at most 9", str(design))
    priced = model.add(ssio.Quota("lots", by="lot", at_most=pd.Series({"a": 4, "b": 9}))).solve()
    prices = [
        priced.quotas[f"lots[{lot}]"]["shadow_price"] + priced.budgets[f"hours[{lot}]"]["shadow_price"] * time
        for lot, time in table.to_numpy()
    ]
    assert prices == pytest.approx([-1 / 6 / 8, -1 / 6 / 18], rel=1e-3)


def test_of_many_levels_the_summary_shows_the_dearest():
    table = pd.DataFrame({"lot": [f"lot{k:02}" for k in range(40)], "x": np.r_[np.zeros(38), -1, 1]})
    model = ssio.Model(table, formula="x", repeats="unlimited")
    model.add(ssio.Budget("b", cost=2, by="lot", at_most=5))
    text = str(model.solve())
    assert "b[lot39]" in text
    assert "20 more are not shown" in text


def test_limits_as_python_has_them():
    table = LOTS.assign(day=pd.to_datetime("2025-04-03") + pd.to_timedelta(LOTS.stock, "D"), dose=LOTS.stock / 2)
    for by in ("day", "dose", ["dose", "lot"]):
        model = ssio.Model(table, formula="x", repeats=3)
        runs = model.add(ssio.Quota("q", by=by, equals=table.groupby(by).stock.first())).solve().runs
        assert runs.lot.value_counts().to_dict() == {"a": 1, "b": 3, "c": 2}


def test_a_given_block_counts_as_its_column():
    blocks = {"batch": {"by": "lot", "variance": 1}}
    design = lots(blocks=blocks, budgets={"b": {"cost": "time", "by": "batch", "at_most": 3}}).solve()
    assert design.runs.groupby("lot").time.sum().to_dict() == {
        lot: design.budgets[f"b[{lot}]"]["used"] for lot in "abc"
    }
    assert design.runs.groupby("lot").time.sum().max() == 3


def test_a_sweep_moves_every_level_or_one():
    model = lots(select=None, budgets={"b": {"cost": "time", "by": "lot", "at_most": 2}})
    assert model.sweep("b", [2, 3]).table["used"].tolist() == [2, 3]
    used = {label: own["used"] for label, own in model.sweep("b[c]", [4]).designs[4].budgets.items()}
    assert used["b[c]"] == 4 > max(used["b[a]"], used["b[b]"])


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"select": 7, "quotas": {"q": {"by": "lot", "at_most": "stock"}}}, "q[a (at most 1), b (at most 3) and c"),
        ({"budgets": {"b": {"cost": "time", "by": "lot", "at_least": {"a": 1, "b": 1, "c": 11}}}}, "b[c] needs 11"),
        ({"spacing": {"x": {"at_least": 1.2}}}, "select (exactly 5) and the spacing 'x at least 1.2 apart'"),
    ],
)
def test_conflicts(keys, words):
    with pytest.raises(ssio.InfeasibleError, match=re.escape(words)):
        lots(**keys).solve()


def test_evaluate_says_which_level_is_broken():
    model = lots(select=3, spacing={"x": {"at_least": 1}}, budgets={"b": {"cost": "time", "by": "lot", "at_most": 2}})
    assert model.evaluate(LOTS.iloc[[0, 2, 3]]).broken == (
        "The budget 'b[a]' comes to 4, but must be at most 2.",
        "The spacing 'x at least 1 apart' is broken by 2 runs, at 0 to 0.5.",
    )


def quota(**keys):
    return {"quotas": {"q": {"by": "lot", **keys}}}


FILLED = {"blocks": {"day": {"count": 2, "variance": 1}}}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (quota(at_most={"a": 1, "c": 2}), "has no `at_most` for 'b'"),
        (quota(at_most={"a": 1, "bb": 1, "c": 2}), "limit for 'bb', but 'lot' has no such level. Did you mean 'b'?"),
        (quota(at_most={"a": 1, "A": 2, "b": 1, "c": 2}), "'a' is given two limits"),
        (quota(at_most={"a": 1, "b": "x", "c": 2}), "quotas.q.at_most: For 'b': Expected a whole number"),
        (quota(at_most={"a": {"p": 1}, "b": 1, "c": 2}), "nested more deeply"),
        (quota(at_least={"a": math.inf, "b": 1, "c": 2}), "where 'lot' is 'a', needs a finite number for at_least"),
        (quota(at_most="time"), "'time' is both 1 and 2 where 'lot' is 'a'"),
        (quota(at_most="patchy"), "'patchy' has no value in a row where 'lot' is 'c'"),
        (quota(at_most="stok"), "Did you mean 'stock'?"),
        (quota(at_most="stock / 2"), "not 0.5 where 'lot' is 'a'"),
        (quota(at_most="1,200"), "Expected a whole number"),
        (quota(at_most="stock", at_least=2), "where 'lot' is 'a', has its limits reversed"),
        (quota(at_most="stock", equals=2), "equals and another limit"),
        (quota(by=["lot", "lot"], at_most=2), "'lot' is listed twice"),
        (quota(by="patchy", at_most=2) | {"impute": {"patchy": [0, 1]}}, "too many values"),
        ({"budgets": {"b": {"cost": 1, "at_most": "stock"}}}, "needs `by`"),
        ({"budgets": {"b": {"cost": 1, "by": "lot"}}, "minimise": "b", "targets": {"standard_error": 1}}, "their sum"),
        ({"spacing": {"x": {"at_least": 0}}}, "spacing.x.at_least"),
        ({"spacing": {"lot": {"at_least": 1}}}, "spacing.lot"),
        ({"spacing": {"x": {"at_least": 1, "witin": "lot"}}}, "Did you mean 'within'?"),
        ({"spacing": {"patchy": {"at_least": 1}}, "impute": {"patchy": [0, 9]}}, "is continuous. Give it a `step`"),
        (FILLED | quota(by="day", at_most={"1": 2, "2": 3}), "quotas.q: The design fills the blocks 'day'"),
    ],
)
def test_bad_input(keys, words):
    table = LOTS.assign(patchy=[2] * 8 + [None])
    with pytest.raises(ssio.ModelError, match=re.escape(words)):
        ssio.Model(table, formula="x", select=4, **keys).solve()


EXPORTED = {
    "budgets": {"b": {"cost": "time", "by": "lot", "at_most": "stock + 2"}},
    "spacing": {"x": {"at_least": 0.6}},
}


def test_the_relaxation_for_cvxpy_has_every_level():
    pytest.importorskip("cvxpy")
    model = lots(**EXPORTED, select=4)
    bound = model.to_cvxpy().problem.solve()
    assert bound == pytest.approx(model.solve(method="anneal").bound, rel=1e-3)
    assert bound > 1.05 * lots(select=4).to_cvxpy().problem.solve()


def test_the_pyomo_model_has_every_level():
    pyo = pytest.importorskip("pyomo.environ")
    names = " ".join(one.name for one in lots(**EXPORTED).to_pyomo().component_data_objects(pyo.Constraint))
    assert all(label in names for label in ("b[a]", "b[b]", "b[c]", "x at least 0.6 apart[0 to 0.5]"))


def test_a_table_in_partitions(tmp_path, monkeypatch):
    shorten(monkeypatch, 5)
    table = plots(600).assign(stock=lambda t: t.site.map({"p": 2, "q": 6, "r": 3}))
    keys = {"formula": "a + b + c", "select": 9, "quotas": {"q": {"by": "site", "at_most": "stock"}}}
    keys["budgets"] = {"b": {"cost": "price", "by": "site", "at_most": {"p": 5, "q": 9, "r": 12}}}
    design = ssio.Model(as_folder(table, tmp_path / "plots"), **keys).solve()
    whole = ssio.Model(table, **keys)
    assert whole.evaluate(design.runs).feasible
    assert design.bound == pytest.approx(whole.solve(method="anneal").bound, rel=0.01)
    assert design.efficiency > 0.9
