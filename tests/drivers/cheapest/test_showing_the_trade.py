"""Summaries, sweeps, evaluations and exports of a model with targets."""

import numpy as np
import pyscipopt
import pytest

import ssio_model as ssio
from priced_designs import money, priced
from ssio_model.backends.minlp.solver_files import write

LINE = {
    "factors": {"x": [-1, 1]},
    "formula": "x",
    "criterion": "A",
    "budgets": {"money": {"cost": 5}},
    "minimise": "money",
}


def test_the_summary_and_the_report_lead_with_the_cost(tmp_path):
    ssio.Model(**LINE, targets={"value": 0.3}).save(tmp_path / "model.yaml")
    design = ssio.load(tmp_path / "model.yaml").solve()
    design.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert design.summary().startswith("For money = 35, these 7 runs meet the targets.")
    assert "For money = 35," in page
    for shown in (design.summary(), page):
        assert f"{2 * 7 / 48:.5g}" in shown
        assert "at most 0.3" in shown


def test_a_sweep_of_a_target():
    designs = priced(2, rows=7)
    limits = [0.5 * designs.value.min(), *np.quantile(designs.value, [0.1, 0.5])]
    sweep = designs.model(targets={"value": 1}, minimise="money", budgets=money()).sweep("value", limits)
    costs = [designs.price[designs.value <= limit].min() for limit in limits[1:]]
    assert sweep.table["status"].tolist() == ["infeasible", "optimal", "optimal"]
    assert sweep.table["cost"].tolist()[1:] == costs
    assert sweep.table["next_step"].iloc[1] == pytest.approx(costs[1] / costs[0] - 1)
    assert f"money goes from {costs[0]} to {costs[1]}" in " ".join(sweep.summary().split())
    assert sweep.plot().axes[0].lines[0].get_ydata()[1:].tolist() == costs


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [("money", 9, "money is minimised"), ("power", 1, "above 0.05 and below 1"), ("value", 1, "no budget or target")],
)
def test_what_cannot_be_swept(name, value, message):
    with pytest.raises(ssio.ModelError, match=message):
        ssio.Model(**LINE, targets={"power": 0.8}).sweep(name, [value])


def test_an_evaluation_checks_the_targets():
    model = ssio.Model(**LINE, targets={"standard_error": {"x": 0.5}})
    assert model.evaluate({"x": [-1, -1, 1, 1]}).feasible
    lopsided = model.evaluate({"x": [-1, 1, 1, 1]})
    assert lopsided.broken == ("standard error of x is 0.57735, and the target is at most 0.5.",)
    assert (lopsided.feasible, lopsided.efficiency) == (False, pytest.approx(0.75))


@pytest.mark.parametrize(("targets", "runs"), [({"value": 0.3}, 2 / 0.3), ({"standard_error": 0.03}, 1 / 0.03**2)])
def test_cvxpy_carries_the_cost_and_the_targets(targets, runs):
    assert ssio.Model(**LINE, targets=targets).to_cvxpy().problem.solve() == pytest.approx(5 * runs, rel=1e-3)


def test_cvxpy_carries_the_power_of_a_category():
    """At the relaxation's optimum, the target binds."""
    from scipy import stats

    table = {"kind": ["p", "q", "r"], "price": [3, 5, 1]}
    keys = {"formula": "kind", "repeats": "unlimited", "budgets": money(), "targets": {"power": 0.8}}
    relaxation = ssio.Model(table, **keys, select=24, minimise="money").to_cvxpy()
    relaxation.problem.solve()
    weights = relaxation.weights.value
    noncentrality = 4 / (1 / np.sort(weights)[:2]).sum()
    assert stats.ncf.sf(stats.f.isf(0.05, 2, 21), 2, 21, noncentrality) == pytest.approx(0.8, abs=1e-3)
    assert ssio.Model(table, **keys, select=24, minimise="money").to_pyomo().cost.is_minimizing()
    with pytest.raises(ssio.ModelError, match="unless the number of runs is fixed"):
        ssio.Model(table, **keys, minimise="money").to_cvxpy()


def test_another_solver_finds_the_same_least_cost(tmp_path):
    designs = priced(4, rows=6)
    targets, meets = designs.targets(["value", "standard_error"], share=0.4)
    study = designs.model(targets=targets, minimise="money", budgets=money(setups=True))._compile()
    write(study.problem, study.ids, tmp_path / "design.nl", study.experiment_ids)
    solver = pyscipopt.Model()
    solver.hideOutput()
    solver.readProblem(str(tmp_path / "design.nl"))
    solver.setParam("limits/time", 60)
    solver.optimize()
    assert solver.getObjVal() == pytest.approx((designs.price + designs.opening)[meets].min())
