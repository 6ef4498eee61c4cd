"""Cells on a log or other scale, against the same model written in the transformed values."""

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from ssio_model.drivers.methods import certify
from ssio_model.reductions.transformed_cells import TransformedCells

CUBE = {"between": [-1, 1]}
DOSE = {"between": [1, 100]}


@pytest.mark.parametrize(
    ("term", "doses"), [("log(x)", [1, 10, 100]), ("sqrt(x)", [1, 30.25, 100]), ("(2 / (x + 2))", [1, 134 / 35, 100])]
)
def test_a_quadratic_takes_the_ends_and_the_middle_of_the_transformed_range(term, doses):
    model = ssio.Model(factors={"x": DOSE}, formula=f"I({term}) + I({term}^2)", criterion="D", select=3)
    design = model.solve()
    assert sorted(design.runs["x"]) == pytest.approx(doses, rel=2e-3)  # Further digits would not matter.
    assert {1, 100} < set(design.runs["x"])
    assert design.value == pytest.approx(model.evaluate(design.runs).value, rel=1e-11)


def test_the_bound_is_that_of_the_model_in_the_logarithm():
    def bound(first, domain):
        names = [first, *"abcd"]
        formula = f"({' + '.join(names)})^2 + " + " + ".join(f"I({name}^2)" for name in names)
        factors = {"x": domain, **dict.fromkeys("abcd", CUBE)}
        return certify(ssio.Model(factors=factors, formula=formula, criterion="D", select=27)._compile().problem).bound

    assert bound("log(x)", DOSE) == pytest.approx(bound("x", {"between": [0, np.log(100)]}), rel=1e-3)


@pytest.mark.parametrize(
    "keys",
    [
        {"formula": "x + log(x)"},
        {"formula": "log(x) + sqrt(x)"},
        {"formula": "I(y / x)"},
        {"formula": "sin(x)"},
        {"formula": "abs(x - 50)"},
        {"formula": "log(x) + y", "where": "x + y <= 90"},
        {"formula": "log(x)", "budgets": {"money": {"cost": "x", "at_most": 200}}},
        {"formula": "log(x)", "factors": {"x": DOSE | {"step": 1}}},
    ],
)
def test_a_cell_that_matters_in_any_other_way_is_left_alone(keys):
    problem = ssio.Model(**{"factors": {"x": DOSE, "y": CUBE}, "select": 4} | keys)._compile().problem
    assert TransformedCells.of(problem).problem is problem


def test_a_table_keeps_its_known_cells_and_each_row_its_own_range():
    table = pd.DataFrame({"x": [np.nan, 7.3, np.nan, 2.1, np.nan], "low": [1, 1, 3, 1, 1], "high": [4, 9, 50, 9, 20]})
    model = ssio.Model(table, formula="I(1 / x) + I((1 / x)^2)", impute={"x": ["low", "high"]}, select=5, criterion="A")
    design = model.solve()
    assert design.runs["x"][[1, 3]].tolist() == [7.3, 2.1]
    grids = [np.linspace(1, 4, 301), [7.3], np.linspace(3, 50, 8), [2.1], np.linspace(1, 20, 77)]
    u = 1 / np.stack(np.meshgrid(*grids), axis=-1).reshape(-1, 5)
    x = u[..., None] ** np.arange(3)
    best = np.trace(np.linalg.inv(x.mT @ x), axis1=1, axis2=2).min()
    assert design.bound <= design.value <= best
    assert design.value == pytest.approx(best, rel=1e-3)
    assert design.value == pytest.approx(model.evaluate(design.runs).value, rel=1e-11)


def test_a_sweep_starts_each_size_from_the_last_and_patterns_keep_their_gap():
    model = ssio.Model(
        factors={"x": DOSE}, formula="log(x) + I(log(x)^2)", where="x <= 5 or x >= 40", criterion="D", select=3
    )
    for design in model.sweep("select", [3, 6]).designs.values():
        assert set(design.runs["x"]) == {1, 5, 100}
