"""The cheapest design, and the best one under targets, against enumeration and closed forms."""

import signal

import numpy as np
import pytest
from scipy import optimize, stats

import ssio_model as ssio
from brute_force import model_file, selections
from priced_designs import money, priced
from ssio_model.drivers.cheapest.questions import TrialMaker

KINDS = ("value", "standard_error", "power")


def assert_cheapest(design, designs, cost, meets):
    least = cost[meets].min()
    assert design.objective["value"] == pytest.approx(least)
    assert design.objective["bound"] == pytest.approx(least, rel=1e-4)
    assert design.status == "optimal"
    is_as_cheap = cost <= least + 1e-9
    assert design.value == pytest.approx(designs.value[meets & is_as_cheap].min())
    assert design.bound <= designs.value[is_as_cheap].min() * (1 + 1e-9)


@pytest.mark.parametrize("cells", [False, True], ids=["fixed", "cells"])
@pytest.mark.parametrize("setups", [False, True], ids=["runs", "setups"])
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_target(kind, setups, cells):
    designs = priced(KINDS.index(kind) + 3 * setups, rows=8, cells=cells)
    targets, meets = designs.targets([kind])
    design = designs.model(targets=targets, minimise="money", budgets=money(setups)).solve(prove=True)
    assert_cheapest(design, designs, designs.price + setups * designs.opening, meets)


@pytest.mark.parametrize("criterion", ["D", "E", "c"])
def test_targets_together(criterion):
    designs = priced(7, criterion=criterion)
    targets, meets = designs.targets(KINDS)
    design = designs.model(targets=targets, minimize="money", budgets=money()).solve(prove=True)
    assert_cheapest(design, designs, designs.price, meets)


def test_the_fewest_runs_with_repeats_a_quota_and_a_rule():
    designs = priced(8, rows=6, repeats=2)
    targets, meets = designs.targets(["power"])
    counts = designs.counts
    allowed = (counts[:, :3] + counts[:, 3:] <= 3).all(axis=1) & ((counts[:, 0] == 0) | (counts[:, 1] > 0))
    keys = {"quotas": {"sites": {"by": "site", "at_most": 3}}, "rules": [{"if": 0, "then": [1]}]}
    design = designs.model(targets=targets, minimise="select", **keys).solve(prove=True)
    assert_cheapest(design, designs, np.where(allowed, designs.size, np.inf), meets)


@pytest.mark.parametrize("factor", [0.05, np.pi, -1])
def test_costs_in_steps_in_none_and_below_zero(factor):
    designs = priced(9)
    targets, meets = designs.targets(["value"])
    budgets = {"money": {"cost": f"{factor!r} * price + 0.25"}}
    design = designs.model(targets=targets, minimise="money", budgets=budgets).solve(prove=True)
    assert_cheapest(design, designs, factor * designs.price + 0.25 * designs.size, meets)


@pytest.mark.parametrize("kind", ["standard_error", "power"])
def test_targets_constrain_an_ordinary_solve(kind):
    designs = priced(3, criterion="A of b")
    affordable = designs.price <= np.median(designs.price)
    targets, meets = designs.targets([kind], share=0.2)
    design = designs.model(targets=targets, budgets=money(at_most=np.median(designs.price))).solve(prove=True)
    best = designs.value[meets & affordable].min()
    assert best > 1.001 * designs.value[affordable].min()
    assert (design.value, design.status, design.objective) == (pytest.approx(best), "optimal", None)
    assert best * (1 - 1e-4) <= design.bound <= best * (1 + 1e-9)


def test_a_target_that_is_met_exactly():
    """Each coefficient of a balanced two-level design has the variance 1 / N."""
    factors = {"a": [-1, 1], "b": [-1, 1]}
    design = ssio.Model(factors=factors, formula="a + b", targets={"standard_error": 0.05}, minimise="select").solve()
    assert design.to_dict()["objective"] == {"name": "select", "value": 400, "bound": 400}
    assert design.targets["standard_error[b]"] == {"reached": pytest.approx(0.05), "at_most": 0.05}


def test_a_cost_that_depends_on_a_continuous_cell():
    """n runs at x cost n (1 + x^2), and need n x^2 >= 10. So the fewest runs are best: 3, since x is at most 2."""
    keys = {"factors": {"x": {"between": [0, 2]}}, "formula": "0 + x", "budgets": {"heat": {"cost": "1 + x^2"}}}
    design = ssio.Model(**keys, targets={"value": 0.1}, minimise="heat", criterion="A").solve()
    assert design.objective["value"] == pytest.approx(13, rel=2e-4)
    assert 12.4 < design.objective["bound"] <= 13
    assert (design.runs["x"] ** 2).sum() >= 10 * (1 - 1e-9)


def test_either_or_conditions():
    """Only one of a and b may be used in a run, so each needs 1 / 0.5^2 runs of its own."""
    factors = {"a": {"between": [0, 1]}, "b": {"between": [0, 1]}}
    keys = {"formula": "0 + a + b", "where": "a == 0 or b == 0", "targets": {"standard_error": 0.5}}
    design = ssio.Model(factors=factors, **keys, minimise="select").solve()
    assert (design.objective["value"], design.status) == (8, "optimal")
    assert (design.runs["a"] * design.runs["b"] == 0).all()


def test_the_power_of_a_category_with_completed_runs():
    """Any two of the three means may differ by 2, with N - 3 degrees of freedom."""
    counts = selections(3, 9) + np.array([2, 1, 1])
    size = counts.sum(axis=1)
    noncentrality = 4 / (1 / np.sort(counts)[:, :2]).sum(axis=1)
    power = stats.ncf.sf(stats.f.isf(0.05, 2, size - 3), 2, size - 3, noncentrality)
    cost = (counts - [2, 1, 1]) @ [3, 5, 1]
    model = model_file(
        {"kind": ["p", "q", "r"], "price": [3, 5, 1]},
        formula="kind",
        repeats=9,
        completed=[{"kind": kind} for kind in "ppqr"],
        budgets=money(),
        targets={"power": 0.8},
        minimise="money",
    )
    design = model.solve(prove=True)
    assert (design.objective["value"], design.status) == (cost[power >= 0.8].min(), "optimal")
    assert design.targets["power[kind]"]["reached"] == pytest.approx(model.evaluate(design).power["kind"])


def test_power_counts_the_rows_of_unequal_groups():
    designs = priced(11)
    group = np.array([0, 0, 0, 1, 1, 2, 3, 4, 5])
    targets, meets = designs.targets(["power"])
    meets &= (designs.counts == designs.counts[:, np.searchsorted(group, group)]).all(axis=1)
    designs.columns["batch"] = group
    design = designs.model(group="batch", targets=targets, minimise="money", budgets=money()).solve(prove=True)
    assert (design.objective["value"], design.status) == (designs.price[meets].min(), "optimal")


def test_unknown_cells_are_never_called_optimal():
    """With x uniform on [1, 2], one run's variance 1 / x^2 has the mean 1 / 2."""
    keys = {"features": ["x"], "unknown": {"x": [1, 2]}, "budgets": money(), "minimise": "money"}
    columns = {"x": [np.nan, 3.0], "price": [1, 10]}
    design = model_file(columns, **keys, targets={"value": 0.55}).solve(prove=True)
    assert (design.objective["value"], design.status) == (1, "feasible")
    assert design.value == pytest.approx(0.5, rel=0.01)
    assert any("No proof was tried" in warning for warning in design.warnings)
    assert model_file(columns, **keys, targets={"value": 0.47}).solve().objective["value"] == 10


def test_a_solve_is_repeatable_and_reports_the_cost_as_it_goes():
    designs = priced(12)
    model = designs.model(targets=designs.targets(["value"])[0], minimise="money", budgets=money())
    seen = []
    design = model.solve(progress=seen.append)
    assert design.runs.equals(model.solve().runs)
    assert {progress.value for progress in seen} - {None} <= set(designs.price)
    assert seen[-1].value == design.objective["value"]


def test_a_very_short_time_limit_still_gives_a_design_that_meets_the_targets():
    designs = priced(12)
    targets, meets = designs.targets(["standard_error"])
    design = designs.model(targets=targets, minimise="money", budgets=money()).solve(time_limit=1e-3)
    assert design.objective["bound"] <= designs.price[meets].min() <= design.objective["value"]
    assert all(target["reached"] <= target["at_most"] for target in design.targets.values())


@pytest.mark.parametrize("cost", ["1", "1 + dose"])
def test_a_very_short_time_limit_still_gives_a_design_with_the_power_asked_for(cost):
    model = ssio.Model(
        factors={"dose": {"between": [0, 1]}},
        formula="dose",
        targets={"power": 0.8},
        minimise="money",
        budgets={"money": {"cost": cost}},
    )
    doses = model.solve(time_limit=1e-3).runs["dose"].to_numpy()
    freedom = len(doses) - 2
    assert stats.ncf.sf(stats.f.isf(0.05, 1, freedom), 1, freedom, 4 * len(doses) * doses.var()) >= 0.8


def over_sites(rows=300, sites=20):
    generator = np.random.default_rng(0)
    site = generator.integers(sites, size=rows)
    columns = dict(zip("abcd", generator.normal(size=(4, rows)), strict=True))
    columns |= {"site": site, "opening": generator.integers(20, 100, sites)[site], "price": 1 + site % 7}
    targets = {"power": {"at_least": 0.8, "effect": 0.4}}
    return model_file(columns, features=list("abcd"), budgets=money(setups=True), targets=targets, minimise="money")


@pytest.mark.parametrize("reports", [1, 4, 12])
def test_ctrl_c_at_any_stage_gives_a_design_that_meets_the_targets(reports):
    seen = []

    def interrupt_in_time(progress):
        seen.append(progress)
        if len(seen) == reports:
            signal.raise_signal(signal.SIGINT)

    design = over_sites().solve(progress=interrupt_in_time)
    x = design.runs[list("abcd")].to_numpy()
    freedom = len(x) - 4
    power = stats.ncf.sf(stats.f.isf(0.05, 1, freedom), 1, freedom, 0.4**2 / np.diag(np.linalg.inv(x.T @ x)))
    assert power.min() >= 0.8
    assert design.to_dict()["stop"] == "interrupted"


def test_a_design_is_in_hand_before_any_relaxation_is_solved_in_full(monkeypatch):
    asked = []
    ask = TrialMaker.ask

    def noted(self, box, budget, *, is_rough=False):
        asked.append(is_rough)
        return ask(self, box, budget, is_rough=is_rough)

    def stop_at_a_design(progress):
        if progress.value is not None:
            raise StopIteration

    monkeypatch.setattr(TrialMaker, "ask", noted)
    with pytest.raises(StopIteration):
        over_sites().solve(progress=stop_at_a_design)
    assert 0 < len(asked) <= 6
    assert all(asked)


def test_standard_errors_under_a_cost_on_cells_match_a_general_solver():
    """SciPy minimises the cost directly, for each number of runs and from several starts."""
    generator = np.random.default_rng(0)

    def room(x):
        terms = np.vander(x, 3)
        return 0.6**2 - np.diag(np.linalg.inv(terms.T @ terms + 1e-12 * np.eye(3)))

    starts = [np.resize([-1, 0, 1, 0], n) + generator.uniform(-0.1, 0.1, n) for n in range(11, 15) for _ in range(3)]
    keys = {"method": "SLSQP", "constraints": {"type": "ineq", "fun": room}}
    found = [optimize.minimize(lambda x: np.sum(3 + 2 * x), x, bounds=[(-1, 1)] * len(x), **keys) for x in starts]
    least = min(one.fun for one in found if one.success)
    design = ssio.Model(
        factors={"x": {"between": [-1, 1]}},
        formula="x + I(x^2)",
        budgets={"money": {"cost": "3 + 2 * x"}},
        targets={"standard_error": 0.6},
        minimise="money",
    ).solve()
    assert room(design.runs["x"].to_numpy()).min() >= -1e-9
    assert design.objective["bound"] <= design.objective["value"] <= least * 1.001


def test_settings_that_a_target_holds_in_place_are_still_rounded():
    keys = {"formula": "x", "family": "binomial", "parameters": {"Intercept": -3, "x": 0.7}}
    design = ssio.Model(factors={"x": {"between": [0, 10]}}, targets={"power": 0.8}, minimise="select", **keys).solve()
    assert design.runs["x"].nunique() == 2
    assert (design.runs["x"].round(6) == design.runs["x"]).all()
