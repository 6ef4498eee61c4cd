"""The defaults of format version 2, and the migration that keeps those of version 1."""

import itertools
from collections import Counter

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from ruamel.yaml import YAML

import ssio_model as ssio

LINE = {"factors": {"x": [0, 1, 2]}, "select": 2}
DOSES = {"factors": {"dose": {"between": [0, 100]}}, "formula": "dose", "select": 2}


@pytest.mark.parametrize("levels", ["ABCDEF", "DFACEB"])
def test_varieties_are_equally_replicated(levels):
    runs = ssio.Model(factors={"variety": list(levels)}, formula="variety", select=24).solve().runs
    assert set(runs["variety"].value_counts()) == {4}


def test_seven_varieties_in_blocks_of_three_are_balanced():
    blocks = {"block": {"count": 7, "size": 3, "variance": "fixed"}}
    runs = ssio.Model(factors={"variety": list("ABCDEFG")}, formula="variety", blocks=blocks).solve().runs
    met = Counter(pair for _, one in runs.groupby("block") for pair in itertools.combinations(sorted(one.variety), 2))
    assert met == Counter(itertools.combinations("ABCDEFG", 2))


@pytest.mark.parametrize("seed", range(3))
def test_a_default_design_is_as_good_in_any_units_order_or_contrasts(seed):
    random = np.random.default_rng(seed)
    table = pd.DataFrame({"x": random.normal(size=15), "z": random.normal(size=15), "kind": list("abc") * 5})
    matrix = np.column_stack([pd.get_dummies(table.kind), table.x, table.z, table.x * table.z])
    subsets = matrix[list(itertools.combinations(range(15), 7))]
    best = np.linalg.det(subsets.mT @ subsets).max()
    variants = [
        (table, {}),
        (table.assign(x=table.x * 1000 + 300, z=table.z / 50 - 2), {}),
        (table.assign(kind=pd.Categorical(table.kind, list("cab"))), {}),
        (table, {"contrasts": "sum"}),
        (table, {"contrasts": "orthogonal", "scale": "standard"}),
    ]
    for rows, keys in variants:
        chosen = matrix[ssio.Model(rows, formula="kind + x*z", select=7, **keys).solve().runs.index]
        assert np.linalg.det(chosen.T @ chosen) == pytest.approx(best)


@pytest.mark.parametrize(
    ("keys", "criterion"),
    [
        ({"formula": "x"}, "D"),
        ({"mean": "exp(-k * x)", "parameters": {"k": 1}}, "D"),
        ({"features": ["x"]}, "A"),
        ({"formula": "x", "version": 1}, "A"),
        ({"formula": "x", "version": 1, "criterion": "E"}, "E"),
    ],
)
def test_the_default_criterion_is_named_when_saved(keys, criterion, tmp_path):
    model = ssio.Model(**LINE, **keys)
    assert model.solve().criterion == criterion
    model.save(tmp_path / "model.yaml")
    saved = YAML(typ="safe").load(tmp_path / "model.yaml")
    assert (saved["version"], saved["criterion"]) == (2, criterion)


def test_a_target_value_needs_its_criterion():
    with pytest.raises(ssio.ModelError, match=r"targets.value: .* names none. Add `criterion: A`"):
        ssio.Model(**LINE, formula="x", targets={"value": 2})
    for keys in ({"features": ["x"]}, {"formula": "x", "version": 1}):
        assert ssio.Model(**LINE, **keys, targets={"value": 2}).solve().criterion == "A"


@pytest.mark.parametrize("use", ["objective", "constraint", "bound"])
def test_a_pyomo_criterion_needs_its_name(use):
    m = pyo.ConcreteModel()
    m.doe = ssio.DesignBlock(model=ssio.Model(**LINE, formula="x"))
    if use == "bound":
        m.doe.criterion.setub(2)
    else:
        m.use = pyo.Objective(expr=m.doe.criterion) if use == "objective" else pyo.Constraint(expr=m.doe.criterion <= 2)
    with pytest.raises(ssio.ModelError, match="names no criterion"):
        pyo.SolverFactory("ssio").solve(m)


@pytest.mark.parametrize("keys", [{"family": "binomial"}, {"family": "Poisson"}, {"link": "log"}])
def test_a_family_needs_guesses_except_in_version_1(keys, tmp_path):
    with pytest.raises(ssio.ModelError, match="needs `parameters`"):
        ssio.Model(**DOSES, **keys)
    ssio.Model(**DOSES, **keys, version=1).save(tmp_path / "model.yaml")
    assert sorted(ssio.load(tmp_path / "model.yaml").solve().runs["dose"]) == pytest.approx([0, 100], abs=1e-4)


@pytest.mark.parametrize(
    ("keys", "responses"),
    [
        ({"formula": "x"}, ()),
        ({"formula": "log(y) ~ x"}, ("y",)),
        ({"formula": "y ~ x", "response": "y"}, ("y",)),
        ({"features": ["x"], "response": ["y", "z"]}, ("y", "z")),
        ({"mean": {"u": "k * x", "v": "exp(k * x)"}, "parameters": {"k": 1}}, ("u", "v")),
    ],
)
def test_the_response_is_named(keys, responses):
    assert ssio.Model(**LINE, **keys)._compile().responses == responses


@pytest.mark.parametrize(("formula", "response", "cause"), [("y ~ x", "z", "already names"), ("x", "x", "set by")])
def test_a_response_that_clashes_is_refused(formula, response, cause):
    with pytest.raises(ssio.ModelError, match=cause):
        ssio.Model(**LINE, formula=formula, response=response)


@pytest.mark.parametrize(
    ("intercept", "guesses"), [(-2, "these guesses"), ({"normal": [-2, 1]}, "the centre of the prior")]
)
def test_the_range_of_the_mean_that_guesses_imply_is_shown(intercept, guesses):
    model = ssio.Model(**DOSES, family="binomial", parameters={"Intercept": intercept, "dose": 0.05})
    low, high = 1 / (1 + np.exp([2, -3]))
    shown = " ".join(str(model.evaluate({"dose": [10, 60]})).split())
    assert f"at {guesses}, the mean runs from about {low:.3g} to {high:.3g}" in shown
