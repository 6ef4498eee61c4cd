import math

import numpy as np
import pytest

from ssio_model.expressions.arithmetic import parse_expression
from ssio_model.expressions.definedness import undefined_rows
from ssio_model.expressions.intervals import enclose

SMOOTH = [
    "a*b - a/b + 3",
    "a^3 * b^2",
    "a^b",
    "2^a - b^-2",
    "log(a + b^2) * exp(-a*b)",
    "sqrt(a) / (1 + b)",
    "sin(3*a) * cos(a - 4*b)",
    "(a - b)^2 - (a - 1)^3",
]


@pytest.mark.parametrize("text", SMOOTH)
def test_first_and_second_derivatives_match_finite_differences(text):
    point = dict(zip("ab", np.random.default_rng(0).uniform(0.5, 2, (2, 20)), strict=True))
    expression = parse_expression(text)
    for function in (expression, expression.derivative("a")):
        for name in "ab":
            above, below = (function.evaluate(point | {name: point[name] + step}) for step in (1e-6, -1e-6))
            slope = function.derivative(name).evaluate(point)
            np.testing.assert_allclose(slope, (above - below) / 2e-6, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "degree"),
    [("z", 0), ("log(z) * a / z", 1), ("a*b + a", 2), ("(a + 1)^3 * b", 4), ("z/a", math.inf), ("a^0.5", math.inf)],
)
def test_degree(text, degree):
    assert parse_expression(text).degree({"a", "b"}) == degree


@pytest.mark.parametrize("text", SMOOTH)
def test_an_enclosure_holds_every_value_in_its_box(text):
    generator = np.random.default_rng(1)
    low, high = np.sort(generator.uniform(-3, 3, (2, 2, 300)), axis=0)
    points = low + generator.random((200, 2, 300)) * (high - low)
    expression = parse_expression(text)
    least, most = enclose(expression, {"a": (low[0], high[0]), "b": (low[1], high[1])})
    with np.errstate(all="ignore"):
        values = expression.evaluate({"a": points[:, 0], "b": points[:, 1]})
    assert not ((values < least - 1e-9) | (values > most + 1e-9)).any()
    assert np.isfinite(most - least).sum() > 20


@pytest.mark.parametrize(
    ("text", "ends"), [("a^2", (0, 4)), ("a^3", (-1, 8)), ("sin(a)", (math.sin(-1), 1)), ("1/a", (-math.inf, math.inf))]
)
def test_an_enclosure_of_one_operation_is_tight(text, ends):
    assert enclose(parse_expression(text), {"a": (np.float64(-1), np.float64(2))}) == pytest.approx(ends)


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("log(a)", [0, 1, 3]),
        ("sqrt(a)", [0, 3]),
        ("a^1.5", [0, 3]),
        ("1/a", [0, 1]),
        ("a^-2", [0, 1]),
        ("sin(1/a)", [0, 1]),
        ("log(1 + a*a)", []),
        ("1 / (a^2 - a + 0.3)", []),
        ("1 / (a^2 - a + 0.2)", [0, 1]),
    ],
)
def test_rows_where_an_expression_is_undefined(text, rows):
    box = {"a": (np.array([-1.0, 0, 1, -2]), np.array([1.0, 1, 2, -1]))}
    assert undefined_rows(parse_expression(text), box).tolist() == rows
