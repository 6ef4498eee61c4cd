"""A "none" option, versions, respondents and labels, against the multinomial logit written out densely."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import ssio_model as ssio

FACTORS = {"brand": ["A", "B"], "price": [1, 2, 3]}
OPTIONS = list(itertools.product(*FACTORS.values()))
TASTES = {"brand[B]": 0.6, "price": -0.5}
WITH_NONE = TASTES | {"none": -0.7}
LABELS = {"labels": {"by": ["question", "brand"], "equals": 1}}


def coded(options, has_none):
    x = np.array([[brand == "B", price] for brand, price in options], dtype=float)
    return np.block([[x, np.zeros((len(x), 1))], [np.zeros((1, 2)), 1]]) if has_none else x


def information(options, tastes):
    x = coded(options, "none" in tastes)
    chances = special.softmax(x @ [*tastes.values()])
    return x.T @ (np.diag(chances) - np.outer(chances, chances)) @ x


def questions_of(runs):
    return [tuple(sorted(zip(own["brand"], own["price"], strict=True))) for _, own in runs.groupby("question")]


def total(runs, tastes):
    return sum(information(one, tastes) for one in questions_of(runs))


def every_total(questions, count, tastes, most=math.inf):
    each = np.array([information(one, tastes) for one in questions])
    designs = itertools.combinations_with_replacement(range(len(each)), count)
    totals = each[[own for own in designs if max(map(own.count, own)) <= most]].sum(axis=1)
    return totals[np.linalg.det(totals) > 1e-9]


def d_error(totals):
    return np.linalg.det(totals) ** (-1 / totals.shape[-1])


def wald_power(covariance, guess):
    return stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, guess**2 / covariance)


def model(count, size, tastes=TASTES, versions=None, **keys):
    blocks = {"version": {"count": versions}} if versions else {}
    usual = {"factors": FACTORS, "formula": "brand + price", "family": "choice", "criterion": "D"}
    usual |= {"blocks": blocks | {"question": {"count": count, "size": size}}}
    return ssio.Model(**usual | {"parameters": tastes, "none": "none" in tastes} | keys)


@pytest.mark.parametrize(("count", "size"), [(4, 1), (3, 2), (2, 3)])
def test_a_none_option_agrees_with_enumeration(count, size, tmp_path):
    best = d_error(every_total(itertools.combinations(OPTIONS, size), count, WITH_NONE)).min() / 50
    own = model(count, size, WITH_NONE, respondents=50)
    design = own.solve()
    assert [design.value, d_error(50 * total(design.runs, WITH_NONE))] == pytest.approx([best, best])
    assert 0.7 * best < design.bound <= best * (1 + 1e-9)
    assert design.sheet()["none"].tolist() == ([0] * size + [1]) * count
    design.save(tmp_path / "runs.csv")
    own.save(tmp_path / "model.yaml")
    evaluation = ssio.load(tmp_path / "model.yaml").evaluate(tmp_path / "runs.csv")
    assert (evaluation.value, evaluation.feasible) == (pytest.approx(best), True)


@pytest.mark.parametrize(("size", "none"), [(1, 0.0), (2, -3.0), (2, 1.0)])
def test_the_bound_for_many_questions_allows_for_none(size, none):
    """The price is continuous, so this bound comes from the simpler problems."""
    tastes = TASTES | {"none": none}
    factors = FACTORS | {"price": {"between": [1, 3]}}
    own = model(4, size, tastes, factors=factors, respondents=7, prior=0.5)
    design = own.solve()
    assert design.value == pytest.approx(d_error(7 * total(design.runs, tastes) + 0.5 * np.eye(3)))
    assert 0.2 * design.value < own.evaluate(design).bound <= design.value


@pytest.mark.parametrize("price", [TASTES["price"], {"between": [-0.5001, -0.4999]}])
def test_each_completed_answer_counts_once(price):
    pilot = model(3, 2, WITH_NONE).solve()
    answers = pilot.sheet().merge(pd.Series(["p", "q", "r"], name="respondent"), how="cross")
    own = model(4, 2, WITH_NONE | {"price": price}, versions=2, respondents=10, completed=answers)
    design = own.solve()
    whole = 5 * total(design.runs, WITH_NONE) + 3 * total(pilot.runs, WITH_NONE)
    assert design.value == pytest.approx(d_error(whole), rel=1e-4)
    power = own.evaluate(design).power["brand"]
    assert power == pytest.approx(wald_power(np.linalg.inv(whole)[0, 0], 0.6), rel=1e-4)


@pytest.mark.parametrize(("count", "versions"), [(5, 1), (6, 2)])
def test_no_version_repeats_a_question(count, versions):
    questions = list(itertools.combinations(OPTIONS, 2))
    best = d_error(every_total(questions, count, TASTES, versions)).min() * versions
    assert d_error(every_total(questions, count, TASTES)).min() * versions < 0.999 * best
    own = model(count, 2, versions=versions)
    design = own.solve()
    assert design.value == pytest.approx(best)
    assert design.bound <= best * (1 + 1e-9)
    for _, runs in design.runs.groupby("version"):
        assert len(set(questions_of(runs))) == count // versions
    repeating = model(count, 2).solve()
    assert "Some questions are the same" in repeating.warnings[0]
    runs = repeating.runs.assign(version=1)
    assert any("same question twice" in sentence for sentence in own.evaluate(runs).broken)


def test_questions_that_are_too_many_to_list_still_differ():
    factors = {"price": {"between": [0, 100]}}
    own = model(6, 1, {"price": -0.1, "none": -5}, 1, factors=factors, formula="price")
    design = own.solve()
    assert np.diff(np.sort(design.runs["price"])).min() > 1 - 1e-9
    # The best two prices for a logistic curve lie 1.5434 logits from its middle.
    assert np.abs(design.runs["price"] - 50).to_numpy() == pytest.approx(15.434, abs=1.6)
    assert (design.status, own.evaluate(design).feasible) == ("feasible", True)


def test_versions_are_nearly_as_informative_as_any_sharing_makes_them():
    runs = model(8, 2, WITH_NONE, versions=2).solve().runs
    each = np.array([information(one, WITH_NONE) for one in questions_of(runs)])
    halves = np.array([each[list(own)].sum(axis=0) for own in itertools.combinations(range(8), 4)])
    volumes = np.minimum(np.linalg.det(halves), np.linalg.det(each.sum(axis=0) - halves))
    found = min(np.linalg.det(total(own, WITH_NONE)) for _, own in runs.groupby("version"))
    assert found > 0.9 * volumes.max() > 1.5 * np.quantile(volumes, 0.1)
    assert np.abs(np.diff(pd.crosstab(runs["version"], runs["brand"]), axis=0)).max() <= 1


@pytest.mark.parametrize(
    ("size", "keys", "allows"),
    [
        (2, {"quotas": LABELS}, lambda brands, prices: brands == ("A", "B")),
        (3, {"quotas": {"both": {"by": ["question", "brand"], "at_least": 1}}}, lambda brands, _: len({*brands}) == 2),
        (2, {"budgets": {"sum": {"cost": "price", "by": "question", "at_most": 3}}}, lambda _, prices: sum(prices) < 4),
        (2, {"spacing": {"price": {"at_least": 2, "within": "question"}}}, lambda _, prices: np.ptp(prices) == 2),
    ],
)
def test_limits_within_a_question_agree_with_enumeration(size, keys, allows):
    questions = [one for one in itertools.combinations(OPTIONS, size) if allows(*zip(*one, strict=True))]
    own = model(3, size, WITH_NONE, **keys)
    design = own.solve()
    assert set(questions_of(design.runs)) <= set(questions)
    assert design.value == pytest.approx(d_error(every_total(questions, 3, WITH_NONE)).min())
    assert own.evaluate(design).feasible
    assert own.solve(start=design.sheet()).value == pytest.approx(design.value)


@pytest.mark.parametrize(("versions", "prior"), [(None, None), (2, None), (None, 30.0)])
def test_the_fewest_respondents_agree_with_enumeration(versions, prior):
    shared = versions or 1
    totals = every_total(itertools.combinations(OPTIONS, 2), 4, TASTES, versions or math.inf)
    limits = np.array([0.1, 0.06]) ** 2
    targets = {"standard_error": {"brand": 0.1, "price": 0.06}}
    if not prior:
        limits[0] = optimize.brentq(lambda variance: wald_power(variance, 0.6) - 0.9, 1e-2, 1)
        targets = {"standard_error": {"price": 0.06}, "power": {"at_least": 0.9, "terms": "brand"}}

    def is_enough(each):
        variances = np.diagonal(np.linalg.inv(each * totals + (prior or 0) * np.eye(2)), axis1=1, axis2=2)
        return (variances <= limits).all(axis=1).any()

    fewest = shared * next(filter(is_enough, itertools.count(1)))
    own = model(4, 2, versions=versions, targets=targets, minimise="respondents", prior=prior)
    design = own.solve()
    assert design.objective["value"] == fewest == own.evaluate(design).respondents
    assert 0.8 * fewest < design.objective["bound"] <= fewest
    assert (design.status == "optimal") == (design.objective["bound"] == fewest)
    whole = fewest / shared * total(design.runs, TASTES) + (prior or 0) * np.eye(2)
    assert design.value == pytest.approx(d_error(whole))
    assert design.targets["standard_error[price]"]["reached"] == pytest.approx(np.linalg.inv(whole)[1, 1] ** 0.5)


def test_potential_terms_leave_the_targets_to_the_fitted_ones():
    keys = {"potential": "brand:price", "targets": {"standard_error": {"price": 0.1}}, "minimise": "respondents"}
    own = model(4, 2, WITH_NONE, **keys)
    design = own.solve()
    variance = np.linalg.inv(total(design.runs, WITH_NONE))[1, 1]
    assert design.objective["value"] == math.ceil(variance / 0.1**2) == own.evaluate(design).respondents


def test_a_target_constrains_the_questions_for_given_respondents():
    totals = 40 * every_total(itertools.combinations(OPTIONS, 2), 4, TASTES)
    errors = np.linalg.inv(totals)[:, 0, 0] ** 0.5
    limit = 0.97 * errors[d_error(totals).argmin()]
    design = model(4, 2, respondents=40, targets={"standard_error": {"brand": limit}}).solve()
    assert design.value == pytest.approx(d_error(totals[errors <= limit]).min())
    with pytest.raises(ssio.InfeasibleError):
        model(4, 2, respondents=40, targets={"standard_error": {"brand": 0.5 * errors.min()}}).solve()


def test_a_simulation_confirms_the_errors_and_the_power():
    tastes = WITH_NONE | {"brand[B]": 0.2}
    own = model(6, 2, tastes, versions=2, respondents=200, quotas=LABELS)
    design = own.solve()
    x = np.array([coded(one, True) for one in questions_of(design.runs)])
    rng = np.random.default_rng(0)
    counts = rng.multinomial(100, special.softmax(x @ [*tastes.values()], axis=1), size=(3000, len(x)))
    estimates = np.zeros((len(counts), 3))
    for _ in range(8):  # Newton's method, for all the samples at once
        chances = special.softmax(np.einsum("qjp,sp->sqj", x, estimates), axis=2)
        centred = x - np.einsum("sqj,qjp->sqp", chances, x)[:, :, None]
        covariances = np.linalg.inv(100 * np.einsum("sqj,sqjp,sqjr->spr", chances, centred, centred))
        estimates += np.einsum("spr,sqj,qjr->sp", covariances, counts - 100 * chances, x)
    evaluation = own.evaluate(design)
    assert evaluation.standard_errors.to_numpy() == pytest.approx(estimates.std(axis=0), rel=0.05)
    rejected = estimates**2 / np.diagonal(covariances, axis1=1, axis2=2) > stats.chi2.isf(0.05, 1)
    assert [*evaluation.power.values()] == pytest.approx(rejected.mean(axis=0), abs=0.03)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"versions": 3}, "can't be shared evenly"),
        ({"versions": 2, "respondents": 1}, "at least as many `respondents`"),
        ({"versions": 2, "quotas": {"even": {"by": ["version", "brand"], "at_most": 3}}}, "within each version"),
        ({"respondents": 5, "minimise": "respondents", "targets": {"power": 0.8}}, "not both"),
        ({"minimise": "select", "targets": {"value": 1}}, "except for `minimise: respondents`"),
        ({"weight": "price"}, "`weight` that is not a number"),
        ({"none": "yes"}, "true or false"),
        ({"none": True, "factors": FACTORS | {"None": [0, 1]}}, "nothing else can have the name"),
        ({"family": "poisson", "respondents": 5}, "needs `family: choice`"),
        ({"quotas": {"labels": {"by": ["question", "brand"], "equals": 2}}}, "labels"),
        ({"versions": 1, "factors": FACTORS | {"price": [1, 2]}, "where": "price < 2 or brand == 'A'"}, "only 3 diff"),
    ],
)
def test_what_a_questionnaire_cannot_be_is_named(keys, cause):
    with pytest.raises((ssio.ModelError, ssio.InfeasibleError), match=cause):
        model(4, 2, **keys).solve()
