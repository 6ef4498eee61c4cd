import numpy as np
import pytest

import ssio_model as ssio

TABLE = {"run": ["a", "b", "c", "d"], "x": [0, 1, 2, 3], "is_b": [0, 1, 0, 0]}


def model_with(**keys):
    return ssio.Model(TABLE, **{"id": "run", "formula": "x", "criterion": "D", "select": 4, "repeats": 4} | keys)


@pytest.mark.parametrize(
    "model",
    [
        model_with(include=["b", "b"]),
        model_with(include=["b", " B"]),
        model_with(include="b").add(ssio.Include("b")),
        model_with(id=None, include=[1, "1"]),
    ],
)
def test_a_row_that_is_included_twice_is_run_once_with_a_warning(model):
    design = model.solve()
    (warning,) = design.warnings
    assert "more than once, and the entries don't add up" in warning
    assert list(design.runs["run"]).count("b") == 1


def test_the_way_that_the_warning_offers_gives_two_runs():
    design = model_with(include=["a", "b"], budgets={"twice": {"cost": "is_b", "at_least": 2}}).solve()
    assert list(design.runs["run"]).count("b") == 2
    assert not design.warnings


def test_a_row_that_is_its_own_rival_gives_a_warning():
    (warning,) = model_with(rules=[{"at_most_one_of": ["a", "a"]}])._compile().warnings
    assert "lists the row 'a' more than once" in warning


def test_too_few_runs_are_refused_with_a_prior_as_a_way_out():
    with pytest.raises(ssio.ModelError, match=r"Select at least 2.*`prior`"):
        model_with(select=1).solve()
    assert list(model_with(select=1, prior=1).solve().runs["run"]) == ["d"]


SQUARE = {"factors": {name: {"between": [0, 1]} for name in "ab"}, "formula": "a + b"}
CENTRE = [{"run": {"a": 0.5, "b": 0.5}, "times": 5}]
GROUPS = {"a": [0, 1, 0, 1, 2, 3], "b": [0, 0, 1, 1, 5, 2], "pair": list("ppqqrr")}
THRICE = {"formula": "a + b", "repeats": 9, "include": [{"run": 0, "times": 3}]}


@pytest.mark.parametrize(
    ("keys", "fewest"),
    [
        (SQUARE | {"include": CENTRE}, 7),
        (SQUARE | {"include": CENTRE, "where": "a <= 0.5 or b <= 0.5"}, 7),
        (SQUARE | {"include": CENTRE, "completed": [{"a": 0, "b": 1}]}, 6),
        (THRICE | {"experiments": GROUPS}, 5),
        (THRICE | {"experiments": GROUPS, "group": "pair", "include": [{"run": row, "times": 3} for row in (0, 1)]}, 4),
    ],
)
def test_included_repeats_that_leave_too_few_runs_are_refused_with_the_size_that_will_do(keys, fewest):
    with pytest.raises(ssio.ModelError, match=f"select allows {fewest - 1}, and `include`.*Select at least {fewest},"):
        ssio.Model(select=fewest - 1, **keys).solve()
    runs = ssio.Model(select=fewest, **keys).solve(time_limit=0.2).runs
    points = [*runs[["a", "b"]].to_dict("records"), *keys.get("completed", ())]
    assert np.linalg.matrix_rank([[1, point["a"], point["b"]] for point in points]) == 3


@pytest.mark.parametrize(
    "keys",
    [
        {"experiments": {"a": [None, 1], "b": [None, 1]}, "impute": {"a": [0, 1], "b": [0, 1]}},
        {"experiments": GROUPS, "prior": 1},
        {
            "experiments": {"a": [1, 2]},
            "formula": None,
            "mean": {"y": "u * a", "z": "v * a"},
            "parameters": {"u": 1, "v": 1},
        },
    ],
)
def test_included_repeats_are_enough_with_free_cells_a_prior_or_several_responses(keys):
    assert np.isfinite(ssio.Model(select=3, **THRICE | keys).solve(time_limit=0.2).value)
