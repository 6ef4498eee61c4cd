"""A Python function as the mean, against the same curve as an expression, whose gradient is exact."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import ssio_model as ssio

TEXT = "top * (1 - exp(-rate * t))"
GUESSES = {"top": 0.9, "rate": 0.5}
FREE = {"t": {"between": [0, 10]}}
TIMES = [0.5, 1, 2, 3, 5, 10]


def rise(t, top, rate):
    return top * (1 - np.exp(-rate * t))


def model_of(mean, **keys):
    candidates = {} if "experiments" in keys else {"factors": FREE}
    return ssio.Model(**{**candidates, "mean": mean, "parameters": GUESSES, "select": 2, **keys})


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"factors": {"t": TIMES}, "criterion": "A", "noise": 0.1, "weight": "1 + t", "prior": 2},
        {"select": 3, "budgets": {"time": {"cost": "t", "at_most": 6}}},
        {"family": "binomial", "factors": {"t": {"between": [0.1, 10]}}},
        {"criterion": "I", "region": {"t": [1, 4]}, "completed": {"t": [2.5]}},
        {"factors": {"t": TIMES}, "parameters": {"top": 0.9, "rate": {"between": [0.2, 1.5]}}},
        {"parameters": pd.DataFrame({"top": [0.8, 0.9, 1], "rate": [0.3, 0.5, 2]}), "risk": "worst_case"},
        {"experiments": {"t": TIMES, "day": list("ababab")}, "select": 4, "blocks": {"day": {"by": "day"}}},
        {"factors": {"t": TIMES}, "select": None, "minimise": "select", "targets": {"standard_error": 2}},
        {"experiments": {"t": [1, 2, None]}, "unknown": {"t": [6, 9]}},
        {"factors": {"t": {"between": [0, 10], "step": 0.5}}, "where": "t <= 1 or t >= 4"},
    ],
)
def test_a_function_gives_the_design_of_the_same_expression(keys):
    exact = model_of(TEXT, **keys)
    design = model_of(rise, **keys).solve()
    assert design.value == pytest.approx(exact.evaluate(design).value, rel=1e-3 if design.spread else 1e-5)
    assert design.value == pytest.approx(exact.solve().value, rel=1e-3)


@pytest.mark.parametrize(
    "keys",
    [
        {"blocks": {"day": {"size": 2}}, "budgets": {"hours": {"cost": "t", "by": "day", "at_most": 8}}},
        {"blocks": {"day": {"size": 2}}, "targets": {"standard_error": 0.7}},
        {"blocks": {"day": {"size": 2}}, "factors": {"t": TIMES, "dose": [1, 2]}},
        {"blocks": {"day": {"size": 2, "hold": ["dose"]}}, "budgets": {"drug": {"cost": "dose", "at_most": 9}}},
        {"blocks": {"day": {"size": 3, "variance": "fixed"}}, "where": "t + 4 * dose <= 15", "weight": "1 + dose"},
    ],
)
def test_blocks_are_filled_as_for_the_same_expression(keys):
    keys = {"factors": {**FREE, "dose": {"between": [1, 2]}}, "select": 6, **keys}
    exact = model_of(f"dose * {TEXT}", **keys)
    model = model_of(lambda t, dose, top, rate: dose * rise(t, top, rate), **keys)
    design = model.solve()
    assert not exact.evaluate(design).broken
    assert design.value == pytest.approx(exact.evaluate(design).value, rel=1e-5)
    assert model.evaluate(design).value == pytest.approx(design.value)
    assert design.value <= exact.solve().value * 1.02
    assert design.bound is None or keys["factors"]["t"] == TIMES


def test_an_integrator_may_take_the_times_as_they_come(tmp_path):
    def integrated(t, top, rate, start=0.0):
        path = integrate.solve_ivp(lambda _, y: rate * (top - y), (0, 10), [start], t_eval=t, rtol=1e-6, atol=1e-9)
        return path.y[0]

    design = model_of(integrated).solve()
    assert model_of(TEXT).evaluate(design).efficiency == pytest.approx(1, abs=1e-3)
    assert design.bound is None
    assert "it is known only at the settings that were tried" in " ".join(str(design).split())
    design.report(tmp_path / "report.html")
    assert "nonlinear least squares" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_several_responses_and_a_category():
    def both(t, kind, **p):
        return {"y": rise(t, **p) * np.where(kind == "wet", 2, 1), "z": p["top"] * t / 10}

    texts = {"y": f"{TEXT} * (1 + (kind == 'wet'))", "z": "top * t / 10"}
    factors = {"t": TIMES, "kind": ["dry", "wet"]}
    design = model_of(both, factors=factors).solve()
    assert set(design.runs["kind"]) == {"wet"}
    assert design.value == pytest.approx(model_of(texts, factors=factors).solve().value, rel=1e-5)
    assert design.status == "optimal"


@pytest.mark.parametrize(("centre", "width"), [(5000, 1), (0, 1e-3)])
def test_the_steps_suit_a_parameter_of_any_size(centre, width):
    keys = {"factors": {"t": list(centre + width * np.arange(-2.0, 3))}, "parameters": {"at": centre, "wide": width}}
    design = model_of(lambda t, at, wide: np.exp(-(((t - at) / wide) ** 2)), **keys).solve()
    assert design.value == pytest.approx(model_of("exp(-((t - at) / wide)^2)", **keys).solve().value, rel=1e-5)


@pytest.mark.parametrize("form", [dict, lambda **columns: np.column_stack(list(columns.values()))])
def test_a_jacobian_serves_where_the_mean_is_too_rough_for_differences(form):
    def jacobian(t, top, rate):
        return form(top=1 - np.exp(-rate * t), rate=top * t * np.exp(-rate * t))

    design = model_of(lambda t, top, rate: rise(t, top, rate).round(3), jacobian=jacobian).solve()
    assert design.value == pytest.approx(model_of(TEXT).solve().value, rel=1e-6)


def raising(t, top, rate):
    if (t == 3).any():
        raise RuntimeError("step size too small")
    return rise(t, top, rate)


def from_the_first_time(t, top, rate):
    return integrate.odeint(lambda y, _: rate * (top - y), 0, t)[:, 0]


@pytest.mark.parametrize(
    ("mean", "keys", "message"),
    [
        (
            raising,
            {},
            r"raising fails in .*: it raised RuntimeError: step size too small\. That is where t is 3, and top",
        ),
        (lambda t, top, rate: np.where(t == 5, np.nan, rise(t, top, rate)), {}, "returned nan.* where t is 5,"),
        (lambda t, top, rate: None, {}, "returned None, and not an array.* where t is 0.5"),
        (lambda t, top, rate: [t, t], {}, r"returned the shape \(2, 1\), and not \(1,\).* where t is 0.5"),
        (lambda t, top, rate: t * 1j, {}, "complex numbers"),
        (lambda t, top, rate: top * math.exp(rate * t.item()), {}, "settings at once.*numpy.vectorize"),
        (lambda t, top, rate: rise(t, top, rate).sum(), {}, r"settings at once.*the shape \(\)"),
        (from_the_first_time, {}, "Start an integration at a fixed time"),
        (lambda t, top, rate: rise(t, top, rate) + 1e-3 * np.sin(1e12 * rate), {}, "in rate can be found.*rtol"),
        (lambda time, top, rate: time, {}, "argument 'time' is not among the `parameters`"),
        (lambda t, top: top * t, {}, "doesn't use 'rate'"),
        (rise, {"jacobian": lambda t, top, rate: {"top": t, "rate": t}}, "jacobian: Its derivative in top differs"),
        (rise, {"jacobian": lambda t, top, rate: t}, "its `jacobian` returned the shape"),
        (TEXT, {"jacobian": rise}, "jacobian: It goes with a `mean` that is a Python function"),
        (lambda t, top, rate: 2 * rise(t, top, rate), {"family": "binomial"}, "between 0 and 1.* where t is 2"),
        ({"y": rise}, {}, "give one function"),
    ],
)
def test_a_faulty_function_is_refused_with_the_cause(mean, keys, message):
    with pytest.raises(ssio.ModelError, match=message):
        model_of(mean, factors={"t": TIMES}, **keys).solve()


def test_where_keeps_a_design_from_settings_at_which_the_function_raises():
    keys = {"experiments": {"t": TIMES}, "where": "t != 3"}
    assert model_of(raising, **keys).solve().value == pytest.approx(model_of(TEXT, **keys).solve().value, rel=1e-5)


def test_a_function_of_single_numbers_can_be_vectorised():
    design = model_of(np.vectorize(lambda t, top, rate: top * (1 - math.exp(-rate * t)))).solve()
    assert design.value == pytest.approx(model_of(TEXT).solve().value, rel=1e-5)


def test_saving_and_exporting_are_refused_by_name(tmp_path):
    model = model_of(rise)
    for use in (lambda: model.save(tmp_path / "model.yaml"), model.to_cvxpy, model.to_pyomo):
        with pytest.raises(ssio.ModelError, match="a Python function"):
            use()
    assert not list(tmp_path.iterdir())
