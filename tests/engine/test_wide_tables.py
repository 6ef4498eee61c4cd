"""The phases for wide tables, forced on small ones, against enumeration and direct recomputation."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import ssio_model as ssio
from ssio_model.drivers.methods import certify
from ssio_model.engine import context
from ssio_model.engine.exchange import strategy
from ssio_model.engine.exchange.wide import search, walker
from ssio_model.engine.relax.wide import relaxation
from ssio_model.engine.rounding import greedy
from ssio_model.kernels import wide as kernel
from ssio_model.space.sizes import finite_system
from ssio_model.space.space import Space
from ssio_model.space.wide import rows as wide_rows


@pytest.fixture(autouse=True)
def every_table_is_wide(monkeypatch):
    monkeypatch.setattr(wide_rows, "WIDE_TERMS", 0)
    monkeypatch.setattr(strategy, "_MOST_TABU_TERMS", 0)
    monkeypatch.setattr(strategy, "_MOST_POOLED_TERMS", 0)
    monkeypatch.setattr(search, "_LEAST_WORK", 1e7)


def value_of(information, criterion):
    eigenvalues = np.linalg.eigvalsh(information)
    if eigenvalues[0] < 1e-10:
        return np.inf
    return (1 / eigenvalues).sum() if criterion == "A" else np.exp(-np.log(eigenvalues).mean())


def value_at(rows, counts, criterion, prior=0):
    return value_of(rows.T @ (counts[:, None] * rows) + prior * np.eye(rows.shape[1]), criterion)


def enumerated(rows, select, criterion, prior=0, repeats=1, allows=lambda chosen: True):
    choices = itertools.combinations_with_replacement(range(len(rows)), select)
    counts = (np.bincount(chosen, minlength=len(rows)) for chosen in choices if allows(list(chosen)))
    return min(value_at(rows, one, criterion, prior) for one in counts if one.max() <= repeats)


def wide_of(model):
    problem = model._compile().problem
    return Space(problem, finite_system(problem)).wide


def network(places, links, rng):
    start = np.append(np.arange(places), rng.integers(places, size=links - places))
    end = (start + np.append(np.ones(places, int), rng.integers(2, places - 1, links - places))) % places
    return ((np.eye(places)[start] - np.eye(places)[end]) * rng.uniform(0.5, 2, (links, 1)))[:, 1:]


@pytest.mark.parametrize("criterion", "AD")
@pytest.mark.parametrize(
    ("terms", "select", "prior", "repeats"), [(4, 5, 0, 1), (4, 4, 0, 1), (3, 5, 0, 2), (8, 3, 2, 2)]
)
def test_the_enumerated_optimum_is_found_and_bounded(criterion, terms, select, prior, repeats):
    rows = np.random.default_rng(terms + select).normal(size=(12, terms)) * np.geomspace(0.5, 4, terms)
    model = ssio.Model(rows, select=select, criterion=criterion, prior=prior, repeats=repeats)
    assert wide_of(model)
    design = model.solve()
    best = enumerated(rows, select, criterion, prior, repeats)
    assert design.value == pytest.approx(best)
    assert 0.3 * best < design.bound <= best * (1 + 1e-9)


@pytest.mark.parametrize("prior", [0, 1])
def test_budgets_quotas_and_included_rows_are_kept(prior):
    rng = np.random.default_rng(5)
    rows = rng.normal(size=(12, 7 if prior else 3))
    table = pd.DataFrame(rows).add_prefix("x")
    features = list(table)
    price = np.square(rows).sum(axis=1).round(2)
    table = table.assign(price=price, site=np.arange(12) % 2)
    limit = 3.6 * np.median(price) if prior else 9
    keys = {"budgets": {"money": {"cost": "price", "at_most": limit}}, "quotas": {"each": {"by": "site", "equals": 2}}}
    model = ssio.Model(table, features=features, select=4, criterion="D", prior=prior, include=[3], exclude=[4], **keys)
    assert wide_of(model)

    def allows(chosen):
        return price[chosen].sum() <= limit and sum(row % 2 for row in chosen) == 2 and 3 in chosen and 4 not in chosen

    design = model.solve()
    best = enumerated(rows, 4, "D", prior, allows=allows)
    assert best > enumerated(rows, 4, "D", prior) * 1.01
    assert allows(list(design.runs.index))
    assert design.value == pytest.approx(best)
    assert 0.7 * best < design.bound <= best * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_the_bound_for_few_runs_holds_and_beats_the_usual_relaxation(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(14, 16)) * np.geomspace(5, 5 / 10 ** (seed / 2), 16) @ rng.normal(size=(16, 16))
    root = rng.normal(size=(16, 32))
    prior = root @ root.T / 32
    model = ssio.Model(rows, select=3, criterion="D", prior=prior)
    best = min(value_of(prior + rows[one, :].T @ rows[one, :], "D") for one in itertools.combinations(range(14), 3))
    bound = certify(model._compile().problem).bound
    monkeypatch.setattr(wide_rows, "WIDE_TERMS", 100)
    monkeypatch.setattr(context, "few_runs_bound", lambda *_: 0.0)
    usual = certify(model._compile().problem).bound
    assert (1.05 if seed < 3 else 0.999) * usual < bound <= best * (1 + 1e-9)  # with a few large terms, both are tight


@pytest.mark.parametrize("criterion", "AD")
def test_a_working_set_reaches_the_bound_of_the_interior_point_method(criterion, monkeypatch):
    monkeypatch.setattr(relaxation, "_FEWEST_ROWS", 0)
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.standard_t(6, size=(4000, 5))).add_prefix("x")
    keys = {"features": list(table), "budgets": {"money": {"cost": "price", "at_most": 55}}}
    model = ssio.Model(table.assign(price=rng.uniform(1, 3, 4000)), select=30, criterion=criterion, **keys)
    design = model.solve()
    assert design.history.temperature.is_monotonic_decreasing
    assert len(design.history) > 3
    monkeypatch.setattr(wide_rows, "WIDE_TERMS", 100)
    assert 0.995 < design.bound / certify(model._compile().problem).bound <= 1 + 1e-5


@pytest.mark.parametrize("criterion", "AD")
@pytest.mark.parametrize(("kind", "tame"), [("dense", 0), ("dense", 100), ("sparse", 0), ("few runs", 0)])
def test_the_updates_keep_the_prices_and_the_value(kind, tame, criterion, monkeypatch):
    monkeypatch.setattr(walker, "_TAME", tame)
    monkeypatch.setattr(wide_rows, "_SPARSE_SHARE", 0.5)
    rng = np.random.default_rng(2)
    rows = network(13, 60, rng) if kind == "sparse" else rng.normal(size=(60, 12))
    select, prior = (5, 0.5) if kind == "few runs" else (24, 0)
    wide = wide_of(ssio.Model(rows, select=select, criterion=criterion, prior=prior))
    assert wide.is_sparse == (kind == "sparse")
    table = walker.WideTable(wide, np.zeros(60), np.full(60, 2.0), np.zeros((60, 0)), *[np.zeros(0)] * 2, np.zeros(60))
    start = (np.arange(60) < select).astype(float)
    walk = walker.WideWalker(table, start, rng)
    swaps = sum(walk.advance(0.02, 50)[1] for _ in range(20))
    assert swaps > 30
    counts = walk.counts
    assert counts.sum() == select
    assert set(counts) <= {0, 1, 2}
    rise = np.log(value_at(rows, counts, criterion, prior) / value_at(rows, start, criterion, prior))
    close = {"abs": 1e-3 if tame else 1e-8}
    assert walk.pool.sums[kernel.LOSS] == pytest.approx(rise * (12 if criterion == "D" else 1), **close)
    inverse = np.linalg.inv(rows.T @ (counts[:, None] * rows) + prior * np.eye(12))
    assert np.sort(walk.pool.variances) == pytest.approx(np.sort(np.diag(rows @ inverse @ rows.T)), **close)


@pytest.mark.parametrize("criterion", "AD")
@pytest.mark.parametrize("batch", [1, 4])
def test_the_greedy_design_is_that_of_trying_every_row(criterion, batch, monkeypatch):
    monkeypatch.setattr(greedy, "_SMALLEST_BATCH", batch)
    rows = np.random.default_rng(3).normal(size=(40, 9))
    wide = wide_of(ssio.Model(rows, select=12, criterion=criterion, prior=0.3))
    counts = np.zeros(40)
    for _ in range(12):
        values = [value_at(rows, counts + np.eye(40)[row], criterion, 0.3) + 1e9 * counts[row] for row in range(40)]
        counts[np.argmin(values)] += 1
    assert greedy.completed_greedily(wide, np.zeros(40), np.ones(40), 12).tolist() == counts.tolist()


def test_the_best_spanning_tree_comes_from_a_sparse_matrix(monkeypatch, tmp_path):
    """With as many links as terms, det(M) is the product of the links' weights, so Kruskal's tree is optimal."""
    monkeypatch.setattr(wide_rows, "_SPARSE_SHARE", 0.5)
    rows = network(20, 70, np.random.default_rng(4))
    tree = []
    for link in np.argsort(-np.abs(rows).max(axis=1)):
        if np.linalg.matrix_rank(rows[[*tree, link]]) > len(tree):
            tree.append(link)
    model = ssio.Model(sparse.csr_array(rows), select=19, criterion="D")
    assert wide_of(model).is_sparse
    design = model.solve()
    assert sorted(design.runs.index) == sorted(tree)
    assert design.runs.to_numpy().tolist() == rows[design.runs.index].tolist()
    model.save(tmp_path / "model.yaml")
    assert ssio.load(tmp_path / "model.yaml").solve().value == pytest.approx(design.value)


@pytest.mark.parametrize("kind", [sparse.coo_matrix, sparse.csc_array, sparse.lil_array, sparse.dok_array])
def test_every_kind_of_sparse_matrix_is_a_table_of_numbers(kind):
    rows = np.array([[1, 0], [0, 1], [1, 1], [0, 0]], dtype=bool)
    assert ssio.Model(kind(rows), select=2).solve().runs.index.tolist() == [0, 1]


def test_a_sparse_matrix_that_is_too_large_is_refused_before_it_is_filled_in():
    with pytest.raises(ssio.ModelError, match="cells"):
        ssio.Model(sparse.coo_array((10_000_000, 1000)), select=1000).solve()


def test_nearly_dependent_terms_are_searched_in_a_safe_basis():
    rng = np.random.default_rng(6)
    plain = rng.normal(size=(12, 4))
    mixing = np.eye(4)
    mixing[:2, 1] = 1, 1e-7
    design = ssio.Model(plain @ mixing, select=5, criterion="D").solve()
    assert design.value == pytest.approx(enumerated(plain, 5, "D") * 1e-7 ** (-2 / 4), rel=1e-6)
    assert 0.5 < design.efficiency <= 1
