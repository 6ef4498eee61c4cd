"""The compiled tree, alone and against enumeration."""

import itertools
import math
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from ssio_model.engine.branch import prover
from ssio_model.engine.branch.compiled_tree import CompiledTree
from ssio_model.engine.branch.tree import Tree
from ssio_model.engine.incumbent import Incumbent
from ssio_model.engine.runtime.clock import Clock
from ssio_model.engine.solve import numerics
from ssio_model.space.atoms import Plan
from ssio_model.space.sizes import finite_system
from ssio_model.space.space import Space
from tiny_problems import tiny

GAP = 1e-6
TREES = {
    "general": lambda space, incumbent: Tree(space, 0.0, incumbent, lambda plan: plan, GAP, Clock()),
    "compiled": lambda space, incumbent: CompiledTree(space, 0.0, incumbent, lambda plan: plan, GAP, Clock()),
}


@pytest.fixture(autouse=True)
def _as_in_a_solve():
    with numerics():
        yield


def without_a_design(model):
    """A good first design would hide a tree that prunes too much."""
    problem = model._compile().problem
    space = Space(problem, finite_system(problem))
    runs = space.candidates.at_start(np.zeros(1, dtype=int))
    return space, Incumbent(Plan(runs, np.zeros(0), problem.free.start[:0], math.inf))


def seeded(seed):
    """A model, and the value of its best design by enumeration."""
    rng = np.random.default_rng(seed)
    count, terms = 11, int(rng.integers(2, 6))
    names = [f"x{term}" for term in range(terms)]
    x = rng.normal(rng.choice([0, 2]), 1, (count, terms)) * 10.0 ** rng.integers(-1, 2, terms)
    x[-1] = x[0] if rng.random() < 0.3 else x[-1]
    table = pd.DataFrame(x, columns=names).assign(most=rng.integers(1, rng.choice([2, 4]), count))
    prior = rng.choice([0, 0, 0.5])
    largest = int(terms + rng.integers(-1 if prior else 0, 3))
    smallest = max(largest - rng.choice([0, 0, 2]), 1)
    sizes = range(smallest, largest + 1)
    designs = [runs for size in sizes for runs in itertools.combinations_with_replacement(range(count), size)]
    counts = np.array([np.bincount(runs, minlength=count) for runs in designs])
    counts = counts[(counts <= table.most.to_numpy()).all(axis=1)]
    planted = counts[(counts.sum(axis=1) == largest) & (counts.max(axis=1) == 1) & (counts[:, -1] == 0)]
    planted = planted[rng.integers(len(planted))]
    budgets = {}
    for name in ["money", "hours"][: rng.integers(3)]:
        table[name] = rng.integers(-1, 12, count)
        sense = str(rng.choice(["at_most", "at_most", "at_least", "equals"]))
        budgets[name] = {"cost": name, sense: int(planted @ table[name])}
        over = (counts - planted) @ table[name].to_numpy()
        counts = counts[{"at_most": over <= 0, "at_least": over >= 0, "equals": over == 0}[sense]]
    information = np.einsum("di,ip,iq->dpq", counts, x, x) + prior * np.eye(terms)
    covariance = np.linalg.inv(information[np.linalg.matrix_rank(information) == terms])
    keys = {"features": names, "repeats": "most", "budgets": budgets, "criterion": "ADIc"[seed % 4]}
    if keys["criterion"] == "D":
        values = np.linalg.det(covariance) ** (1 / terms)
    elif keys["criterion"] == "I":
        keys["region"] = table[names]
        values = np.einsum("ip,dpq,iq->d", x, covariance, x) / count
    elif keys["criterion"] == "c":
        keys["criterion"] = {"c": {"x0": 1, "x1": -2}}
        values = covariance[:, 0, 0] - 4 * covariance[:, 0, 1] + 4 * covariance[:, 1, 1]
    else:
        values = np.einsum("dpp->d", covariance)
    keys |= {"prior": float(prior)} if prior else {}
    return ssio.Model(table, select={"at_least": int(smallest), "at_most": largest}, **keys), values.min()


@pytest.mark.parametrize("seed", range(40))
def test_each_tree_finds_and_proves_the_enumerated_optimum(seed):
    model, best = seeded(seed)
    for make in list(TREES.values())[seed >= 12 :]:  # the general tree is slow
        space, incumbent = without_a_design(model)
        tree = make(space, incumbent)
        while not tree.is_exhausted:
            tree.grow(lambda: False, 20)
            assert tree.bound <= best * (1 + 1e-8)
        assert incumbent.value == pytest.approx(best, rel=GAP)
        assert tree.bound >= incumbent.value * (1 - GAP)


@pytest.mark.parametrize("kind", TREES)
@pytest.mark.parametrize("seed", range(40, 46))
def test_a_ceiling_is_proven_out_of_reach_only_if_it_is(kind, seed):
    model, best = seeded(seed)
    for share in (0.999, 1.001):
        space, incumbent = without_a_design(model)
        tree = TREES[kind](space, incumbent)
        tree.ceiling = share * best
        tree.grow(lambda: False)
        assert (tree.bound >= tree.ceiling) == (share < 1)
        assert (incumbent.value < tree.ceiling) == (share > 1)


@pytest.mark.parametrize("kind", TREES)
def test_the_bound_is_infinite_where_only_fractions_meet_a_budget(kind):
    table = pd.DataFrame({"a": [1, 2, 3, 4, 5, 6], "b": [1, -1, 2, 0, 3, 1], "price": [1, 4, 7, 10, 13, 16]})
    model = ssio.Model(table, features=["a", "b"], select=3, budgets={"money": {"cost": "price", "equals": 25}})
    tree = TREES[kind](*without_a_design(model))
    tree.grow(lambda: False)
    assert tree.bound == math.inf


def test_cells_are_split_down_to_the_optimum():
    tried = 0
    for seed in range(300, 420):
        problem = tiny(seed, criterion="AD"[seed % 2])
        space, incumbent = without_a_design(problem.model())
        if space.has_cells and prover.suits_compiled(space):
            tried += 1
            tree = TREES["compiled"](space, incumbent)
            tree.grow(lambda: False)
            assert incumbent.value * (1 - GAP) <= tree.bound <= problem.best() * (1 + 1e-9)
    assert tried >= 20


def uniform_model(count, terms):
    table = pd.DataFrame(np.random.default_rng(0).random((count, terms))).add_prefix("x")
    return ssio.Model(table, features=list(table), select=3 * terms // 2, repeats=2)


def test_workers_change_nothing_in_the_compiled_tree():
    seen = []
    for workers in (1, 3):
        space, incumbent = without_a_design(uniform_model(60, 8))
        tree = CompiledTree(space, 0.0, incumbent, lambda plan: plan, GAP, Clock(), workers)
        tree.grow(lambda incumbent=incumbent: len(incumbent.plans) > 5)  # a stop in the middle of a round
        halfway = tree.nodes, tree.bound
        tree.grow(lambda: False)
        seen.append((halfway, tree.nodes, tree.bound, incumbent.best.runs.experiments.tolist()))
    assert seen[0] == seen[1]
    assert seen[0][0][0] < seen[0][1]


def test_a_stop_within_a_round_loses_no_node():
    model = uniform_model(50, 7)
    space, known = without_a_design(model)
    TREES["compiled"](space, known).grow(lambda: False)
    tree = TREES["compiled"](*without_a_design(model))
    calls = itertools.count(1)
    while not tree.is_exhausted:
        tree.grow(lambda: next(calls) % 3 == 0)
        assert tree.bound <= known.value * (1 + 1e-9)
    assert tree.bound == pytest.approx(known.value, rel=2 * GAP)


def test_unasked_branching_gives_up_on_a_gap_that_will_not_close(monkeypatch):
    nodes = []
    advance = CompiledTree._advance
    monkeypatch.setattr(CompiledTree, "_advance", lambda tree, *rest: (advance(tree, *rest), nodes.append(tree.nodes)))
    assert uniform_model(60, 24).solve().status == "feasible"
    assert 0 < nodes[-1] < 6000


def test_the_first_example_is_proven_unasked():
    assert ssio.load(Path(__file__).parents[3] / "examples" / "plan" / "model.yaml").solve().status == "optimal"


def test_ctrl_c_ends_a_compiled_proof_with_its_bound(monkeypatch):
    absorb = CompiledTree._absorb
    stretches = []

    def interrupted(tree, stretch):
        stretches.append(absorb(tree, stretch))
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(CompiledTree, "_absorb", interrupted)
    design = uniform_model(40, 16).solve(prove=True)
    assert (design.interrupted, design.status, len(stretches)) == (True, "feasible", 1)
    assert 0 < design.bound < design.value
