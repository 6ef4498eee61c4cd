"""abs, pmax and pmin, on fixed and on free cells."""

import numpy as np
import pytest

import ssio_model as ssio
from ssio_model.expressions.arithmetic import parse_expression

LINE = {"x": {"between": [-1, 1]}}
SQUARE = {"a": {"between": [-1, 1]}, "b": {"between": [-1, 1]}}


def test_the_values_are_numpys():
    a, b, c = np.random.default_rng(0).normal(size=(3, 20))
    found = parse_expression("abs(a) + 2*pmax(a, b, c) - pmin(b, 0)").evaluate({"a": a, "b": b, "c": c})
    assert found == pytest.approx(np.abs(a) + 2 * np.max([a, b, c], axis=0) - np.minimum(b, 0))


def test_pmax_of_one_argument_is_refused():
    with pytest.raises(ssio.ModelError, match="two or more arguments"):
        parse_expression("pmax(a)")


def test_a_broken_line_is_run_at_its_ends_and_its_knot():
    model = ssio.Model(factors=LINE, formula="x + pmax(x - 0.3, 0)", criterion="D", select=3)
    design = model.solve()
    assert sorted(design.runs["x"]) == pytest.approx([-1, 0.3, 1], abs=1e-3)
    assert design.bound <= model.evaluate({"x": [-1, 0.3, 1]}).value * (1 + 1e-9)


def test_a_diamond_is_run_at_its_corners():
    design = ssio.Model(factors=SQUARE, formula="a + b", where="abs(a) + abs(b) <= 1", criterion="D", select=4).solve()
    assert (design.runs["a"].abs() + design.runs["b"].abs()).max() <= 1 + 1e-9
    assert design.value == pytest.approx(16 ** (-1 / 3), rel=1e-4)


def test_a_cost_with_a_kink_is_kept():
    budgets = {"effort": {"cost": "abs(x)", "at_most": 1}}
    design = ssio.Model(factors=LINE, formula="x", budgets=budgets, criterion="D", select=2).solve()
    assert design.runs["x"].abs().sum() <= 1 + 1e-9
    assert design.value == pytest.approx(1, rel=1e-4)


def test_a_named_solver_takes_a_kink():
    model = ssio.Model(factors=LINE, formula="x + abs(x - 0.3)", criterion="D", select=3)
    best = model.evaluate({"x": [-1, 0.3, 1]}).value
    assert model.solve(nlp_solver="ssio_ipopt").value == pytest.approx(best, rel=1e-3)
