"""Solves that start from a design. With no time to search, only the start can make the answer a good one."""

import itertools

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio

NO_TIME = 1e-6
LEVELS = [-1, 0, 1]
GRID = dict.fromkeys("abc", LEVELS)
BOX = {name: {"between": [-1, 1]} for name in "ab"}
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(size=(60, 4)), columns=list("abcd")).assign(
    cost=RNG.integers(1, 9, 60), site=RNG.choice(list("pqrst"), 60), batch=RNG.permutation(60) // 2
)
ROWS = {"experiments": TABLE, "formula": "a + b + c + d"}
BLANKS = {**ROWS, "experiments": TABLE.assign(a=TABLE["a"].mask(TABLE.index % 3 == 0))}
QUADRATIC = {"factors": GRID, "formula": "quad(a, b, c)"}
DECAY = {"factors": {"t": {"between": [0.1, 9]}}, "mean": "k * exp(-r * t)"}
MODELS = {
    "budget": {**ROWS, "budgets": {"money": {"cost": "cost", "at_most": 25}}},
    "set-ups": {**ROWS, "budgets": {"money": {"cost": "cost", "setup": {"by": "site", "cost": 6}, "at_most": 40}}},
    "rule": {**ROWS, "select": 7, "rules": [{"if": 1, "then": 3}, {"at_most_one_of": [5, 6, 7]}]},
    "groups": {**ROWS, "group": "batch", "select": 4},
    "groups in blocks": {**ROWS, "group": "batch", "blocks": {"day": {"count": 2, "size": 2, "variance": 1}}},
    "given blocks": {**ROWS, "select": 12, "blocks": {"place": {"by": "site", "variance": 1}}},
    "free cells": {**BLANKS, "impute": {"a": [-2, 2]}, "select": 7},
    "unknown cells": {**BLANKS, "unknown": {"a": [-2, 2]}, "select": 7},
    "box": {"factors": BOX, "formula": "quad(a, b)", "select": 7, "where": ["a + b <= 1", "a >= -0.8"]},
    "either or": {"factors": BOX, "formula": "quad(a, b)", "select": 7, "where": "a <= 0.2 or b <= 0.3"},
    "logarithm": {"factors": {"x": {"between": [1, 900]}}, "formula": "log(x) + I(log(x)**2)", "select": 4},
    "category": {"factors": {**BOX, "kind": ["u", "v", "w"]}, "formula": "kind * a + b", "select": 8},
    "large grid": {"factors": dict.fromkeys("abcdefghijklm", LEVELS), "formula": "quad(a, b) + c + m", "select": 9},
    "split plot": {**QUADRATIC, "blocks": {"plot": {"count": 4, "size": 3, "hold": ["a"], "variance": 1}}},
    "open blocks": {**QUADRATIC, "select": 12, "blocks": {"day": {"size": {"at_most": 5}, "variance": 1}}},
    "uneven blocks": {**QUADRATIC, "blocks": {"day": {"sizes": [6, 3, 4], "variance": 1}}},
    "nested blocks": {
        **QUADRATIC,
        "blocks": {"week": {"count": 2, "variance": 1}, "day": {"count": 4, "size": 3, "variance": 1}},
    },
    "choices": {
        "factors": GRID,
        "formula": "a + b + c + a:b",
        "family": "choice",
        "blocks": {"question": {"count": 6, "size": 2}},
    },
    "prior": {**DECAY, "parameters": {"k": 1, "r": {"between": [0.2, 2]}}, "select": 3},
    "cheapest": {
        **ROWS,
        "budgets": {"money": {"cost": "cost"}},
        "minimise": "money",
        "targets": {"value": 0.12},
    },
}


def model_of(name):
    return ssio.Model(criterion="D", **MODELS[name])


def score(design):
    return design.objective["value"] if design.objective else design.value


@pytest.mark.parametrize("name", MODELS)
def test_a_feasible_start_is_kept_and_an_infeasible_one_repaired(name, tmp_path):
    model = model_of(name)
    good = model.solve(workers=1, time_limit=0.2)
    good.save(tmp_path / "sheet.csv")
    shuffled = good.runs.sample(frac=1, random_state=0)
    for start in (shuffled, tmp_path / "sheet.csv"):
        again = model.solve(start=start, time_limit=NO_TIME)
        # With no time, an estimate rests on fewer draws.
        assert score(again) <= score(good) * (1.03 if good.spread else 1 + 1e-9)
        assert not any("start" in warning for warning in again.warnings)
    for start in (shuffled[1:], pd.concat([shuffled] * 3)):
        assert model.evaluate(model.solve(start=start, time_limit=0.1)).feasible


def test_a_repair_keeps_what_it_can():
    model = ssio.Model(criterion="D", select=7, **ROWS)
    best = model.solve()
    rows = best.runs.index.tolist()
    repaired = model.solve(start=TABLE.loc[[*rows, rows[0]]], time_limit=NO_TIME)
    assert repaired.value == pytest.approx(best.value)
    assert any("so it was repaired" in warning and "`repeats` allows 1" in warning for warning in repaired.warnings)


def test_runs_outside_the_ranges_are_moved_inside():
    corners = pd.DataFrame(itertools.product([-2, 0, 2], repeat=2), columns=["a", "b"])
    model = ssio.Model(factors=BOX, formula="quad(a, b)", criterion="D", select=9)
    assert model.solve(start=corners, time_limit=NO_TIME).value <= model.evaluate(corners / 2).value * (1 + 1e-9)


@pytest.mark.parametrize(
    ("start", "words"),
    [
        ({"a": [1, 0], "c": [0, 1]}, "doesn't fit the model.*no column 'b'"),
        ({"z": [0, 1]}, "doesn't fit the model.*No column"),
        ({"a": [7, 8], "b": [7, 8], "c": [7, 8]}, "None of its runs is a candidate"),
        ({"a": [1, "high"], "b": [0, 1], "c": [0, 1]}, "doesn't fit the model.*high"),
        (pd.DataFrame(columns=list("abc")), "no rows in the start"),
        ("nowhere.csv", "nowhere.csv"),
        (3, "not int"),
    ],
)
def test_a_start_that_does_not_fit_is_refused(start, words):
    with pytest.raises(ssio.ModelError, match=words):
        ssio.Model(select=10, **QUADRATIC).solve(start=start)


def test_evaluate_does_not_guess_a_missing_column_either():
    with pytest.raises(ssio.ModelError, match="no column 'b'"):
        ssio.Model(select=10, **QUADRATIC).evaluate({"a": [1, 0], "c": [0, 1]})


@pytest.mark.parametrize("targets", [None, {"value": 10}])
def test_round_numbers_never_leave_the_answer_behind_its_start(targets):
    model = ssio.Model(
        factors={"x": {"between": [-1, 1]}}, formula="x + I(x**2) + I(x**3)", criterion="D", select=4, targets=targets
    )
    exact = {"x": [-1, -(0.2**0.5), 0.2**0.5, 1]}
    assert model.solve(start=exact).value <= model.evaluate(exact).value * (1 + 1e-12)
