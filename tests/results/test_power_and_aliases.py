"""Power, degrees of freedom and aliases of evaluated designs, against published figures, fits and a simulation."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import ssio_model as ssio
from ssio_model.results.summaries import aliases
from ssio_model.results.summaries.aliases import alias_matrix

THREE = [-1, 0, 1]
SQUARE = pd.DataFrame([*itertools.product(THREE, THREE), *[(0, 0)] * 3], columns=["x1", "x2"])


def on_square(formula="quad(x1, x2)", **keys):
    return ssio.Model(factors={"x1": THREE, "x2": THREE}, formula=formula, select=12, **keys)


def plackett_burman():
    """Four columns of the 12-run design."""
    cycle = linalg.circulant([1, 1, -1, 1, 1, 1, -1, -1, -1, 1, -1])
    return pd.DataFrame(np.vstack([cycle, -np.ones(11)])[:, :4], columns=list("abcd"))


def screening():
    return ssio.Model(factors={name: [-1, 1] for name in "abcd"}, formula="a + b + c + d", select=12)


@pytest.mark.parametrize("contrasts", ["treatment", "sum"])
def test_the_factorial_of_skprs_readme(contrasts):
    factors = {"temp": [80, 90], "roast": ["light", "dark"], "size": ["short", "grande", "venti"]}
    model = ssio.Model(factors=factors, formula="temp + roast + size", select=12, scale="range", contrasts=contrasts)
    evaluation = model.evaluate(pd.DataFrame(itertools.product(*factors.values()), columns=list(factors)))
    expected = {"Intercept": 0.8424665, "temp": 0.8424665, "roast": 0.8424665, "size": 0.5165386}
    assert evaluation.power == pytest.approx(expected, abs=1e-7)
    assert evaluation.freedom == dict.fromkeys(expected, 7) | {"pure_error": 0, "lack_of_fit": 7}


def test_a_quadratic_with_centre_runs():
    fields = json.loads(on_square().evaluate(SQUARE, effect=1).to_json())
    powers = [fields["power"][term] for term in ("x1", "x1:x2", "I(x1^2)")]
    assert powers == pytest.approx([0.5373402, 0.3910607, 0.2808430], abs=1e-7)
    assert [fields["freedom"][key] for key in ("x1", "pure_error", "lack_of_fit")] == [6, 3, 3]
    assert fields["aliases"] == {term: {} for term in fields["standard_errors"]}


def test_plackett_burman_aliases_are_a_third():
    found = screening().evaluate(plackett_burman()).aliases
    for term in "abcd":
        expected = {f"{u}:{v}": 0 if term in (u, v) else 1 / 3 for u, v in itertools.combinations("abcd", 2)}
        assert {name: abs(alias) for name, alias in found[term].items()} == pytest.approx(expected)
    assert set(found["Intercept"].values()) == {0}


def test_a_simulation_confirms_the_power_of_a_weighted_unbalanced_category():
    runs = pd.DataFrame({"kind": list("ppppppqqrrrr"), "x": [-1, 0, 1, 1, 1, -1, 0, 1, -1, -1, 0, 1], "w": [1, 2] * 6})
    model = ssio.Model(runs, formula="kind + x", weight="w", noise=2.5, select=12)
    power = model.evaluate(runs, difference=4, alpha=0.1).power["kind"]
    root_weight = np.sqrt(runs[["w"]].to_numpy())
    levels = pd.get_dummies(runs["kind"]).to_numpy(float)
    errors = 2.5 * np.random.default_rng(0).normal(size=(12, 10_000))

    def rejected(means):
        responses = root_weight * (levels @ means)[:, None] + errors
        full = np.linalg.lstsq(root_weight * np.c_[levels, runs["x"]], responses)[1]
        reduced = np.linalg.lstsq(root_weight * np.c_[np.ones(12), runs["x"]], responses)[1]
        return np.mean((reduced - full) / 2 / (full / 8) > stats.f.isf(0.1, 2, 8))

    patterns = [np.roll([0, 4, third], turn) for third in np.linspace(0, 4, 9) for turn in range(3)]
    assert power == pytest.approx(min(map(rejected, patterns)), abs=0.015)


def test_an_alias_is_the_bias_of_a_weighted_fit_in_the_models_own_coding():
    runs = pd.DataFrame({"kind": list("pppqqrrr"), "x": [10, 20, 30, 10, 20, 30, 30, 10], "w": [1, 3] * 4})
    found = ssio.Model(runs, formula="kind + x", weight="w", scale="range", select=8).evaluate(runs).aliases
    x = (runs["x"] - 20) / 10
    root_weight = np.sqrt(runs["w"].to_numpy())
    fitted = root_weight[:, None] * np.c_[np.ones(8), runs["kind"] == "q", runs["kind"] == "r", x]
    for level in "qr":
        bias = np.linalg.lstsq(fitted, root_weight * x * (runs["kind"] == level))[0]
        assert [row[f"kind[{level}]:x"] for row in found.values()] == pytest.approx(bias, abs=1e-9)


def test_aliases_under_correlated_errors_follow_generalised_least_squares():
    fitted, left_out = np.split(np.random.default_rng(1).normal(size=(12, 7)), [3], axis=1)
    covariance = np.eye(12) + np.kron(np.eye(4), np.ones((3, 3)))
    weighted = fitted.T @ np.linalg.inv(covariance)
    found = alias_matrix(fitted, left_out, lambda matrix: np.linalg.solve(np.linalg.cholesky(covariance), matrix))
    assert found == pytest.approx(np.linalg.solve(weighted @ fitted, weighted @ left_out))


def test_only_pairs_of_distinct_factors_are_left_out():
    table = SQUARE.assign(dose=np.arange(1, 13))
    model = ssio.Model(table, formula="I(x1^2) + x1 * x2 + log(dose)", select=12)
    assert list(model.evaluate(table).aliases["x1"]) == ["x1:log(dose)", "x2:log(dose)"]


def test_completed_runs_count_as_the_designs_own_do():
    runs = SQUARE.iloc[1:]
    whole = on_square("x1 + x2").evaluate(runs)
    split = on_square("x1 + x2", completed=runs.iloc[:5]).evaluate(runs.iloc[5:])
    assert split.power == pytest.approx(whole.power)
    assert split.freedom == whole.freedom
    assert split.aliases["x1"] == pytest.approx(whole.aliases["x1"])
    assert whole.aliases["x1"]["x1:x2"] != 0


def test_a_prior_adds_no_power():
    assert on_square(prior=5).evaluate(SQUARE).power == pytest.approx(on_square().evaluate(SQUARE).power)
    few = on_square(prior=5).evaluate(SQUARE.head(3))
    assert not few.singular
    assert set(few.power.values()) == {None}
    assert "Without the prior" in few.warnings[-1]


def test_a_run_of_no_weight_gives_no_freedom():
    runs = pd.DataFrame({"x": [-1, -1, 1, 1, 0], "w": [1, 2, 1, 0, 0]})
    freedom = ssio.Model(runs, formula="x", weight="w", select=5).evaluate(runs).freedom
    assert freedom == {"Intercept": 1, "x": 1, "pure_error": 1, "lack_of_fit": 0}


def test_runs_are_replicates_only_if_they_share_their_unknown_cells():
    table = pd.DataFrame({"id": list("abcde"), "x": [-1, -1, 1, 1, 0], "u": [np.nan, np.nan, 0, 1, 0.5]})
    model = ssio.Model(table, id="id", formula="x + u", unknown={"u": [0, 1]}, select=6, repeats=2)
    evaluation = model.evaluate({"id": list("aabcde")})
    assert evaluation.freedom["pure_error"] == 1
    noncentrality = (2 / evaluation.standard_errors["u"]) ** 2
    assert evaluation.power["u"] == pytest.approx(stats.ncf.sf(stats.f.isf(0.05, 1, 3), 1, 3, noncentrality))
    x = np.array([-1, -1, -1, 1, 1, 0])
    draws = ([a, a, b, 0, 1, 0.5] for a, b in np.random.default_rng(2).random((2000, 2)))
    bias = np.mean([np.linalg.lstsq(np.c_[np.ones(6), x, u], x * u)[0] for u in draws], axis=0)
    assert [row["x:u"] for row in evaluation.aliases.values()] == pytest.approx(bias, abs=0.05)


def test_completed_runs_with_unknown_cells_are_not_replicates():
    table = pd.DataFrame({"x": [-1, 1, 1], "u": [np.nan, 0, 1]})
    completed = pd.DataFrame({"x": [-1, -1, 1], "u": [np.nan, np.nan, 1]})
    model = ssio.Model(table, formula="x + u", unknown={"u": [0, 1]}, completed=completed, select=3)
    assert model.evaluate(table).freedom["pure_error"] == 1


def test_the_terminal_shows_power_and_the_largest_aliases():
    evaluation = screening().evaluate(plackett_burman())
    lines = [" ".join(line.split()) for line in str(evaluation).splitlines()]
    assert "a 0.842 1 7" in lines
    assert "a " + ", ".join(f"{alias:.3f} {name}" for name, alias in evaluation.aliases["a"].items() if alias) in lines


def test_free_cells_that_differ_by_a_solvers_rounding_are_replicates():
    model = ssio.Model(factors={"x": {"between": [-1, 1]}}, formula="x", select=5)
    assert model.evaluate({"x": [-1, -1 + 1e-9, 0, 0.01, 1]}).freedom["pure_error"] == 1


def test_a_saturated_design_warns_and_has_no_power():
    evaluation = on_square("x1 * x2").evaluate(SQUARE.iloc[[0, 2, 6, 8]])
    assert set(evaluation.to_dict()["power"].values()) == {None}
    assert set(evaluation.freedom.values()) == {0}
    assert "No degrees of freedom are left" in evaluation.warnings[-1]


def test_a_singular_design_has_only_pure_error():
    evaluation = on_square("x1 + x2").evaluate(SQUARE.tail(3))
    assert evaluation.freedom == dict.fromkeys(evaluation.power) | {"pure_error": 2, "lack_of_fit": None}
    assert evaluation.aliases is None


@pytest.mark.parametrize("limit", ["MOST_ALIASES", "MOST_ENTRIES"])
def test_too_many_aliases_are_left_out_with_the_reason(limit, monkeypatch):
    monkeypatch.setattr(aliases, limit, 29)
    evaluation = screening().evaluate(plackett_burman())
    assert evaluation.aliases is None
    assert "limit of 29" in evaluation.aliases_reason
    assert "Aliases are not given" in str(evaluation)


def test_many_factors_keep_their_power():
    table = pd.DataFrame(linalg.hadamard(128)[:, 1:71]).add_prefix("x")
    evaluation = ssio.Model(table, formula=".", select=128).evaluate(table, effect=0.2)
    assert evaluation.power["x69"] == pytest.approx(stats.ncf.sf(stats.f.isf(0.05, 1, 57), 1, 57, 128 * 0.04))
    assert "more than 2,000 terms" in evaluation.aliases_reason


@pytest.mark.parametrize(
    "given",
    [
        {"effect": 0},
        {"difference": -1},
        {"difference": {"x1": None}},
        {"effect": "1"},
        {"effect": np.nan},
        {"alpha": 5},
        {"alpha": True},
    ],
)
def test_a_bad_effect_or_alpha_is_refused(given):
    with pytest.raises(ssio.ModelError, match=f"`{next(iter(given))}` must be"):
        on_square().evaluate(SQUARE, **given)


def test_the_plots_draw_what_an_evaluation_gives():
    model = screening()
    design = ssio.Model(plackett_burman(), formula="a + b + c + d", select=12).solve()
    (curve,) = design.plot("power").axes[0].lines[1:]
    difference, power = curve.get_xydata()[40]
    assert power == pytest.approx(model.evaluate(design, difference=difference).power["a"])
    drawn = np.asarray(design.plot("aliases").axes[0].collections[0].get_array())
    assert drawn == pytest.approx(pd.DataFrame(model.evaluate(design).aliases).T.to_numpy())


def test_an_evaluations_report_has_the_power_and_both_pictures(tmp_path):
    evaluation = screening().evaluate(plackett_burman(), effect=0.5)
    evaluation.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert f">{evaluation.power['a']:.3f}<" in page
    assert page.count("<img") == 2


def test_a_column_may_be_both_a_category_and_a_weight():
    model = ssio.Model(factors={"temp": [1, 2, 4]}, formula="C(temp)", weight="temp", select=6)
    assert model.evaluate({"temp": [1, 2, 4] * 2}).freedom["pure_error"] == 3


def test_words_say_what_a_design_can_detect():
    model = ssio.Model(factors={"arm": ["u", "v"]}, formula="arm", noise=8, select=128)
    evaluation = model.evaluate({"arm": ["u", "v"] * 64})
    words = " ".join(str(evaluation).split())
    assert "a chance of 80% of detecting a difference of 3.99 between any two levels of arm." in words
    assert "For noise with a standard deviation of 8." in words


def test_an_evaluation_takes_the_settings_of_the_target():
    runs = {"arm": ["old", "new"] * 20}
    keys = {"factors": {"arm": ["old", "new"]}, "formula": "arm", "select": 40}
    aimed = ssio.Model(**keys, targets={"power": {"at_least": 0.5, "difference": 0.9, "alpha": 0.01}})

    def power(difference, alpha):
        return stats.ncf.sf(stats.f.isf(alpha, 1, 38), 1, 38, 10 * difference**2)

    assert aimed.evaluate(runs).power["arm"] == pytest.approx(power(0.9, 0.01))
    assert aimed.evaluate(runs, alpha=0.1).power["arm"] == pytest.approx(power(0.9, 0.1))
    assert aimed.evaluate(runs, difference=0.5).power["arm"] == pytest.approx(power(0.5, 0.01))
