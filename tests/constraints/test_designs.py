"""Each kind of constraint, alone and mixed, against enumeration: from a model file, and written out in Pyomo."""

import numpy as np
import pyomo.environ as pyo
import pytest

import ssio_model as ssio
from brute_force import best_value, model_file, normal_columns, selections

ROWS = 8
SITES = np.array(list("aaabbbcc"))


def kinds(price):
    """For each kind, its keys in a model file, and the same as comparisons of the counts s."""
    limit, target = int(np.sort(price)[1:6].sum()), int(price[:4].sum())

    def spent(s):
        return sum(int(cost) * s[row] for row, cost in enumerate(price))

    def at(site, s):
        return sum(s[row] for row in np.flatnonzero(site == SITES).tolist())

    return {
        "at_most": ({"budgets": {"money": {"cost": "price", "at_most": limit}}}, lambda s: [spent(s) <= limit]),
        "equals": ({"budgets": {"money": {"cost": "price", "equals": target}}}, lambda s: [spent(s) == target]),
        "expression": (
            {"budgets": {"yield": {"cost": "2*price - 7", "at_least": 10}}},
            lambda s: [2 * spent(s) - 7 * sum(s[row] for row in range(ROWS)) >= 10],
        ),
        "quota": (
            {"quotas": {"sites": {"by": "site", "at_least": 1, "at_most": 2}}},
            lambda s: [side for site in "abc" for side in (at(site, s) >= 1, at(site, s) <= 2)],
        ),
        "include": ({"include": [1, 6]}, lambda s: [s[1] >= 1, s[6] >= 1]),
        "exclude": ({"exclude": [0, 4]}, lambda s: [s[0] == 0, s[4] == 0]),
        "if": ({"rules": [{"if": 2, "then": [3, 7]}]}, lambda s: [s[2] <= 2 * s[3], s[2] <= 2 * s[7]]),
        "one_of": ({"rules": [{"at_most_one_of": [1, 2, 5]}]}, lambda s: [s[1] + s[2] + s[5] <= 1]),
    }


ALONE = [(kind,) for kind in kinds(np.arange(ROWS))]
MIXED = [("at_most", "quota", "if"), ("equals", "exclude", "one_of"), ("expression", "include", "quota", "one_of")]
SIZES = [(4, 4), (3, 5), (0, ROWS)]


def case(seed, chosen, repeats=1):
    matrix, columns = normal_columns(seed, ROWS)
    picked = [kinds(columns["price"])[kind] for kind in chosen]
    least, most = SIZES[seed % 3 if {"at_most", "equals"} & set(chosen) else seed % 2]
    base = {
        "columns": {**columns, "site": SITES},
        "features": list("abc"),
        "repeats": repeats,
        "criterion": "AD"[seed % 2],
    }
    if least:
        base["select"] = {"at_least": least, "at_most": most}
    else:
        most *= repeats
    counts = selections(ROWS, repeats)
    holds = [counts.sum(axis=1) >= least, counts.sum(axis=1) <= most]
    for kind, (_, comparisons) in zip(chosen, picked, strict=True):
        holds += comparisons(np.minimum(counts.T, 1) if kind == "one_of" else counts.T)
    allowed = counts[np.all(holds, axis=0)]
    return base, picked, allowed, best_value(matrix, allowed, base["criterion"])


@pytest.mark.parametrize(("seed", "repeats"), [(2, 1), (3, 2)])
@pytest.mark.parametrize("chosen", ALONE + MIXED, ids="+".join)
def test_from_a_model_file(chosen, seed, repeats):
    base, picked, allowed, best = case(seed, chosen, repeats)
    model = model_file(**base, **{key: value for keys, _ in picked for key, value in keys.items()})
    if best == np.inf:
        with pytest.raises(ssio.InfeasibleError):
            model.solve()
        return
    design = model.solve()
    assert np.bincount(design.runs.index, minlength=ROWS).tolist() in allowed.tolist()
    assert design.value == pytest.approx(best)
    assert design.bound <= best * (1 + 1e-9)


@pytest.mark.parametrize("chosen", ALONE + MIXED, ids="+".join)
def test_through_the_pyomo_block(chosen):
    base, picked, allowed, best = case((ALONE + MIXED).index(chosen), chosen)
    in_the_file, in_pyomo = picked[1:2], picked[:1] + picked[2:]
    m = pyo.ConcreteModel()
    m.doe = ssio.DesignBlock(model=model_file(**base, **(in_the_file[0][0] if in_the_file else {})))
    m.own = pyo.ConstraintList()
    for _, comparisons in in_pyomo:
        for comparison in comparisons(m.doe.select):
            m.own.add(comparison)
    results = pyo.SolverFactory("ssio").solve(m)
    if best == np.inf:
        assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
        return
    assert [m.doe.select[row].value for row in range(ROWS)] in allowed.tolist()
    assert results.problem.upper_bound == pytest.approx(best)
    assert results.problem.lower_bound <= best * (1 + 1e-9)


@pytest.mark.parametrize("chosen", MIXED, ids="+".join)
def test_constraints_that_the_engine_keeps_sparse_give_the_same_optimum(chosen, monkeypatch):
    monkeypatch.setattr("ssio_model.space.constraints._DENSE_ENTRIES", 0)
    base, picked, allowed, best = case(3, chosen, repeats=2)
    model = model_file(**base, **{key: value for keys, _ in picked for key, value in keys.items()})
    design = model.solve(prove=True, gap=1e-6)
    assert np.bincount(design.runs.index, minlength=ROWS).tolist() in allowed.tolist()
    assert design.status == "optimal"
    assert design.value == pytest.approx(best)


def test_a_sparse_budget_limits_the_free_cells(monkeypatch):
    monkeypatch.setattr("ssio_model.space.constraints._DENSE_ENTRIES", 0)
    budgets = {"drug": {"cost": "dose", "at_most": 3}}
    model = ssio.Model(factors={"dose": {"between": [0, 10]}}, formula="dose", criterion="D", select=2, budgets=budgets)
    assert sorted(model.solve().runs["dose"]) == pytest.approx([0, 3], abs=1e-5)


def test_an_equality_in_billions_is_met_to_the_last_digit():
    table = {"x": [-1.4, 1.3, 0.1, 0.6], "price": [4e9, 1e9, 0, 8e9 + 1]}
    budgets = {"money": {"cost": "price", "equals": 13e9 + 1}}
    design = ssio.Model(table, formula="x", repeats=3, budgets=budgets).solve()
    assert sorted(design.runs.index) == [0, 1, 2, 2, 2, 3]
