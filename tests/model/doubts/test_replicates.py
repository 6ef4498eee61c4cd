import itertools

import numpy as np
import pytest

from ssio_model import InfeasibleError, Model, ModelError

THREE = [-1, 0, 1]
SURFACE = {"factors": {"a": THREE, "b": THREE}, "formula": "quad(a, b)"}
CONTINUOUS = {"factors": {"a": {"between": [-1, 1]}, "b": {"between": [-1, 1]}}, "formula": "quad(a, b)"}


def quadratic(points):
    a, b = np.moveaxis(np.asarray(points, dtype=float), -1, 0)
    return np.stack([a**0, a, b, a * b, a**2, b**2], axis=-1)


def best_on_the_grid(size, fewest, most):
    designs = itertools.combinations_with_replacement(itertools.product(THREE, THREE), size)
    x = quadratic([runs for runs in designs if fewest <= len(set(runs)) <= most])
    return np.linalg.det(x.mT @ x).max() ** (-1 / 6)


@pytest.mark.usefixtures("without_enumeration")
def test_the_search_finds_the_best_design_that_has_them():
    design = Model(**SURFACE, select=10, targets={"pure_error": 3, "lack_of_fit": 1}).solve()
    assert design.value == pytest.approx(best_on_the_grid(10, 7, 7))
    assert design.targets == {"pure_error": {"reached": 3, "at_least": 3}, "lack_of_fit": {"reached": 1, "at_least": 1}}


def test_continuous_factors_get_true_replicates_and_do_no_worse_than_a_grid():
    design = Model(**CONTINUOUS, select=10, targets={"pure_error": 3, "lack_of_fit": 1}).solve()
    assert len(design.runs.drop_duplicates()) == 7
    assert design.value <= best_on_the_grid(10, 7, 7) * (1 + 1e-6)


def test_a_setting_for_lack_of_fit_is_not_a_hair_from_another():
    keys = {"factors": {"x": {"between": [0, 10]}}, "formula": "x", "select": 8}
    settings = np.unique(Model(**keys, targets={"lack_of_fit": 2}).solve().runs["x"])
    assert len(settings) == 4
    assert np.diff(settings).min() >= 1


def test_they_are_counted_within_blocks():
    keys = {"blocks": {"day": {"count": 3, "size": 5, "variance": "fixed"}}, "targets": {"pure_error": 6}}
    runs = Model(**SURFACE, **keys).solve().runs
    settings = np.unique(runs[["a", "b"]], axis=0, return_inverse=True)[1]
    columns = np.hstack([np.eye(15)[settings], np.eye(4)[runs["day"]]])
    assert 15 - np.linalg.matrix_rank(columns) >= 6


def test_the_smallest_design_counts_the_completed_runs():
    made = [{"a": 1, "b": 1}] * 2
    keys = {"completed": made, "minimise": "select", "targets": {"pure_error": 2, "lack_of_fit": 2}}
    design = Model(**SURFACE, **keys).solve()
    assert (len(design.runs), design.status) == (6 + 2 + 2 - 2, "optimal")


def test_an_evaluation_says_which_is_missed():
    grid = [{"a": a, "b": b} for a in THREE for b in THREE]
    evaluation = Model(**SURFACE, select=9, targets={"pure_error": 1, "lack_of_fit": 2}).evaluate(grid)
    assert evaluation.broken == ("pure error has 0 degrees of freedom, and the target is at least 1.",)


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        (SURFACE | {"select": 9}, "`targets: {pure_error: 2}`"),
        (SURFACE | {"select": 6}, "`targets: {pure_error: 2, lack_of_fit: 2}`"),
        ({"factors": {"a": THREE}, "formula": "a", "select": 6}, "`targets: {lack_of_fit: 1}`"),
        ({"factors": {"a": ["p", "q", "r"]}, "formula": "a", "select": 6}, None),  # This model can't be wrong.
        (SURFACE | {"select": 13}, None),
    ],
)
def test_the_summary_says_when_the_model_cannot_be_checked(keys, advice):
    summary = " ".join(Model(**keys).solve().summary().split())
    assert ("can't test whether the model fits" in summary) == bool(advice)
    assert (advice or "") in summary


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"select": 8, "targets": {"pure_error": 2, "lack_of_fit": 1}}, "That needs 9 runs"),
        ({"budgets": {"money": {"cost": 2, "at_most": 17}}, "targets": {"pure_error": 3}}, "allow 8 runs"),
        ({"blocks": {"day": {"count": 3, "size": 3, "variance": "fixed"}}, "targets": {"pure_error": 2}}, "needs 10"),
        ({"select": 20, "targets": {"lack_of_fit": 4}}, "there are only 9"),
        ({"select": 8, "repeats": 1, "targets": {"pure_error": 1}}, "Raise `repeats`"),
    ],
)
def test_degrees_of_freedom_that_cannot_be_had_are_named(keys, complaint):
    with pytest.raises(InfeasibleError, match=complaint):
        Model(**SURFACE, **keys).solve()


def test_what_cannot_count_them_refuses():
    model = Model(**SURFACE, select=9, targets={"pure_error": 1})
    for attempt in (model.to_pyomo, lambda: model.solve(method="anneal")):
        with pytest.raises(ModelError, match="can't take a target for `pure_error`"):
            attempt()
    crossed = {"row": {"count": 3, "size": 4}, "column": {"count": 4, "size": 3, "crosses": "row"}}
    with pytest.raises(ModelError, match="blocks that may cross"):
        Model(**SURFACE, blocks=crossed, targets={"pure_error": 1}).solve()
