"""Whole solves: options, interrupts, time limits and awkward models."""

import itertools
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio


def test_a_size_that_nothing_limits_is_an_error():
    model = ssio.Model(factors={"a": [0, 1]}, formula="a", budgets={"money": {"cost": "a", "at_most": 5}})
    with pytest.raises(ssio.ModelError, match="Nothing limits the number of runs"):
        model.solve()


def cube():
    table = pd.DataFrame(itertools.product([-1, 0, 1], repeat=3), columns=list("abc"))
    return ssio.Model(table, formula="quad(a, b, c)", select=12)


@pytest.mark.parametrize("phase", ["relaxing", "annealing", "exchanging", "proving"])
def test_an_interrupt_returns_the_best_design_so_far(phase):
    sent = []

    def interrupt(progress):
        if progress.phase == phase and not sent:
            sent.append(signal.raise_signal(signal.SIGINT))

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        design = cube().solve(prove=True, progress=interrupt)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert (design.interrupted, design.status, len(design.runs)) == (True, "feasible", 12)
    assert design.bound <= cube().solve().value <= design.value * (1 + 1e-9)


def test_the_shortest_time_limit_still_gives_a_design():
    design = cube().solve(time_limit=1e-6)
    assert (design.stop, len(design.runs)) == ("time_limit", 12)
    assert 0 < design.bound <= design.value < np.inf


@pytest.mark.parametrize(
    "option",
    [{"seed": "a"}, {"seed": -1}, {"gap": 1}, {"time_limit": 0}, {"workers": 0}, {"method": "x"}, {"executor": 3}],
)
def test_a_bad_option_is_named(option):
    with pytest.raises(ssio.ModelError, match=next(iter(option)).replace("_", " ")):
        cube().solve(**option)


def test_a_budget_that_buys_no_run_is_a_conflict_even_with_a_prior():
    table, budgets = pd.DataFrame({"x": [1, 2, 3]}), {"money": {"cost": "x", "at_most": 0.5}}
    with pytest.raises(ssio.InfeasibleError, match="money"):
        ssio.Model(table, formula="x", prior=1, budgets=budgets).solve()


def test_a_curved_cost_can_be_what_limits_the_size():
    budgets = {"money": {"cost": "x^2 - 2*x + 2", "at_most": 10}}
    design = ssio.Model(factors={"x": {"between": [0, 3]}}, formula="x", budgets=budgets).solve()
    assert (design.runs.x**2 - 2 * design.runs.x + 2).sum() <= 10 + 1e-9
    assert design.efficiency > 0.9


def test_a_proof_over_repeats_with_their_own_cells_ends():
    budgets = {"money": {"cost": "x", "at_most": 10}}
    design = ssio.Model(factors={"x": {"between": [1, 3]}}, formula="x", budgets=budgets).solve(prove=True)
    assert design.status == "optimal"
    # Four runs at 1 and two at 3 give M = [[6, 10], [10, 22]], and no whole-number design does better.
    assert design.value <= 28 / 32 * (1 + 1e-9)


def test_a_cell_that_does_not_matter_stays_finite_in_an_infinite_range():
    # The determinant of rows (1, 0) and (t, 1) is 1 whatever t is.
    table = pd.DataFrame({"a": [1, np.nan], "b": [0, 1]})
    design = ssio.Model(table, features=["a", "b"], select=2, criterion="D").impute("a", -np.inf, np.inf).solve()
    assert design.value == pytest.approx(1)
    assert abs(design.runs.a[1]) < 300


UNIT_SQUARE = {"a": {"between": [0, 1]}, "b": {"between": [0, 1]}}


def test_a_tiny_region_is_not_taken_for_a_line():
    # The best three runs are the corners of the triangle, and det(M) is then 0.001^4.
    design = ssio.Model(factors=UNIT_SQUARE, formula="a + b", select=3, where="a + b <= 0.001", criterion="D").solve()
    assert design.value == pytest.approx(1e4)


def test_limits_that_no_cells_meet_are_a_conflict():
    with pytest.raises(ssio.InfeasibleError, match=r"a\*b >= 0.5"):
        ssio.Model(factors=UNIT_SQUARE, formula="a + b", select=3, where=["a*b >= 0.5", "a + b <= 1"]).solve()


def test_a_huge_value_in_a_row_that_cannot_be_afforded_does_no_harm():
    table = pd.DataFrame({"x": [1, 2, 3, 5, 1e12], "price": [1, 1, 1, 1, 50]})
    model = ssio.Model(table, formula="x", select=3, budgets={"money": {"cost": "price", "at_most": 10}})
    design = model.solve(prove=True)
    assert (design.runs.x.tolist(), design.status) == ([1, 2, 5], "optimal")


@pytest.mark.parametrize(("where", "imported"), [("[]", "[]"), ("'x + z <= 1'", "['pyomo']")])
def test_only_a_constraint_on_free_cells_imports_pyomo(where, imported):
    program = f"""
import sys, ssio_model as ssio
factors = dict.fromkeys("xz", dict(between=[0, 1]))
assert ssio.Model(factors=factors, formula="x + z + I(x^2)", select=5, where={where}).solve().bound > 0
print(sorted(set(sys.modules).intersection(["cvxpy", "pyomo"])))
"""
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout.strip() == imported


def test_cells_that_lie_on_their_bounds_need_no_optimiser():
    program = """
import sys, ssio_model as ssio
design = ssio.Model({"x": [None, 0.2, None, 0.7]}, formula="x", select=2, impute={"x": {"between": [0, 1]}}).solve()
print(sorted(design.runs["x"]), "scipy.optimize" in sys.modules)
"""
    assert (
        subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "[0.0, 1.0] False\n"
    )
