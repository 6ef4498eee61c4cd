"""Each kind of argument on its own, against enumeration or SciPy's linear programs."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, sparse

import ssio_model as ssio
from made_up_candidates import Columns, points_of, system_of
from ssio_constraints import feasibility
from ssio_constraints.feasibility import find_point, tightened
from ssio_constraints.proofs.duals import dual_limit
from ssio_constraints.proofs.enumeration import enumerate_boxes
from ssio_constraints.proofs.refutation import is_refuted
from ssio_constraints.proofs.well_scaled import well_scaled
from ssio_constraints.solving.columns import Merged
from ssio_constraints.solving.effort import Effort
from ssio_constraints.solving.highs import Reply
from ssio_constraints.solving.propagation import narrowed
from ssio_constraints.system import Label, LinearSystem


def wide_system(seed):
    """Whole costs of both signs. An odd seed moves the equality off the total that was planted."""
    generator = np.random.default_rng(seed)
    costs = np.round(10 ** generator.uniform(0, generator.integers(1, 11), (2, 6))) * generator.choice([1, 1, -1], 6)
    first, second = costs @ generator.integers(0, 3, 6)
    budgets = [ssio.Budget("a", cost="a", equals=first + seed % 2), ssio.Budget("b", cost="b", at_most=second)]
    return system_of(budgets, Columns(a=costs[0], b=costs[1]), repeats=2)


def dense_system(rows, low, high, least, most, integer):
    arrays = [np.array(each, dtype=float) for each in (low, high, least, most)]
    labels = (Label("pyomo", "own"),) * len(rows)
    matrix = sparse.csr_array(np.array(rows, dtype=float))
    return LinearSystem(matrix, *arrays[:2], labels, *arrays[2:], np.array(integer), 0)


def test_narrowing_and_the_well_scaled_relaxation_keep_every_point():
    for seed in range(0, 120, 2):
        system = wide_system(seed)
        points = points_of(system)
        narrow = narrowed(system)
        assert np.array_equal(points_of(narrow), points)
        relaxation = well_scaled(narrow)
        assert not any(relaxation.broken(point).any() for point in points)
        for row in np.abs(relaxation.matrix.toarray()):
            assert row.max() <= 1.001e5 * row[row > 0].min(initial=np.inf)


def test_the_enumeration_of_boxes_agrees_with_that_of_points():
    verdicts = set()
    for seed in range(60):
        system = wide_system(seed)
        points = points_of(system).tolist()
        point = enumerate_boxes(system, Effort.from_now(), settle=None)
        assert point.proven_infeasible == (not points)
        assert not points or point.values.tolist() in points
        verdicts.add(point.proven_infeasible)
    assert verdicts == {True, False}


def test_any_multipliers_give_a_true_limit():
    for seed in range(0, 40, 2):
        system = wide_system(seed)
        generator = np.random.default_rng(seed)
        gains = generator.normal(size=6)
        duals = generator.normal(size=3) * 10.0 ** generator.integers(-12, 3, 3)
        assert (points_of(system) @ gains).max() <= dual_limit(system, gains, duals) < np.inf


def test_the_limit_is_tight_with_a_variable_that_has_no_bounds():
    rows = [[0.1, 0.7, -0.3], [0.3, -0.2, 0.9]]
    system = dense_system(rows, [0.2, -np.inf], [0.2, 1], [0, -np.inf, -np.inf], [1, np.inf, np.inf], [False] * 3)
    gains = np.array([1, 0.3, 0.7])
    limits = optimize.LinearConstraint(rows, system.low, system.high)
    best = -optimize.milp(-gains, constraints=limits, bounds=(system.least, system.most)).fun
    assert best <= find_point(system, gains, integer=False).limit <= best + 1e-9


def test_a_verdict_with_no_proof_is_not_infeasibility(monkeypatch):
    generator = np.random.default_rng(0)
    table = {name: generator.integers(1, 1000, 40) for name in "abcd"}
    budgets = [ssio.Budget(name, cost=name, equals=float(table[name][:20].sum())) for name in table]
    monkeypatch.setattr(feasibility, "maximise_any_size", lambda *_, **__: Reply(infeasible=True))
    assert not find_point(system_of(budgets, Columns(**table)), nodes=1).proven_infeasible
    assert find_point(system_of(budgets, Columns(**table)), integer=False).values is not None


@pytest.mark.parametrize(("needed", "possible"), [(5, True), (5.001, False)])
def test_big_ms_over_continuous_amounts_are_decided(needed, possible):
    """Two amounts of at most 5, each behind a switch, of which only one may be on."""
    rows = [[1, 0, -1e12, 0], [0, 1, 0, -1e12], [0, 0, 1, 1], [1, 1, 0, 0]]
    low = [-np.inf, -np.inf, -np.inf, needed]
    point = find_point(dense_system(rows, low, [0, 0, 1, np.inf], [0] * 4, [5, 5, 1, 1], [False, False, True, True]))
    assert (point.values is not None) == possible
    assert point.proven_infeasible != possible


def test_a_system_that_the_presolve_of_highs_calls_infeasible_is_not_refuted():
    rows = [
        [1] * 10,
        [126, 10522, 73200, 434, 2688, 127, 901, 2724, 73233, 10850],
        [0, 0.3872238, 1, 0.01809969, 0, 0, 0.002852406, 3.813571e-05, 0, 0.004499025],
    ]
    system = dense_system(rows, [6, 90522, 0.0073895], [6, 90522, np.inf], [0] * 10, [1] * 10, [True] * 10)
    assert len(points_of(system))
    assert not is_refuted(system, Effort.from_now())


@pytest.mark.parametrize("total", [200, 201])
def test_six_odd_costs_make_only_even_totals(total):
    prices = 2 * np.random.default_rng(0).integers(1, 50, 40) + 1
    system = system_of([ssio.Budget("money", cost="price", equals=total)], Columns(price=prices), 6)
    assert is_refuted(system, Effort.from_now(nodes=1)) == (total == 201)


def test_a_far_bound_does_not_drown_a_row_of_one_variable():
    assert tightened(dense_system([[1]], [-np.inf], [5], [-1e19], [9], [False])).most.tolist() == [5]


def test_columns_are_merged_only_when_they_are_the_same():
    system = dense_system([[1, 1, 1, 1], [1e30, 2, 3, 3]], [0, 0], [4, 4], [0] * 4, [1] * 4, [True] * 4)
    merged = Merged(replace(system, experiments=4), np.zeros(4)).system
    assert {2, 3} <= set(merged.matrix.toarray()[1])
    assert merged.most.sum() == 4
