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


def test_a_pyomo_limit_on_a_stepped_cell_is_refused(m):
    m.cap = pyo.Constraint(expr=m.doe.cell[2, "dose"] <= 2)
    with pytest.raises(ssio.ModelError, match=r"cap: .* has a `step` or `one_of`"):
        pyo.SolverFactory("ssio").solve(m)


def test_a_grid_that_is_too_large_to_list_is_refused():
    model = ssio.Model(factors={f"x{j}": [-1, 1] for j in range(30)}, formula=".", select=32)
    with pytest.raises(ssio.ModelError, match="too large to list"):
        pyo.ConcreteModel().doe = ssio.DesignBlock(model=model)
