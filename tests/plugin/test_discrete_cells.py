import pyomo.environ as pyo
import pytest

import ssio_model as ssio


@pytest.fixture
def m():
    table = {"dose": [0, 1, None], "metal": ["Pd", None, "Pd"]}
    impute = {"dose": {"between": [0, 3], "step": 1.5}, "metal": {"one_of": ["Pd", "Pt"]}}
    m = pyo.ConcreteModel()
    m.doe = ssio.DesignBlock(model=ssio.Model(table, formula="dose + metal", impute=impute, select=3))
    return m


def test_a_stepped_cell_is_loaded_and_a_level_is_in_the_design(m):
    pyo.SolverFactory("ssio").solve(m)
    assert {index: cell.value for index, cell in m.doe.cell.items()} == {(2, "dose"): 3}
    assert m.doe.design.runs["metal"].tolist() == ["Pd", "Pt", "Pd"]


def stepped_block():
    impute = {"x": {"between": [0, 4], "step": 0.5}}
    host = pyo.ConcreteModel()
    host.doe = ssio.DesignBlock(model=ssio.Model({"x": [None, None]}, impute=impute, formula="x", select=2))
    return host


def test_a_pyomo_limit_leaves_a_cell_on_its_steps():
    host = stepped_block()
    host.cap = pyo.Constraint([0, 1], rule=lambda host, row: (0.2, host.doe.cell[row, "x"], 2.9))
    pyo.SolverFactory("ssio").solve(host)
    assert sorted(cell.value for cell in host.doe.cell.values()) == [0.5, 2.5]


def test_a_pyomo_limit_between_two_steps_is_infeasible():
    host = stepped_block()
    host.cap = pyo.Constraint(expr=(0.1, host.doe.cell[0, "x"], 0.4))
    assert pyo.SolverFactory("ssio").solve(host).solver.termination_condition == "infeasible"


def test_a_link_between_discrete_cells_is_refused():
    host = stepped_block()
    host.stock = pyo.Constraint(expr=host.doe.cell[0, "x"] + host.doe.cell[1, "x"] <= 3)
    with pytest.raises(ssio.ModelError, match=r"stock: .* takes only certain values"):
        pyo.SolverFactory("ssio").solve(host)


def test_a_grid_that_is_too_large_to_list_is_refused():
    model = ssio.Model(factors={f"x{j}": [-1, 1] for j in range(30)}, formula=".", select=32)
    with pytest.raises(ssio.ModelError, match="too large to list"):
        pyo.ConcreteModel().doe = ssio.DesignBlock(model=model)
