"""Tiny problems in blocks: the design is the best of all, and the bound is below it."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssio_model as ssio
from blocked_designs import best_value, designs, information, inverse_covariance, labels_of, value_of

TABLE = pd.DataFrame(
    {"w": [-1, -1, -1, 1, 1, 1], "x": [-1, 0.2, 0.9, -0.7, 0.1, 1], "price": [3, 1, 4, 2, 1, 5], "site": [*"abbcca"]}
)
X = np.column_stack([np.ones(6), TABLE.w, TABLE.x])
HELD = TABLE.w.tolist()


def model(blocks, **keys):
    return ssio.Model(TABLE, **{"formula": "w + x", "criterion": "D", "repeats": "unlimited", **keys}, blocks=blocks)


def check(model, best):
    design = model.solve()
    assert design.value == pytest.approx(best, rel=1e-6)
    assert 0 < design.bound <= best * (1 + 1e-9)
    evaluation = model.evaluate(design)
    assert evaluation.value == pytest.approx(best, rel=1e-6)
    assert evaluation.feasible
    assert evaluation.bound <= best * (1 + 1e-9)
    return design


@pytest.mark.parametrize("criterion", [*"ADEIGTc"])
@pytest.mark.parametrize(("variance", "hold"), [(2, ["w"]), ("fixed", [])])
def test_every_criterion(criterion, variance, hold):
    best = best_value(X if hold else X[:, 1:], [2, 2, 2], variance, criterion, held=HELD if hold else None)
    blocks = {"day": {"count": 3, "size": 2, "variance": variance, "hold": hold}}
    check(model(blocks, criterion={"c": {"x": 1}} if criterion == "c" else criterion), best)


def test_unequal_random_blocks_of_rows_that_are_run_once():
    design = check(model({"day": {"sizes": [2, 3]}}, repeats=1), best_value(X, [2, 3], 1, repeats=1))
    assert design.runs["day"].tolist() == [1, 1, 2, 2, 2]


def test_a_budget_and_limited_repeats():
    best = best_value(X, [2] * 3, 1, held=HELD, repeats=2, allowed=lambda rows: TABLE.price[rows].sum() <= 13)
    budgets = {"money": {"cost": "price", "at_most": 13}}
    check(model({"day": {"count": 3, "size": 2, "hold": "w"}}, repeats=2, budgets=budgets), best)


@pytest.mark.parametrize("outer", [1.5, "fixed"])
def test_nested_blocks(outer):
    matrix = X[:, 1:] if outer == "fixed" else X
    inverse = inverse_covariance([(labels_of([4, 4]), outer), (labels_of([2] * 4), 0.5)])
    days = itertools.combinations_with_replacement(designs(6, [2, 2], HELD), 2)
    best = min(value_of(matrix[one + two].T @ inverse @ matrix[one + two]) for one, two in days)
    check(
        model({"day": {"count": 2, "variance": outer, "size": 4}, "load": {"size": 2, "variance": 0.5, "hold": "w"}}),
        best,
    )


def structures(most_runs):
    every = (itertools.combinations_with_replacement([1, 2, 3], count) for count in range(1, most_runs + 1))
    return [sizes for sizes in itertools.chain(*every) if sum(sizes) <= most_runs]


def paid(**limit):
    return {"hours": {"cost": 1, "setup": {"by": "day", "cost": 2}, **limit}}


def best_within(hours):
    return min(
        best_value(X, sizes, 1, held=HELD) for sizes in structures(hours) if sum(sizes) + 2 * len(sizes) <= hours
    )


def test_the_budget_chooses_the_number_and_the_sizes():
    quotas = {"room": {"by": "day", "at_most": 3}}
    design = check(model({"day": {"hold": "w"}}, budgets=paid(at_most=12), quotas=quotas), best_within(12))
    hours = design.budgets["hours"]
    assert hours["setups"] == 2 * design.runs["day"].nunique() == 2 * len(hours["opened"]["day"])
    assert hours["runs"] == len(design.runs)


def test_a_sweep_may_go_beyond_what_the_model_itself_affords():
    sweep = model({"day": {"hold": "w", "size": {"at_most": 3}}}, budgets=paid(at_most=8)).sweep("hours", [5, 8, 13])
    assert "at least 2 blocks" in sweep.failures[5]
    for hours in (8, 13):
        assert sweep.designs[hours].value == pytest.approx(best_within(hours))
        assert sweep.designs[hours].bound <= best_within(hours)


def test_a_sweep_of_the_size_changes_the_number_of_blocks():
    sweep = model({"day": {"size": 2, "hold": "w"}}, select=4).sweep("select", [4, 5, 6])
    assert "can't hold" in sweep.failures[5]
    assert sweep.designs[6].value == pytest.approx(best_value(X, [2] * 3, 1, held=HELD))


@pytest.mark.parametrize("variance", [1, "fixed"])
def test_completed_runs_have_blocks_of_their_own(variance):
    matrix = X[:, 1:] if variance == "fixed" else X
    made = TABLE.iloc[[0, 1, 4, 2]].assign(day=[1, 1, 1, 2])
    prior = information(matrix[[0, 1, 4, 2]], [(made.day, variance)])
    blocks = {"day": {"count": 2, "size": 2, "variance": variance}}
    check(model(blocks, completed=made), best_value(matrix, [2, 2], variance, prior=prior))


def test_a_held_free_cell():
    grid = np.array(list(itertools.product([1], [-1, 0, 1], [-1, 1])))
    matrix = np.column_stack([grid, grid[:, 1] ** 2])
    blocks = {"load": {"count": 3, "size": 2, "hold": "w"}}
    factors = {"w": {"between": [-1, 1]}, "x": [-1, 1]}
    free = ssio.Model(factors=factors, formula="w + x + I(w^2)", criterion="D", blocks=blocks)
    design = check(free, best_value(matrix, [2] * 3, 1, held=grid[:, 1]))
    assert (design.runs.groupby("load")["w"].nunique() == 1).all()


@pytest.mark.parametrize("variance", [2, "fixed"])
@pytest.mark.parametrize("made", [[], [0, 3, 5]])
def test_rows_that_belong_to_blocks_share_an_error_with_completed_runs_too(variance, made):
    matrix = X[:, 1:] if variance == "fixed" else X
    every = ([*made, *rows] for rows in itertools.combinations(range(6), 4))
    best = min(value_of(information(matrix[rows], [(TABLE.site[rows], variance)]), "A") for rows in every)
    blocks = {"place": {"by": "site", "variance": variance}}
    given = model(blocks, criterion="A", select=4, repeats=1, completed=TABLE.iloc[made] if made else None)
    check(given, best)
    assert 0.5 * best < given.to_cvxpy().problem.solve() <= best * (1 + 1e-4)


@pytest.mark.parametrize("method", ["anneal", "means-uniform", "means-fedorov", "means-anneal", "direct", "relaxation"])
def test_the_simpler_methods_keep_to_the_blocks(method):
    blocked = model({"day": {"count": 3, "size": 2, "hold": "w"}})
    design = blocked.solve(method=method)
    runs = design.runs
    assert runs.groupby("day")["w"].agg(["size", "nunique"]).to_numpy().tolist() == [[2, 1]] * 3
    assert design.value == pytest.approx(value_of(information(X[runs.index], [(runs.day, 1)])))


def test_the_cheapest_design_that_meets_a_value():
    limit = best_within(11) * 1.0001
    least = min(hours for hours in range(7, 12) if best_within(hours) <= limit)
    blocks = {"day": {"hold": "w", "size": {"at_most": 3}}}
    design = model(blocks, budgets=paid(), minimise="hours", targets={"value": limit}).solve()
    assert design.objective["bound"] <= design.objective["value"] == least
    assert value_of(information(X[design.runs.index], [(design.runs.day, 1)])) <= limit


def test_standard_errors_as_targets_in_fixed_blocks():
    blocks = {"day": {"size": 2, "variance": "fixed"}}
    least = min(2 * count for count in (2, 3) if best_value(X[:, 1:], [2] * count, "fixed", "c") <= 0.5**2)
    design = model(blocks, minimise="select", targets={"standard_error": {"x": 0.5}}).solve()
    assert design.objective["bound"] <= len(design.runs) == least


@pytest.mark.parametrize("size", [4, {"at_least": 2, "at_most": 4}])
def test_a_held_factor_gets_its_power_from_the_number_of_blocks(size):
    effect = 2.2  # needs five plots; more only take longer

    def power(plots, size):
        """Of w, with the plots shared as evenly as they can be between its two levels."""
        noncentrality = 4 * (plots // 2) * (plots - plots // 2) / plots / (1 + 1 / size)
        return stats.ncf.sf(stats.f.isf(0.05, 1, plots - 2), 1, plots - 2, effect**2 * noncentrality)

    plots = min(plots for plots in range(3, 20) if power(plots, 4) >= 0.8)
    blocked = ssio.Model(
        factors={"w": [-1, 1], "x": [-1, 1]},
        formula="w + x",
        blocks={"day": {"size": size, "hold": "w"}},
        budgets={"hours": {"cost": 1, "setup": {"by": "day", "cost": 100}}},
        minimise="hours",
        targets={"power": {"at_least": 0.8, "effect": effect}},
    )
    design = blocked.solve()
    assert design.runs["day"].nunique() == plots
    assert design.objective["bound"] <= design.objective["value"]
    evaluation = blocked.evaluate(design, effect=effect)
    assert evaluation.feasible
    for term in "wx":
        assert design.targets[f"power[{term}]"]["reached"] == pytest.approx(evaluation.power[term])
