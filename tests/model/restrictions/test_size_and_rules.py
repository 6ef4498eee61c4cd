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
