import signal
import threading
from dataclasses import replace

import highspy
import numpy as np
import pytest
from scipy import optimize, sparse

from made_up_candidates import Columns, points_of, system_of
from ssio_constraints.feasibility import find_point, tightened
from ssio_constraints.kinds.budget import Budget
from ssio_constraints.kinds.quota import Quota
from ssio_constraints.kinds.rules import Exclude, IfThen, Include
from ssio_constraints.system import Label, LinearSystem


def random_system(seed, unit=1.0):
    generator = np.random.default_rng(seed)
    table = Columns(a=generator.integers(-2, 9, 6) * unit, b=generator.integers(1, 9, 6), site=list("aabbcc"))
    constraints = [
        Budget("a", cost="a", equals=int(generator.integers(0, 25)) * unit),
        Budget("b", cost="b", at_most=int(generator.integers(8, 25))),
        [Quota("sites", by="site", at_most=2), IfThen(0, 1), Include(2), Exclude(3)][seed % 4],
    ]
    return system_of(constraints, table, size=(2, 4), repeats=2), generator.normal(size=6)


@pytest.mark.parametrize("unit", [1, 1e6, 1e-6])
def test_points_and_proofs_match_enumeration_in_any_unit(unit):
    outcomes = set()
    for seed in range(30):
        points = points_of(random_system(seed)[0])
        system, gains = random_system(seed, unit)
        point = find_point(system, gains * unit, gap=0)
        outcomes.add(point.proven_infeasible)
        assert point.proven_infeasible == (not len(points))
        if len(points):
            assert point.values.tolist() == points[np.argmax(points @ gains)].tolist()
            assert (points @ gains).max() <= find_point(system, gains * unit, integer=False).limit / unit < np.inf
    assert outcomes == {True, False}


def test_tightening_keeps_every_point():
    for seed in range(30):
        system = random_system(seed)[0]
        assert np.array_equal(points_of(tightened(system)), points_of(system))


def test_a_budget_alone_cuts_unlimited_repeats():
    system = system_of([Budget("money", cost="price", at_most=0.3)], Columns(price=[0.1, 0.2, 0.4, 0]), repeats=np.inf)
    assert tightened(system).most.tolist() == [3, 1, 0, np.inf]
    assert find_point(system, np.ones(4)).unbounded


def test_decimal_costs_meet_their_sum():
    system = system_of([Budget("money", cost="price", equals=0.3)], Columns(price=[0.1, 0.2, 0.7]))
    assert find_point(system).values.tolist() == [1, 1, 0]


def test_a_total_just_over_the_limit_is_not_returned():
    system = system_of([Budget("money", cost="price", at_most=2)], Columns(price=[1, 1 + 1e-10, 0.5]), size=2)
    assert find_point(system, np.array([3.0, 2, 1]), gap=0).values.tolist() == [1, 0, 1]


def test_one_huge_cost_does_not_hide_the_others():
    system = system_of([Budget("money", cost="price", at_most=3)], Columns(price=[1e12, 1, 2, 3, 4]), size=2)
    assert find_point(system, np.arange(5.0), gap=0).values.tolist() == [0, 1, 1, 0, 0]


def test_continuous_extras_follow_the_selection():
    system = system_of([Budget("money", cost="price", equals=0)], Columns(price=[0.1, 0.7, 1.3]), size=2)
    matrix = sparse.hstack([system.matrix, sparse.csr_array([[0.0], [-3.0]])], format="csr")
    system = replace(system, matrix=matrix, least=np.zeros(4), most=np.array([1, 1, 1, 0.5]), integer=np.arange(4) < 3)
    assert find_point(system, np.array([0, 0, 0, 1.0]), gap=0).values == pytest.approx([1, 0, 1, 1.4 / 3])


@pytest.fixture(scope="module")
def big():
    generator = np.random.default_rng(0)
    return Columns(
        price=generator.uniform(20, 50, 6000), even=2 * generator.integers(1, 9, 6000), site=np.arange(6000) % 200
    )


def test_a_big_relaxation_matches_a_direct_linear_program(big):
    system = system_of([Budget("money", cost="price", at_most=5000), Quota("sites", by="site", at_least=1)], big, 220)
    gains = np.random.default_rng(1).random(big.count)
    rows = optimize.LinearConstraint(system.matrix, system.low, system.high)
    best = -optimize.milp(-gains, constraints=rows, bounds=(0, 1)).fun
    assert find_point(system, gains, integer=False).limit == pytest.approx(best, rel=1e-7)
    point = find_point(system, gains)
    assert not system.broken(point.values).any()
    assert 0.99 * best <= gains @ point.values <= best


def test_big_systems_are_proven_infeasible_only_when_they_are(big):
    cheapest = np.sort(big.numbers("price"))[:12].sum()
    assert find_point(system_of([Budget("money", cost="price", at_most=cheapest - 1e-3)], big, 12)).proven_infeasible
    assert find_point(system_of([Budget("money", cost="price", at_most=cheapest + 1e-6)], big, 12)).values.sum() == 12
    assert find_point(system_of([Budget("money", cost="even", equals=51)], big, 12)).proven_infeasible


def test_running_out_of_time_is_no_proof():
    generator = np.random.default_rng(0)
    table = Columns(**{name: generator.integers(1, 1000, 40) for name in "abcd"})
    budgets = [Budget(name, cost=name, equals=float(table.numbers(name)[:20].sum())) for name in "abcd"]
    assert not find_point(system_of(budgets, table), seconds=0).proven_infeasible
    assert not find_point(system_of(budgets, table), nodes=1).proven_infeasible


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_ctrl_c_stops_a_hard_search():
    generator = np.random.default_rng(0)
    table = Columns(**{name: generator.integers(1, 1000, 50) for name in "abcde"})
    system = system_of(
        [Budget(name, cost=name, equals=float(table.numbers(name).sum() // 2)) for name in "abcde"], table
    )
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.1, signal.pthread_kill, [threading.main_thread().ident, signal.SIGINT])
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            find_point(system, seconds=30)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, before)


def test_highs_can_still_be_used_with_another_number_of_threads():
    system = system_of([], Columns(price=[1, 2, 3]), size=2)
    for _ in range(2):
        assert find_point(system).values.sum() == 2
        other = highspy.Highs()
        other.silent()
        other.resetGlobalScheduler(True)
        other.setOptionValue("threads", 2)
        other.addVar(0, 1)
        assert other.run() == highspy.HighsStatus.kOk
    other.resetGlobalScheduler(True)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_big_m_is_lowered_and_keeps_its_whole_number_points(sign):
    rows = sparse.csr_array(np.array([[1, 1, 0], [2 * sign, 3 * sign, -1e7 * sign]]))
    low, high = np.array([[0, 2], sorted([sign, -sign * np.inf])]).T
    labels = Label("select", "select"), Label("pyomo", "open")
    system = LinearSystem(rows, low, high, labels, np.zeros(3), np.ones(3), np.ones(3, dtype=bool), 2)
    tight = tightened(system)
    assert tight.matrix[1, 2] == -4 * sign
    for point in np.ndindex(2, 2, 2):
        assert (tight.broken(np.array(point)) == system.broken(np.array(point))).all()
