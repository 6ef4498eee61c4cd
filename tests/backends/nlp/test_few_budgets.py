"""SLSQP on the cells of a design, against a grid over them."""

import numpy as np
import pytest

import ssio_model as ssio
from ssio_model.backends.nlp import few_budgets
from ssio_model.backends.nlp.cell_problem import CellProblem, CellStep

COST = {"money": {"cost": "2 + x + x^2", "at_most": 100}}


def solved(low, high):
    """Two runs of a line, for E."""
    model = ssio.Model(factors={"x": {"between": [-1, 1]}}, formula="x", criterion="E", select=2, budgets=COST)
    problem = model._compile().problem
    ends = np.ones((2, 1))
    subproblem = CellProblem(problem, np.zeros(2, dtype=int), -ends, ends, np.eye(2), problem.criterion)
    limits = dict.fromkeys(problem.cell_costs, (low, high))
    step = CellStep(np.ones(2), np.array([[-0.8], [0.7]]), np.ones(2, bool), np.zeros((2, 2)), limits, sharpness=5000)
    assert few_budgets.suits(subproblem, step)
    return few_budgets.solve(subproblem, step)


def least_information(a, b):
    trace, determinant = 2 + a**2 + b**2, (a - b) ** 2
    return trace / 2 - np.sqrt(np.maximum(trace**2 / 4 - determinant, 0))


@pytest.mark.parametrize(("low", "high"), [(-np.inf, 4.5), (4.5, 4.5), (5.5, 5.6), (-np.inf, np.inf)])
def test_it_meets_the_limits_to_round_off_and_beats_a_grid(low, high):
    found = solved(low, high)
    x = found.cells.ravel()
    assert found.converged
    assert low - 1e-13 <= np.sum(2 + x + x**2) <= high + 1e-13
    a, b = np.meshgrid(*[np.linspace(-1, 1, 801)] * 2)
    cost = 4 + a + a**2 + b + b**2
    assert least_information(*x) >= least_information(a, b)[(cost >= low - 0.01) & (cost <= high)].max() * (1 - 1e-3)


def test_a_budget_that_no_cells_meet_is_not_called_converged():
    assert not solved(-np.inf, 3).converged  # Two runs cost at least 3.5.
