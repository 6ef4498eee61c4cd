"""The annealer against the paper's equations, and its use of Ipopt."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import OptimizeResult, minimize
from scipy.special import expit, xlogy

import ssio_model as ssio
from ssio_model.backends.nlp import bundled_ipopt as ipopt
from ssio_model.backends.nlp import default_solver
from ssio_model.backends.nlp.cell_problem import CellProblem, CellStep
from ssio_model.engine.anneal.annealer import Annealer
from ssio_model.engine.context import Context
from ssio_model.engine.relax.multipliers import Gibbs
from ssio_model.engine.runtime.clock import Clock
from ssio_model.space.atoms import Shortlist
from ssio_model.space.sizes import finite_system
from ssio_model.space.space import Space


def budgeted(blanks=5, data=1.0, money=1.0, **keys):
    rng = np.random.default_rng(11)
    values = rng.uniform(-1, 2, (18, 3))
    values.flat[rng.choice(values.size, blanks, replace=False)] = np.nan
    table = pd.DataFrame(values * data, columns=list("abc"))
    table["price"], table["hours"] = rng.integers(1, 13, 18) * money, rng.integers(-3, 4, 18)
    budgets = {"money": {"cost": "price", "at_most": 33 * money}, "time": {"cost": "hours", "equals": 0}}
    impute = {column: [-data, 2 * data] for column in "abc" if table[column].isna().any()}
    return table, ssio.Model(table, features=list("abc"), select=7, impute=impute, budgets=budgets, **keys)


@pytest.mark.parametrize("temperatures", [1, 4, 8])
def test_each_temperature_ends_at_the_fixed_point_of_equation_23(temperatures):
    table, model = budgeted(blanks=0)
    problem, reports = model._compile().problem, []
    space = Space(problem, finite_system(problem))
    listed = Shortlist(space.candidates.at_start(np.arange(18)), np.zeros(18), np.ones(18))
    annealer = Annealer(Context.relax(space, 1e-3, Clock()), listed, lambda: len(reports) >= temperatures)
    annealed = annealer.run(reports.append)
    q, stage, rows = annealed.q, annealed.history[-1], table[list("abc")].to_numpy()
    inverse = np.linalg.inv(rows.T * q @ rows)
    prices = np.square(rows @ inverse).sum(axis=1)
    costs = np.array([np.ones(18), table.price, table.hours])
    assert q == pytest.approx(expit((prices - stage.multipliers @ costs) / stage.temperature), abs=1e-3)
    assert costs @ q == pytest.approx([7, 33, 0], abs=1e-6)
    assert stage.cost == pytest.approx(np.trace(inverse))
    assert stage.entropy == pytest.approx(-(xlogy(q, q) + xlogy(1 - q, 1 - q)).sum())


def test_multipliers_cope_with_redundant_slack_and_negative_budgets():
    rng = np.random.default_rng(3)
    signed, other = rng.normal(size=(2, 30))
    costs = np.array([np.ones(30), signed, 2 * signed, other, np.abs(other)])
    low, high = np.array([10, -2, -4, 4, -np.inf]), np.array([10, -2, -4, np.inf, 100])
    gibbs, drive = Gibbs(costs, low, high, np.zeros(30), np.ones(30)), rng.normal(0, 20, 30) - 20 * other
    multipliers = gibbs.balance(drive, np.zeros(5))
    assert (costs @ expit(drive - multipliers @ costs))[:4] == pytest.approx([10, -2, -4, 4], abs=1e-6)
    assert multipliers[3] < 0
    assert multipliers[4] == 0


def test_ipopt_runs_at_every_temperature_on_a_model_that_is_built_once(monkeypatch, capfd):
    solved, run = [], ipopt._Translation.run
    monkeypatch.setattr(ipopt._Translation, "run", lambda self: solved.append(self) or run(self))
    # L-BFGS-B is made to report that it has always left something to do.
    monkeypatch.setattr(default_solver, "_slope_within", lambda *_: 1.0)
    monkeypatch.setattr("scipy.optimize.minimize", lambda *a, **k: OptimizeResult(minimize(*a, **k), success=False))
    history = budgeted()[1].solve(method="anneal").history
    assert len(history) >= 8
    assert solved.count(solved[0]) >= len(history)
    assert history.temperature.is_monotonic_decreasing
    assert history.entropy.iloc[-1] < 0.5 * history.entropy.iloc[0]
    assert history.filter(like="residual").abs().max().max() < 1e-5
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("method", ["default", "anneal"])
def test_units_do_not_change_the_choice(method):
    plain = budgeted()[1].solve(method=method)
    for data, money in [(1e6, 1), (1e-6, 1), (1, 1e6), (1, 1e-6)]:
        scaled = budgeted(data=data, money=money)[1].solve(method=method)
        assert scaled.runs.index.tolist() == plain.runs.index.tolist()
        assert scaled.value * data**2 == pytest.approx(plain.value)
        assert scaled.bound * data**2 == pytest.approx(plain.bound, rel=1e-5)


@pytest.mark.parametrize("criterion", ["A", "D", "E", "G", "T"])
def test_the_subproblem_has_the_slopes_of_finite_differences(criterion):
    rng = np.random.default_rng(5)
    table = pd.DataFrame({"a": np.nan, "b": np.nan, "c": rng.uniform(1, 2, 7)})
    keys = {"impute": {"a": [1, 3], "b": [-1, 1]}, "budgets": {"heat": {"cost": "a^2 + b*c", "at_most": 40}}}
    model = ssio.Model(table, formula="log(a) + a:b + I(b^2) + b:c", select=6, criterion=criterion, **keys)
    problem = model._compile().problem
    subproblem = CellProblem(problem, np.arange(7), problem.free.low, problem.free.high, np.eye(5), problem.criterion)
    point = np.column_stack([rng.uniform(problem.free.low, problem.free.high), rng.uniform(0.2, 1, 7)])

    def objective(point):
        step = CellStep(point[:, 2], point[:, :2], np.ones(7, dtype=bool), 0.1 * np.eye(5), {}, {1: 0.03}, 8.0)
        return subproblem.objective(step)

    moves = 1e-6 * np.eye(21).reshape(21, 7, 3)
    differences = [(objective(point + move)[0] - objective(point - move)[0]) / 2e-6 for move in moves]
    assert np.column_stack(objective(point)[1:]).ravel() == pytest.approx(differences, abs=1e-6)
