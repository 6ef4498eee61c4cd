"""Comparing one category with another, against every design written out."""

import itertools

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from ssio_model.model.candidates import factor_grid

LEVELS = {"first": ["water", "ethanol", "acetone"], "second": ["hexane", "Acetone", "water", "ethanol"]}
PAIRS = pd.DataFrame(itertools.product(*LEVELS.values()), columns=list(LEVELS))
IS_SAME = (PAIRS["first"] == PAIRS["second"].str.lower()).to_numpy()
# Each term gives every level its own number, so that a wrong pair changes the value.
TERMS = [
    "1 + (first == 'water') + 3*(first == 'acetone')",
    "(second == 'ethanol') + 2*(second == 'water') + 4*(second == 'acetone')",
]
FORMULA = f"I({TERMS[0]}) + I({TERMS[1]})"
KINDS = ["table", "grid", "unlisted grid", "blanks", "one blank"]


def points_of(runs):
    first = runs["first"].astype(str).map({"water": 2, "ethanol": 1, "acetone": 4})
    second = runs["second"].astype(str).map({"hexane": 0, "ethanol": 1, "water": 2, "Acetone": 4})
    return np.column_stack([np.ones(len(runs)), first, second])


def best_a(points, size):
    x = points[list(itertools.combinations_with_replacement(range(len(points)), size))]
    eigenvalues = np.linalg.eigvalsh(x.mT @ x)
    return (1 / eigenvalues[eigenvalues[:, 0] > 1e-9]).sum(axis=1).min()


def model_of(kind, monkeypatch, **keys):
    keys.setdefault("criterion", "A")
    if kind == "unlisted grid":
        monkeypatch.setattr(factor_grid, "MAX_GRID_ROWS", 1)
    if "grid" in kind:
        return ssio.Model(factors=LEVELS, **keys)
    blank = {"table": [], "blanks": list(LEVELS), "one blank": ["second"]}[kind]
    table = PAIRS.assign(**dict.fromkeys(blank)).drop_duplicates()
    return ssio.Model(table, impute={name: {"one_of": LEVELS[name]} for name in blank}, repeats="unlimited", **keys)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("where", "allowed"),
    [
        ("first != second", ~IS_SAME),
        ("second == first or second == 'hexane'", IS_SAME | (PAIRS["second"] == "hexane")),
    ],
)
def test_the_best_design_is_that_of_the_pairs_that_are_allowed(kind, where, allowed, monkeypatch):
    model = model_of(kind, monkeypatch, formula=FORMULA, where=where, select=4)
    design = model.solve()
    best = best_a(points_of(PAIRS[allowed]), 4)
    assert design.value == pytest.approx(best)
    assert design.bound <= best * (1 + 1e-7)
    assert len(design.runs.astype(str).merge(PAIRS[allowed])) == 4
    assert any("fails at" in text for text in model.evaluate(PAIRS).broken)


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_a_number_in_a_term_and_a_cost(kind, monkeypatch):
    budgets = {"washes": {"cost": "first != second", "at_most": 1}}
    model = model_of(kind, monkeypatch, formula="I(first == second)", budgets=budgets, criterion="D", select=4)
    assert model.solve().value == pytest.approx(3**-0.5)
    assert model.evaluate(PAIRS).budgets["washes"]["used"] == (~IS_SAME).sum()


def test_it_joins_a_condition_on_a_continuous_cell(monkeypatch):
    monkeypatch.setattr(factor_grid, "MAX_GRID_ROWS", 1)
    factors = LEVELS | {"x": {"between": [0, 1]}}
    where = ["first == second or x <= 0.5", "first != second or x >= 0.75"]
    runs = ssio.Model(factors=factors, formula="x", where=where, criterion="D", select=2).solve().runs.sort_values("x")
    assert runs["x"].tolist() == pytest.approx([0, 1])
    assert (runs["first"].astype(str) == runs["second"].str.lower()).tolist() == [False, True]


@pytest.mark.parametrize("where", ["first == second", "second == first"])
def test_letter_case_counts_where_it_tells_two_levels_apart(where, tmp_path):
    (tmp_path / "pairs.csv").write_text("first,second,x\nCO,Co,3\nCo,Co,1\nNi,Fe,2\n")
    table = {"path": str(tmp_path / "pairs.csv"), "text": ["first"]}
    assert ssio.Model(table, formula="0 + x", where=where, select=1).solve().runs["first"].tolist() == ["Co"]


@pytest.mark.parametrize("where", ["first < second", "first == x"])
def test_a_category_has_no_order_and_is_no_number(where, monkeypatch):
    monkeypatch.setattr(factor_grid, "MAX_GRID_ROWS", 1)
    with pytest.raises(ssio.ModelError, match="'first' is a category, where numbers are needed"):
        ssio.Model(factors=LEVELS | {"x": [0, 1]}, formula="x", where=where, select=2).solve()
