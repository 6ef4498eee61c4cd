"""Designs that are planted under costs from 1 to 1e12, on which HiGHS's own verdicts fail."""

import numpy as np
import pytest

import ssio_model as ssio
from brute_force import best_value, selections
from made_up_candidates import Columns, system_of
from ssio_constraints.feasibility import find_point

LIMITS = ["equals", "at_least", "at_most"]


def planted(seed, limit, rows):
    """Whole prices, a size, and a total that few selections meet: any one's, or the most extreme one's."""
    generator = np.random.default_rng(seed)
    prices = np.round(10 ** generator.uniform(0, generator.choice([8, 10, 12]), rows))
    size = int(generator.integers(2, min(rows - 1, 8)))
    order = {"equals": generator.permutation(rows), "at_least": np.argsort(-prices), "at_most": np.argsort(prices)}
    return prices, size, float(prices[order[limit][:size]].sum())


def model_of(prices, size, **limits):
    table = {"x": np.cos(np.arange(len(prices))), "price": prices}
    return ssio.Model(table, formula="x", select=size, budgets={"money": {"cost": "price", **limits}})


@pytest.mark.parametrize(
    ("prices", "size", "limits", "rows"),
    [
        ([68, 271, 34522341, 5, 7], 2, {"equals": 34522348}, [[2, 4]]),
        ([8911, 53380333, 1889349, 7, 603394246], 4, {"at_least": 658672839}, [[0, 1, 2, 4]]),
        ([1e20, 2, 3, 4, 5, 7], 3, {"equals": 14}, [[1, 4, 5], [2, 3, 5]]),
    ],
)
@pytest.mark.parametrize("prove", [False, True])
def test_models_that_highs_calls_infeasible_are_solved(prices, size, limits, rows, prove):
    assert sorted(model_of(prices, size, **limits).solve(prove=prove).runs.index) in rows


@pytest.mark.parametrize("limit", LIMITS)
def test_a_planted_selection_is_found(limit):
    for seed in range(120):
        prices, size, total = planted(seed, limit, rows=5 + seed % 12)
        system = system_of([ssio.Budget("money", cost="price", **{limit: total})], Columns(price=prices), size)
        values = find_point(system).values
        assert values.sum() == size
        assert values @ prices == pytest.approx(total, rel=1e-12)


@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.parametrize("prove", [False, True])
def test_a_planted_design_is_found_and_its_bound_holds(limit, prove):
    counts = selections(7)
    matrix = np.column_stack([np.ones(7), np.cos(np.arange(7))])
    for seed in range(5):
        prices, size, total = planted(seed + 100 * prove, "equals" if seed % 2 else limit, rows=7)
        spent = counts @ prices
        meets = {"equals": spent == total, "at_least": spent >= total, "at_most": spent <= total}[limit]
        best = best_value(matrix, counts[meets & (counts.sum(axis=1) == size)])
        design = model_of(prices, size, **{limit: total}).solve(prove=prove, gap=1e-6)
        assert design.bound <= best * (1 + 1e-9)
        assert design.status == "optimal" or not prove
        assert design.status != "optimal" or design.value <= best * (1 + 2e-6)


def test_a_total_that_no_selection_meets_is_still_proven_so():
    counts = selections(10)
    proofs = 0
    for seed in range(40):
        prices, size, total = planted(seed, "equals", rows=10)
        missed = np.abs(counts[counts.sum(axis=1) == size] @ prices - (total + 11)).min() > 5
        if missed:
            system = system_of([ssio.Budget("money", cost="price", equals=total + 11)], Columns(price=prices), size)
            assert find_point(system).proven_infeasible
            proofs += 1
    assert proofs >= 20


def test_the_nearest_totals_are_those_of_enumeration():
    prices = np.array([68, 271, 34522341, 5, 7, 912345678901])
    with pytest.raises(ssio.InfeasibleError, match="the nearest totals are 34522346 and 34522348"):
        model_of(prices, 2, equals=34522347).solve()
