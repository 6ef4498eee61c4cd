"""Designs of so many runs that the engine and the result work on their counts."""

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio

RANGE = {"between": [-1, 1]}


def test_the_d_optimal_weights_of_the_square_are_met():
    """The classical weights for a quadratic in two factors, at a corner, the middle of a side and the centre."""
    formula = "a * b + I(a^2) + I(b^2)"
    design = ssio.Model(factors={"a": RANGE, "b": RANGE}, formula=formula, select=100_000, criterion="D").solve()
    shares = design.runs.round(3).value_counts(normalize=True)
    assert len(design.runs) == 100_000
    assert len(shares) == 9
    assert [shares[1, -1], shares[0, 1], shares[0, 0]] == pytest.approx([0.1458, 0.0802, 0.0962], abs=1e-3)
    assert design.status == "optimal"
    a, b = design.runs.a, design.runs.b
    matrix = np.column_stack([a**0, a, b, a * b, a**2, b**2])
    assert design.value == pytest.approx(np.linalg.det(matrix.T @ matrix) ** (-1 / 6))


def test_support_points_move_off_the_trial_cells():
    """A cubic's D-optimal design has equal weights at the ends and at plus and minus 1 / sqrt(5)."""
    model = ssio.Model(factors={"x": RANGE}, formula="x + I(x^2) + I(x^3)", select=4000, criterion="D")
    counts = model.solve().runs.x.round(3).value_counts().sort_index()
    assert counts.index.tolist() == [-1, -0.447, 0.447, 1]
    assert counts.tolist() == [1000] * 4


def test_a_budget_on_a_cell_is_spent_exactly():
    """A line's slope is best estimated from the ends, with as many runs at the dear one as the budget allows."""
    budgets = {"money": {"cost": "1 + x", "at_most": 1000}}
    design = ssio.Model(factors={"x": RANGE}, formula="x", select=2000, criterion="D", budgets=budgets).solve()
    assert (1 + design.runs.x).sum() <= 1000 + 1e-6
    assert design.value == pytest.approx(1 / np.sqrt(2000**2 - 1000**2), rel=1e-5)


def test_the_repeats_of_a_row_are_shared_among_its_cells():
    """The row that is worth more is run as often as it may be, half at each end of its range."""
    table = pd.DataFrame({"x": [None, None], "weight": [4, 1], "most": [600, 5000]})
    keys = {"impute": {"x": [-1, 1]}, "weight": "weight", "repeats": "most"}
    design = ssio.Model(table, formula="x", criterion="A", select=2000, **keys).solve()
    assert design.runs.index.value_counts().to_dict() == {0: 600, 1: 1400}
    assert design.value == pytest.approx(2 / (4 * 600 + 1400), rel=1e-5)
    records = design.to_dict()["runs"]
    assert [(run["row"], run["values"]["x"], run["imputed"]) for run in records] == [
        (row, x, ["x"]) for row, x in design.runs.x.items()
    ]
    assert records[0]["values"] is not records[1]["values"]


def test_the_summary_counts_each_distinct_run():
    table = pd.DataFrame({"a": [1, 0, 0.1], "b": [0, 3, 0.1]})
    design = ssio.Model(table, features=["a", "b"], select=40_000, repeats="unlimited").solve()
    lines = [line.split() for line in design.summary().splitlines()]
    assert ["0", "30000", "1.0", "0.0"] in lines or ["0", "30000", "1", "0"] in lines
    assert design.value == pytest.approx(1 / 30_000 + 1 / 90_000)
