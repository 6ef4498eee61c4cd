"""The power of Wald tests against simulations, textbook formulas and dense algebra."""

import itertools
import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import ssio_model as ssio

TWO = [-1, 1]


def fitted(matrix, counts, mean_of, weight_of, precision=0.0):
    """Estimates and covariances for each line of `counts`, by Newton's method under a canonical link."""
    estimates = np.zeros((len(counts), matrix.shape[1]))
    for _ in range(30):
        means = mean_of(estimates @ matrix.T)
        information = matrix.T @ (weight_of(means)[..., None] * matrix) + np.diag(precision + np.zeros(matrix.shape[1]))
        scores = (counts - means) @ matrix - precision * estimates
        estimates += np.linalg.solve(information, scores[..., None])[..., 0].clip(-1, 1)
    return estimates, np.linalg.inv(information)


def test_a_logistic_design_has_the_simulated_power():
    guesses = {"Intercept": -0.3, "x": 0.45, "arm[b]": 0.7, "arm[c]": 0.2}
    factors = {"x": TWO, "arm": ["a", "b", "c"]}
    model = ssio.Model(factors=factors, formula="x + arm", family="binomial", parameters=guesses, select=180)
    runs = pd.DataFrame(list(itertools.product(*factors.values())) * 30, columns=list(factors))
    evaluation = model.evaluate(runs)
    matrix = np.c_[np.ones(180), runs.x, runs.arm == "b", runs.arm == "c"]
    chances = special.expit(matrix @ list(guesses.values()))
    results = np.random.default_rng(0).random((4000, 180)) < chances
    estimates, covariances = fitted(matrix, results, special.expit, lambda means: means * (1 - means))
    for term, own in {"x": [1], "arm": [2, 3]}.items():
        inverses = np.linalg.inv(covariances[:, own][:, :, own])
        statistics = np.einsum("ni,nij,nj->n", estimates[:, own], inverses, estimates[:, own])
        assert evaluation.power[term] == pytest.approx((statistics > stats.chi2.isf(0.05, len(own))).mean(), abs=0.025)
    assert evaluation.freedom["x"] == math.inf
    assert json.loads(evaluation.to_json())["freedom"]["x"] is None
    assert "Wald test at alpha = 0.05 has a chance of 83% of detecting the guessed effect of x" in " ".join(
        str(evaluation).split()
    )


def test_a_poisson_design_in_blocks_has_the_simulated_power():
    """The held factor is tested by a t test on the blocks' totals, and the other within the blocks."""
    model = ssio.Model(
        factors={"w": TWO, "x": TWO},
        formula="w + x",
        family="poisson",
        parameters={"Intercept": 2, "w": 0.2, "x": 0.13},
        blocks={"plot": {"count": 12, "size": 4, "hold": ["w"], "variance": 0.04}},
    )
    plot, x = np.array(list(itertools.product(range(12), TWO * 2))).T
    w = 2 * (plot % 2) - 1
    evaluation = model.evaluate({"plot": plot, "w": w, "x": x})
    assert (evaluation.freedom["w"], evaluation.freedom["x"]) == (10, math.inf)
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(2 + 0.2 * w + 0.13 * x + rng.normal(0, 0.2, (4000, 12))[:, plot]))
    matrix = np.c_[np.ones(48), w, x, np.eye(12)[plot]]
    estimates, covariances = fitted(matrix, counts, np.exp, lambda means: means, np.r_[0, 0, 0, [1 / 0.04] * 12])
    within = np.abs(estimates[:, 2]) / np.sqrt(covariances[:, 2, 2]) > stats.norm.isf(0.025)
    totals = np.log(counts @ np.eye(12)[plot])
    between = stats.ttest_ind(totals[:, ::2], totals[:, 1::2], axis=1).pvalue < 0.05
    assert evaluation.power["x"] == pytest.approx(within.mean(), abs=0.03)
    assert evaluation.power["w"] == pytest.approx(between.mean(), abs=0.03)


@pytest.mark.parametrize("link", ["identity", "logit"])
def test_two_proportions_take_the_textbook_number_of_runs(link):
    ends = np.array([0.3, 0.5])
    scale = ends if link == "identity" else special.logit(ends)
    variances = (ends * (1 - ends)) ** (1 if link == "identity" else -1)
    each = (stats.norm.isf(0.025) + stats.norm.ppf(0.8)) ** 2 * variances.sum() / np.diff(scale)[0] ** 2
    design = ssio.Model(
        factors={"arm": ["control", "treated"]},
        formula="arm",
        family="binomial",
        link=link,
        parameters={"Intercept": scale[0], "arm[treated]": scale[1] - scale[0]},
        minimise="select",
        targets={"power": 0.8},
    ).solve()
    assert math.ceil(each) == (91 if link == "identity" else 96)
    assert design.objective["value"] == math.ceil(each * np.sqrt(variances).sum() ** 2 / variances.sum())
    assert design.status == "optimal"


@pytest.mark.parametrize("contrasts", ["treatment", "sum"])
def test_the_guess_of_a_term_is_read_in_the_users_own_coding(contrasts):
    """Far from the origin the columns are centred, and a category is tested as a whole."""
    runs = pd.DataFrame(list(itertools.product([100, 101, 103], "abc")) * 4, columns=["x", "arm"])
    codes = np.eye(3)[:, 1:] if contrasts == "treatment" else np.array([[1, 0], [0, 1], [-1, -1]])
    keys = {"factors": {"x": [100, 101, 103], "arm": list("abc")}, "formula": "x + arm", "contrasts": contrasts}
    names = ssio.Model(**keys, select=36).evaluate(runs).standard_errors.index
    guesses = np.array([-19, 0.2, 0.3, -0.2])
    model = ssio.Model(**keys, select=36, family="poisson", parameters=dict(zip(names, guesses, strict=True)))
    matrix = np.c_[np.ones(36), runs.x, codes[pd.factorize(runs.arm)[0]]]
    covariance = np.linalg.inv(matrix.T @ (np.exp(matrix @ guesses)[:, None] * matrix))
    power = model.evaluate(runs).power
    for term, own in {"x": [1], "arm": [2, 3]}.items():
        noncentrality = guesses[own] @ np.linalg.solve(covariance[np.ix_(own, own)], guesses[own])
        assert power[term] == pytest.approx(stats.ncx2.sf(stats.chi2.isf(0.05, len(own)), len(own), noncentrality))


def test_each_response_is_an_observation_and_a_prior_gives_the_mean_power():
    x = np.array([0.5, 1, 1, 2])
    keys = {"factors": {"x": [0.5, 1, 2]}, "mean": {"y": "a + exp(b * x)", "z": "a * x"}, "select": 4, "noise": 0.5}

    def power(b, effect=None):
        matrix = np.r_[np.c_[np.ones(4), x * np.exp(b * x)], np.c_[x, 0 * x]] / 0.5
        return stats.ncf.sf(stats.f.isf(0.05, 1, 6), 1, 6, (effect or b) ** 2 / np.linalg.inv(matrix.T @ matrix)[1, 1])

    model = ssio.Model(**keys, parameters={"a": 1, "b": 0.2})
    evaluation = model.evaluate({"x": x})
    assert evaluation.freedom == {"a": 6, "b": 6, "pure_error": 2, "lack_of_fit": 4}
    assert evaluation.power["b"] == pytest.approx(power(0.2))
    assert model.evaluate({"x": x}, effect=0.6).power["b"] == pytest.approx(power(0.2, 0.3))
    keys["parameters"] = {"a": 1, "b": {"between": [-0.2, 0.6]}}
    grid = np.linspace(-0.2, 0.6, 801)[1::2]
    evaluation = ssio.Model(**keys).evaluate({"x": x})
    assert evaluation.power["b"] == pytest.approx(np.mean([power(b) for b in grid]), abs=1e-4)
    assert "mean chance, over the prior" in " ".join(str(evaluation).split())
    keys["parameters"] = {"a": 1, "b": {"between": [0.2, 0.6]}}
    assert ssio.Model(**keys, risk="worst_case").evaluate({"x": x}).power["b"] == pytest.approx(power(0.2))


def test_a_guess_of_zero_has_the_power_alpha(tmp_path):
    model = ssio.Model(factors={"x": TWO, "z": TWO}, formula="x + z", family="poisson", parameters={"x": 1}, select=4)
    evaluation = model.evaluate({"x": TWO * 2, "z": [-1, -1, 1, 1]})
    assert evaluation.power["z"] == pytest.approx(0.05)
    evaluation.report(tmp_path / "report.html")
    assert "an effect of 0, as guessed, for Intercept or z" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("blocks", [{}, {"s": {"by": "site", "variance": 2}}])
@pytest.mark.parametrize("b", [0.5, {"between": [0.4999, 0.5001]}])
@pytest.mark.parametrize("is_completed", [False, True])
def test_a_response_that_is_blank_is_not_counted(blocks, b, is_completed):
    table = pd.DataFrame({"x": [1, 1, 2, 3, 3, 3], "site": [0, 0, 0, 1, 1, 1]})
    results = table.assign(y=[1, np.nan, 1, 1, 1, 1], z=[1, 1, np.nan, np.nan, 1, 1])
    x, site = table.to_numpy().T
    information = 0
    for response, lines in {"y": np.c_[np.ones(6), x * np.exp(0.5 * x)], "z": np.c_[x, 0 * x]}.items():
        kept = results[response].notna().to_numpy()
        covariance = np.eye(6) + 2 * bool(blocks) * (site[:, None] == site)
        information += lines[kept].T @ np.linalg.solve(covariance[np.ix_(kept, kept)], lines[kept])
    model = ssio.Model(
        table,
        mean={"y": "a + exp(b * x)", "z": "a * x"},
        parameters={"a": 1, "b": b},
        blocks=blocks,
        select={"at_most": 6},
        completed=results[:4] if is_completed else None,
    )
    evaluation = model.evaluate(results[4:] if is_completed else results)
    assert evaluation.value == pytest.approx(np.linalg.det(information) ** -0.5, rel=1e-6)
    assert evaluation.freedom["b"] == (9 - 4 - 1 if blocks else 9 - 2)
    assert evaluation.freedom["pure_error"] == 2 + 2
