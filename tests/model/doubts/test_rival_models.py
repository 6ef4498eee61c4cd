import itertools
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from ssio_model import Model, ModelError, load

EXAMPLE = Path(__file__).parents[3] / "examples" / "rival_curves" / "model.yaml"
DOSES = [0, 10, 25, 50, 100, 150]
EMAX = {"mean": "e + m * x / (h + x)", "parameters": {"e": 0, "m": 1, "h": 25}}
MODELS = {"line": {"formula": "x"}, "emax": EMAX | {"weight": 3}}


def line(x):
    return np.stack([x**0, x], axis=-1)


def emax(x, half=25):
    return np.stack(np.broadcast_arrays(x**0, x / (half + x), -x / (half + x) ** 2), axis=-1)


def d_value(x):
    return np.maximum(np.linalg.det(x.mT @ x), 1e-300) ** (-1 / x.shape[-1])


def c_value(x, weights):
    return (np.linalg.solve(x.mT @ x, weights[..., None])[..., 0] * weights).sum(axis=-1)


@pytest.mark.usefixtures("without_enumeration")
def test_the_bound_and_the_proof_are_exact():
    designs = np.array(list(itertools.combinations_with_replacement(DOSES, 7)), dtype=float)
    best = (d_value(line(designs)) ** 0.25 * d_value(emax(designs)) ** 0.75).min()
    design = Model(factors={"x": DOSES}, models=MODELS, select=7).solve(prove=True)
    assert (design.value, design.status, design.spread) == (pytest.approx(best), "optimal", None)
    assert design.bound <= best * (1 + 1e-9)


def test_the_example_scores_each_model_and_draws_them(tmp_path):
    model = load(EXAMPLE)
    design = model.solve()
    doses = design.runs["dose"].to_numpy()
    assert len(set(doses)) == 4
    scores = design.to_dict()["models"]
    # A line is best with half the runs at each end, and an Emax curve with a third at each of three doses.
    best = {"line": d_value(line(np.array([0.0, 150]))) / 10, "emax": d_value(emax(np.array([0, 18.75, 150]))) * 3 / 20}
    for name, slopes in {"line": line, "emax": emax}.items():
        assert scores[name]["value"] == pytest.approx(d_value(slopes(doses)))
        assert scores[name]["efficiency"] == pytest.approx(best[name] / d_value(slopes(doses)), 1e-3)
    evaluation = model.evaluate(design)
    assert evaluation.value == pytest.approx(design.value)
    covariance = np.linalg.inv(emax(doses).T @ emax(doses))
    assert evaluation.standard_errors["emax: half"] == pytest.approx(covariance[2, 2] ** 0.5)
    curves = {one.get_label(): one.get_xydata() for one in design.plot("models").axes[0].lines}
    assert curves["emax"][-1] == pytest.approx([150, 150 / 175])
    design.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The rival curves" in page and "In R, for growth" in page


def test_a_prior_is_averaged_within_its_model():
    prior = EMAX | {"parameters": {"e": 0, "m": 1, "h": {"between": [10, 50]}}, "criterion": {"c": "h / m"}}
    models = {"line": {"formula": "x", "criterion": {"c": {"x": 1}}}, "emax": prior}
    design = Model(factors={"x": DOSES}, models=models, select=6).solve()
    designs = itertools.combinations_with_replacement(DOSES, 6)
    doses = np.array([one for one in designs if len(set(one)) > 2], dtype=float)
    halves = np.linspace(10.1, 49.9, 200)[:, None]
    gradients = np.stack(np.broadcast_arrays(0, -halves, 1), axis=-1)
    each = [c_value(line(doses), np.array([0, 1.0])), c_value(emax(doses, halves[..., None]), gradients).mean(axis=0)]
    assert design.value == pytest.approx(stats.gmean(each).min(), 1e-3)
    assert design.status == "feasible"


def test_a_function_of_the_parameters_has_the_variance_of_the_delta_method():
    doses = np.array([0.0, 0, 10, 25, 150])
    model = Model(factors={"x": DOSES}, **EMAX, criterion={"c": "h * 0.2 / (m - 0.2)"}, select=5)
    assert model.evaluate({"x": doses}).value == pytest.approx(c_value(emax(doses), np.array([0, -5 / 0.64, 0.25])))


def test_the_peak_of_a_parabola_far_from_zero_gets_two_settings_about_it():
    keys = {"formula": "t + I(t^2)", "parameters": {"t": 4014, "I(t^2)": -1}, "criterion": {"c": "-t / (2 * `I(t^2)`)"}}
    design = Model(factors={"t": list(range(2000, 2011))}, select=4, **keys).solve()
    assert sorted(design.runs["t"]) == [2004, 2004, 2010, 2010]
    assert design.value == pytest.approx(1 / 6**2 / 4)  # The slope there, over twice the curvature.
    assert any("only if the guesses are exactly right" in warning for warning in design.warnings)
    checked = Model(factors={"t": list(range(2000, 2011))}, select=4, targets={"lack_of_fit": 1}, **keys).solve()
    assert not checked.given_up and not checked.warnings


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"models": {"line": {"formula": "x"}}}, "Give from 2"),
        ({"models": MODELS, "formula": "x"}, "each of those has its own"),
        ({"models": MODELS | {"other": {"mean": "a * x"}}}, "models.other.mean: It needs `parameters`"),
        ({"models": MODELS | {"other": {"formula": "y"}}}, "In the model 'other'.*no column 'y'"),
        ({"models": MODELS | {"other": {"formula": "x + I(2*x)"}}}, "models.other: These terms are linearly dependent"),
        ({"models": MODELS | {"other": {"formula": "x", "criterion": "A"}}}, "same kind of criterion"),
        ({"models": MODELS, "targets": {"power": 0.8}}, "other terms"),
        ({"models": MODELS, "risk": "worst_case"}, "no worst case"),
        (EMAX | {"criterion": {"c": "h / (m - 1)"}}, "finite value and gradient"),
        (EMAX | {"criterion": {"c": "h * x"}}, "no term 'x'"),
        (EMAX | {"criterion": {"c": "e * e"}}, "is 0 at the guesses"),
        ({"formula": "x", "criterion": {"c": "Intercept / x"}}, "Give a guess"),
    ],
)
def test_bad_models_and_functions_are_named(keys, complaint):
    with pytest.raises(ModelError, match=complaint):
        Model(factors={"x": DOSES}, select=6, **keys).solve()
