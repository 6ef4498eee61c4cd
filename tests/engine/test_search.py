"""The exchange search on problems too large to enumerate, whose answers are known another way."""

import itertools
import signal

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from ssio_model.criteria.determinant import Determinant
from ssio_model.criteria.risk import MEAN
from ssio_model.criteria.trace import Trace
from ssio_model.engine.exchange.tabu.compiled_walk import CompiledWalk
from ssio_model.engine.exchange.tabu.pool import Pool
from ssio_model.engine.exchange.tabu.walk import Tenure, Walk


# For D the kernel ranks swaps by a first-order form, which weighs a little differently against a penalty.
@pytest.mark.parametrize(("kind", "budgets"), [(Trace, 0), (Trace, 2), (Determinant, 0)])
def test_the_compiled_walk_makes_the_swaps_of_the_plain_one(kind, budgets):
    rng = np.random.default_rng(1)
    owner, least, nothing = np.repeat(np.arange(30), 2), np.zeros(30, dtype=int), np.zeros(60)
    least[0], costs = 1, rng.uniform(0, 1, (budgets, 60)) * (rng.random((budgets, 60)) < 0.7)
    limits = np.full(budgets, 1.5), np.full(budgets, 2.5)
    regressors = rng.normal(size=(1, 60, 1, 4)) / 3
    pool = Pool(
        kind(np.eye(4)),
        np.zeros((1, 4, 4)),
        regressors,
        owner,
        least,
        1 + owner[::2] % 2,
        costs,
        *limits,
        *[nothing] * 3,
        -1,
        MEAN,
    )
    plain, compiled = (
        walk(pool, np.arange(0, 18, 2), Tenure(6, 2), np.random.default_rng(2)) for walk in (Walk, CompiledWalk)
    )
    compiled.advance(25)
    plain.advance(25)
    assert sorted(compiled.slots) == sorted(plain.slots)
    assert compiled.found
    for value, slots in compiled.found.values():
        assert value == pytest.approx(pool.values(slots), rel=1e-9)


def test_a_planted_orthogonal_design_is_found_among_many_rows():
    rng = np.random.default_rng(2)
    rows = rng.normal(size=(20_000, 6))
    rows *= rng.uniform(0.3, 0.99, (20_000, 1)) / np.linalg.norm(rows, axis=1, keepdims=True)
    planted = rng.choice(20_000, 12, replace=False)
    rows[planted] = np.vstack([np.linalg.qr(rng.normal(size=(6, 6)))[0] for _ in range(2)])
    design = ssio.Model(rows, features=range(6), select=12).solve()
    assert sorted(design.runs.index) == sorted(planted)
    assert (design.value, design.status) == (pytest.approx(3), "optimal")


def test_a_large_grid_is_balanced_one_factor_at_a_time():
    factors = {name: list("uvw") for name in "abcdefgh"}
    design = ssio.Model(factors=factors, formula=" + ".join(factors), select=54, criterion="D").solve()
    rows = np.column_stack([np.ones(54), pd.get_dummies(design.runs[list(factors)], drop_first=True)])
    # An orthogonal array has det(M / n) = 27^-8 in these contrasts, and is optimal.
    assert design.bound == pytest.approx(27 ** (8 / 17) / 54)
    assert design.bound / np.linalg.det(rows.T @ rows) ** (-1 / 17) > 0.99


def test_a_design_of_many_runs_takes_the_rows_of_highest_leverage():
    x = np.random.default_rng(3).permutation(np.linspace(-1, 1, 4000))
    design = ssio.Model(pd.DataFrame({"x": x}), formula="x", select=1000, criterion="D").solve()
    outer = np.sort(x)[np.r_[:500, -500:0]]
    assert design.value == pytest.approx((1000 * outer @ outer) ** -0.5, rel=1e-4)


def test_hundreds_of_quota_levels_are_each_met():
    rng = np.random.default_rng(4)
    table = pd.DataFrame(rng.normal(size=(3000, 3)), columns=list("abc")).assign(site=np.arange(3000) % 200)
    design = ssio.Model(table, features=list("abc"), select=200, quotas={"each": {"by": "site", "equals": 1}}).solve()
    assert sorted(design.runs.site) == list(range(200))
    assert design.efficiency > 0.999


def test_constraints_that_force_a_singular_design_are_told_apart_from_a_conflict():
    table = pd.DataFrame({"a": [1, 2, 3, 0, 0], "b": [0, 0, 0, 1, 2], "price": [1, 1, 1, 9, 9]})
    model = ssio.Model(table, features=["a", "b"], select=2, budgets={"money": {"cost": "price", "at_most": 9}})
    with pytest.raises(ssio.InfeasibleError, match=r"can be met, but every design .* singular.* estimate b.*money"):
        model.solve()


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


def test_constraints_that_force_every_row_leave_that_design():
    table = pd.DataFrame({"x": [1, 2, 4], "price": [1, 2, 3]})
    keys = {"include": [0, 1, 2], "budgets": {"money": {"cost": "price", "equals": 6}}}
    assert len(ssio.Model(table, formula="x", select=3, criterion="G", **keys).solve().runs) == 3
