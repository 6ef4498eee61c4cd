"""Columns that lie far from 0, against the user's own terms in exact arithmetic."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio

EPOCH = 1_700_000_000
TIMES = [EPOCH + 300 * step for step in range(5)]
FACTORS = {"t": TIMES, "p": [101_300, 101_320, 101_350], "g": ["A", "B", "C"]}
GRID = [dict(zip(FACTORS, levels, strict=True)) for levels in itertools.product(*FACTORS.values())]
RUNS = [GRID[row] for row in np.random.default_rng(0).choice(len(GRID), 24, replace=False)]
FORMULAS = {
    "t": lambda t, p, g: [1, t],
    "t + I(t^2) + I(t^3)": lambda t, p, g: [1, t, t**2, t**3],
    "I(t^2) + t": lambda t, p, g: [1, t**2, t],
    "poly(t, 2, raw=TRUE)": lambda t, p, g: [1, t, t**2],
    "t + I(t^3 / 4)": lambda t, p, g: [1, t, Fraction(t**3, 4)],
    "t + I((t - 5)^2) + I(t^2 * (t + 9))": lambda t, p, g: [1, t, (t - 5) ** 2, t**2 * (t + 9)],
    "t + I((t - 1700000500)^2)": lambda t, p, g: [1, t, (t - 1700000500) ** 2],
    "0 + t + I(t^2)": lambda t, p, g: [t, t**2],
    "t * p": lambda t, p, g: [1, t, p, t * p],
    "t + p + I(t * p)": lambda t, p, g: [1, t, p, t * p],
    "0 + t + g + I(t^2)": lambda t, p, g: [t, g == "A", g == "B", g == "C", t**2],
    "g + g:t": lambda t, p, g: [1, g == "B", g == "C", *(t * (g == level) for level in "ABC")],
    "g * t + I(t^2)": lambda t, p, g: [1, g == "B", g == "C", t, t**2, t * (g == "B"), t * (g == "C")],
}


def exact(columns, runs):
    return np.array([[Fraction(entry) for entry in columns(**run)] for run in runs])


def inverse_and_determinant(matrix):
    size = len(matrix)
    rows = np.hstack([matrix, np.eye(size, dtype=int).astype(object)])
    determinant = 1
    for k in range(size):
        determinant *= rows[k, k]
        rows[k] /= rows[k, k]
        for other in set(range(size)) - {k}:
            rows[other] -= rows[other, k] * rows[k]
    return rows[:, size:], determinant


def covariance(formula, runs=RUNS):
    matrix = exact(FORMULAS[formula], runs)
    return inverse_and_determinant(matrix.T @ matrix)[0]


def volume(covariance):
    return float(inverse_and_determinant(covariance)[1]) ** (1 / len(covariance))


@pytest.mark.parametrize(
    "source",
    [
        {"factors": {"t": TIMES}},
        {"factors": {"t": {"between": [TIMES[0], TIMES[-1]]}}},
        {"factors": {"t": {"between": [TIMES[0], TIMES[-1]], "step": 60}}},
        {"experiments": {"t": TIMES}, "repeats": 3},
        {"experiments": {"t": [*TIMES[::4], *[None] * 2]}, "repeats": 2, "impute": {"t": {"between": TIMES[1::2]}}},
    ],
)
def test_a_parabola_in_timestamps_gets_its_ends_and_its_middle(source):
    design = ssio.Model(**source, formula="t + I(t^2)", criterion="D", select=6).solve()
    best = sorted(TIMES[::2] * 2)
    assert sorted(design.runs["t"]) == pytest.approx(best, abs=1)
    assert design.value == pytest.approx(
        volume(covariance("I(t^2) + t", [GRID[0] | {"t": t} for t in best])), rel=1e-5, abs=0
    )
    assert design.status == "optimal"


def test_a_folder_of_timestamps_gives_what_one_table_does(tmp_path):
    for number, part in enumerate([TIMES[:2], TIMES[2:]]):
        pd.DataFrame({"t": part}).to_parquet(tmp_path / f"{number}.parquet")
    design = ssio.Model(experiments=tmp_path, formula="t + I(t^2)", criterion="D", select=3).solve()
    assert sorted(design.runs["t"]) == TIMES[::2]


@pytest.mark.parametrize("formula", FORMULAS)
def test_an_evaluation_is_in_the_terms_as_written(formula):
    evaluation = ssio.Model(factors=FACTORS, formula=formula, criterion="D", select=24).evaluate(RUNS)
    true = covariance(formula)
    matrix = exact(FORMULAS[formula], RUNS)
    variances = [float(x @ true @ x) for x in exact(FORMULAS[formula], GRID)]
    expected = {
        "A": float(np.trace(true)),
        "D": volume(true),
        "E": np.linalg.eigvalsh(true.astype(float))[-1],
        "I": np.mean(variances),
        "G": max(variances),
        "T": float(len(true) / (matrix**2).sum()),
    }
    assert evaluation.values == pytest.approx(expected, rel=1e-7, abs=0)
    assert evaluation.standard_errors.tolist() == pytest.approx(list(map(math.sqrt, np.diag(true))), rel=1e-7, abs=0)
    assert 0.5 < evaluation.efficiency <= 1


@pytest.mark.parametrize(
    ("criterion", "value"),
    [
        ("A", np.trace),
        ("E", lambda true: np.linalg.eigvalsh(true.astype(float))[-1]),
        ({"D": ["t", "I(t^2)", "I(t^3)"]}, lambda true: volume(true[1:, 1:])),
        ({"D": ["Intercept", "t"]}, lambda true: volume(true[:2, :2])),
        ({"c": {"I(t^2)": 1}}, lambda true: true[2, 2]),
    ],
)
def test_other_criteria_find_the_best_design_for_the_terms_as_written(criterion, value):
    formula = "t + I(t^2) + I(t^3)"
    design = ssio.Model(factors={"t": TIMES}, formula=formula, criterion=criterion, select=6).solve()
    designs = (times for times in itertools.combinations_with_replacement(TIMES, 6) if len(set(times)) > 3)
    best = min(float(value(covariance(formula, [GRID[0] | {"t": t} for t in times]))) for times in designs)
    assert design.value == pytest.approx(best, rel=1e-6, abs=0)
    assert design.bound <= design.value


def test_aliases_are_those_of_the_terms_as_written():
    aliases = ssio.Model(factors=FACTORS, formula="t + p + I(t^2)", select=24).evaluate(RUNS).aliases
    matrix = exact(lambda t, p, g: [1, t, p, t**2, t * p], RUNS)
    fitted = matrix[:, :-1]
    true = inverse_and_determinant(fitted.T @ fitted)[0] @ fitted.T @ matrix[:, -1]
    assert [row["t:p"] for row in aliases.values()] == pytest.approx(true.astype(float), rel=1e-7, abs=0)


@pytest.mark.parametrize("prior", [1e-3, {"I(t^2)": 1e12}, {"t": 1e-9}, {"Intercept": 1}])
def test_a_prior_and_completed_runs_are_in_the_terms_as_written(prior):
    formula = "I(t^2) + t"
    model = ssio.Model(
        factors={"t": TIMES}, formula=formula, criterion="D", select=3, prior=prior, completed={"t": TIMES[:2]}
    )
    design = model.solve()
    matrix = exact(FORMULAS[formula], [GRID[0] | {"t": int(t)} for t in (*design.runs["t"], *TIMES[:2])])
    given = [prior.get(term, 0) if isinstance(prior, dict) else prior for term in ("Intercept", "I(t^2)", "t")]
    true = inverse_and_determinant(matrix.T @ matrix + np.diag(list(map(Fraction, given))))[0]
    assert design.value == pytest.approx(volume(true), rel=1e-6, abs=0)


def test_fixed_blocks_absorb_the_constant_that_centring_adds():
    def design(origin):
        blocks = {"day": {"count": 2, "size": 3, "variance": "fixed"}}
        factors = {"t": [time - EPOCH + origin for time in TIMES]}
        return ssio.Model(factors=factors, formula="t + I(t^2)", criterion="D", blocks=blocks).solve()

    assert design(EPOCH).value == pytest.approx(design(-600).value, rel=1e-9, abs=0)


def test_predictions_within_fixed_blocks_are_in_the_terms_as_written():
    blocks = {"day": {"count": 1, "size": 24, "variance": "fixed"}}
    model = ssio.Model(factors=FACTORS, formula="t * p", blocks=blocks)
    values = model.evaluate([run | {"day": 1} for run in RUNS]).values
    variances = [float(x @ covariance("t * p")[1:, 1:] @ x) for x in exact(FORMULAS["t * p"], GRID)[:, 1:]]
    assert [values["I"], values["G"]] == pytest.approx([np.mean(variances), max(variances)], rel=1e-7)


def test_the_guesses_of_a_family_are_of_the_terms_as_written():
    def value(origin):
        guesses = {"Intercept": -origin / 200 - 3, "t": 1 / 200}
        factors = {"t": [time - EPOCH + origin for time in TIMES]}
        keys = {"family": "binomial", "parameters": guesses, "criterion": "D", "select": 6}
        return ssio.Model(factors=factors, formula="t + I(t^2)", **keys).solve().value

    assert value(EPOCH) == pytest.approx(value(0), rel=1e-6, abs=0)


def test_terms_that_are_dependent_are_still_refused():
    with pytest.raises(ssio.ModelError, match=r"I\(t\^2\) is a"):
        ssio.Model(factors={"t": TIMES[:2]}, formula="t + I(t^2)", criterion="D", select=6).solve()
