"""The paths that only large problems take: a sparse matrix of constraints, and many terms."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import ssio_model as ssio
from ssio_model.space import constraints
from ssio_model.space.sizes import finite_system
from ssio_model.space.space import Space
from tiny_problems import tiny


def is_sparse(model):
    problem = model._compile().problem
    return sparse.issparse(Space(problem, finite_system(problem)).constraints.matrix)


@pytest.mark.parametrize("seed", range(500, 506))
def test_sparse_constraints_give_the_enumerated_optimum(seed, monkeypatch):
    monkeypatch.setattr(constraints, "_DENSE_ENTRIES", 0)
    problem = tiny(seed, criterion="AD"[seed % 2])
    assert is_sparse(problem.model())
    design = problem.model().solve(prove=True)
    assert design.status == "optimal"
    assert design.value == pytest.approx(problem.recheck(design))
    assert design.value * (1 - 1e-4) <= design.bound <= problem.best() * (1 + 1e-9)


def test_sparse_constraints_give_the_design_of_dense_ones_on_a_table_that_is_priced(monkeypatch):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.normal(size=(3000, 3)), columns=list("abc"))
    table["site"] = np.arange(3000) % 30
    table["price"] = rng.integers(1, 20, 3000)
    keys = {"quotas": {"each": {"by": "site", "at_most": 1}}, "budgets": {"money": {"cost": "price", "at_most": 40}}}
    model = ssio.Model(table, features=list("abc"), select=12, **keys)
    dense = model.solve()
    monkeypatch.setattr(constraints, "_DENSE_ENTRIES", 0)
    assert is_sparse(model)
    design = model.solve()
    assert design.runs.site.is_unique
    assert design.runs.price.sum() <= 40
    assert design.value == pytest.approx(dense.value, rel=1e-3)
    assert design.bound == pytest.approx(dense.bound, rel=1e-5)


@pytest.mark.parametrize(("criterion", "optimum"), [("A", 12), ("D", 0.5)])
def test_a_planted_design_of_24_terms_is_found_within_a_budget(criterion, optimum):
    """Among rows no longer than 1, two orthonormal bases are optimal. Longer rows cost more than the whole budget."""
    rng = np.random.default_rng(2)
    rows = rng.normal(size=(1500, 24))
    rows *= rng.uniform(0.3, 0.95, (1500, 1)) / np.linalg.norm(rows, axis=1, keepdims=True)
    planted, dear = rng.choice(1500, (2, 48), replace=False)
    rows[planted] = np.vstack([np.linalg.qr(rng.normal(size=(24, 24)))[0] for _ in range(2)])
    rows[dear] *= 1.5
    table = pd.DataFrame(rows).add_prefix("x")
    features = list(table)
    table["price"] = np.where(np.isin(table.index, dear), 100, 1)
    budgets = {"money": {"cost": "price", "at_most": 48}}
    design = ssio.Model(table, features=features, select=48, criterion=criterion, budgets=budgets).solve()
    assert sorted(design.runs.index) == sorted(planted)
    assert design.value == pytest.approx(optimum)
    assert design.status == "optimal"


@pytest.mark.parametrize("terms", [30, 44])  # past 40, the relaxation takes another path
def test_the_bound_for_many_terms_meets_the_equivalence_theorem(terms):
    """The multiplicative algorithm brackets the relaxed optimum, which the bound must equal."""
    rows = np.random.default_rng(3).normal(size=(600, terms))
    weights = np.full(600, 1 / 600)
    for _ in range(400):
        variances = np.einsum("ij,ij->i", rows @ np.linalg.inv(rows.T * weights @ rows), rows)
        weights *= variances / terms
    relaxed = np.linalg.det(70 * rows.T * weights @ rows) ** (-1 / terms)
    design = ssio.Model(rows, features=range(terms), select=70, repeats="unlimited", criterion="D").solve()
    runs = design.runs.to_numpy()
    assert variances.max() < 1.01 * terms
    assert relaxed * terms / variances.max() <= design.bound <= relaxed
    assert design.value == pytest.approx(np.linalg.det(runs.T @ runs) ** (-1 / terms))
    assert design.efficiency > 0.8
