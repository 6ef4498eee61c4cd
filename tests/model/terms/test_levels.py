"""Levels that may be blanks, and levels that `where` removes."""

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio

# Made-up data.
BIRDS = "bird,sex,mass\na,F,1\nb,NA,9\nc,X,2\nd,F,4\ne,NA,3\nf,X,7\n"


@pytest.fixture
def birds(tmp_path):
    (tmp_path / "birds.csv").write_text(BIRDS)
    return tmp_path / "birds.csv"


def model_of(table, **keys):
    return ssio.Model(table, **{"id": "bird", "formula": "sex + mass", "criterion": "D", "select": 4} | keys)


def test_where_removes_a_level_from_the_terms_and_the_quotas(birds):
    model = model_of(birds, where="Sex != 'NA'", quotas={"each": {"by": "sex", "at_least": 2}})
    design = model.solve()
    matrix = np.array([[1, 0, 1], [1, 1, 2], [1, 0, 4], [1, 1, 7]])
    assert list(design.runs["bird"]) == list("acdf")
    assert design.value == pytest.approx(np.linalg.det(matrix.T @ matrix) ** (-1 / 3))
    assert not design.warnings
    by_id = model.evaluate({"bird": list("acdf")})
    assert (by_id.value, by_id.feasible) == (pytest.approx(design.value), True)
    with pytest.raises(ssio.ModelError, match="level 'NA'"):
        model.evaluate({"bird": ["b"], "sex": ["NA"]})


def test_a_removed_level_that_has_been_run_keeps_its_coefficient(birds):
    model = model_of(birds, where="sex != 'NA'", completed=[{"sex": "NA", "mass": 5}])
    matrix = np.array([[1, 0, 0, 1], [1, 0, 1, 2], [1, 0, 0, 4], [1, 0, 1, 7], [1, 1, 0, 5]])
    assert model.solve().value == pytest.approx(np.linalg.det(matrix.T @ matrix) ** (-1 / 4))


def test_a_level_lost_to_a_condition_on_another_column_is_not_dropped_in_silence(birds):
    birds = {"path": str(birds), "text": ["sex"]}
    with pytest.raises(ssio.ModelError, match=r"sex\[NA\]"):
        model_of(birds, where="mass != 9 and mass != 3").solve()
    with pytest.raises(ssio.InfeasibleError):
        model_of(birds, formula="mass", where="mass != 9 and mass != 3").add(
            ssio.Quota("each", by="sex", at_least=1)
        ).solve()


def test_a_blank_under_a_quota_is_named_by_its_line(birds):
    birds.write_text(BIRDS.replace("NA", ""))
    with pytest.raises(ssio.ModelError, match=r"'sex' is blank at birds.csv, line 3 \(and 1 more row\)"):
        model_of(birds, formula="mass", quotas={"each": {"by": "sex", "at_least": 1}}).solve()


def test_a_level_without_quotation_marks_gets_advice(birds):
    with pytest.raises(ssio.ModelError, match="put it in quotation marks"):
        model_of(birds, where="sex == F").solve()


@pytest.mark.parametrize(
    ("keys", "has_baseline"), [({}, True), ({"contrasts": "sum"}, False), ({"formula": "0 + sex"}, False)]
)
def test_a_baseline_is_named_only_where_there_is_one(birds, keys, has_baseline):
    birds.write_text(BIRDS.replace("NA", "M"))
    assert ("F (baseline)" in model_of(birds, **keys)._repr_html_()) == has_baseline


FIRST_STAGE = [{"x": 0, "stage": "first"}, {"x": 1, "stage": "first"}]


@pytest.mark.parametrize(
    ("candidates", "warns"),
    [
        ({"factors": {"x": {"between": [0, 1]}, "stage": ["first", "second"]}, "where": "stage == 'second'"}, False),
        ({"factors": {"x": [0, 1], "stage": ["first", "second"]}, "where": "stage == 'second' or x > 1"}, False),
        ({"factors": {"x": [0, 1], "stage": ["second"]}}, True),
        ({"experiments": {"x": [0, 0.5, 1], "stage": ["second"] * 3}}, True),
        ({"experiments": {"x": [0, 0.5, 1], "stage": ["second"] * 3}, "where": "stage != 'first'"}, True),
    ],
)
def test_a_level_that_occurs_only_in_the_completed_runs_is_a_level(candidates, warns):
    design = ssio.Model(**candidates, completed=FIRST_STAGE, formula="x + stage", select=2, criterion="A").solve()
    matrix = np.array([[1, 0, 0], [1, 1, 0], [1, 0, 1], [1, 1, 1]])
    assert design.value == pytest.approx(np.trace(np.linalg.inv(matrix.T @ matrix))) == 2.75
    assert list(design.runs["stage"]) == ["second"] * 2
    assert any("no candidate has the level 'first'" in warning for warning in design.warnings) == warns


@pytest.mark.parametrize(
    ("candidates", "run", "levels"),
    [
        ({"factors": {"g": ["pilot", "main", "last"]}, "where": "g != 'pilot'"}, "Pilot", ("pilot", "main", "last")),
        ({"factors": {"g": ["b", "a"]}}, "c", ("b", "a", "c")),
        ({"factors": {"g": [10, 9]}, "where": "g > 9"}, 9, ("9", "10")),
        ({"experiments": {"g": ["c", "a"]}}, "B", ("a", "B", "c")),
        ({"experiments": {"g": [10, 2]}}, 9, ("2", "9", "10")),
        ({"experiments": pd.DataFrame({"g": pd.Categorical(["a"], categories=["z", "y", "a"])})}, "z", ("z", "a")),
    ],
)
def test_a_completed_level_takes_its_listed_or_sorted_place(candidates, run, levels):
    assert ssio.Model(**candidates, completed=[{"g": run}], formula="C(g)")._compile().categories == {"g": levels}


def test_a_completed_level_may_stand_in_the_region_and_in_a_design_to_evaluate():
    model = ssio.Model(
        {"x": [0, 1], "stage": ["second"] * 2},
        completed=FIRST_STAGE,
        region=[{"x": 0, "stage": "first"}],
        formula="x + stage",
        criterion="I",
    )
    evaluation = model.evaluate([{"x": 0, "stage": "second"}, {"x": 1, "stage": "first"}])
    matrix = np.array([[1, 0, 0], [1, 1, 0], [1, 0, 1], [1, 1, 0]])
    assert evaluation.value == pytest.approx(np.linalg.inv(matrix.T @ matrix)[0, 0])
    assert not evaluation.feasible


def test_a_single_level_is_refused_with_the_ways_out():
    with pytest.raises(ssio.ModelError, match=r"one level only, 'b'.*`completed`"):
        ssio.Model(factors={"g": ["a", "b"]}, where="g == 'b'", formula="g", select=2).solve()
