"""The report's code is run on filled run sheets, and must give the standard errors that the design promised."""

import html
import re
import runpy
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import special

import ssio_model as ssio
from ssio_model.results.views import report

LEVELS = {"temp": [20, 50, 80], "kind": ["None", "007", "+"]}
DATES = {"sown": ["03/04/2025", "25/04/2025", "09/05/2025"]}
LINEAR = {
    "treatment": {"factors": LEVELS, "formula": "yield ~ temp * kind + temp^2"},
    "sum": {"factors": LEVELS | {"C": ["b", "a"]}, "formula": "temp + kind * C", "contrasts": "sum", "scale": "range"},
    "orthogonal": {"factors": LEVELS, "formula": "quad(temp, kind)", "contrasts": "orthogonal", "scale": "standard"},
    "functions": {
        "factors": {"dose (mg)": [1, 3, 10, 30], "I": [-3, -1, 2]},
        "formula": "log(y) ~ log10(`dose (mg)`) + I(`dose (mg)` / I) + pmax(I, 0) + I(-I^2 * `dose (mg)`)",
        "scale": "range",
    },
    "weights": {
        "factors": LEVELS | {"z": [5, 20]},
        "formula": "0 + C(temp) + I(kind == '+')",
        "weight": "z / 10 + (kind == '007')",
    },
    "bases": {"factors": {"x": [0, 1, 2, 3, 5, 8, 13], "z": [1, 2, 4]}, "formula": "bs(x, df=4) + poly(z, 2)"},
    "dates": {"factors": DATES | {"on": [True, False]}, "formula": "days(sown) + on"},
    "fixed blocks": {"factors": LEVELS, "formula": "temp + kind", "blocks": {"day": {"size": 3, "variance": "fixed"}}},
}
DOSES = {"factors": {"x": [0.5, 1, 2, 4]}}
MODELS_AND_MEANS = {
    "probit": (
        DOSES | {"formula": "x", "family": "binomial", "link": "probit", "weight": "10 * x"},
        {"Intercept": -1, "x": 0.5},
        lambda x: [special.ndtr(0.5 * x - 1)],
    ),
    "counts": (
        DOSES | {"formula": "cbind(dead, alive) ~ x", "family": "binomial", "weight": "10000"},
        {"Intercept": -1, "x": 0.5},
        lambda x: [10000 * special.expit(0.5 * x - 1), 10000 * special.expit(1 - 0.5 * x)],
    ),
    "poisson": (
        DOSES | {"formula": "x", "family": "poisson"},
        {"Intercept": 3, "x": 0.5},
        lambda x: [np.exp(3 + x / 2)],
    ),
    "curve": (
        DOSES | {"mean": "top * x / (lambda + x)", "weight": "x"},
        {"top": 9, "lambda": 2},
        lambda x: [9 * x / (2 + x)],
    ),
    "responses": (
        DOSES | {"mean": {"a": "c * exp(-k * x)", "b": "c - c * exp(-k * x)"}},
        {"c": 4, "k": 0.7},
        lambda x: [4 * np.exp(-0.7 * x), 4 - 4 * np.exp(-0.7 * x)],
    ),
    "binomial curve": (
        DOSES | {"mean": "x^h / (m^h + x^h)", "family": "binomial", "weight": "20"},
        {"m": 2, "h": 1.5},
        lambda x: [x**1.5 / (2**1.5 + x**1.5)],
    ),
}


@pytest.fixture(params=["Python", "R"])
def analyse(request, tmp_path, monkeypatch):
    """Run the code in a design's report on its sheet, once `fill` has entered the results."""
    if request.param == "R" and not shutil.which("Rscript"):
        pytest.skip("needs R, with lmerTest")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(report, "_picture", lambda *_: [])

    def analysed(design, fill):
        design.report("report.html")
        design.save("runs.csv")
        sheet = pd.read_csv("runs.csv", dtype=str, keep_default_na=False)
        fill(sheet).to_csv("runs.csv", index=False)
        page = (tmp_path / "report.html").read_text(encoding="utf-8")
        found = re.search(f'<pre data-language="{request.param}">(.*?)</pre>', page, re.S)
        if found is None:
            return None
        script = html.unescape(found[1])
        return in_r(script) if request.param == "R" else in_python(script)

    return analysed


def in_python(script):
    Path("analysis.py").write_text(script, encoding="utf-8")
    found = runpy.run_path("analysis.py")
    if "fit" not in found:
        return SimpleNamespace(estimates=found["estimates"], errors=np.sqrt(np.diag(found["covariance"])), ratios=[])
    fit = found["fit"]
    if not hasattr(fit, "fe_params"):
        return SimpleNamespace(estimates=fit.params.to_numpy(), errors=fit.bse.to_numpy(), ratios=[])
    ratios = np.r_[fit.cov_re.to_numpy().ravel(), fit.vcomp] / fit.scale
    return SimpleNamespace(estimates=fit.fe_params, errors=fit.bse_fe.to_numpy() / fit.scale**0.5, ratios=ratios)


def in_r(script):
    closing = """
    errors <- if (exists("variances")) last[, 2] else sqrt(diag(as.matrix(vcov(fit))))
    mixed <- isS4(fit)
    cat("\\n", if (mixed || inherits(fit, "nlme")) nlme::fixef(fit) else coef(fit), "\\n")
    cat(if (mixed) errors / sigma(fit) else errors, "\\n")
    cat(if (mixed) rev(fit@theta^2), "\\n")
    """
    script = re.sub(r"^cbind\(", "last <- cbind(", script, flags=re.M)
    program = f"options(digits = 12)\n{script}\n{closing}"
    ran = subprocess.run(["Rscript", "-"], input=program, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    estimates, errors, ratios = (np.array(line.split(), dtype=float) for line in ran.stdout.splitlines()[-3:])
    return SimpleNamespace(estimates=estimates, errors=errors, ratios=ratios)


def shape(errors):
    """Up to the estimated noise, and in any order."""
    return np.sort(errors) / np.max(errors)


@pytest.mark.parametrize("keys", LINEAR.values(), ids=LINEAR)
def test_a_linear_fit_has_the_designs_terms(keys, analyse):
    model = ssio.Model(**keys, select=12, criterion="D")
    design = model.solve()
    results = np.random.default_rng(0).uniform(1, 2, 12)
    fit = analyse(design, lambda sheet: sheet.assign(**{sheet.columns[-1]: results}))
    promised = model.evaluate(design).standard_errors
    assert len(fit.errors) == len(promised) + 4 * ("blocks" in keys)
    assert shape(fit.errors[-len(promised) :]) == pytest.approx(shape(promised), rel=1e-6)


@pytest.mark.parametrize(("keys", "guesses", "means"), MODELS_AND_MEANS.values(), ids=MODELS_AND_MEANS)
def test_results_that_follow_the_guesses_give_them_back(keys, guesses, means, analyse):
    model = ssio.Model(**keys, parameters=guesses, select=6, criterion="D")
    design = model.solve()

    def fill(sheet):
        columns = np.column_stack(means(sheet["x"].astype(float)))
        noise = np.random.default_rng(0).normal(1, 1e-4, columns.shape)
        return sheet.assign(**dict(zip(sheet.columns[-columns.shape[1] :], (columns * noise).T, strict=True)))

    fit = analyse(design, fill)
    promised = model.evaluate(design).standard_errors.to_numpy()
    assert fit.estimates == pytest.approx(list(guesses.values()), rel=2e-3)
    scale = 1 if "family" in keys else fit.errors[0] / promised[0]
    assert fit.errors == pytest.approx(scale * promised, rel=2e-3)


@pytest.mark.filterwarnings("ignore:Perfect separation")
@pytest.mark.parametrize("keys", [{}, {"family": "poisson", "parameters": {"Intercept": 1}}], ids=["normal", "poisson"])
def test_a_curve_in_timestamps_is_fitted_whole(keys, analyse):
    factors = {"t": [1_700_000_000, 1_700_000_300, 1_700_000_600], "kind": ["a", "b"]}
    design = ssio.Model(factors=factors, formula="t * kind + t^2", select=8, **keys).solve()

    def fill(sheet):
        predictor = 1 + ((sheet["t"].astype(float) - 1_700_000_100) / 500) ** 2
        return sheet.assign(response=np.exp(predictor) if keys else predictor)

    assert np.abs(500**2 * analyse(design, fill).estimates - 1).min() < 1e-6


def test_a_split_split_plot_is_fitted_with_both_its_errors(analyse):
    def model(days=1, loads=1):
        blocks = {
            "day": {"count": 8, "size": 4, "hold": ["a"], "variance": days},
            "load": {"count": 16, "size": 2, "hold": ["b"], "variance": loads},
        }
        return ssio.Model(factors={name: [-1, 1] for name in "abc"}, formula="a + b + c", criterion="D", blocks=blocks)

    def fill(sheet):
        rng = np.random.default_rng(1)
        shared = 4 * rng.normal(size=9)[sheet["day"].astype(int)] + 2 * rng.normal(size=17)[sheet["load"].astype(int)]
        return sheet.assign(response=shared + rng.normal(size=32))

    design = model().solve()
    fit = analyse(design, fill)
    assert fit.errors == pytest.approx(model(*fit.ratios).evaluate(design).standard_errors.to_numpy(), rel=1e-3)


def test_crossed_blocks_are_fitted_as_crossed(analyse):
    plots = pd.DataFrame({"north": np.repeat(range(5), 5), "east": np.tile(range(5), 5)})

    def model(*variances):
        blocks = {name: {"by": name, "variance": variance} for name, variance in zip(plots, variances, strict=True)}
        return ssio.Model(plots, factors={"x": [-1, 1]}, formula="x", blocks=blocks)

    def fill(sheet):
        rng = np.random.default_rng(1)
        shared = sum(3 * rng.normal(size=5)[sheet[name].astype(int)] for name in plots)
        return sheet.assign(response=shared + rng.normal(size=25))

    design = model(1, 1).solve(time_limit=0.5)
    fit = analyse(design, fill)
    promised = [model(*ratios).evaluate(design).standard_errors.to_numpy() for ratios in (fit.ratios, fit.ratios[::-1])]
    assert any(fit.errors == pytest.approx(errors, rel=1e-3) for errors in promised)


def test_counts_in_blocks_get_a_generalised_mixed_model_or_no_code(analyse, request):
    guesses = {"Intercept": 6, "x": 0.5}
    blocks = {"day": {"count": 4, "size": 2}}
    design = ssio.Model(
        factors={"x": [-1, 1]}, formula="x", family="poisson", parameters=guesses, blocks=blocks
    ).solve()

    def fill(sheet):
        shifts = np.array([-0.6, -0.2, 0.2, 0.6])[sheet["day"].astype(int) - 1]
        return sheet.assign(response=np.exp(6 + 0.5 * sheet["x"].astype(float) + shifts).round())

    fit = analyse(design, fill)
    assert fit is None if "Python" in request.node.name else fit.estimates == pytest.approx([6, 0.5], abs=0.01)


@pytest.mark.parametrize("has_none", [False, True])
def test_choices_give_back_the_preferences(analyse, has_none):
    tastes = {"brand[B]": 0.8, "price": -0.5} | ({"none": -0.6} if has_none else {})
    factors = {"brand": ["A", "B"], "price": [1, 2, 3]}
    blocks = ({"version": {"count": 1}} if has_none else {}) | {"question": {"count": 3, "size": 2}}
    model = ssio.Model(
        factors=factors, formula="brand + price", family="choice", blocks=blocks, parameters=tastes, none=has_none
    )
    design = model.solve()

    def fill(sheet):
        """Each option is chosen by its expected share of 100 respondents."""
        answers = sheet.merge(pd.Series(range(100), name="respondent"), how="cross")
        utility = 0.8 * (answers["brand"] == "B") - 0.5 * answers["price"].replace("", np.nan).astype(float)
        utility = utility.fillna(-0.6)  # "none of these" has no price
        questions = [answers["respondent"], answers["question"]]
        chance = np.exp(utility) / np.exp(utility).groupby(questions).transform("sum")
        below = chance.groupby(questions).cumsum() - (answers["respondent"] + 0.5) / 100
        return answers.assign(**{sheet.columns[-1]: 1 * ((below >= 0) & (below < chance))})

    fit = analyse(design, fill)
    assert fit.estimates == pytest.approx(list(tastes.values()), abs=0.03)
    assert 10 * fit.errors == pytest.approx(model.evaluate(design).standard_errors.to_numpy(), rel=0.02)


PLOTS = pd.DataFrame({"x": np.arange(16) % 4, "y": np.arange(16) // 4, "t": np.arange(16), "site": ["a", "b"] * 8})
CORRELATIONS = {
    "series": {"correlation": {"along": {"t": -0.4}}},
    "visits": {"correlation": {"along": {"t": 0.8}, "nugget": 0.2, "within": "site"}},
    "smooth": {"correlation": {"distance": ["x", "y"], "range": 1.5, "shape": "gaussian", "nugget": 0.3}},
    "field": {
        "correlation": {"along": {"t": 0.9}, "distance": ["x", "y"], "range": 2, "shape": "matern52", "nugget": 0.1},
        "blocks": {"site": {"by": "site", "variance": 2}},
        "weight": "1 + x",
    },
}


@pytest.mark.parametrize("keys", CORRELATIONS.values(), ids=CORRELATIONS)
def test_a_correlated_fit_has_the_designs_errors(keys, analyse, monkeypatch):
    # nlme would estimate the correlation, so it is told to keep the one that it starts from.
    unescape = html.unescape
    monkeypatch.setattr(html, "unescape", lambda text: unescape(text).replace(", form = ", ", fixed = TRUE, form = "))
    model = ssio.Model(PLOTS, factors={"kind": ["p", "q", "r"]}, formula="z ~ x + kind", **keys)
    design = model.solve(time_limit=0.05)
    fit = analyse(design, lambda sheet: sheet.assign(z=np.random.default_rng(0).normal(size=16)))
    assert shape(fit.errors) == pytest.approx(shape(model.evaluate(design).standard_errors), rel=1e-6)


def test_no_code_is_given_for_a_covariance_that_the_sheet_lacks(analyse):
    model = ssio.Model(PLOTS, formula="x", select=4, correlation={"matrix": np.eye(16) + 0.5})
    assert analyse(model.solve(time_limit=0.05), lambda sheet: sheet) is None
    assert "No code is given" in Path("report.html").read_text(encoding="utf-8")


def test_random_slopes_are_fitted_as_the_design_assumed(analyse):
    def model(intercept, slope):
        subject = {"count": 12, "size": 4, "random": {"Intercept": intercept, "week": slope}, "schedules": 1}
        spacing = {"week": {"at_least": 1, "within": "subject"}}
        return ssio.Model(
            factors={"week": [0, 1, 2, 4]}, formula="y ~ week", blocks={"subject": subject}, spacing=spacing
        )

    def fill(sheet):
        rng = np.random.default_rng(0)
        own = rng.normal(0, [2, 1], (13, 2))[sheet["subject"].astype(int)]
        return sheet.assign(y=own[:, 0] + own[:, 1] * sheet["week"].astype(float) + rng.normal(size=len(sheet)))

    design = model(1, 1).solve()
    fit = analyse(design, fill)
    promised = [model(*ratios).evaluate(design).standard_errors.to_numpy() for ratios in (fit.ratios, fit.ratios[::-1])]
    assert any(fit.errors == pytest.approx(errors, rel=5e-3) for errors in promised)


def test_a_curve_with_random_parameters_is_fitted_in_r(analyse, request):
    subject = {"count": 200, "size": 4, "random": {"log(top)": 0.04}, "schedules": 1}
    model = ssio.Model(
        factors={"t": [0, 1, 2, 4]},
        mean="top * exp(-k * t)",
        parameters={"top": 10, "k": 0.5},
        noise=0.3,
        blocks={"subject": subject},
    )

    def fill(sheet):
        rng = np.random.default_rng(0)
        tops = rng.lognormal(np.log(10), 0.2, 201)[sheet["subject"].astype(int)]
        return sheet.assign(response=rng.normal(tops * np.exp(-0.5 * sheet["t"].astype(float)), 0.3))

    design = model.solve()
    fit = analyse(design, fill)
    if request.node.callspec.params["analyse"] == "Python":
        assert fit is None
    else:
        promised = model.evaluate(design).standard_errors
        assert fit.errors == pytest.approx([promised["top"] / 10, promised["k"]], rel=0.15)
