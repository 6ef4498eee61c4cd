"""Objectives and constraints that read the criterion, against enumeration."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import ssio_model as ssio
from priced_designs import money, priced

KINDS = ("value", "standard_error", "power")


def with_costs(designs, setups=False, **keys):
    m = pyo.ConcreteModel()
    m.doe = ssio.DesignBlock(model=designs.model(**keys))
    columns = designs.columns
    m.cost = pyo.Expression(expr=sum(int(price) * m.doe.select[row] for row, price in enumerate(columns["price"])))
    if setups:
        m.open = pyo.Var(range(3), domain=pyo.Binary)
        m.gate = pyo.Constraint(m.doe.experiments, rule=lambda m, row: m.doe.select[row] <= m.open[row % 3])
        m.cost += sum(int(columns["opening"][site]) * m.open[site] for site in m.open)
    return m


def solve(m, **options):
    return pyo.SolverFactory("ssio").solve(m, **{"prove": True, **options})


def assert_least(m, results, least):
    assert pyo.check_optimal_termination(results)
    assert (pyo.value(m.aim), results.problem.upper_bound) == pytest.approx((least, least), rel=1e-4)
    assert least - 1e-4 * abs(least) <= results.problem.lower_bound <= least + 1e-9
    assert m.doe.criterion.value == m.doe.design.value


@pytest.mark.parametrize(("setups", "cells"), [(False, True), (True, False)])
@pytest.mark.parametrize("kind", KINDS)
def test_the_least_cost_under_each_kind_of_target(kind, setups, cells):
    designs = priced(20 + KINDS.index(kind), rows=7, cells=cells)
    targets, meets = designs.targets([kind])
    m = with_costs(designs, setups, targets=None if kind == "value" else targets)
    if kind == "value":
        m.precise = pyo.Constraint(expr=m.doe.criterion <= targets["value"])
    m.aim = pyo.Objective(expr=m.cost)
    assert_least(m, solve(m), (designs.price + setups * designs.opening)[meets].min())


@pytest.mark.parametrize(("weight", "setups"), [(3, False), (25, False), (10, True)])
def test_cost_traded_against_precision(weight, setups):
    designs = priced(24, rows=8)
    m = with_costs(designs, setups)
    m.aim = pyo.Objective(expr=m.cost + weight * m.doe.criterion + 7)
    assert_least(m, solve(m), (designs.price + setups * designs.opening + weight * designs.value + 7).min())


def test_a_maximised_profit_that_is_defined_by_equalities():
    designs = priced(25, rows=7)
    m = with_costs(designs)
    m.loss = pyo.Var(domain=pyo.NonNegativeReals)
    m.profit = pyo.Var()
    m.losses = pyo.Constraint(expr=m.loss == 12 * m.doe.criterion)
    m.profits = pyo.Constraint(expr=m.profit == 100 - m.cost - m.loss)
    m.aim = pyo.Objective(expr=m.profit, sense=pyo.maximize)
    most = (100 - designs.price - 12 * designs.value).max()
    results = solve(m)
    assert results.problem.sense == pyo.maximize
    assert (m.profit.value, results.problem.lower_bound) == pytest.approx((most, most))
    assert most - 1e-9 <= results.problem.upper_bound <= most * (1 + 1e-4)
    newer = SolverFactory("ssio").solve(m)
    assert newer.incumbent_objective == pytest.approx(most)
    assert newer.objective_bound >= most - 1e-9


def test_ones_own_variables_get_their_best_values():
    """A fine is paid on any excess of the criterion, and overtime on any cost above 15."""
    designs = priced(26, rows=7)
    allowed = float(np.quantile(designs.value, 0.1))
    m = with_costs(designs)
    m.excess = pyo.Var(bounds=(0, 1000))
    m.overtime = pyo.Var(domain=pyo.Integers, bounds=(0, 99))
    m.exceeds = pyo.Constraint(expr=m.excess >= m.doe.criterion - allowed)
    m.hours = pyo.Constraint(expr=m.cost <= 15 + 2 * m.overtime)
    m.aim = pyo.Objective(expr=9 * m.excess + m.overtime)
    totals = 9 * np.maximum(designs.value - allowed, 0) + np.ceil(np.maximum(designs.price - 15, 0) / 2)
    assert_least(m, solve(m), totals.min())


def test_the_criterion_alone_under_a_budget_that_it_enters():
    designs = priced(27, rows=8)
    totals = designs.price + 4 * designs.value
    m = with_costs(designs)
    m.funds = pyo.Constraint(expr=m.cost + 4 * m.doe.criterion <= np.quantile(totals, 0.2))
    m.aim = pyo.Objective(expr=2 * m.doe.criterion + 1)
    assert_least(m, solve(m), 2 * designs.value[totals <= np.quantile(totals, 0.2)].min() + 1)


def test_an_unreachable_limit_is_infeasible_by_name():
    designs = priced(27, rows=6)
    m = with_costs(designs)
    m.precise = pyo.Constraint(expr=m.doe.criterion <= 0.9 * designs.value.min())
    results = solve(m)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert f"precise = {designs.value.min():.5g}" in results.solver.termination_message


@pytest.mark.parametrize(
    ("component", "reason"),
    [
        (lambda m: pyo.Objective(expr=m.cost - m.doe.criterion), "would gain from a worse doe.criterion"),
        (lambda m: pyo.Objective(expr=m.doe.criterion, sense=pyo.maximize), "would gain from a worse"),
        (lambda m: pyo.Constraint(expr=m.doe.criterion >= 1), "making doe.criterion worse"),
        (lambda m: pyo.Constraint(expr=m.doe.criterion == 1), "making doe.criterion worse"),
        (lambda m: pyo.Constraint(expr=m.y <= m.doe.criterion), "making doe.criterion worse"),
        (lambda m: pyo.Objective(expr=m.cost * m.doe.criterion), "not linear"),
        (lambda m: pyo.Objective(expr=m.y + m.doe.criterion), "can fall without limit"),
        (lambda m: pyo.Objective(range(2), rule=lambda m, _: m.cost), "second active Objective"),
    ],
)
def test_refusals_name_the_component(component, reason):
    m = with_costs(priced(27, rows=6))
    m.y = pyo.Var()
    m.culprit = component(m)
    with pytest.raises(ssio.ModelError, match=reason) as refusal:
        solve(m)
    assert "culprit" in str(refusal.value)


def test_the_models_own_minimise_and_an_objective():
    designs = priced(28, rows=6)
    targets, meets = designs.targets(["value"])
    m = with_costs(designs, targets=targets, minimise="money", budgets=money())
    assert solve(m).problem.upper_bound == designs.price[meets].min()
    m.aim = pyo.Objective(expr=m.cost)
    with pytest.raises(ssio.ModelError, match="Keep one of them"):
        solve(m)


def test_a_cost_with_no_word_on_precision_is_warned_of():
    designs = priced(28, rows=6)
    m = with_costs(designs)
    m.aim = pyo.Objective(expr=m.cost)
    assert_least(m, solve(m), designs.price.min())
    assert any("counts as good enough" in warning for warning in m.doe.design.warnings)
