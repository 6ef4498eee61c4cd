"""The default search, on problems small enough to enumerate."""

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from tiny_problems import tiny


@pytest.mark.parametrize("seed", range(100, 124))
def test_the_default_search_finds_the_optimum_above_a_valid_bound(seed):
    problem = tiny(seed, criterion="AD"[seed % 2])
    best, design = problem.best(), problem.model().solve(seed=seed)
    assert design.value == pytest.approx(problem.recheck(design))
    assert design.bound <= design.value <= best * (1 + 1e-4)
    assert design.bound <= best * (1 + 1e-9)


def test_four_equalities_are_met_at_the_enumerated_optimum():
    rng = np.random.default_rng(7)
    rows, costs = rng.uniform(-1, 2, (20, 3)), rng.integers(1, 7, (20, 4))
    totals = costs[:7].sum(axis=0)
    members = np.arange(2**20)[:, None] >> np.arange(20, dtype=np.int32) & 1
    members = members[members.sum(axis=1) == 7]
    members = members[(members @ costs == totals).all(axis=1)]
    best = np.linalg.inv(np.einsum("dn,ni,nj->dij", members, rows, rows)).trace(axis1=1, axis2=2).min()
    table = pd.DataFrame(np.hstack([rows, costs]), columns=list("abcwxyz"))
    budgets = {name: {"cost": name, "equals": int(total)} for name, total in zip("wxyz", totals, strict=True)}
    design = ssio.Model(table, features=list("abc"), select=7, budgets=budgets).solve()
    assert design.runs[list("wxyz")].sum().tolist() == totals.tolist()
    assert design.value == pytest.approx(best)
