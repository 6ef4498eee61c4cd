"""A limit for each of many levels: the rounding, the exchange, and the sparse form of the relaxation."""

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from ssio_model.engine.rounding import integer_program
from ssio_model.space import constraints


def stock_by_lot(lots, **keys):
    stock = np.random.RandomState(0).randint(1, 6, lots)
    rows = [(lot, a, b, stock[lot]) for lot, a in enumerate(np.linspace(-1, 1, lots)) for b in (-1, 0, 1)]
    table = pd.DataFrame(rows, columns=["lot", "a", "b", "stock"]).assign(additive=lambda t: 10 * (t.b + 1))
    model = ssio.Model(table, formula="quad(a, b)", repeats="unlimited", **keys)
    model.add(ssio.Quota("lots", by="lot", at_most="stock"), ssio.Budget("additive", cost="additive", at_most=8 * lots))
    return table, model


def test_rounding_keeps_the_runs_that_every_level_has_a_little_of():
    assert stock_by_lot(60)[1].solve(method="anneal").efficiency > 0.98


def test_no_swap_is_missed_from_a_poor_start(monkeypatch):
    monkeypatch.setattr(integer_program, "concentrated", lambda *_: None)
    table, model = stock_by_lot(30)
    counts = np.bincount(model.solve().runs.index, minlength=len(table))
    x = np.column_stack([np.ones(len(table)), table.a, table.b, table.a**2, table.b**2, table.a * table.b])
    unit = np.eye(len(table))
    swapped = (counts - unit[counts > 0][:, None] + unit).reshape(-1, len(table))
    in_stock = (swapped.reshape(len(swapped), -1, 3).sum(axis=2) <= table.stock[::3].to_numpy()).all(axis=1)
    designs = np.vstack([counts, swapped[in_stock & (swapped @ table.additive <= 240)]])
    sizes = np.linalg.det(np.einsum("dn,ni,nj->dij", designs, x, x))
    assert sizes.max() <= sizes[0] * (1 + 1e-9)


@pytest.mark.parametrize("criterion", ["D", "A"])
def test_sparse_rows_give_the_bound_and_the_prices_of_dense_ones(criterion, monkeypatch):
    model = stock_by_lot(40, criterion=criterion)[1]
    dense = model.solve(method="anneal")
    monkeypatch.setattr(constraints, "_SPARSE_ROWS", 0)
    sparse = model.solve(method="anneal")
    assert sparse.bound == pytest.approx(dense.bound, rel=1e-5)
    assert sparse.history.cost.iloc[-1] == pytest.approx(dense.history.cost.iloc[-1], rel=1e-4)
    prices = [[total["shadow_price"] for total in design.quotas.values()] for design in (sparse, dense)]
    assert prices[0] == pytest.approx(prices[1], rel=1e-2)


def test_the_prices_add_up_to_the_value():
    """Doubling every limit halves the relaxed criterion, so by Euler's theorem the limits are worth just that value."""
    design = stock_by_lot(30)[1].solve(method="anneal")
    totals = [*design.quotas.values(), *design.budgets.values()]
    assert sum(total["at_most"] * total["shadow_price"] for total in totals) == pytest.approx(-design.bound, rel=1e-3)
