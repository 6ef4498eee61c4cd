"""Designs inside a user's schedule, against enumeration. The tree is left out, so that the search alone is tested."""

import itertools

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import ssio_model as ssio
from ssio_model.engine.schedule import Schedule

SHIFTS = 3
HOURS = 5
LEVELS = 4
EACH = 3  # rows at a level


def best_by_enumeration(x, hours, criterion):
    loads = []
    for level, own in itertools.product(range(LEVELS), itertools.product(range(3), repeat=EACH)):
        load = np.zeros(len(x))
        load[EACH * level : EACH * (level + 1)] = own
        loads += [load] * bool(load @ hours <= HOURS)
    counts = np.array([sum(plan) for plan in itertools.combinations_with_replacement(loads, SHIFTS)])
    eigenvalues = np.linalg.eigvalsh(np.einsum("dr,ri,rj->dij", counts[counts.max(axis=1) <= 2], x, x))
    variances = 1 / eigenvalues[eigenvalues[:, 0] > 1e-9]
    return (variances.prod(axis=1) ** (1 / x.shape[1]) if criterion == "D" else variances.sum(axis=1)).min()


@pytest.mark.parametrize(("seed", "criterion"), [(0, "D"), (1, "A")])
def test_shifts_that_each_hold_one_level(seed, criterion, monkeypatch):
    monkeypatch.setattr(Schedule, "go_on", lambda *_: None)
    monkeypatch.setattr(Schedule, "_enumerate", lambda *_: None)
    rng = np.random.default_rng(seed)
    rows = range(LEVELS * EACH)
    x = rng.normal(size=(len(rows), 4))
    hours = rng.integers(1, 5, len(rows))
    table = pd.DataFrame(x, columns=list("abcd"))
    m = pyo.ConcreteModel()
    m.doe = ssio.DesignBlock(model=ssio.Model(table, features=list("abcd"), criterion=criterion, repeats=2))
    m.made = pyo.Var(rows, range(SHIFTS), domain=pyo.NonNegativeIntegers)
    m.set_to = pyo.Var(range(LEVELS), range(SHIFTS), domain=pyo.Binary)
    m.link = pyo.Constraint(rows, rule=lambda m, row: m.doe.select[row] == sum(m.made[row, :]))
    m.one = pyo.Constraint(range(SHIFTS), rule=lambda m, shift: sum(m.set_to[:, shift]) <= 1)

    @m.Constraint(range(LEVELS), range(SHIFTS))
    def fits(m, level, shift):
        used = sum(int(hours[row]) * m.made[row, shift] for row in rows if row // EACH == level)
        return used <= HOURS * m.set_to[level, shift]

    pyo.SolverFactory("ssio").solve(m, workers=1)
    assert m.doe.design.value == pytest.approx(best_by_enumeration(x, hours, criterion))
