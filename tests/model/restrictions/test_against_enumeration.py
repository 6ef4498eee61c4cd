"""Discrete cells and logic: the design, the bound and the proof, against every design written out."""

import itertools

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from ssio_model.model.candidates import factor_grid

SEEDS = range(3)


def best_value(points, size, criterion, is_allowed=lambda designs: True):
    """`points` is the model matrix of every run that may be made, and `designs` holds positions in it."""
    designs = np.array(list(itertools.combinations_with_replacement(range(len(points)), size)))
    designs = designs[np.broadcast_to(is_allowed(designs), len(designs))]
    x = np.asarray(points, float)[designs]
    eigenvalues = np.linalg.eigvalsh(x.mT @ x)
    inverse = 1 / eigenvalues[eigenvalues[:, 0] > 1e-9]
    return (inverse.sum(axis=1) if criterion == "A" else np.exp(np.log(inverse).mean(axis=1))).min()


def check(model, best, *, prove=True):
    design = model.solve(prove=prove)
    assert design.value == pytest.approx(best, rel=2e-4)
    assert design.value >= best * (1 - 1e-7)
    assert design.bound <= best * (1 + 1e-7)
    assert design.status == "optimal" or not prove
    assert model.evaluate(design).feasible
    return design.runs


@pytest.mark.parametrize("seed", SEEDS)
def test_blanks_of_every_kind_under_a_budget(seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.integers(0, 9, 5) / 2, "kind": [*"abab", None]})
    table.loc[[0, 4], "x"] = np.nan
    values = sorted(rng.choice(9, 3, replace=False) / 2) if seed % 2 else [0, 1.5, 3]
    impute = {"x": {"one_of": values} if seed % 2 else {"between": [0, 3], "step": 1.5}, "kind": "observed"}
    runs = [
        (row, x, kind)
        for row, given in table.iterrows()
        for x in (values if np.isnan(given.x) else [given.x])
        for kind in ("ab" if pd.isna(given.kind) else given.kind)
    ]
    rows = np.array([row for row, _, _ in runs])
    costs = np.array([x + 2 * (kind == "b") for _, x, kind in runs])
    limit = float(np.median(costs) * 4)

    def is_allowed(designs):
        return (np.diff(rows[designs]) > 0).all(axis=1) & (costs[designs].sum(axis=1) <= limit)

    criterion = "AD"[seed % 2]
    best = best_value([(1, x, kind == "b") for _, x, kind in runs], 4, criterion, is_allowed)
    budgets = {"money": {"cost": "x + 2*(kind == 'b')", "at_most": limit}}
    model = ssio.Model(table, formula="x + kind", impute=impute, budgets=budgets, select=4, criterion=criterion)
    check(model, best, prove=False)
    check(model, best)


@pytest.mark.parametrize("seed", SEEDS)
def test_an_unlisted_grid_with_logic_and_a_quota(seed, monkeypatch):
    monkeypatch.setattr(factor_grid, "MAX_GRID_ROWS", 1)
    rng = np.random.default_rng(seed)
    a, b = (sorted(rng.choice(7, 3, replace=False).tolist()) for _ in range(2))
    where = [f"a != {a[2]} or not b > {b[1]}", f"(a > {a[0]}) + (b > {b[0]}) + (kind in ['q']) >= 1"]
    runs = [
        (x, y, kind == "q")
        for x, y, kind in itertools.product(a, b, "pq")
        if (x != a[2] or y <= b[1]) and (x > a[0] or y > b[0] or kind == "q")
    ]
    is_q = np.array(runs)[:, 2]
    criterion = "DA"[seed % 2]
    best = best_value([(1, *run) for run in runs], 4, criterion, lambda designs: is_q[designs].sum(axis=1) == 2)
    factors = {"a": a, "b": b, "kind": ["p", "q"]}
    quotas = {"kinds": {"by": "kind", "equals": 2}}
    check(ssio.Model(factors=factors, formula=".", where=where, quotas=quotas, select=4, criterion=criterion), best)


@pytest.mark.parametrize("seed", SEEDS)
def test_logic_on_continuous_cells(seed):
    """With terms that are linear, some best design for D has every run at a corner of an allowed box."""
    rng = np.random.default_rng(seed)
    tops = rng.integers(2, 6, 3).tolist()
    cap = float(rng.integers(1, 4) / 2)
    corners = itertools.product([0, tops[0]], [0, tops[1]], [0, cap, tops[2]])
    points = [(1, a, b, c) for a, b, c in corners if a * b == 0 and (a == 0 or c <= cap)]
    factors = {name: {"between": [0, top]} for name, top in zip("abc", tops, strict=True)}
    where = ["(a > 0) + (b != 0) < 2", f"a == 0 or not c > {cap}"]
    model = ssio.Model(factors=factors, formula=".", where=where, select=4, criterion="D")
    runs = check(model, best_value(points, 4, "D"), prove=False)
    assert (runs.a * runs.b == 0).all()
