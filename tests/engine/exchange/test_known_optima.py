"""The exchange search on problems too large to enumerate, whose answers are known another way."""

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio


def test_a_planted_orthogonal_design_is_found_among_many_rows():
    rng = np.random.default_rng(2)
    rows = rng.normal(size=(20_000, 6))
    rows *= rng.uniform(0.3, 0.99, (20_000, 1)) / np.linalg.norm(rows, axis=1, keepdims=True)
    planted = rng.choice(20_000, 12, replace=False)
    rows[planted] = np.vstack([np.linalg.qr(rng.normal(size=(6, 6)))[0] for _ in range(2)])
    design = ssio.Model(rows, features=range(6), select=12).solve()
    assert sorted(design.runs.index) == sorted(planted)
    assert (design.value, design.status) == (pytest.approx(3), "optimal")


def test_a_large_grid_is_balanced_one_factor_at_a_time():
    factors = {name: list("uvw") for name in "abcdefgh"}
    design = ssio.Model(factors=factors, formula=" + ".join(factors), select=54, criterion="D").solve()
    rows = np.column_stack([np.ones(54), pd.get_dummies(design.runs[list(factors)], drop_first=True)])
    # An orthogonal array has det(M / n) = 27^-8 in these contrasts, and is optimal.
    assert design.bound == pytest.approx(27 ** (8 / 17) / 54)
    assert design.bound / np.linalg.det(rows.T @ rows) ** (-1 / 17) > 0.99


def test_a_design_of_many_runs_takes_the_rows_of_highest_leverage():
    x = np.random.default_rng(3).permutation(np.linspace(-1, 1, 4000))
    design = ssio.Model(pd.DataFrame({"x": x}), formula="x", select=1000, criterion="D").solve()
    outer = np.sort(x)[np.r_[:500, -500:0]]
    assert design.value == pytest.approx((1000 * outer @ outer) ** -0.5, rel=1e-4)
