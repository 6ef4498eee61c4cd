"""Opening and closing sites, on tables too long for the tree to help, against every design that is affordable."""

import functools
import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import sparse

import ssio_model as ssio
from ssio_constraints.solving.gates import with_low_ceilings, with_summed_gates
from ssio_constraints.system import Label, LinearSystem
from ssio_model.engine.exchange.extra_variables.switches import Switches

SITES = 16
EACH = 20
RUNS = 3
FUNDS = 58  # no third site can be afforded


@functools.cache
def plots(seed):
    rng = np.random.default_rng(seed)
    site = np.repeat(np.arange(SITES), EACH)
    x = rng.normal(size=(SITES, 2))[site] + 0.3 * rng.normal(size=(len(site), 2))
    price = np.rint(1 + np.square(x).sum(axis=1) + rng.uniform(0, 2, len(site)))
    opening = rng.integers(20, 25, SITES)[site]
    return pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "price": price, "site": site, "opening": opening})


@functools.cache
def best_values(seed):
    table = plots(seed)
    a, b, price, site, opening = table.to_numpy().T
    triples = np.array(list(itertools.combinations(range(2 * EACH), RUNS)))
    best = dict.fromkeys("ADE", np.inf)
    for pair in itertools.combinations(range(SITES), 2):
        rows = np.flatnonzero(np.isin(site, pair))[triples]
        second = opening[rows[:, -1]] * (site[rows[:, -1]] != site[rows[:, 0]])
        rows = rows[price[rows].sum(axis=1) + opening[rows[:, 0]] + second <= FUNDS]
        aa, ab, bb = ((u[rows] * v[rows]).sum(axis=1) for u, v in ((a, a), (a, b), (b, b)))
        determinant = aa * bb - ab**2
        smallest = (aa + bb - np.hypot(aa - bb, 2 * ab)) / 2
        values = {"A": (aa + bb) / determinant, "D": determinant**-0.5, "E": 1 / smallest}
        best = {name: values[name].min(initial=best[name]) for name in best}
    return best


@pytest.mark.parametrize(("criterion", "seed"), [("A", 0), ("A", 1), ("D", 0), ("E", 1)])
def test_the_search_finds_the_best_sites(criterion, seed):
    money = {"cost": "price", "setup": {"by": "site", "cost": "opening"}, "at_most": FUNDS}
    model = ssio.Model(plots(seed), features=["a", "b"], select=RUNS, criterion=criterion, budgets={"money": money})
    design = model.solve()
    assert design.value == pytest.approx(best_values(seed)[criterion], rel=1e-6)
    assert design.bound <= best_values(seed)[criterion]


@pytest.mark.parametrize("form", ["a row for each plot", "a big M", "a variable for the cost"])
def test_the_search_serves_a_pyomo_models_own_binaries(form):
    table = plots(0)
    m = pyo.ConcreteModel()
    m.doe = ssio.DesignBlock(model=ssio.Model(table, features=["a", "b"], select=RUNS))
    m.open = pyo.Var(range(SITES), domain=pyo.Binary)
    select = list(m.doe.select.values())
    if form == "a row for each plot":
        m.gates = pyo.Constraint(range(len(table)), rule=lambda m, i: select[i] <= m.open[i // EACH])
    else:
        m.gates = pyo.Constraint(range(SITES), rule=lambda m, k: 1000 * m.open[k] >= sum(select[k * EACH :][:EACH]))
    cost = sum(price * run for price, run in zip(table["price"], select, strict=True))
    cost += sum(opening * m.open[k] for k, opening in enumerate(table["opening"][::EACH]))
    if form == "a variable for the cost":
        m.cost = pyo.Var(bounds=(0, FUNDS))
        m.money = pyo.Constraint(expr=m.cost == cost)
    else:
        m.money = pyo.Constraint(expr=cost <= FUNDS)
    pyo.SolverFactory("ssio").solve(m)
    assert m.doe.design.value == pytest.approx(best_values(0)["A"], rel=1e-6)
    assert pyo.value(cost) <= FUNDS
    assert all(m.open[site].value == 1 for site in m.doe.design.runs["site"])


def system_of(rows, high, most, experiments):
    labels = tuple(Label("pyomo", "row", str(row)) for row in range(len(high)))
    most = np.array(most, dtype=float)
    low = np.full(len(high), -np.inf)
    matrix = sparse.csr_array(np.array(rows, dtype=float))
    return LinearSystem(matrix, low, np.array(high, dtype=float), labels, 0 * most, most, most > 0, experiments)


def test_gates_are_read_from_the_rows():
    rows = [[1, 1, 1, 5, 5], [1, 1, 0, -9, 0], [0, 0, 1, 0, -1], [1, 0, -1, 0, -1], [0, 0, 0, 1, -1]]
    switches = Switches.of(system_of(rows, [9, 0, 0, 0, 0], np.ones(5), 3))
    assert switches.gated.toarray().tolist() == [[1, 1, 0], [0, 0, 1]]
    assert switches.own_rows.tolist() == [False, True, True, False, False]


@pytest.mark.parametrize("seed", range(20))
def test_a_lower_ceiling_keeps_every_whole_number_point(seed):
    rng = np.random.default_rng(seed)
    amounts = rng.choice([0.5, 1, 2], 4)
    rows = [rng.integers(-2, 8, 6), [*amounts[:2], 0, 0, -50, 0], [0, 0, *amounts[2:], 0, -50]]
    system = system_of(rows, [rng.integers(3, 15), 0, 0], [3, 3, 3, 3, 1, 1], 4)
    lowered = with_low_ceilings(system, system)
    points = np.array(list(itertools.product(*(range(int(most) + 1) for most in system.most))))
    before, after = ((points @ each.matrix.T <= each.high).all(axis=1) for each in (system, lowered))
    assert (before == after).all()
    assert lowered.matrix.min() > -50


def test_many_single_gates_are_summed_unless_they_also_limit_repeats():
    count = 400
    rows = np.column_stack([np.eye(count), -np.ones(count)])
    summed = with_summed_gates(system_of(rows, np.zeros(count), [2, *np.ones(count)], count))
    assert summed.matrix.toarray().tolist() == [rows[0].tolist(), [0, *[1] * (count - 1), 1 - count]]
