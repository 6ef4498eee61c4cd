"""Prices, ceilings and proofs for discrete cells, against every setting."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import ssio_model as ssio
from ssio_model.criteria.expansion import Expansion
from ssio_model.drivers.methods import certify
from ssio_model.engine.relax.ceilings.boxes import BoxBound
from ssio_model.engine.relax.pricing import Pricer
from ssio_model.expressions.tree import apply, lookup, name, number, total
from ssio_model.problem import Limit
from ssio_model.problem.domains import Levels, Listed, Stepped
from ssio_model.space.cells.trials import trial_cells
from ssio_model.space.outer_system import outer_system
from ssio_model.space.sizes import finite_system
from ssio_model.space.space import Space

A, B, KIND, X = map(name, ["a", "b", "kind", "x"])
VALUES = {"a": [0, 0.5, 1, 1.5, 2], "b": [-1, 0.2, 0.3, 1], "kind": [0, 1, 2], "x": np.linspace(0, 1, 21)}
DOMAINS = {"a": Stepped(0.5), "b": Listed((-1, 0.2, 0.3, 1)), "kind": Levels(3)}
TERMS = [A, apply("^", A, number(2)), apply("*", B, X), lookup(KIND, [0, 1, 0]), apply("*", lookup(KIND, [0, 0, 1]), B)]
COST = total([lookup(KIND, [2, 7, 1]), apply("*", A, X), apply("==", B, number(0.2))])
LIMITS = {
    "none": (),
    "off the lattice": (Limit("sum", total([A, B]), -np.inf, 1.35),),
    "either": (Limit("or", apply("max", apply("<", A, number(1)), lookup(KIND, [0, 1, 0])), 1, np.inf),),
    "with x": (Limit("x", total([X, A, lookup(KIND, [0, 0.25, 0.5])]), 0.75, 1.75),),
}


def problem_with(where):
    factors = {label: {"between": [min(values), max(values)]} for label, values in VALUES.items()}
    budgets = {"money": {"cost": "a + x", "at_most": 30}}
    problem = (
        ssio.Model(factors=factors, formula="a + b + kind + x + a:b", select=7, budgets=budgets)._compile().problem
    )
    free = replace(problem.free, domains=DOMAINS, start=problem.free.low)
    problem = replace(problem, free=free, terms=dict(enumerate(TERMS, 1)), where=where, cell_costs={1: COST})
    system = problem.system
    matrix = system.matrix.copy()
    matrix[1, 0] = COST.evaluate(problem.values_at(np.array(0)))
    return replace(problem, matrix=problem.features(np.arange(1)), system=replace(system, matrix=matrix))


def every_setting(problem):
    cells = np.array(list(itertools.product(*(VALUES[label] for label in problem.free.names))))
    for limit in problem.where:
        level = limit.expression.evaluate(dict(zip(problem.free.names, cells.T, strict=True)))
        cells = cells[(level >= limit.low - 1e-9) & (level <= limit.high + 1e-9)]
    return cells, COST.evaluate(dict(zip(problem.free.names, cells.T, strict=True)))


@pytest.mark.parametrize("where", LIMITS)
def test_a_row_is_priced_exactly_and_boxes_close_in_on_the_same_price(where):
    problem = problem_with(LIMITS[where])
    space, (cells, costs) = Space(problem, finite_system(problem)), every_setting(problem)
    pricer, rng, row = Pricer(space, space.cell_set), np.random.default_rng(0), np.zeros(1, dtype=int)
    assert pricer.is_exact
    for _ in range(5):
        slope = rng.normal(size=(6, 2))
        expansion = Expansion(1, 1, slope, slope)
        highest = (expansion.prices(space.information.of_rows(row.repeat(len(cells)), cells)) - 0.1 * costs).max()
        prices = pricer.price(expansion, np.array([0, 0.1 * space.constraints.scales[1]]))
        assert prices.of_rows[0] - 0.1 * problem.system.matrix[1, 0] == pytest.approx(highest)
        with np.errstate(all="ignore"):
            ceiling = BoxBound(space, slope, {1: 0.1}).ceilings(space.cell_set, row, np.array([highest]), 4000, bool)
        assert highest - 1e-9 <= ceiling[0] <= highest + 0.01


@pytest.mark.parametrize("where", LIMITS)
@pytest.mark.parametrize(("each", "inside"), [(8, False), (20, True), (500, False), (500, True)])
def test_trials_are_allowed_values_of_their_domains(where, each, inside):
    problem = problem_with(LIMITS[where])
    cell_set = Space(problem, finite_system(problem)).cell_set
    trials = trial_cells(cell_set, np.zeros(1, dtype=int), each, inside, np.random.default_rng(0))
    discrete = [problem.free.names.index(label) for label in DOMAINS]
    allowed = set(map(tuple, every_setting(problem)[0][:, discrete]))
    assert set() < set(map(tuple, trials.cells[:, discrete])) <= allowed
    assert cell_set.allows(trials.owner, trials.cells).all()


@pytest.mark.parametrize("where", LIMITS)
def test_the_outer_system_takes_the_cheapest_and_dearest_settings(where):
    problem = problem_with(LIMITS[where])
    costs = every_setting(problem)[1]
    assert outer_system(problem).matrix.toarray()[1:, 0] == pytest.approx([costs.min(), costs.max()])


def test_a_condition_that_no_setting_meets_is_proven_so():
    problem = problem_with((Limit("gap", total([A, B]), 2.35, 2.45),))
    with pytest.raises(ssio.InfeasibleError, match="gap"):
        certify(problem)
