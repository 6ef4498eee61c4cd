import inspect
import math

import numpy as np
import pytest

import ssio_model as ssio
from ssio_model.model.schema.spec import Spec

ROWS = [{"x": 1, "price": 2}, {"x": None, "price": 3}]


def model_with(**keys):
    return ssio.Model(**{"experiments": ROWS, "features": ["x"], **keys})


def test_every_key_of_the_file_is_a_keyword():
    assert set(inspect.signature(ssio.Model).parameters) - {"misspelt"} == set(Spec.known_keys())


def test_a_table_may_be_a_dict_of_columns():
    assert model_with(experiments={"x": np.array([4, 5])})._compile().problem.matrix.tolist() == [[4], [5]]


def test_every_public_name_is_served():
    assert [getattr(ssio, name).__name__ for name in ssio.__all__] == ssio.__all__
    assert not hasattr(ssio, "Spec")


def test_all_of_a_files_faults_come_together(tmp_path):
    (tmp_path / "m.yaml").write_text(
        "experiments: {path: t.csv, shet: 2}\nfeatures: [x]\nformula: x\nselct: 3\nscale: big\n"
        "budgets: {money: {cost: price, atmost: 5}}\nimpute: {x: [8, 2]}\n"
    )
    with pytest.raises(ssio.ModelError) as caught:
        ssio.load(tmp_path / "m.yaml")
    assert str(caught.value).splitlines() == [
        "m.yaml has 6 faults:",
        "- experiments: There is no key 'shet'. Did you mean 'sheet'?",
        "- scale: Expected 'none' or 'range' or 'standard', not 'big'.",
        "- impute.x: The bounds are reversed: the lower, 8, is above the upper, 2.",
        "- budgets.money: There is no key 'atmost'. Did you mean 'at_most'?",
        "- There is no key 'selct'. Did you mean 'select'?",
        "- Give either features or formula, not both.",
    ]


def test_numbers_may_be_written_in_any_usual_way(tmp_path):
    (tmp_path / "m.yaml").write_text(
        'experiments: [{x: 1}, {x: null}]\nfeatures: x\nselect: "2"\nprior: 1e-2\ninclude:\n'
        'impute: {x: [-.inf, "500"]}\nbudgets: {money: {cost: "3", at_most: 1e3}}\n'
    )
    problem = ssio.load(tmp_path / "m.yaml")._compile().problem
    assert (problem.free.low[1, 0], problem.free.high[1, 0]) == (-math.inf, 500)
    assert problem.system.high.tolist() == [2, 1000]
    assert problem.system.matrix.toarray()[1].tolist() == [3, 3]
    assert problem.prior.tolist() == [[0.01]]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"selct": 2}, "Did you mean 'select'"),
        ({"version": 3}, "version: Expected 1 or 2"),
        ({"select": 2.5}, "select: Expected a whole number"),
        ({"select": True}, "select: Expected a whole number.*not true"),
        ({"select": 0}, "at least one run"),
        ({"select": 10**12}, "limit of 1,000,000 runs"),
        ({"select": {"at_least": 9, "at_most": 3}}, "select: It has its limits reversed"),
        ({"criterion": "Q"}, "criterion: Expected A, D, E"),
        ({"criterion": {"A": ["x"], "D": ["x"]}}, "one of c, A, D and pairwise"),
        ({"impute": {"x": [1]}}, r"impute.x: Expected \[low, high\]"),
        ({"impute": {"x": [np.nan, 1]}}, "impute.x: Expected a number"),
        ({"impute": {"x": [np.inf, np.inf]}}, "No number lies between"),
        ({"impute": {"x": [0, 1e308]}}, "For no bound, write .inf"),
        ({"impute": ["x"]}, "impute: Expected keys with values"),
        ({"budgets": {"b": {"cost": "price"}}}, "budgets.b: It has no limit"),
        ({"budgets": {"b": {"at_most": 1}}}, "budgets.b: The key 'cost' is missing"),
        ({"budgets": {"b": {"cost": 1, "at_most": "lots"}}}, "b.at_most: Expected a finite number, not 'lots'"),
        ({"rules": [{"if": 1}]}, "rules, item 1: A rule has either"),
        ({"repeats": 0}, "repeats: Expected a whole number of 1 or more"),
        ({"prior": -1}, "can't be negative"),
        ({"experiments": None}, "needs its candidates"),
        ({"experiments": 5}, "experiments: Expected a file's path"),
        ({"experiments": None, "factors": {"x": [1, 1.0]}}, "factors.x: The level 1 is listed twice"),
        ({"experiments": None, "factors": {"x": {"between": [0, np.inf]}}}, "between: Expected a finite number"),
        ({"features": None}, "give features or formula"),
        ({"features": []}, "features: Give at least one"),
    ],
)
def test_faults(keys, message):
    with pytest.raises(ssio.ModelError, match=message):
        model_with(**keys)


@pytest.mark.parametrize("key", Spec.known_keys())
def test_a_value_of_any_shape_is_understood_or_refused_with_a_model_error(key):
    refused = 0
    for value in (True, -1, 1.5, 10**400, "", "x", [], [[]], [None], [[1], 2], [{}], {}, {"x": None}, {"x": {"y": []}}):
        try:
            model_with(**{"impute": {"x": [0, 1]}, key: value})._compile()
        except ssio.ModelError:
            refused += 1
    assert refused >= 6


def test_a_refused_change_leaves_the_model_as_it_was():
    model = model_with().impute("x", 0, 1).add(ssio.Budget("money", cost="price", at_most=5))
    before = repr(model)
    with pytest.raises(ssio.ModelError, match="reversed"):
        model.impute("x", 2, 1)
    with pytest.raises(ssio.ModelError, match="already has a budget named 'money'"):
        model.add(ssio.Include([0]), ssio.Budget("money", cost=1, at_most=2))
    assert repr(model) == before


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({"nTrials": 4}, "Did you mean 'select'"),
        ({"select": {"max": 4}}, "Did you mean 'at_most'"),
        ({"budgets": {"money": {"cost": 1, "at_most": 1, "200": None}}}, "no thousands separator"),
    ],
)
def test_a_key_from_another_tool_or_from_a_split_number_gets_advice(keys, advice):
    with pytest.raises(ssio.ModelError, match=advice):
        ssio.Model(factors={"a": [0, 1]}, formula="a", **keys)
