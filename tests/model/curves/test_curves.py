import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import ssio_model as ssio
from ssio_model.backends.nlp.cell_problem import CellStep
from ssio_model.engine.anneal.cell_step import subproblem_for
from ssio_model.space.sizes import finite_system
from ssio_model.space.space import Space

DOSES = np.array([0, 0.5, 1, 2, 4, 8.0])


def gradient(mean, theta):
    """By central differences: (settings, parameters)."""
    steps = 1e-6 * np.eye(len(theta))
    return np.column_stack([(mean(*(theta + step)) - mean(*(theta - step))) / 2e-6 for step in steps])


def covariance(regressors):
    return np.linalg.inv(regressors.T @ regressors)


def hill(x):
    return lambda top, middle, power: top * x**power / (middle**power + x**power)


@pytest.mark.parametrize(
    ("text", "mean", "family"),
    [
        ("a * x^c / (b^c + x^c)", hill(DOSES), "normal"),
        ("a * (x / b)^c / (1 + (x / b)^c)", hill(DOSES), "normal"),
        ("a + b * exp(-c * x)", lambda a, b, c: a + b * np.exp(-c * DOSES), "poisson"),
        ("a + b * x + sqrt(c * x)", lambda a, b, c: a + b * DOSES + np.sqrt(c * DOSES), "gamma"),
        ("a / (1 + exp(-c * (x - b)))", lambda a, b, c: a * special.expit(c * (DOSES - b)), "binomial"),
        ("1 / (1 + exp(a - b * x^c))", lambda a, b, c: special.expit(b * DOSES**c - a), "binomial"),
    ],
)
def test_a_mean_is_differentiated_as_differences_have_it(text, mean, family):
    theta = np.array([0.9, 1.5, 0.7])
    centre = mean(*theta)
    variance = {"normal": 1 + 0 * centre, "poisson": centre, "gamma": centre**2, "binomial": centre * (1 - centre)}
    slopes = gradient(mean, theta)
    expected = covariance(slopes / np.sqrt(variance[family])[:, None])
    model = ssio.Model(
        {"x": DOSES}, mean=text, parameters=dict(zip("abc", theta, strict=True)), family=family, select=6
    )
    evaluation = model.evaluate({"x": DOSES})
    assert evaluation.standard_errors.to_numpy() == pytest.approx(np.sqrt(np.diag(expected)), rel=1e-6)
    predictions = np.einsum("ij,jk,ik->i", slopes, expected, slopes)
    assert [evaluation.values["I"], evaluation.values["G"]] == pytest.approx([predictions.mean(), predictions.max()])


@pytest.mark.parametrize(
    ("family", "link", "inverse"),
    [
        ("binomial", None, special.expit),
        ("binomial", "probit", stats.norm.cdf),
        ("binomial", "cloglog", lambda z: 1 - np.exp(-np.exp(z))),
        ("poisson", None, np.exp),
        ("poisson", "sqrt", np.square),
        ("gamma", None, np.exp),
        ("gamma", "inverse", np.reciprocal),
        ("normal", "log", np.exp),
    ],
)
def test_each_link_weighs_runs_as_its_mean_would(family, link, inverse):
    theta = np.array([0.2, 0.1])
    centre = inverse(theta[0] + theta[1] * DOSES)
    variance = {"normal": 1 + 0 * centre, "poisson": centre, "gamma": centre**2, "binomial": centre * (1 - centre)}
    slopes = gradient(lambda a, b: inverse(a + b * DOSES), theta)
    expected = covariance(slopes / np.sqrt(variance[family])[:, None])
    guesses = {"Intercept": 0.2, "x": 0.1}
    model = ssio.Model({"x": DOSES}, formula="x", family=family, link=link, parameters=guesses, select=4, criterion="I")
    assert model.evaluate({"x": DOSES}).value == pytest.approx(np.trace(slopes @ expected @ slopes.T) / 6, rel=1e-6)


@pytest.mark.parametrize("keys", [{"formula": "x", "parameters": {"x": 1}}, {"mean": "1 / (1 + exp(-a - b * x))"}])
def test_a_probability_next_to_one_keeps_its_digits(keys):
    logits = np.array([30.0, 40.0, 2000.0, -2000.0])
    keys = {"parameters": {"a": 0, "b": 1}, **keys}
    model = ssio.Model({"x": logits}, family="binomial", criterion="D", select=2, **keys)
    assert model.evaluate({"x": logits}).value == pytest.approx(np.exp(35) / 10, rel=1e-9)


def test_michaelis_menten_has_its_known_design():
    model = ssio.Model(
        factors={"s": {"between": [0, 1000]}},
        mean="vmax * s / (km + s)",
        parameters={"vmax": 3, "km": 0.4},
        criterion="D",
        select=4,
    )
    design = model.solve()
    assert sorted(design.runs["s"]) == pytest.approx([0.4 * 1000 / 1000.8] * 2 + [1000] * 2, rel=1e-3)
    assert 0.99 < design.efficiency <= 1


def test_several_responses_under_a_budget_agree_with_enumeration():
    times = np.array([0.2, 0.5, 1, 2, 3, 5, 8.0])
    theta = np.array([0.7, 0.2, 2.0])
    first = gradient(lambda k, m, c: c * np.exp(-k * times), theta)
    second = gradient(lambda k, m, c: c * k / (m - k) * (np.exp(-k * times) - np.exp(-m * times)), theta)
    pairs = [list(pair) for pair in itertools.combinations(range(7), 2) if times[list(pair)].sum() <= 4]
    values = [np.trace(covariance(np.vstack([first[pair], second[pair]]))) for pair in pairs]
    model = ssio.Model(
        {"t": times},
        criterion="A",
        mean={"A": "c * exp(-k * t)", "B": "c * k / (m - k) * (exp(-k * t) - exp(-m * t))"},
        parameters=dict(zip("kmc", theta, strict=True)),
        select=2,
        budgets={"time": {"cost": "t", "at_most": 4}},
    )
    design = model.solve(prove=True)
    assert (design.value, design.status) == (pytest.approx(min(values), rel=1e-6), "optimal")
    everywhere = np.vstack([first, second])
    spread = covariance(everywhere[[0, 1, 7, 8]])
    expected = np.trace(everywhere @ spread @ everywhere.T) / 14
    assert model.evaluate({"t": times[:2]}).values["I"] == pytest.approx(expected, rel=1e-6)


DRAWS = pd.DataFrame({"a": [1, 2, 1.5, 0.7, 1.1], "b": [0.2, 1.5, 0.6, 3, 0.9]})


def decay_values(letter, rows, earlier):
    values = []
    for a, b in DRAWS.to_numpy():
        slopes = np.column_stack([np.exp(-b * DOSES), -a * DOSES * np.exp(-b * DOSES)])
        spread = covariance(slopes[[*rows, *earlier]])
        predictions = np.einsum("ij,jk,ik->i", slopes, spread, slopes)
        found = {"D": np.linalg.det(spread) ** 0.5, "A": np.trace(spread), "E": np.linalg.eigvalsh(spread)[-1]}
        values.append((found | {"I": predictions.mean(), "G": predictions.max()})[letter])
    return np.array(values)


@pytest.mark.parametrize(
    ("letter", "risk", "earlier"),
    [
        ("D", "expected", []),
        ("A", "expected", [3]),
        ("I", "expected", []),
        ("G", "expected", [0]),
        ("E", "worst_case", []),
        ("D", "worst_case", [1]),
    ],
)
def test_a_table_of_draws_agrees_with_enumeration(letter, risk, earlier):
    combine = np.max if risk == "worst_case" else stats.gmean if letter == "D" else np.mean
    designs = [rows for rows in itertools.combinations(range(6), 3) if rows[0] < 2]  # the others are nearly singular
    best = min(combine(decay_values(letter, rows, earlier)) for rows in designs)
    design = ssio.Model(
        {"x": DOSES},
        mean="a * exp(-b * x)",
        parameters=DRAWS,
        criterion=letter,
        risk=risk,
        select=3,
        completed={"x": DOSES[earlier]} if earlier else None,
    ).solve()
    assert design.value == pytest.approx(best, rel=1e-7)
    assert 0.5 * best < design.bound <= best * (1 + 1e-9)
    assert design.across_prior["central_design"]["value"] >= best * (1 - 1e-9)
    assert design.status == "feasible"


@pytest.mark.parametrize(
    ("prior", "density"),
    [
        ({"between": [0.2, 2]}, stats.uniform(0.2, 1.8)),
        ({"normal": [1, 0.2]}, stats.norm(1, 0.2)),
        ({"lognormal": [0, 0.4]}, stats.lognorm(0.4)),
    ],
)
def test_the_value_over_a_prior_is_its_integral(prior, density):
    def variance(rate):
        return 1 / np.square(DOSES * np.exp(-rate * DOSES)).sum()

    expected = integrate.quad(lambda rate: variance(rate) * density.pdf(rate), *density.interval(1 - 1e-9))[0]
    model = ssio.Model({"x": DOSES}, mean="exp(-k * x)", parameters={"k": prior}, select=6, criterion="A")
    assert model.evaluate({"x": DOSES}).value == pytest.approx(expected, rel=3e-3)


def test_predictions_over_a_range_and_a_prior_are_integrals():
    def variance(x, rate):
        return np.square(x * np.exp(-rate * x)) / np.square(DOSES * np.exp(-rate * DOSES)).sum()

    keys = {"mean": "exp(-k * x)", "parameters": {"k": {"between": [0.5, 1.5]}}, "criterion": "I", "select": 6}
    evaluation = ssio.Model(factors={"x": {"between": [0, 8]}}, **keys).evaluate({"x": DOSES})
    assert evaluation.value == pytest.approx(integrate.dblquad(variance, 0.5, 1.5, 0, 8)[0] / 8, rel=1e-4)
    peak = integrate.quad(lambda rate: variance(1 / rate, rate), 0.5, 1.5)[0]
    assert evaluation.values["G"] == pytest.approx(peak, rel=2e-3)


def test_a_dose_under_a_prior_is_the_best_on_a_fine_grid():
    """One run for exp(-k x): the mean of log M is 2 log x - 2 x E[k], which peaks at 1 / E[k]."""
    model = ssio.Model(
        factors={"x": {"between": [0, 10]}},
        mean="exp(-k * x)",
        parameters={"k": {"between": [0.2, 0.6]}},
        criterion="D",
        select=1,
    )
    design = model.solve()
    assert design.runs["x"].tolist() == pytest.approx([2.5], rel=1e-4)
    assert design.value == pytest.approx(np.exp(2) / 2.5**2, rel=1e-4)
    assert 0.95 * design.value < design.bound <= design.value
    assert "best for the central guess" in str(design)


@pytest.mark.parametrize(("letter", "risk"), [("D", "expected"), ("I", "expected"), ("E", "worst_case")])
def test_the_slopes_in_the_cells_are_those_of_differences(letter, risk):
    problem = (
        ssio.Model(
            factors={"x": {"between": [0.1, 3]}, "z": {"between": [0, 1]}},
            mean={"one": "1 / (1 + exp(a * z - b * x))", "two": "1 - exp(-a * x - b * z)"},
            family="binomial",
            parameters={"a": {"between": [0.5, 1]}, "b": {"between": [0.2, 2]}},
            region={"x": [1, 2], "z": [0, 1]},
            criterion=letter,
            risk=risk,
            select=3,
        )
        ._compile()
        .problem
    )
    space = Space(problem, finite_system(problem))
    rows = np.zeros(3, dtype=int)
    cells = np.array([[0.3, 0.2], [1.2, 0.9], [2.5, 0.5]])
    plain = subproblem_for(space, rows, cells, linked=False)
    subproblem = type(plain)(**vars(plain) | {"draws": space.scenarios.draws(rows), "risk": space.objective.risk})

    def objective(at):
        return subproblem.objective(CellStep(np.ones(3), at, rows == 0, space.information.backgrounds, {}))

    steps = 1e-6 * np.eye(6).reshape(6, 3, 2)
    expected = [(objective(cells + step)[0] - objective(cells - step)[0]) / 2e-6 for step in steps]
    assert objective(cells)[1].ravel() == pytest.approx(expected, rel=1e-5, abs=1e-7)


def test_a_curve_survives_saving(tmp_path):
    model = ssio.Model({"x": DOSES}, mean="a * exp(-b * x)", parameters=DRAWS, select=3, criterion="D")
    model.save(tmp_path / "model.yaml")
    runs = {"x": [0, 1, 2]}
    assert ssio.load(tmp_path / "model.yaml").evaluate(runs).value == model.evaluate(runs).value


def test_the_fewest_runs_for_a_standard_error():
    """Each run at the best time, 1 / k, tells (1 / (k e))^2."""
    model = ssio.Model(
        {"x": DOSES},
        mean="exp(-k * x)",
        parameters={"k": 0.5},
        repeats="unlimited",
        targets={"standard_error": 0.4},
        minimise="select",
    )
    assert len(model.solve().runs) == np.ceil(1 / 0.4**2 / (2 / np.e) ** 2)


WIDE = {"between": [0.5, 2]}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"parameters": {"a": 1}}, "'b' is not among the `parameters`"),
        ({"parameters": None}, "needs `parameters`"),
        ({"parameters": {"a": 1, "b": 1, "c": 2}}, "doesn't use 'c'"),
        ({"parameters": {"a": 1, "b": 1, "x": 2}}, "'x' is both a parameter and a column"),
        ({"parameters": {"a": 1, "b": [1, 2]}}, "parameters.b: Expected a number"),
        ({"parameters": {"a": 1, "b": {"normal": [1, -1]}}}, "can't be negative"),
        ({"parameters": {"a": 1, "b": {"betwen": [1, 2]}}}, "Did you mean 'between'"),
        ({"mean": "a * b * x"}, "b is a multiple of a.*only enter together"),
        ({"mean": "a * b * x", "parameters": {"a": WIDE, "b": WIDE}}, "b is a multiple of a"),
        ({"mean": "a * log(b * x)"}, "mean is not finite.*x is 0"),
        ({"mean": "a / (x - b * pi)"}, "mean is not finite"),
        ({"mean": "a * (x > b)"}, "compares the parameter 'b'"),
        ({"mean": "a * sqrt(b - x / 9)", "parameters": {"a": 1, "b": WIDE}}, "not finite.*b is 0.5"),
        ({"family": "binomial", "parameters": {"a": 2, "b": 1}}, "must be between 0 and 1"),
        ({"family": "binomial"}, "must be between 0 and 1.* it is 1,"),
        ({"family": "poisson", "mean": "a - b * x"}, "must be above 0"),
        ({"mean": "__import__('os')"}, "no function"),
        ({"link": "log"}, "link: It goes with a `formula`"),
        ({"formula": "x"}, "either formula or mean"),
        ({"mean": None, "formula": "x"}, "doesn't depend on its coefficients"),
        ({"mean": None, "formula": "x", "family": "poisson"}, "no term 'a'"),
        ({"mean": None, "formula": "x", "family": "poisson", "link": "logit"}, "poisson takes log"),
        ({"parameters": {"a": 0, "b": 1}, "mean": "a + b * x", "targets": {"power": 0.8}}, "a: Its guess is 0"),
        ({"parameters": {"a": 1, "b": {"lognormal": [0, 1]}}, "risk": "worst_case"}, "no worst case"),
    ],
)
def test_bad_input_is_named(keys, cause):
    usual = {"factors": {"x": {"between": [0, 8]}}, "mean": "a * exp(-b * x)", "parameters": {"a": 1, "b": 1}}
    with pytest.raises(ssio.ModelError, match=cause):
        ssio.Model(**usual | keys, select=4).solve()


@pytest.mark.parametrize("export", ["to_pyomo", "to_cvxpy"])
def test_the_exports_take_one_guess_and_refuse_the_rest(export):
    def model(**keys):
        return ssio.Model({"x": DOSES}, **{"mean": "exp(-k * x)", "parameters": {"k": 1}, "select": 2} | keys)

    assert getattr(model(), export)() is not None
    with pytest.raises(ssio.ModelError, match="prior on the `parameters`"):
        getattr(model(parameters={"k": WIDE}), export)()
    with pytest.raises(ssio.ModelError, match="several responses"):
        getattr(model(mean={"one": "exp(-k * x)", "two": "k * x"}), export)()
