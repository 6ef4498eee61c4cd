"""A run whose response is blank gave no result."""

import pandas as pd
import pytest

import ssio_model as ssio

CURVE = {"factors": {"x": [-1, 0, 1]}, "formula": "x + I(x^2)"}


@pytest.mark.parametrize(
    ("keys", "column"), [({"formula": "y ~ x + I(x^2)"}, "y"), ({"response": "yield"}, "Yield"), ({}, "response")]
)
def test_a_lost_run_is_made_again(keys, column, tmp_path):
    (tmp_path / "made.csv").write_text(f"x,{column}\n-1,4.1\n0,\n0,NA\n1,6.3\n")
    design = ssio.Model(**CURVE | keys, completed=tmp_path / "made.csv", select=1).solve()
    assert design.runs["x"].tolist() == [0]
    assert "2 runs with a blank response" in str(design)


def test_an_evaluation_leaves_out_the_lost_runs():
    model = ssio.Model(**CURVE, response=["y", "z"], select={"at_most": 6})
    runs = pd.DataFrame({"x": [-1, 0, 1] * 2, "y": [1, None, None, 4, 5, 6], "z": [1, None, 3, 4, 5, 6]})
    evaluation, kept = model.evaluate(runs), model.evaluate(runs[["x"]].drop(1))
    assert (evaluation.value, evaluation.freedom) == (kept.value, kept.freedom)
    assert "1 run with a blank response" in str(evaluation)


def test_a_sheet_that_is_not_filled_in_yet_counts_whole():
    evaluation = ssio.Model(**CURVE, response="y", select=3).evaluate({"x": [-1, 0, 1], "y": [None] * 3})
    assert evaluation.feasible
    assert "Lost" not in str(evaluation)


def test_a_fault_after_a_lost_run_is_named_by_its_own_line(tmp_path):
    (tmp_path / "made.csv").write_text("x,y\n-1,4.1\n0,\n,6.3\n")
    with pytest.raises(ssio.ModelError, match="line 4"):
        ssio.Model(**CURVE, response="y", completed=tmp_path / "made.csv", select=3).solve()
