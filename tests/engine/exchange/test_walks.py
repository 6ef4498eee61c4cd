"""The tabu walks against each other, and against enumeration."""

import itertools

import numpy as np
import pytest

from brute_force import values_of
from ssio_model.criteria.determinant import Determinant
from ssio_model.criteria.eigenvalue import LargestEigenvalue
from ssio_model.criteria.risk import MEAN
from ssio_model.criteria.trace import Trace
from ssio_model.criteria.variance import LargestVariance
from ssio_model.engine.exchange.tabu import restarts
from ssio_model.engine.exchange.tabu.compiled_walk import CompiledWalk
from ssio_model.engine.exchange.tabu.pool import Pool
from ssio_model.engine.exchange.tabu.walk import Tenure, Walk

TERMS = 4
EYE = np.eye(TERMS)
LOW, HIGH = 1.5, 2.5


def made_up_pool(criterion, budgets, experiments, atoms_each=1, seed=1):
    """The first experiment must be run. Where each has several atoms, every other one may be run twice."""
    rng = np.random.default_rng(seed)
    atoms = experiments * atoms_each
    costs = rng.uniform(0, 1, (budgets, atoms)) * (rng.random((budgets, atoms)) < 0.7)
    return Pool(
        criterion=criterion,
        background=np.zeros((1, TERMS, TERMS)),
        regressors=rng.normal(size=(1, atoms, 1, TERMS)) / 3,
        owner=np.repeat(np.arange(experiments), atoms_each),
        least=(np.arange(experiments) == 0).astype(int),
        most=1 + np.arange(experiments) % atoms_each,
        costs=costs,
        low=np.full(budgets, LOW),
        high=np.full(budgets, HIGH),
        equality_prices=np.zeros(atoms),
        appeal=np.ones(atoms),
        worth=np.zeros(atoms),
        vacancy=-1,
        risk=MEAN,
    )


def both_walks(pool, slots):
    return [walk(pool, slots, Tenure(6, 2), np.random.default_rng(2)) for walk in (Walk, CompiledWalk)]


def enumerated_optimum(pool, runs, letter, region=None):
    designs = np.array([(0, *rest) for rest in itertools.combinations(range(1, len(pool.owner)), runs - 1)])
    totals = pool.costs[:, designs].sum(axis=2)
    rows = pool.regressors[0, :, 0][designs[((totals >= LOW) & (totals <= HIGH)).all(axis=0)]]
    return values_of(rows.mT @ rows, letter, region).min()


@pytest.mark.parametrize(("kind", "budgets"), [(Trace, 0), (Trace, 2), (Determinant, 0)])
def test_the_compiled_walk_makes_the_swaps_of_the_plain_one(kind, budgets):
    pool = made_up_pool(kind(EYE), budgets, 30, atoms_each=2)
    plain, compiled = both_walks(pool, np.arange(0, 18, 2))
    compiled.advance(25)
    plain.advance(25)
    assert sorted(compiled.slots) == sorted(plain.slots)
    assert compiled.found
    for value, slots in compiled.found.values():
        assert value == pytest.approx(pool.values(slots), rel=1e-9)


def test_for_d_with_budgets_the_walks_differ_only_in_the_form_of_the_gain(monkeypatch):
    """The kernel weighs (det ratio - 1) / p against the penalty, and the plain walk det ratio^(1 / p) - 1."""

    def first_order(criterion, current, leaving, entering, handicap, risk):
        gone = (leaving.mT @ leaving)[0]
        come = (entering.mT @ entering)[0]
        ratio = np.linalg.det(current) / np.linalg.det(current - gone[:, None] + come)
        return 1.0, np.where(ratio > 0, 1 + (ratio - 1) / TERMS, np.inf)

    monkeypatch.setattr("ssio_model.engine.exchange.tabu.walk.swap_values", first_order)
    plain, compiled = both_walks(made_up_pool(Determinant(EYE), 2, 30, atoms_each=2), np.arange(0, 18, 2))
    plain.advance(40)
    compiled.advance(40)
    assert sorted(compiled.slots) == sorted(plain.slots)
    assert compiled.penalties == pytest.approx(plain.penalties)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("kind", "letter"), [(Trace, "A"), (Determinant, "D")])
def test_both_walks_reach_the_enumerated_optimum_under_budgets(kind, letter, seed):
    pool = made_up_pool(kind(EYE), 2, 20, seed=seed)
    best = enumerated_optimum(pool, 7, letter)
    for walk in both_walks(pool, np.arange(7)):
        walk.advance(400)
        assert walk.best == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("budgets", [0, 2])
@pytest.mark.parametrize("letter", ["E", "G"])
def test_walks_on_stand_ins_reach_the_enumerated_optimum(letter, budgets, monkeypatch):
    region = np.random.default_rng(3).normal(size=(12, TERMS))
    criterion = LargestEigenvalue(EYE) if letter == "E" else LargestVariance(region.T)
    pool = made_up_pool(criterion, budgets, 22)
    finds = []
    advance = CompiledWalk.advance
    monkeypatch.setattr(CompiledWalk, "advance", lambda walk, steps: finds.append(walk.found) or advance(walk, steps))
    monkeypatch.setattr(restarts, "_STAND_IN_SHARE", 1.0)
    task = restarts.Task(pool, np.arange(7), steps=8000, patience=200, compiled=True, redraw=0.0, seed=(0,))
    found = restarts.explore(task)
    assert any(finds)  # the compiled walk can run only on a stand-in
    assert found[0][0] == pytest.approx(enumerated_optimum(pool, 7, letter, region))
    rows = pool.regressors[0, :, 0][np.array([design for _, design in found])]
    assert [value for value, _ in found] == pytest.approx(values_of(rows.mT @ rows, letter, region))


@pytest.mark.parametrize("letter", ["E", "G"])
def test_a_close_stand_in_has_the_slope_of_its_criterion(letter):
    rng = np.random.default_rng(4)
    region = rng.normal(size=(12, TERMS))
    criterion = LargestEigenvalue(EYE) if letter == "E" else LargestVariance(region.T)
    runs = rng.normal(size=(7, TERMS))
    information = runs.T @ runs
    combinations, shift = criterion.stand_in(np.linalg.cholesky(np.linalg.inv(information)), 0.999)
    added = rng.normal(size=(30, 1, TERMS))
    nearby = np.array([information, *(information + 1e-7 * added.mT @ added)])
    true = values_of(nearby, letter, region)
    standing_in = np.trace(combinations.T @ np.linalg.inv(nearby - shift) @ combinations, axis1=1, axis2=2)
    true_gains = true[0] - true[1:]
    gains = standing_in[0] - standing_in[1:]
    assert gains / gains.max() == pytest.approx(true_gains / true_gains.max(), abs=0.01)
