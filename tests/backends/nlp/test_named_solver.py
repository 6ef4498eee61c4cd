from dataclasses import replace

import numpy as np
import pytest

import ssio_model as ssio
from brute_force import CRITERIA, model_file, normal_columns
from ssio_model.backends.nlp.cell_problem import CellProblem, CellStep
from ssio_model.backends.nlp.named_solver import NamedSolver

NAN = float("nan")
INSIDE = {"columns": {"a": [1, NAN], "b": [0, 1]}, "features": ["a", "b"], "select": 2, "impute": {"a": [-1, 1]}}


def whole(model, draws=None):
    """The subproblem of every row, and a step at unit weights."""
    problem = model._compile().problem
    rows, size = np.arange(len(problem.matrix)), len(problem.term_names)
    subproblem = CellProblem(problem, rows, problem.free.low, problem.free.high, np.eye(size), problem.criterion, draws)
    return subproblem, CellStep(np.ones(len(rows)), problem.free.start, rows >= 0, np.zeros((size, size)), {})


def one_blank(**keys):
    _, columns = normal_columns(3, 5)
    columns["a"] = np.r_[NAN, columns["a"][1:]]
    return {"columns": columns, "features": list("abc"), "select": 5, "impute": {"a": [-1, 1]}, **keys}


def with_cell(step, cell):
    return replace(step, cells=np.r_[[[cell]], step.cells[1:]])


@pytest.mark.parametrize("criterion", CRITERIA)
def test_each_criterion_ends_at_a_local_minimum(criterion):
    subproblem, step = whole(model_file(**one_blank(criterion=CRITERIA[criterion][0])))
    solution = NamedSolver(subproblem, "ssio_ipopt").solve(step)

    def value(cell):
        rows = subproblem.problem.features(subproblem.rows, with_cell(step, np.clip(cell, -1, 1)).cells)
        return subproblem.criterion.value(rows.T @ rows)

    cell = solution.cells[0, 0]
    assert solution.converged
    assert value(cell) <= min(value(cell - 0.01), value(cell + 0.01), value(step.cells[0, 0])) * (1 + 1e-7)


def test_a_second_solve_reads_new_weights_limits_and_prices():
    budgets = {"energy": {"cost": "x", "at_most": 9}}
    subproblem, step = whole(model_file({"x": [NAN]}, formula="0 + x", select=1, impute={"x": [1, 8]}, budgets=budgets))
    solver, free = NamedSolver(subproblem, "ssio_ipopt"), {1: (-np.inf, np.inf)}
    assert solver.solve(replace(step, limits={1: (-np.inf, 5)})).cells[0, 0] == pytest.approx(5)
    assert solver.solve(replace(step, limits={1: (3, 3)}, weights=np.array([0.5]))).cells[0, 0] == pytest.approx(6)
    # -2 log x + 0.5 x is least at 4.
    assert solver.solve(replace(step, limits=free, prices={1: 0.5})).cells[0, 0] == pytest.approx(4)


@pytest.mark.parametrize(("risk", "best"), [("expected", 0.2), ("worst_case", 0.3)])
def test_scenarios_of_unknown_cells(risk, best):
    # The rows (1, 0) and (x - u, 1) cost 2 + (x - u)^2, so the best x is the mean of u, or the middle of its extremes.
    keys = {"formula": "0 + I(x - u) + z", "impute": {"x": [-1, 1]}, "unknown": {"u": [0, 1]}, "risk": risk}
    model = model_file({"x": [1, NAN], "u": [0, NAN], "z": [0, 1]}, select=2, **keys)
    subproblem, step = whole(model, np.array([[[0], [u]] for u in (0, 0, 0.6)]))
    assert NamedSolver(subproblem, "ssio_ipopt").solve(step).cells[1, 0] == pytest.approx(best, abs=1e-4)


def test_an_outside_solver_through_pyomo():
    subproblem, step = whole(model_file(**INSIDE))
    solution = NamedSolver(subproblem, "scip_direct").solve(step)
    assert solution.converged
    assert solution.cells[1, 0] == pytest.approx(0, abs=5e-3)


def test_a_whole_solve_by_name():
    assert model_file(**INSIDE).solve(nlp_solver="ssio_ipopt").value == pytest.approx(2)


@pytest.mark.parametrize(
    ("name", "message"),
    [("no_such_solver", "not one that Pyomo knows"), ("ssio", "no NLP solver"), ("highs", "could not solve")],
)
def test_no_other_solver_stands_in(name, message, capfd):
    with pytest.raises(ssio.ModelError, match=f"'{name}'.*{message}"):
        model_file(**INSIDE).solve(nlp_solver=name)
    assert capfd.readouterr() == ("", "")
