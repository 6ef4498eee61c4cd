"""Discrete cells and logic in the exports, and in the methods that are built on them, against enumeration."""

import itertools

import cvxpy as cp
import numpy as np
import pyscipopt
import pytest

import ssio_model as ssio
from brute_force import values_of
from ssio_model.backends.conic import restating
from ssio_model.backends.minlp.solver_files import write

BLANK = {"a": [None], "b": [None]}
STEPS = {"between": [0, 2], "step": 1}
UNIT = [0, 1]

# For one row that may be repeated: the model's keys, and the terms of every run that is allowed, or worth making.
CASES = {
    "stepped and listed": (
        {"impute": {"a": STEPS, "b": {"one_of": [-1, 0.5, 1]}}, "formula": "0 + a + b", "where": "a + b <= 2.2"},
        [(a, b) for a in range(3) for b in (-1, 0.5, 1) if a + b <= 2.2],
    ),
    "category": (
        {
            "impute": {"a": STEPS, "b": {"one_of": ["p", "q", "r"]}},
            "formula": "0 + a:b",
            "where": "b in ['p', 'r'] or a < 2",
        },
        [a * np.eye(3)[b] for a in range(3) for b in range(3) if b != 1 or a < 2],
    ),
    "unequal": (
        {"impute": {"a": STEPS, "b": STEPS}, "formula": "0 + a + b", "where": ["a != 2*b", "b != 2*a", "a + b > 2"]}
        | {"prior": 1},
        [(2, 2)],
    ),
    "many steps": (
        {"impute": {"a": {"between": [0, 1], "step": 0.02}, "b": {"one_of": UNIT}}, "formula": "0 + a + b"}
        | {"where": "a + b/2 < 0.8"},
        [(0, 1), (0.28, 1), (0.78, 0)],
    ),
    "either": (
        {"impute": {"a": UNIT, "b": [0, 2]}, "formula": "0 + a + b", "where": "a == 0 or b == 0"},
        [(1, 0), (0, 2)],
    ),
    "count": (
        {"impute": {"a": UNIT, "b": UNIT}, "formula": "0 + a + b", "where": "(a > 0.25) + (b > 0.5) <= 1"},
        [(1, 0), (0, 1), (1, 0.5), (0.25, 1)],
    ),
}


def model_of(case):
    return ssio.Model(BLANK, repeats="unlimited", select=3, **{"criterion": "A"} | CASES[case][0])


def enumerated(case):
    keys, runs = CASES[case]
    designs = np.array(list(itertools.combinations_with_replacement(runs, 3)), dtype=float)
    return values_of(designs.mT @ designs + keys.get("prior", 0) * np.eye(designs.shape[2])).min()


def relaxed(case):
    keys, runs = CASES[case]
    runs = np.array(runs, dtype=float)
    weights = cp.Variable(len(runs), nonneg=True)
    information = runs.T @ cp.diag(weights) @ runs + keys.get("prior", 0) * np.eye(runs.shape[1])
    return cp.Problem(cp.Minimize(cp.tr_inv(information)), [cp.sum(weights) == 3]).solve()


def by_scip(model, folder):
    study = model._compile()
    write(study.problem, study.ids, folder / "design.nl", study.experiment_ids)
    solver = pyscipopt.Model()
    solver.hideOutput()
    solver.readProblem(str(folder / "design.nl"))
    solver.setParam("limits/gap", 1e-4)
    solver.setParam("limits/time", 20)
    solver.optimize()
    assert solver.getStatus() in ("optimal", "gaplimit")
    return solver.getObjVal()


@pytest.mark.parametrize("case", CASES)
def test_scip_reaches_the_enumerated_optimum(case, tmp_path):
    assert by_scip(model_of(case), tmp_path) == pytest.approx(enumerated(case), rel=1e-3)


@pytest.mark.parametrize("case", CASES)
def test_the_relaxation_is_that_of_the_listed_runs(case):
    relaxation = model_of(case).to_cvxpy()
    assert relaxation.problem.solve() == pytest.approx(relaxed(case), rel=1e-3)
    assert relaxation.weights.value == pytest.approx([3], rel=1e-3)


@pytest.mark.parametrize("case", CASES)
def test_cells_too_many_to_list_still_give_a_bound(case, monkeypatch):
    monkeypatch.setattr(restating, "_MOST_LISTED", 0)
    monkeypatch.setattr(restating, "_MOST_LISTED_WITH_INTERVALS", 0)
    assert 0 < model_of(case).to_cvxpy().problem.solve() <= relaxed(case) * (1 + 1e-3)


def test_rows_keep_their_repeats_their_costs_and_their_place(tmp_path):
    # The third row breaks the condition. The second can afford 2 but not 3, so M is at best 1 + 4.
    table = {"a": [1, None, 5], "b": [0, None, 5]}
    model = ssio.Model(
        table,
        impute={"a": {"one_of": [1, 2, 3]}, "b": UNIT},
        formula="0 + a",
        where="b == 0 or a <= 1",
        select=2,
        budgets={"money": {"cost": "a^2", "at_most": 7}},
    )
    assert by_scip(model, tmp_path) == pytest.approx(1 / 5, rel=1e-3)
    relaxation = model.to_cvxpy()
    assert relaxation.problem.solve() == pytest.approx(1 / 7, rel=1e-3)
    assert relaxation.weights.value == pytest.approx([1, 1, 0], abs=1e-3)


def test_a_discrete_unknown_cell_is_not_taken_for_uniform():
    model = ssio.Model({"u": [None]}, unknown={"u": {"one_of": [-1, 1]}}, formula="0 + u", select=1)
    assert model.to_cvxpy().problem.solve() == pytest.approx(1, rel=1e-3)


def test_a_screening_space_that_is_never_listed():
    model = ssio.Model(factors={f"x{j}": [-1, 1] for j in range(23)}, formula=".", criterion="D", select=24)
    assert model.to_cvxpy().problem.solve() == pytest.approx(1 / 24, rel=1e-3)
    assert len(model.to_pyomo().cell) == 23 * 24
    with pytest.raises(ssio.ModelError, match=r"the method 'direct' needs a list .* which is the limit"):
        model.solve(method="direct")


def test_too_many_patterns_for_cvxpy_are_refused():
    names = [f"x{j}" for j in range(20)]
    where = " + ".join(f"({name} > 0)" for name in names) + " <= 3"
    model = ssio.Model(factors={name: {"between": UNIT} for name in names}, formula=".", where=where, select=24)
    with pytest.raises(ssio.ModelError, match="1,140 patterns"):
        model.to_cvxpy()


@pytest.mark.parametrize("method", ["direct", "relaxation"])
@pytest.mark.parametrize("case", ["category", "either"])
def test_the_methods_that_round_a_relaxation(case, method):
    assert model_of(case).solve(method=method).value == pytest.approx(enumerated(case), rel=1e-4)
