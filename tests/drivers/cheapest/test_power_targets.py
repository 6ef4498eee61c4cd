"""Targets for power, against the textbook's sample sizes and a simulation."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssio_model as ssio


def words(result):
    return " ".join(str(result).split())


def trial(arms, power, **keys):
    return ssio.Model(factors={"arm": arms}, formula="arm", minimise="select", targets={"power": power}, **keys)


@pytest.mark.parametrize(
    ("arms", "size", "noise"),
    [
        (["control", "treated"], {"effect": 0.5}, 1),
        ([0, 1], {"effect": 0.5}, 7),
        (["control", "treated"], {"difference": 4}, 8),
        ([20, 80], {"difference": {"arm": 0.001}}, 0.002),
    ],
)
def test_two_arms_need_the_runs_of_the_t_test(arms, size, noise):
    design = trial(arms, {"at_least": 0.8, **size}, noise=noise).solve()
    assert design.runs["arm"].value_counts().tolist() == [64, 64]
    assert design.status == "optimal"


def test_three_arms_detect_any_pair():
    design = trial(list("abc"), {"at_least": 0.8, "effect": 1}).solve()
    assert design.runs["arm"].value_counts().tolist() == [21, 21, 20]
    assert "detects a difference of 1 between any two levels of arm." in words(design)


@pytest.mark.parametrize(
    ("power", "noncentralities"), [(0.8, [16, 16 * 4, 16 * 4]), ({"at_least": 0.8, "effect": 0.5}, [4, 16, 16])]
)
def test_a_target_of_version_1_keeps_its_effects(power, noncentralities, tmp_path):
    """There every sum-coded coefficient was the effect, whether of a category, a number or both."""
    factors = {"arm": ["control", "treated"], "x": [-2, 2]}
    ssio.Model(factors=factors, formula="arm * x", select=16, targets={"power": power}, version=1).save(
        tmp_path / "m.yaml"
    )
    targets = (
        ssio.load(tmp_path / "m.yaml")
        .evaluate(pd.DataFrame([*itertools.product(*factors.values())] * 4, columns=list(factors)))
        .targets
    )
    expected = stats.ncf.sf(stats.f.isf(0.05, 1, 12), 1, 12, noncentralities)
    assert [target["reached"] for target in targets.values()] == pytest.approx(expected, rel=1e-9)


def test_a_missed_target_says_what_was_to_be_detected():
    evaluation = trial(["u", "v"], {"at_least": 0.8, "difference": 3}, noise=4).evaluate({"arm": list("uuvv")})
    assert "power of arm to detect a difference of 3 between any two levels of arm is" in evaluation.broken[0]
    assert "with noise of standard deviation 4" in words(evaluation)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"targets": {"power": {"at_least": 0.8, "effect": 1, "difference": 1}}}, "not both"),
        ({"targets": {"power": {"at_least": 0.8, "difference": {"y": 1}}}}, "no term 'y'"),
        ({"noise": 0}, "noise: Expected a positive number"),
        ({"noise": 2, "family": "poisson", "parameters": {}}, "noise: The family poisson"),
        ({"targets": {"power": {"at_least": 0.8, "difference": 1}}, "link": "log", "parameters": {}}, "give `effect`"),
    ],
)
def test_bad_input_is_named(keys, cause):
    with pytest.raises(ssio.ModelError, match=cause):
        ssio.Model(factors={"x": [0, 1]}, formula="x", select=9, **keys).solve()


@pytest.mark.parametrize(
    "keys",
    [
        {"factors": {"x": {"between": [1, 3]}, "k": list("pq")}, "formula": "k + x + I(x^2)", "criterion": "I"},
        {"factors": {"x": [0, 1, 2]}, "formula": "x", "completed": {"x": [0, 1]}, "weight": "1 + x"},
        {"factors": {"x": [0, 1, 2]}, "mean": "exp(-k * x)", "parameters": {"k": {"between": [1, 2]}}},
        {"factors": {"x": [0, 1], "w": [0, 1]}, "formula": "x + w", "blocks": {"b": {"size": 2, "hold": ["w"]}}},
        {"factors": {"k": list("pqrs")}, "formula": "k", "blocks": {"b": {"size": 2, "variance": "fixed"}}},
    ],
)
def test_noise_puts_the_criterion_in_the_responses_units(keys):
    plain, noisy = (ssio.Model(**keys, select=8, noise=noise) for noise in (1, 30))
    design, other = plain.solve(), noisy.solve()
    assert (other.value, other.bound) == pytest.approx((900 * design.value, 900 * design.bound), rel=1e-3)
    errors = plain.evaluate(design).standard_errors.to_numpy()
    assert noisy.evaluate(design).standard_errors.to_numpy() == pytest.approx(30 * errors)


BLENDS = [blend for blend in itertools.product([0, 0.5, 1], repeat=3) if sum(blend) == 1]
CORNERS = list(itertools.product([-1, 1], repeat=2))


def mixture(share=(0, 0.5, 1), process=(-1, 1), **keys):
    return ssio.Model(
        factors=dict.fromkeys(["s1", "s2", "s3"], share) | dict.fromkeys(["rate", "dry"], process),
        where="s1 + s2 + s3 == 1",
        formula="0 + (s1 + s2 + s3)^2 + (s1 + s2 + s3):(rate + dry) + rate:dry",
        blocks={"plot": {"size": 6, "variance": 1, "hold": ["rate", "dry"]}},
        **keys,
    )


def whole_plots(count):
    runs = [(plot, *CORNERS[plot % 4], *blend) for plot in range(count) for blend in BLENDS]
    return pd.DataFrame(runs, columns=["plot", "rate", "dry", "s1", "s2", "s3"])


def test_four_whole_plots_of_a_mixture_leave_nothing_between_them():
    model = mixture(minimise="select", targets={"power": {"at_least": 0.8, "effect": 2.5, "terms": ["rate:dry"]}})
    evaluation = model.evaluate(whole_plots(4))
    assert [evaluation.freedom[term] for term in ("rate:dry", "s1:rate", "s1:s2")] == [0, 0, 11]
    assert evaluation.power["rate:dry"] is None
    assert not evaluation.feasible


@pytest.mark.parametrize("share", [[0, 0.5, 1], {"between": [0, 1]}])
@pytest.mark.parametrize("process", [[-1, 1], {"between": [-1, 1]}])
def test_the_search_knows_the_freedom_between_whole_plots_of_a_mixture(share, process):
    problem = mixture(share, process, minimise="select", targets={"power": 0.8})._compile().problem
    assert [problem.freedom("rate:dry", 6 * plots) for plots in (4, 5, 7)] == [0, 1, 3]


def test_the_fewest_whole_plots_of_a_mixture_have_an_error_between_them():
    design = mixture(
        minimise="select", targets={"power": {"at_least": 0.8, "effect": 10, "terms": ["rate:dry"]}}
    ).solve()
    assert (design.runs["plot"].nunique(), design.status) == (5, "optimal")


@pytest.mark.parametrize("term", ["rate:dry", "s1:s2", "s1:rate"])
def test_a_simulation_confirms_the_power_of_a_mixture_split_plot(term):
    """Every plot has the same blends, so least squares is best, and gives a mean square for each error."""
    runs = whole_plots(7)
    power = mixture(select=42).evaluate(runs, effect=1.5).power
    matrix = np.column_stack([runs[name.split(":")].prod(axis=1) for name in power])
    column = list(power).index(term)
    plots = np.eye(7)[runs["plot"]]
    random = np.random.default_rng(0)
    responses = 1.5 * matrix[:, [column]] + plots @ random.normal(size=(7, 20_000)) + random.normal(size=(42, 20_000))
    weights = np.linalg.pinv(matrix)[column]
    residuals = responses - matrix @ np.linalg.lstsq(matrix, responses)[0]
    between = plots @ plots.T / 6
    strata = [(between, 3), (np.eye(42) - between, 26)]
    parts = [weights @ one @ weights * np.square(one @ residuals).sum(axis=0) / freedom for one, freedom in strata]
    freedom = sum(parts) ** 2 / (parts[0] ** 2 / 3 + parts[1] ** 2 / 26)
    rejected = (weights @ responses) ** 2 / sum(parts) > stats.f.isf(0.05, 1, freedom)
    assert power[term] == pytest.approx(rejected.mean(), abs=0.03 if term == "s1:rate" else 0.01)
