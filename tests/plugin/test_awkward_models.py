"""Pyomo models in odd units, with no slack, or with constraints that trap a local solver."""

import numpy as np
import pyomo.environ as pyo
import pytest

import ssio_model as ssio
from brute_force import best_value, model_file, normal_columns, selections

MATRIX, COLUMNS = normal_columns(0, 7, "ab")
PRICE = np.array([3, 9, 4, 7, 1, 8, 6])
THREES = selections(7)[selections(7).sum(axis=1) == 3]


def embedded(model):
    m = pyo.ConcreteModel()
    m.doe = ssio.DesignBlock(model=model)
    m.rules = pyo.ConstraintList()
    return m


def solve(m):
    return pyo.SolverFactory("ssio").solve(m)


def spent(m, unit=1):
    return sum(unit * int(price) * m.doe.select[row] for row, price in enumerate(PRICE))


@pytest.fixture
def m():
    return embedded(model_file(COLUMNS, features=["a", "b"], select=3))


def line(rows=2, high=10):
    """A straight line through two free points, whose D value is 1 / their distance."""
    m = embedded(model_file({"x": [np.nan] * rows}, formula="x", select=2, criterion="D", impute={"x": [0, high]}))
    return m, [m.doe.cell[row, "x"] for row in range(rows)]


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_a_continuous_variable_may_have_any_unit(m, unit):
    m.total, m.taxed = pyo.Var(), pyo.Var()
    m.rules.add(m.total == spent(m, unit))
    m.rules.add(m.taxed == 2 * m.total)
    m.rules.add(m.taxed == 22 * unit)
    assert solve(m).problem.upper_bound == pytest.approx(best_value(MATRIX, THREES[THREES @ PRICE == 11]))
    assert m.total.value / unit == pytest.approx(11)


def test_bounds_that_cross_by_rounding_are_no_conflict(m):
    m.share = pyo.Var(bounds=(0, 0.1))
    m.rules.add(3 * m.share >= 3 * 0.1)
    m.rules.add(spent(m) + 10 * m.share <= 13)
    assert solve(m).problem.upper_bound == pytest.approx(best_value(MATRIX, THREES[THREES @ PRICE <= 12]))
    m.rules.add(m.share >= 0.11)
    assert solve(m).solver.termination_condition == "infeasible"


def test_unbounded_whole_numbers_do_not_stall_the_search(m):
    m.up, m.down = pyo.Var(domain=pyo.Integers, bounds=(-2, None)), pyo.Var(domain=pyo.Integers)
    m.spare = pyo.Var(bounds=(-2, 5))
    m.rules.add(spent(m) + 2 * m.up + 2 * m.down == 1)
    m.rules.add(m.doe.select[0] - m.up + m.down + 2 * m.spare <= 4)
    assert solve(m).problem.upper_bound == pytest.approx(best_value(MATRIX, THREES[THREES @ PRICE % 2 == 1]))


def test_a_cell_that_starts_where_its_constraint_is_flat_still_moves():
    m, x = line(3)
    m.doe.select[2].fix(0)
    m.rules.add((x[2] - 5) ** 2 >= 16)
    assert solve(m).problem.upper_bound == pytest.approx(0.1)
    assert abs(x[2].value - 5) >= 4


def test_a_constraint_on_one_cell_tightens_the_bound():
    m, x = line()
    for cell in x:
        m.rules.add(pyo.sqrt(cell - 4) <= 1)
    results = solve(m)
    assert results.problem.upper_bound == pytest.approx(1, rel=1e-4)
    assert 0.9 < results.problem.lower_bound <= 1


@pytest.mark.parametrize(("factor", "high"), [(1e-10, 10), (1e10, 10), (1, 1e-9)])
def test_a_constraint_between_cells_holds_in_any_unit(factor, high):
    m, x = line(high=high)
    m.rules.add(pyo.inequality(-0.3 * factor * high, factor * x[0] - factor * x[1], 0.3 * factor * high))
    assert solve(m).problem.upper_bound == pytest.approx(1 / (0.3 * high), rel=1e-5)


def test_cells_that_differ_by_rounding_are_equal():
    m, x = line(3)
    m.rules.add(x[0] == 0.3)
    m.rules.add(x[1] == 0.1 + 0.2)
    m.rules.add(x[0] == x[1])
    assert solve(m).problem.upper_bound == pytest.approx(1 / 9.7)


@pytest.mark.parametrize("other", [lambda x: x[0] + x[1] >= 10.01, lambda x: x[0] * x[1] >= 30])
def test_clashing_constraints_between_cells_are_named(other):
    m, x = line(3)
    m.little, m.much = pyo.Constraint(expr=x[0] + x[1] <= 10), pyo.Constraint(expr=other(x))
    m.innocent = pyo.Constraint(expr=x[1] + x[2] >= 1)
    solver = solve(m).solver
    assert solver.termination_condition == "infeasible"
    assert solver.termination_message.startswith("little and much can't hold together")
