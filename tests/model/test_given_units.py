"""Factors that are set on given units, in blocks that may cross, against every allocation."""

import itertools

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio

DIETS = ["A", "B", "C"]
PIGS = pd.DataFrame(
    {
        "pig": list("pqrstuvw"),
        "weight": [31, 35, 28, 40, 33, 29, 37, 36],
        "litter": [1, 1, 1, 1, 2, 2, 2, 2],
        "pen": [1, 1, 2, 2, 1, 1, 2, 2],
    }
)


def pairwise(diets, variances):
    """By dense generalised least squares, with a mean for each diet. A large variance stands for fixed blocks."""
    covariance = np.eye(len(PIGS))
    for column, variance in variances.items():
        covariance += (1e7 if variance == "fixed" else variance) * np.equal.outer(*[PIGS[column].to_numpy()] * 2)
    matrix = np.column_stack([np.equal.outer(diets, range(3)), PIGS["weight"] - 30])
    inverse = np.linalg.inv(matrix.T @ np.linalg.solve(covariance, matrix) + 1e-13 * np.eye(4))
    return np.mean([inverse[i, i] + inverse[j, j] - 2 * inverse[i, j] for i, j in itertools.combinations(range(3), 2)])


@pytest.mark.parametrize(
    ("variances", "contrasts"),
    [({}, "treatment"), ({"litter": "fixed", "pen": "fixed"}, "sum"), ({"litter": 2, "pen": 0.5}, "treatment")],
)
def test_the_allocation_is_the_best_of_all(variances, contrasts):
    blocks = {name: {"by": name, "variance": variance} for name, variance in variances.items()}
    keys = {"id": "pig", "criterion": {"pairwise": "diet"}, "blocks": blocks, "contrasts": contrasts}
    model = ssio.Model(PIGS, factors={"diet": DIETS}, formula="gain ~ weight + diet", **keys)
    design = model.solve()
    best = min(pairwise((0, *diets), variances) for diets in itertools.product(range(3), repeat=len(PIGS) - 1))
    sheet = design.sheet()
    assert list(sheet) == [*PIGS, "diet", "gain"]
    assert sorted(sheet["pig"]) == PIGS["pig"].tolist()
    assert design.value == pytest.approx(best, rel=1e-5)
    assert pairwise(sheet.sort_values("pig")["diet"].map(DIETS.index).to_numpy(), variances) == pytest.approx(best)
    assert design.bound <= design.value
    assert model.evaluate(sheet).value == pytest.approx(design.value)


def test_a_budget_also_chooses_the_units():
    budgets = {"feed": {"cost": "weight", "at_most": 90}}
    runs = ssio.Model(PIGS, factors={"dose": {"between": [0, 2]}}, formula="dose", budgets=budgets).solve().runs
    assert sorted(runs["pig"]) == ["p", "r", "u"] or sorted(runs["pig"]) == ["r", "t", "u"]
    assert set(runs["dose"]) == {0, 2}


def test_pairwise_takes_the_mean_over_a_crossed_category():
    factors = {"diet": DIETS, "sex": ["f", "m"]}
    design = ssio.Model(factors=factors, formula="diet * sex", select=6, criterion={"pairwise": "diet"}).solve()
    assert design.value == pytest.approx(1 / 2 + 1 / 2)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"factors": {"pen": DIETS}}, "already a column 'pen'"),
        ({"criterion": {"pairwise": "weight"}}, "needs a category"),
        ({"criterion": {"pairwise": "deit"}}, "no term 'deit'"),
    ],
)
def test_bad_input_names_its_cause(keys, cause):
    with pytest.raises(ssio.ModelError, match=cause):
        ssio.Model(PIGS, **{"factors": {"diet": DIETS}, "formula": "weight + diet", **keys}).solve()
