"""Random parameters and slopes, a noise that varies, and schedules."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import ssio_model as ssio

ORAL = "70 * ka / (v * ka - cl) * (exp(-cl / v * t) - exp(-ka * t))"
SPREADS = {"log(cl)": 0.07, "log(v)": 0.02, "log(ka)": 0.6}
MONEY = {"cost": 10, "setup": {"by": "subject", "cost": 25}}


def oral(t, cl, v, ka):
    return 70 * ka / (v * ka - cl) * (np.exp(-cl / v * t) - np.exp(-ka * t))


def warfarin(subject=(), **keys):
    own = {"factors": {"t": {"between": [0, 120]}}, "mean": ORAL, "parameters": {"cl": 0.15, "v": 8, "ka": 1}}
    own["blocks"] = {"subject": {"count": 32, "size": 8, "random": SPREADS} | dict(subject)}
    return ssio.Model(**own | {"noise": "sqrt(0.25 + 0.01 * mean^2)"} | keys)


def slopes(subject=(), **keys):
    blocks = {"subject": {"random": {"Intercept": 2, "t": 0.3}} | dict(subject)}
    return ssio.Model(**{"factors": {"t": [0, 1, 2, 4]}, "formula": "t", "blocks": blocks} | keys)


def study(times, subjects):
    return pd.DataFrame({"subject": np.arange(subjects).repeat(len(times)), "t": np.tile(times, subjects)})


def of_a_line(times):
    matrix = np.vander(times, 2, increasing=True)
    return matrix.T @ np.linalg.solve(np.eye(len(times)) + matrix * [2, 0.3] @ matrix.T, matrix)


def value(information):
    return np.linalg.det(information) ** (-1 / len(information))


@pytest.mark.parametrize("mean", [ORAL, oral], ids=["formula", "function"])
def test_warfarin_has_the_relative_errors_of_poped(mean):
    evaluation = warfarin(mean=mean).evaluate(study([0.5, 1, 2, 6, 24, 36, 72, 120], 32))
    assert evaluation.value == pytest.approx(0.00409763342, rel=1e-6)
    poped = [5.0962, 3.0312, 14.2604, 29.7612, 36.6814, 26.7486, 25.6380, 32.0117]
    assert (100 * evaluation.relative_errors).tolist() == pytest.approx(poped, abs=1e-4)
    assert evaluation.variances["noise: 0.01*mean^2"] == pytest.approx({"value": 0.01, "standard_error": 0.00320117})
    assert not evaluation.warnings


def test_a_simulation_confirms_the_errors_under_random_slopes():
    """With the same centred times for all, each subject's own fit gives the estimates by maximum likelihood."""
    times, subjects, trials = np.array([-2.0, -1, 1, 2]), 150, 3000
    evaluation = slopes({"count": subjects}, factors={"t": times.tolist()}, noise=1.5).evaluate(study(times, subjects))
    rng = np.random.default_rng(0)
    matrix = np.vander(times, 2, increasing=True)
    results = rng.normal(0, np.sqrt([2, 0.3]), (trials, subjects, 2)) @ matrix.T
    results += rng.normal(0, 1.5, results.shape)
    own = results @ np.linalg.pinv(matrix).T
    noise = np.square(results - own @ matrix.T).sum(axis=2).mean(axis=1) / 2
    between = own.var(axis=1) - noise[:, None] / np.square(matrix).sum(axis=0)
    assert evaluation.standard_errors.tolist() == pytest.approx(own.mean(axis=1).std(axis=0), rel=0.04)
    promised = [one["standard_error"] for one in evaluation.variances.values()]
    assert promised == pytest.approx([*between.std(axis=0), noise.std()], rel=0.04)
    assert evaluation.freedom == {"Intercept": 149, "t": 149, "pure_error": 2 * 149, "lack_of_fit": 2}


def test_two_responses_share_a_random_parameter_at_two_levels():
    runs = pd.DataFrame({"t": [0.5, 1, 2, 3, 0.7, 4, 1, 2], "subject": np.arange(8) // 4, "visit": np.arange(8) // 2})
    blocks = {
        "subject": {"by": "subject", "random": {"log(k)": 0.3, "c": 0.5}, "variance": 0.1},
        "visit": {"by": "visit", "random": {"log(k)": 0.2}},
    }
    means = {"a": "c * exp(-k * t)", "b": "c - c * exp(-k * t)"}
    keys = {"mean": means, "parameters": {"c": 4, "k": 0.7}, "noise": {"a": "0.1 + 0.2 * mean", "b": 0.3}}
    evaluation = ssio.Model(runs, blocks=blocks, select=8, **keys).evaluate(runs)
    t = runs["t"].to_numpy()
    left = np.exp(-0.7 * t)
    by_c, by_k = np.r_[left, 1 - left], np.r_[-4 * t * left, 4 * t * left]
    subject, visit = (np.equal.outer(*[np.tile(runs[level], 2)] * 2) for level in blocks)
    deviations, is_a = np.r_[0.1 + 0.8 * left, [0.3] * 8], np.arange(16) < 8
    parts = [
        0.1 * subject * np.equal.outer(is_a, is_a),
        *(0.3 * subject * np.outer(by_k, by_k) * 0.49, 0.5 * subject * np.outer(by_c, by_c)),
        0.2 * visit * np.outer(by_k, by_k) * 0.49,
        *(np.diag(deviations * own) for own in (0.1 * is_a, (deviations - 0.1) * is_a, 0.3 * ~is_a)),
    ]
    inverse, matrix = np.linalg.inv(sum(parts)), np.c_[by_c, by_k]
    assert evaluation.value == pytest.approx(value(matrix.T @ inverse @ matrix))
    information = [[np.trace(inverse @ one @ inverse @ other) / 2 for one in parts] for other in parts]
    assert evaluation.relative_errors[2:].tolist() == pytest.approx(np.sqrt(np.diag(np.linalg.inv(information))))


def test_a_slope_far_from_zero_is_that_of_the_users_own_column():
    years = 2020 + np.array([0.0, 1, 4])
    keys = {"factors": {"t": years.tolist()}, "criterion": {"A": ["t"]}}
    evaluation = slopes({"count": 5, "random": {"t": 0.3}}, **keys).evaluate(study(years, 5))
    assert evaluation.value == pytest.approx((0.3 + 1 / np.square(years - years.mean()).sum()) / 5)


def test_a_pyomo_model_takes_random_parameters_and_an_expression_as_its_noise():
    m = pyo.ConcreteModel()
    m.t, m.c, m.k = pyo.Var(initialize=1, bounds=(0, 5)), pyo.Var(initialize=4), pyo.Var(initialize=0.7)
    m.y = pyo.Expression(expr=m.c * pyo.exp(-m.k * m.t))
    m.experiment_outputs = pyo.Suffix()
    m.experiment_outputs[m.y] = None
    subject = {"count": 12, "size": 2, "random": {"log(k)": 0.2, "c": 0.5}, "schedules": 1}
    keys = {"noise": "0.1 + 0.1 * mean", "blocks": {"subject": subject}, "parameters": {"c": 4, "k": 0.7}}
    design = ssio.Model.from_pyomo(m, inputs=["t"], relative=True, **keys).solve()
    written = ssio.Model(factors={"t": {"between": [0, 5]}}, mean="c * exp(-k * t)", **keys)
    assert design.value * 4 * 0.7 == pytest.approx(written.solve().value, rel=1e-4)


@pytest.mark.parametrize(
    ("subject", "lost"),
    [
        ({"count": 10, "variance": 1}, ["subject", "subject: Intercept"]),
        ({"count": 1}, ["subject: Intercept", "subject: t"]),
    ],
)
def test_variances_that_cant_be_estimated_are_named(subject, lost):
    evaluation = slopes(subject).evaluate(study([0, 1, 4], subject["count"]))
    assert [name for name, own in evaluation.variances.items() if own["standard_error"] == np.inf] == lost
    assert any(f"can't estimate the variances '{lost[0]}'" in warning for warning in evaluation.warnings)


def test_sparse_samples_follow_three_schedules(tmp_path):
    model = warfarin({"count": 30, "size": 2, "schedules": 3})
    model.save(tmp_path / "model.yaml")
    design = ssio.load(tmp_path / "model.yaml").solve()
    assert design.bound < design.value == pytest.approx(0.00764116, rel=1e-5)
    assert design.runs.groupby("subject")["t"].agg(tuple).value_counts().tolist() == [10, 10, 10]
    assert design.sheet().groupby("subject")["t"].is_monotonic_increasing.all()
    assert "subject count" in str(design)
    curve, schedules = design.plot("curve").axes
    times, means = curve.lines[0].get_data()
    assert means == pytest.approx(oral(times, 0.15, 8, 1))
    assert len(schedules.collections) == 6
    assert model.evaluate(design).feasible
    moved = design.runs.assign(t=design.runs["t"] + (np.arange(60) == 0))
    assert model.evaluate(moved).broken == ("The blocks of 'subject' follow 4 schedules, and the limit is 3.",)


def two_schedules(budget):
    """The cost and the information of every design within a budget."""
    every = [times for size in (1, 2, 3) for times in itertools.combinations([0, 1, 2, 4], size)]
    each = [(25 + 10 * len(times), of_a_line(np.array(times))) for times in every]
    for (cost, own), (other_cost, other) in itertools.combinations(each, 2):
        for first, second in itertools.product(range(budget // cost + 1), range(budget // other_cost + 1)):
            if 0 < first * cost + second * other_cost <= budget:
                yield first * cost + second * other_cost, first * own + second * other


OPEN = {"size": {"at_most": 3}, "schedules": 2}
SPACED = {"t": {"at_least": 1, "within": "subject"}}


def test_a_budget_chooses_the_subjects_and_their_samples():
    design = slopes(OPEN, spacing=SPACED, budgets={"money": MONEY | {"at_most": 1000}}).solve()
    best = min(value(own) for _, own in two_schedules(1000) if np.linalg.det(own) > 1e-9)
    assert 0.85 * best < design.bound <= best == pytest.approx(design.value)
    assert design.budgets["money"]["used"] == 10 * len(design.runs) + 25 * design.runs["subject"].nunique()


def test_a_target_chooses_them_at_the_least_cost():
    goals = {"targets": {"standard_error": {"t": 0.15}}, "minimise": "money"}
    design = slopes(OPEN, spacing=SPACED, budgets={"money": MONEY}, **goals).solve()
    regular = ((cost, own) for cost, own in two_schedules(1000) if np.linalg.det(own) > 1e-9)
    least = min(cost for cost, own in regular if np.linalg.inv(own)[1, 1] <= 0.15**2)
    assert 0.7 * least < design.objective["bound"] <= least == design.objective["value"]


def test_a_target_that_no_schedules_can_meet_is_proven_so():
    model = slopes({"count": 20, "size": 2, "schedules": 2}, targets={"standard_error": {"t": 0.1}})
    with pytest.raises(ssio.InfeasibleError, match=r"nearest design that was found has standard_error\[t\] = 0.14"):
        model.solve()


def test_many_subjects_in_unequal_arms():
    factors = {"t": [0, 1, 2, 4], "arm": ["a", "b"]}
    quotas = {"arms": {"by": "arm", "equals": {"a": 140, "b": 460}}}
    model = slopes({"count": 300, "size": 2, "hold": ["arm"]}, factors=factors, formula="t * arm", quotas=quotas)
    design = model.solve()
    assert design.bound <= design.value == pytest.approx(value(of_a_line(np.array([0, 4]))) / np.sqrt(70 * 230))
    assert design.efficiency > 0.97


def test_the_example_is_solved():
    assert ssio.load(Path(__file__).parents[3] / "examples" / "subjects" / "model.yaml").solve().efficiency > 0.98


@pytest.mark.parametrize(
    ("subject", "keys", "message"),
    [
        ({"random": {"log(kaa)": 1}}, {}, "'log.kaa.' is not one of the `parameters`, or the `log` of one. Did you"),
        ({"random": {"cl": 1, "log(cl)": 1}}, {}, "'cl' is given twice"),
        ({"random": {"cl": -1}}, {}, "can't be negative"),
        ({}, {"parameters": {"cl": 0.15, "v": 8, "ka": -1}}, "needs 'ka' to be above 0, but its guess is -1"),
        ({}, {"parameters": {"cl": {"normal": [0.15, 0.01]}, "v": 8, "ka": 1}}, "normal prior has no lower end"),
        ({}, {"noise": "0.1 * mean"}, "noise: It must be above 0, but it is 0, where t is 0"),
        ({}, {"noise": "abs(t - 7.123)"}, "noise must stay above 0"),
        ({}, {"noise": "0.1 * meen"}, "noise: There is no column 'meen'"),
        ({}, {"noise": {"y": 1}}, "A noise for each response goes with a `mean` for each"),
        ({}, {"mean": {"a": ORAL, "b": "v * t"}, "noise": {"a": 1}}, "The response 'b' needs one too"),
        ({"schedules": 0}, {}, "must be 1 or more"),
        ({"schedules": 1, "size": 2}, {}, "at most 2 different runs, and estimating the terms takes 3"),
        ({}, {"blocks": {"a": {"count": 4, "schedules": 1}, "b": {"count": 8, "size": 2}}}, "`schedules` can't take"),
    ],
)
def test_bad_input_is_named(subject, keys, message):
    with pytest.raises(ssio.ModelError, match=message):
        warfarin(subject, **keys).solve()


@pytest.mark.parametrize(
    ("subject", "keys", "message"),
    [
        ({"random": {"u": 1}}, {}, "There is no term 'u'"),
        ({}, {"noise": "t - 1"}, "It must be above 0, but it is -1 where t is 0"),
        ({}, {"noise": "1 + mean"}, "the model needs `parameters`"),
    ],
)
def test_bad_input_beside_a_formula_is_named(subject, keys, message):
    with pytest.raises(ssio.ModelError, match=message):
        slopes({"count": 4, "size": 2} | subject, **keys).solve()


def spaced_visits():
    return ssio.Model(
        factors={"t": {"between": [0, 10], "step": 1}},
        formula="t",
        blocks={"subject": {"count": 6, "size": 3, "random": {"Intercept": 1, "t": 0.1}, "schedules": 1}},
        spacing={"t": {"at_least": 2, "within": "subject"}},
    )


def test_a_schedule_that_breaks_the_spacing_is_not_reported_for_every_subject():
    broken = spaced_visits().evaluate({"subject": np.repeat(range(6), 3), "t": [0, 1, 10] * 6}).broken
    assert len(broken) == 4
    assert broken[0] == "The spacing 't at least 2 apart' is broken by 2 runs, at 1, 0 to 1."
    assert broken[-1] == "The spacing is broken in 3 more places."


def test_a_schedule_stays_in_order_unless_it_is_shuffled_on_request():
    design = spaced_visits().solve()
    assert design.sheet().groupby("subject")["t"].is_monotonic_increasing.all()
    assert not design.sheet(shuffle=True).groupby("subject")["t"].is_monotonic_increasing.all()
    assert str(design).count("apart[any block, 0 to") == 1
