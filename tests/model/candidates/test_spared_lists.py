"""Checks and evaluations of a grid that is spared its list, against those of the same grid listed."""

import json

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from ssio_model.cli import actions
from ssio_model.engine.settings import Settings
from ssio_model.model.compiling import grid_numbers
from ssio_model.model.prediction import unlisted_points, weighted_boxes

LISTS = {"kind": ["Pt", "Pd", "Ni"], "b": [4, 1, 2], "a": [-1, 1]}
RANGES = {"x": {"between": [0, 1]}, **LISTS, "y": {"between": [0, 4], "step": 1}}
ON_GRID = {"run": {"kind": "Ni", "b": 2, "a": 1}, "times": 2}
OFF_GRID = {"run": {"kind": "Pd", "b": 3, "a": 0}, "times": 2}
WHERE = "kind != 'Pt' or b > 1"
POINTS = {"include": [OFF_GRID, ON_GRID], "where": WHERE}
CURVED = {"factors": RANGES, "formula": "kind + a + b + quad(x, y)", "where": WHERE}


def model_with(keys):
    return ssio.Model(**{"factors": LISTS, "formula": ".", "criterion": "D", "select": 14} | keys)


def runs_of(model):
    """Candidate rows, under their numbers."""
    rng = np.random.default_rng(0)
    grid = model._compile().table.frame
    runs = grid.iloc[np.r_[rng.permutation(len(grid))[:12], -1, -1]].astype({"kind": str})
    return runs.assign(x=rng.random(14), y=rng.integers(5, size=14)) if "x" in grid else runs


def assert_alike(found, expected):
    if isinstance(expected, dict):
        assert list(found) == list(expected)
        for key, value in expected.items():
            assert_alike(found[key], value)
    else:
        assert found == (pytest.approx(expected, rel=1e-4, abs=1e-9) if isinstance(expected, float) else expected)


@pytest.mark.parametrize(
    ("keys", "change", "is_spared"),
    [
        ({}, lambda runs: runs, True),
        (CURVED, lambda runs: runs, True),
        (POINTS, lambda runs: runs.reset_index(names="row"), True),
        (
            POINTS,
            lambda runs: pd.DataFrame([ON_GRID["run"]] * 3 + [OFF_GRID["run"]] * 3 + runs.to_dict("records")),
            True,
        ),
        (POINTS, lambda runs: pd.concat([runs, pd.DataFrame([{"kind": "Pt", "b": 1, "a": 1}])]), True),
        ({}, lambda runs: runs.replace({"b": {2: 3}}), True),
        ({"formula": "kind + b"}, lambda runs: runs.assign(a=7), True),
        ({"region": [{"kind": "Pt", "b": 9, "a": 0}]}, lambda runs: runs, True),
        ({"blocks": {"day": {"count": 2, "hold": ["a"]}}}, lambda runs: runs.assign(day=[1, 2] * 7), True),
        (POINTS, lambda runs: pd.DataFrame({"row": runs.index}), False),
        (CURVED | {"where": "x + a <= 1.5"}, lambda runs: runs, False),
        (
            {"formula": "kind + log(a)*b", "factors": LISTS | {"a": [0, 1, 2]}, "where": "a > 0"},
            lambda runs: runs,
            False,
        ),
        ({"formula": "a + b", "blocks": {"lot": {"by": "kind"}}}, lambda runs: runs, False),
    ],
)
def test_an_evaluation_is_that_of_the_listed_grid(keys, change, is_spared, monkeypatch):
    monkeypatch.setattr(weighted_boxes, "MAX_GRID_POINTS", 40)  # so that G is over a sample
    monkeypatch.setattr(unlisted_points, "_ENTRIES_AT_ONCE", 50)
    model = model_with(keys)
    runs = change(runs_of(model))
    expected = model.evaluate(runs).to_dict()
    monkeypatch.setattr(grid_numbers, "LARGE_GRID", 1)
    evaluation = model.evaluate(runs)
    assert bool(evaluation._study.unlisted) == is_spared
    assert_alike(evaluation.to_dict(), expected)


@pytest.mark.parametrize(
    "keys",
    [
        {"criterion": "I", "include": [ON_GRID]},
        POINTS,
        CURVED | {"criterion": "I"},
        CURVED | {"where": [WHERE, "x + a <= 1.5"]},
    ],
)
def test_a_check_is_that_of_the_listed_grid(keys, monkeypatch, tmp_path, capsys):
    model_with(keys).save(tmp_path / "model.yaml")

    def printed(as_json):
        actions.check(tmp_path / "model.yaml", Settings(), as_json=as_json)
        return capsys.readouterr().out

    text = printed(as_json=False)
    fields = json.loads(printed(as_json=True))
    monkeypatch.setattr(grid_numbers, "LARGE_GRID", 1)
    checked = []
    monkeypatch.setattr(actions.methods, "check", checked.append)
    assert printed(as_json=False) == text
    assert json.loads(printed(as_json=True)) == fields
    assert len(checked[0].matrix) == 1 + len(keys.get("include", ()))
