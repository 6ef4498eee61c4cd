"""The tabu walk against a plain one in NumPy, and against enumeration."""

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


def walk_from(pool, slots):
    return Walk(pool, slots, Tenure(6, 2), np.random.default_rng(2))


def plain_walk(pool, slots, steps, change):
    """Every swap is scored from scratch, by `change` of the information before and after it."""
    slots, x = list(slots), pool.regressors[0, :, 0]
    barred, kept = np.full((2, len(x)), -1)
    penalties = np.full(len(pool.low), 0.5 / len(slots))
    for step, (out_for, kept_for) in enumerate(np.random.default_rng(2).integers([[3], [0]], [[7], [3]], (2, steps)).T):
        totals = pool.costs[:, slots].sum(axis=1)
        scores = {}
        for slot, atom in itertools.product(range(len(slots)), np.flatnonzero(barred < step)):
            after = [*slots[:slot], atom, *slots[slot + 1 :]]
            counts = np.bincount(pool.owner[after], minlength=len(pool.least))
            if (
                atom != slots[slot]
                and kept[slots[slot]] < step
                and ((pool.least <= counts) & (counts <= pool.most)).all()
            ):
                moved = totals + pool.costs[:, atom] - pool.costs[:, slots[slot]]
                penalty = penalties @ np.abs(moved - np.clip(moved, LOW, HIGH))
                scores[slot, atom] = change(x[slots].T @ x[slots], x[after].T @ x[after]) + penalty
        slot, atom = min(scores, key=scores.get)
        barred[slots[slot]], kept[atom], slots[slot] = step + out_for, step + kept_for, atom
        totals = pool.costs[:, slots].sum(axis=1)
        penalties = np.maximum(penalties * np.where((totals >= LOW) & (totals <= HIGH), 0.9, 1.2), 1e-3 / len(slots))
    return slots


CHANGES = {
    (Trace, TERMS): lambda before, after: np.trace(np.linalg.inv(after)) / np.trace(np.linalg.inv(before)),
    (Determinant, TERMS): lambda before, after: np.linalg.det(before) / np.linalg.det(after) / TERMS,
    (Determinant, 3): lambda before, after: np.divide(*np.linalg.det(np.linalg.inv([after, before])[:, :3, :3])) / 3,
}


def enumerated_optimum(pool, runs, letter, region=None):
    designs = np.array([(0, *rest) for rest in itertools.combinations(range(1, len(pool.owner)), runs - 1)])
    totals = pool.costs[:, designs].sum(axis=2)
    rows = pool.regressors[0, :, 0][designs[((totals >= LOW) & (totals <= HIGH)).all(axis=0)]]
    return values_of(rows.mT @ rows, letter, region).min()


@pytest.mark.parametrize("budgets", [0, 2])
@pytest.mark.parametrize("kind", CHANGES)
def test_the_kernel_makes_the_swaps_of_a_plain_walk(kind, budgets):
    pool = made_up_pool(kind[0](EYE[:, : kind[1]]), budgets, 30, atoms_each=2)
    walk = walk_from(pool, np.arange(0, 18, 2))
    walk.advance(25)
    assert sorted(walk.slots) == sorted(plain_walk(pool, np.arange(0, 18, 2), 25, CHANGES[kind]))
    assert len({tuple(sorted(pool.owner[slots])) for _, slots in walk.found.values()}) == len(walk.found) > 1
    for value, slots in walk.found.values():
        assert value == pytest.approx(pool.values(slots), rel=1e-9)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("kind", "letter"), [(Trace, "A"), (Determinant, "D")])
def test_a_walk_reaches_the_enumerated_optimum_under_budgets(kind, letter, seed):
    pool = made_up_pool(kind(EYE), 2, 20, seed=seed)
    best = enumerated_optimum(pool, 7, letter)
    walk = walk_from(pool, np.arange(7))
    walk.advance(400)
    assert walk.best == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("budgets", [0, 2])
@pytest.mark.parametrize("letter", ["E", "G"])
def test_walks_on_stand_ins_reach_the_enumerated_optimum(letter, budgets, monkeypatch):
    region = np.random.default_rng(3).normal(size=(12, TERMS))
    criterion = LargestEigenvalue(EYE) if letter == "E" else LargestVariance(region.T)
    pool = made_up_pool(criterion, budgets, 22)
    monkeypatch.setattr(restarts, "_STAND_IN_SHARE", 1.0)
    task = restarts.Task(pool, np.arange(7), steps=8000, patience=200, redraw=0.0, seed=(0,))
    found = restarts.explore(task, lambda: False)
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
