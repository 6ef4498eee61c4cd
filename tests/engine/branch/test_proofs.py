"""Seeded tiny problems of every criterion, with and without cells, budgets, repeats and groups."""

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from ssio_model.engine.branch.tree import Tree
from ssio_model.engine.incumbent import Incumbent
from ssio_model.engine.rounding.integer_program import Rounder
from ssio_model.engine.runtime.clock import Clock
from ssio_model.space.sizes import finite_system
from ssio_model.space.space import Space
from tiny_problems import tiny


@pytest.mark.parametrize("seed", range(26))
def test_a_proof_reaches_the_enumerated_optimum(seed):
    problem = tiny(seed)
    best, design = problem.best(), problem.model().solve(prove=True)
    assert design.value == pytest.approx(problem.recheck(design))
    assert design.status == "optimal"
    assert design.value * (1 - 1e-4) <= design.bound <= best * (1 + 1e-9)
    if "impute" not in problem.keys:
        assert design.value == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("seed", range(200, 222))
def test_the_tree_alone_finds_the_optimum_from_a_random_design(seed):
    """A good first design would hide a tree that prunes too much."""
    problem, rng, clock = tiny(seed, criterion="AD"[seed % 2]), np.random.default_rng(seed), Clock()
    if "equals" in problem.keys.get("budgets", {}).get("money", {}) and "impute" in problem.keys:
        del problem.keys["budgets"]  # only a cell step can meet such a total exactly
    compiled = problem.model()._compile().problem
    space = Space(compiled, finite_system(compiled))
    incumbent = Incumbent(Rounder(space, clock).from_whole_table(rng.random(space.candidates.count), rng))
    with np.errstate(all="ignore"):
        tree = Tree(space, 0.0, incumbent, lambda plan: plan, 1e-3, clock)
        tree.grow(clock.over)
    best = problem.best()
    assert tree.bound <= best * (1 + 1e-9)
    assert incumbent.value <= best * (1 + 2e-3)


def test_an_optimum_inside_a_range_beats_a_row_that_beats_both_corners():
    # With (1, 0), the cost is 2 + t^2 for (t, 1), and 2.49 for (0.7, 1).
    table = pd.DataFrame({"a": [1, np.nan, 0.7], "b": [0, 1, 1]})
    model = ssio.Model(table, features=["a", "b"], select=2, impute={"a": [-1, 1.5]}, include=[0])
    for design in (model.solve(), model.solve(prove=True)):
        assert design.value == pytest.approx(2)
        assert design.runs.a.tolist() == pytest.approx([1, 0], abs=1e-5)
    assert design.status == "optimal"


def test_the_tree_shows_under_a_prior_that_no_cells_fit_a_budget():
    model = ssio.Model(
        factors={"x": {"between": [0.5, 2.0], "step": 0.75}, "z": [0.5, 1.5]},
        mean="a*x/(b + x) + z",
        parameters=[{"a": 0.818, "b": 0.787}, {"a": 0.358, "b": 0.869}],
        risk="worst_case",
        select=3,
        repeats=2,
        where="x + z <= 3",
        budgets={"money": {"cost": "1 + 2*x", "setup": {"by": "z", "cost": 3}, "at_most": 12}},
    )
    with pytest.raises(ssio.InfeasibleError):
        model.solve()
