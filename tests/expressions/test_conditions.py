import numpy as np
import pytest

from ssio_constraints.errors import ModelError
from ssio_model.expressions.arithmetic import parse_condition, parse_expression
from ssio_model.expressions.conditions import conjuncts, truth
from ssio_model.expressions.tree import lookup, name

X = np.arange(5.0)
METALS = ["Pd", "Pt", "Ni"]


class Scope:
    lookup = staticmethod(name)

    def is_among(self, typed, levels):
        return lookup(name(typed), [metal in levels for metal in METALS])


def rows_where(text, x=X):
    values = {"x": x, "in": x, "metal": np.array([0, 1, 0, 1, 2])}
    return np.flatnonzero(truth(parse_condition(text, Scope()), values)).tolist()


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("1 <= x <= 3", [1, 2, 3]),
        ("1 < x < 3", [2]),
        ("3 >= x > 1", [2, 3]),
        ("x = 2", [2]),
        ("x != 2", [0, 1, 3, 4]),
        ("x < 1 or x > 2 and x < 4", [0, 3]),
        ("(x < 1 | x > 2) & x > 0", [3, 4]),
        ("not x < 2 and x < 4", [2, 3]),
        ("metal == 'Pd'", [0, 2]),
        ('"Pd" != metal and x >= 3', [3, 4]),
        ("log(x - 2) <= 0.5", [2, 3]),
        ("log(x - 2) != 0", [2, 4]),
        ("metal in ['Pt', 'Ni']", [1, 3, 4]),
        ("metal not in ['Pt'] and x in [0, 1, 2 + 2]", [0, 4]),
        ("in in [1, 2]", [1, 2]),
        ("(x > 0) + (x > 2) + (metal == 'Pd') == 2", [2, 3, 4]),
    ],
)
def test_rows_that_meet_a_condition(text, rows):
    assert rows_where(text) == rows


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_rounding_is_forgiven_in_any_units_and_nothing_more_is(unit):
    x = np.array([0.1 + 0.2, 0.3 * (1 + 1e-9)]) * unit
    assert rows_where(f"x == 0.3 * {unit}", x) == [0]
    assert rows_where(f"x - 0.3 * {unit} <= 0", x) == [0]
    assert rows_where(f"x > 0.3 * {unit}", x) == [1]


def test_a_comparison_inside_arithmetic_forgives_rounding_too():
    assert parse_expression("2 * (x - 0.3 == 0)").evaluate({"x": 0.1 + 0.2}) == 2


def test_chains_and_conjunctions_split_into_their_parts():
    assert len(conjuncts(parse_condition("0 <= a <= b and (b <= 1 and (a < 1 or b < 1))"))) == 4


@pytest.mark.parametrize(("text", "message"), [("x + 1", "comparison is missing"), ("x < 'Pd'", "by == or !=")])
def test_faults(text, message):
    with pytest.raises(ModelError, match=message):
        parse_condition(text)
