"""Pyomo's `warmstart`. With no time to search, only the variables' values can make the answer a good one."""

import tracemalloc

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import ssio_model as ssio

NO_TIME = 1e-6


def with_permits():
    """Each row needs a permit for its site, and there are permits for two sites."""
    table = pd.DataFrame(np.random.default_rng(1).normal(size=(40, 4)), columns=list("abcd"))
    m = pyo.ConcreteModel()
    m.doe = ssio.DesignBlock(model=ssio.Model(table, formula="a + b + c + d", criterion="D", select=6))
    m.permit = pyo.Var(range(8), domain=pyo.Binary)
    m.spent = pyo.Var(bounds=(0, 2e4))
    m.needs = pyo.Constraint(range(40), rule=lambda m, row: m.doe.select[row] <= m.permit[row % 8])
    m.fees = pyo.Constraint(expr=1e4 * sum(m.permit.values()) <= m.spent)
    return m


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory])
@pytest.mark.parametrize("permit", [None, 0, "as solved"])
def test_the_answer_is_no_worse_than_the_values_held(factory, permit):
    m = with_permits()
    factory("ssio").solve(m, time_limit=0.5)
    best = m.doe.design.value
    if permit != "as solved":
        m.permit[:].value = permit
    factory("ssio").solve(m, warmstart=True, time_limit=NO_TIME)
    assert m.doe.design.value <= best * (1 + 1e-9)


def test_values_that_break_a_constraint_are_repaired():
    m = with_permits()
    m.doe.select[:].value = 1
    pyo.SolverFactory("ssio").solve(m, warmstart=True, time_limit=0.3)
    assert len({row % 8 for row in m.doe.design.runs.index}) == 2
    assert len(m.doe.design.runs) == 6


def test_each_repeat_of_a_row_keeps_its_own_cells():
    m = pyo.ConcreteModel()
    factors = {name: {"between": [-1, 1]} for name in "ab"}
    m.doe = ssio.DesignBlock(model=ssio.Model(factors=factors, formula="quad(a, b)", criterion="D", select=6))
    solver = pyo.SolverFactory("ssio")
    assert solver.warm_start_capable()
    solver.solve(m, warmstart=True)
    assert any("no warm start" in warning for warning in m.doe.design.warnings)
    best = m.doe.design.value
    solver.solve(m, warmstart=True, time_limit=NO_TIME)
    assert m.doe.design.value <= best * (1 + 1e-9)


def test_a_proof_does_not_hold_millions_of_designs_for_each_of_many_constraints():
    m = with_permits()
    tracemalloc.start()
    try:
        pyo.SolverFactory("ssio").solve(m, prove=True, time_limit=2)
        assert tracemalloc.get_traced_memory()[1] < 5e8
    finally:
        tracemalloc.stop()
