import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from ssio_constraints.errors import ModelError
from ssio_model.expressions.arithmetic import parse_condition, parse_expression
from ssio_model.expressions.syntax import MAX_NESTING, parse
from ssio_model.expressions.tokens import MAX_LENGTH, spell

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)
VALUES = {"a": 1.5, "b": 2.25, "Body mass (g)": 0.75}
SUM, PRODUCT, SIGN, POWER, ATOM = range(5)


def bracketed(written, needed):
    text, _, tightness = written
    return text if tightness >= needed else f"({text})"


def binary(left, operator, right, gap):
    """The text with only the brackets that it needs, its value worked out directly, and how tightly it binds."""
    x, y = np.float64(left[1]), np.float64(right[1])
    with np.errstate(all="ignore"):
        value = {"+": x + y, "-": x - y, "*": x * y, "/": x / y, "^": x**y, "**": x**y}[operator]
    level = SUM if operator in "+-" else PRODUCT if operator in "*/" else POWER
    sides = (ATOM, SIGN) if level == POWER else (level, level + 1)
    text = bracketed(left, sides[0]) + gap + operator + gap + bracketed(right, sides[1])
    return text, value if 1e-3 < abs(value) < 1e3 else np.nan, level


def unary(function, inner):
    if function == "-":
        return "-" + bracketed(inner, SIGN), -inner[1], SIGN
    with np.errstate(all="ignore"):
        value = getattr(np, function)(inner[1])
    return f"{function}({inner[0]})", value if 1e-3 < abs(value) < 1e3 else np.nan, ATOM


leaves = st.sampled_from(
    [(spell(name), value, ATOM) for name, value in VALUES.items()]
    + [(text, float(text), ATOM) for text in ("2", "3.", ".5", "1.25", "2e-1", "1E+1")]
)
written = st.recursive(
    leaves,
    lambda inner: (
        st.builds(binary, inner, st.sampled_from(["+", "-", "*", "/", "^", "**"]), inner, st.sampled_from(["", " "]))
        | st.builds(unary, st.sampled_from(["-", "log", "log2", "log10", "exp", "sqrt", "sin", "cos"]), inner)
    ),
    max_leaves=8,
)


@seeded
@given(written)
def test_text_has_the_value_that_it_was_written_from(case):
    text, value, _ = case
    assume(math.isfinite(value))
    assert parse_expression(text).evaluate(VALUES) == pytest.approx(value, rel=1e-7)


@seeded
@given(written)
def test_the_tidy_spelling_reads_back_the_same(case):
    assert parse(str(parse(case[0]))) == parse(case[0])


@seeded
@given(st.text(min_size=1).filter(lambda name: "`" not in name))
def test_any_name_can_be_spelt(name):
    assert parse_expression(f"2 * {spell(name)}").names == {name}


@settings(seeded, max_examples=400)
@given(
    st.lists(st.sampled_from([*"ab01.e+-*/^:(),<>=!&|~`'\" \n\0\\[", "log(", "not ", " or "])).map("".join) | st.text()
)
def test_any_text_is_read_or_refused_with_a_model_error(text):
    for read in (parse_expression, parse_condition):
        try:
            names = read(text).names
        except ModelError as error:
            assert str(error).startswith("Can't read")
        else:
            assert all(name in text for name in names)


@pytest.mark.parametrize(
    ("text", "value"),
    [("-2^2", -4), ("2^3^2", 512), ("2^-1", 0.5), ("8/4/2", 1), ("8-4-2", 2), ("8/4*2", 4), ("3 \u2212 1", 2)],
)
def test_precedence(text, value):
    assert parse_expression(text).evaluate({}) == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a +", "at the end: a column or a number is missing"),
        ("(a + b", "'\\)' is missing"),
        ("a + b)", "character 6: '\\)' is out of place"),
        ("body mass", "backticks"),
        ("2a", "operator is missing"),
        ("`body mass", "never closed"),
        ("log(a, 2)", "one argument"),
        ("1/0", "not a finite number"),
        ("1e999 * a", "not a finite number"),
        ("a : b", "not arithmetic"),
        ("a{0}", "no meaning"),
        ("open('notes.txt')", "no function 'open'"),
        ("__import__('os')", "no function '__import__'"),
        ("lambda: 1 if a else b", "operator is missing"),
    ],
)
def test_faults_are_named(text, message):
    with pytest.raises(ModelError, match=message):
        parse_expression(text)


@pytest.mark.parametrize(("opening", "closing"), [("(", ")"), ("sin(", ")"), ("-", ""), ("a^", "")])
def test_nesting_is_limited(opening, closing):
    assert parse_expression(opening * MAX_NESTING + "a" + closing * MAX_NESTING).names == {"a"}
    with pytest.raises(ModelError, match="nested more than"):
        parse_expression(opening * 5000 + "a" + closing * 5000)


def test_depth_that_builds_up_from_long_sums_is_limited():
    with pytest.raises(ModelError, match="operations inside one another"):
        parse_expression(("(" + "a+" * 64 + "a*") * 25 + "a" + ")" * 25)


def test_length_is_limited():
    with pytest.raises(ModelError, match="limit is 100,000"):
        parse_expression("a" + " " * MAX_LENGTH)


def test_a_long_sum_needs_no_deep_recursion():
    expression = parse_expression(" + ".join(["a*b"] * 3000))
    assert expression.derivative("a").evaluate(VALUES) == 3000 * VALUES["b"]
