"""The bound and the shadow prices."""

import itertools

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from ssio_model.criteria.expansion import Expansion
from ssio_model.drivers.methods import certify
from ssio_model.engine.relax.ceilings.boxes import BoxBound
from ssio_model.engine.relax.column_generation import Aim, Relaxation
from ssio_model.engine.relax.pricing import Pricer
from ssio_model.space.sizes import finite_system
from ssio_model.space.space import Space
from tiny_problems import tiny


def space_of(model):
    problem = model._compile().problem
    return Space(problem, finite_system(problem))


@pytest.mark.parametrize("checks", [0, 1, 3])
def test_the_bound_holds_when_the_relaxation_is_cut_short(checks):
    for seed in range(300, 315):
        problem, asked = tiny(seed), itertools.count()
        space = space_of(problem.model())
        stop = lambda asked=asked: next(asked) >= checks  # noqa: E731
        with np.errstate(all="ignore"):
            relaxation = Relaxation(
                Pricer(space, space.cell_set), space.system.least, space.system.most, Aim(1e-6, stop, stop)
            )
            assert 0 < relaxation.solve().bound <= problem.best() * (1 + 1e-9)


def test_column_generation_meets_the_equivalence_theorem():
    """Under unlimited repeats, the multiplicative algorithm converges to the same relaxed optimum."""
    rows, weights = np.random.default_rng(1).normal(size=(3000, 4)), np.full(3000, 1 / 3000)
    for _ in range(3000):
        variances = np.einsum("ij,ij->i", rows @ np.linalg.inv(rows.T * weights @ rows), rows)
        weights *= variances / 4
    value = np.linalg.det(10 * rows.T * weights @ rows) ** -0.25
    model = ssio.Model(rows, features=range(4), select=10, repeats="unlimited", criterion="D")
    assert value * 4 / variances.max() <= certify(model._compile().problem).bound * (1 + 1e-6) <= value * (1 + 1e-6)
    assert variances.max() < 4.002


@pytest.mark.parametrize("criterion", ["A", "D"])
@pytest.mark.parametrize(("sense", "limit"), [("at_most", 30), ("at_least", 68), ("at_most", 200)])
def test_shadow_prices_match_finite_differences(criterion, sense, limit):
    rng = np.random.default_rng(2)
    table = pd.DataFrame(rng.uniform(-1, 2, (20, 3)), columns=list("abc")).assign(price=rng.uniform(1, 12, 20))
    table.loc[[2, 5], "a"] = np.nan

    def model(limit):
        keys = {"impute": {"a": [-1, 2]}, "budgets": {"money": {"cost": "price", sense: limit}}}
        return ssio.Model(table, features=list("abc"), select=8, criterion=criterion, **keys)

    up, down = (certify(model(limit + step)._compile().problem, 1e-9).bound for step in (0.01, -0.01))
    price = model(limit).solve(method="means-uniform").budgets["money"]["shadow_price"]
    assert price == pytest.approx((up - down) / 0.02, rel=5e-3, abs=1e-8)
    assert (price == 0) == (limit == 200)


@pytest.mark.parametrize("where", [None, "a + b <= 2", "a^2 + b^2 <= 3", "a + 2*b == 1"])
@pytest.mark.parametrize("formula", ["quad(a, b)", "sqrt(a) + exp(b) + log(1 + a):b", "a + b"])
def test_a_ceiling_is_above_every_point_of_the_region_and_close_to_the_highest(formula, where):
    factors, heat = {"a": {"between": [0, 2]}, "b": {"between": [-1, 1]}}, {"cost": "a^2 - b", "at_most": 9}
    keys = {"where": where, "select": 8, "budgets": {"heat": heat}, "prior": 0.1}
    space = space_of(ssio.Model(factors=factors, formula=formula, **keys))
    rng, row = np.random.default_rng(3), np.zeros(1, dtype=int)
    points = np.array(list(itertools.product(np.linspace(0, 2, 401), np.linspace(-1, 1, 401))))
    a, b = points.T
    inside = {None: a >= 0, "a + b <= 2": a + b <= 2, "a^2 + b^2 <= 3": a**2 + b**2 <= 3}
    points = points[inside.get(where, np.abs(a + 2 * b - 1) < 1e-12)]
    for _ in range(3):
        slope = rng.normal(size=(space.information.terms, 3))
        regressors = space.information.of_rows(np.zeros(len(points), dtype=int), points)
        prices = Expansion(1, 1, slope, slope).prices(regressors) - 0.7 * (points[:, 0] ** 2 - points[:, 1])
        bound, highest = BoxBound(space, slope, {1: 0.7}), np.array([prices.max()])
        with np.errstate(all="ignore"):
            rough, fine = (bound.ceilings(space.cell_set, row, highest, boxes, bool)[0] for boxes in (0, 5000))
        assert rough >= fine >= prices.max() - 1e-9
        assert fine <= prices.max() + 0.02 * np.ptp(prices)


def test_a_row_with_too_many_corners_to_list_still_has_a_bound():
    # Sixteen runs of fifteen columns in [-1, 1] reach M = 16 I, by a Hadamard matrix, and no design does better.
    table = pd.DataFrame(np.full((16, 15), np.nan)).add_prefix("x")
    model = ssio.Model(table, features=list(table), select=16, criterion="D", impute=dict.fromkeys(table, (-1, 1)))
    assert 0.95 / 16 <= certify(model._compile().problem).bound <= 1 / 16


def test_an_infinite_range_has_no_bound_and_says_why():
    table = pd.DataFrame({"a": [1, np.nan], "b": [0, 1]})
    design = ssio.Model(table, features=["a", "b"], select=2).impute("a", -np.inf, np.inf).solve()
    assert design.value == pytest.approx(2)
    assert (design.bound, design.efficiency, design.status) == (None, None, "feasible")
    assert "infinite bound" in design.bound_reason


def test_an_infinite_range_with_no_best_value_asks_for_bounds():
    table = pd.DataFrame({"a": [1, np.nan, 0], "b": [0, 1, 1]})
    with pytest.raises(ssio.ModelError, match=r"keeps improving as a .* finite bounds"):
        ssio.Model(table, features=["a", "b"], select=3).impute("a", 0, np.inf).solve()
