"""The cooling loop, against designs scored from scratch and against known optima."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from ssio_model.engine.exchange.cooling.constructions import constructed
from ssio_model.engine.exchange.cooling.layout import Layout
from ssio_model.engine.exchange.cooling.search import Cooling
from ssio_model.engine.exchange.cooling.walker import Runs, Walker
from ssio_model.space.atoms import Atoms
from ssio_model.space.grid_index import GridIndex
from ssio_model.space.sizes import finite_system
from ssio_model.space.space import Space

CUBE = {"between": [-1, 1]}
SPACES = {
    "every operation": {
        "factors": {"a": {"between": [1, 2]}, "b": CUBE, "c": {"between": [0, 3], "step": 0.25}},
        "formula": "log(a) + sqrt(a):b + I(exp(b) / a) + I(abs(b - 0.2)^2.5)"
        " + I(pmax(c, 1) - pmin(b, 0)) + I(sin(c) * cos(a))",
    },
    "a listed grid": {"factors": {"a": [-1, 0, 1], "b": [1, 2, 5], "c": list("xyz")}, "formula": "a * b + c"},
    "a mixture": {
        "factors": dict.fromkeys("abcd", {"between": [0.1, 0.6]}),  # noqa: RUF024
        "where": "a + b + c + d == 1",
        "formula": "0 + a + b + c + d + a:b",
    },
    "ill conditioned": {"factors": {"a": {"between": [10, 14]}, "b": CUBE}, "formula": "a + log(a) + sqrt(a) + b"},
}


@pytest.mark.parametrize("criterion", ["A", "D", "subset"])
@pytest.mark.parametrize("name", SPACES)
def test_updates_follow_the_true_criterion_through_thousands_of_moves(name, criterion):
    problem = ssio.Model(**SPACES[name], select=14)._compile().problem
    criterion = {"D": list(problem.term_names[1:3])} if criterion == "subset" else criterion
    problem = ssio.Model(**SPACES[name], select=14, criterion=criterion)._compile().problem
    space, rng = Space(problem, finite_system(problem)), np.random.default_rng(0)
    layout = Layout.of(space, GridIndex.of(space.candidates))
    assert layout.is_dense == (name == "ill conditioned")
    experiments = rng.integers(space.candidates.count, size=14)
    walker = Walker(layout, Runs(experiments, space.cell_set.random(experiments, rng), np.zeros(1)), rng)
    walker.advance(np.full(5, 0.02), 0.5, False)
    before, design = walker.accepted, walker._design
    walker._loop.advance(np.full(200, 0.02), 0, 200 * 14, 0.5, 0.5)
    cells = design.registers[:, : len(problem.free.names)]
    plan = space.plan(Atoms(design.experiments, cells[:, None].copy()), np.zeros(0))
    assert walker.accepted - before > 300
    assert plan.value == pytest.approx(walker.value * walker._loop.relative_value(), rel=1e-6)


def test_a_stop_reaches_inside_a_pass(monkeypatch):
    monkeypatch.setattr("ssio_model.engine.exchange.cooling.walker._WORK_BETWEEN_CHECKS", 1e4)
    problem = ssio.Model(**SPACES["a listed grid"], select=1000)._compile().problem
    space, rng = Space(problem, finite_system(problem)), np.random.default_rng(0)
    start = Runs(rng.integers(space.candidates.count, size=1000), np.zeros((1000, 0)), np.zeros(1))
    walker = Walker(Layout.of(space, GridIndex.of(space.candidates)), start, rng, stop=lambda: True)
    walker.advance(np.ones(5), 0, False)
    assert 0 < walker.tried < 1000


@pytest.mark.parametrize(("factors", "runs"), [(23, 24), (27, 28), (40, 44)])
def test_never_loses_to_plackett_burman(factors, runs):
    design = ssio.Model(factors={f"x{j}": [-1, 1] for j in range(factors)}, formula=".", select=runs).solve()
    x = np.column_stack([np.ones(runs), design.runs.filter(like="x")])
    assert np.array_equal(x.T @ x, runs * np.eye(factors + 1))
    assert design.status == "optimal"


def test_finds_the_simplex_lattice_and_keeps_each_sum():
    parts = list("abcde")
    formula = "0 + " + " + ".join([*parts, *map(":".join, itertools.combinations(parts, 2))])
    factors = {part: {"between": [0, 1]} for part in parts}
    design = ssio.Model(
        factors=factors, where="a + b + c + d + e == 1", formula=formula, select=15, criterion="D"
    ).solve()
    shares = design.runs[parts].to_numpy()
    assert shares.sum(axis=1) == pytest.approx(1, abs=1e-12)
    # Kiefer (1961): the pure parts and the half-and-half blends, whose model matrix has determinant 4^-10.
    assert design.value == pytest.approx(4 ** (20 / 15), rel=1e-6)


def test_an_exact_budget_and_a_free_size_on_a_large_space():
    factors = {f"x{j}": [0, 1] for j in range(24)}
    cost = "1 + " + " + ".join(factors)
    design = ssio.Model(
        factors=factors, formula=".", criterion="D", budgets={"money": {"cost": cost, "equals": 400}}
    ).solve()
    assert len(design.runs) + design.runs[list(factors)].to_numpy().sum() == 400
    share = np.linspace(0.01, 0.9, 200)  # of the runs that have each factor on, independently and in fractions of runs
    assert design.value < 1.05 * np.min((1 + 24 * share) / 400 * (share * (1 - share)) ** (-24 / 25))
    assert 0.7 < design.efficiency <= 1


def test_an_executor_changes_nothing():
    model = ssio.Model(factors=dict.fromkeys("abc", CUBE), formula="quad(a, b, c)", select=11, criterion="I")
    with ThreadPoolExecutor(2) as executor:
        assert model.solve(executor=executor).runs.equals(model.solve().runs)


def test_centre_runs_leave_a_screen_orthogonal():
    names = [f"x{j}" for j in range(19)]
    centre = {"run": dict.fromkeys(names, 0), "times": 2}
    model = ssio.Model(factors=dict.fromkeys(names, CUBE), formula=".", select=22, criterion="D", include=[centre])
    settings = model.solve().runs[names].to_numpy()
    assert settings.T @ settings == pytest.approx(20 * np.eye(19))


def test_a_screen_that_a_construction_solves_is_not_cooled(monkeypatch):
    monkeypatch.setattr(Walker, "advance", lambda *_: pytest.fail("a kernel was called"))
    design = ssio.Model(factors={f"x{j}": CUBE for j in range(19)}, formula=".", criterion="D", select=20).solve()
    assert design.value == pytest.approx(1 / 20)


def test_the_corners_that_a_limit_cuts_are_round_numbers():
    factors = {name: {"between": [0, 0.7]} for name in "abcde"}
    model = ssio.Model(factors=factors, where="a + b + c + d + e <= 1", formula=".", criterion="D", select=11)
    assert set(model.solve().runs[[*"abcde"]].to_numpy().ravel()) == {0, 0.3, 0.7}


@pytest.mark.parametrize("domain", [{"between": [-1, 1], "step": 0.1}, [step / 5 for step in range(-5, 6)]])
def test_more_values_to_choose_from_give_no_worse_a_design(domain):
    def solved(values):
        factors = dict.fromkeys("abcdef", values)
        return ssio.Model(factors=factors, formula="quad(a, b, c, d, e, f)", select=36, criterion="D").solve()

    assert solved(domain).value <= solved([-1, 0, 1]).value * (1 + 1e-9)


@pytest.mark.parametrize("domain", [{"between": [0, 5], "step": 1}, {"one_of": [0, 1, 2, 3, 4, 5]}])
def test_the_coarse_grid_reaches_both_values_beside_its_middle_and_small_steps_reach_all(domain):
    table = pd.DataFrame({"x": [np.nan] * 3})
    problem = ssio.Model(table, formula="x + I(x^2)", select=3, impute={"x": domain})._compile().problem
    space = Space(problem, finite_system(problem))
    layout = Layout.of(space, GridIndex.of(space.candidates))
    start = Runs(np.zeros(12, dtype=int), np.tile([[0.0], [2.0], [5.0]], (4, 1)), np.zeros(1))
    for fine, expected in ((0, {0, 2, 3, 5}), (0.5, {0, 1, 2, 3, 4, 5})):
        walker, seen = Walker(layout, start, np.random.default_rng(0)), set()
        for _ in range(50):
            walker.advance(np.ones(1), fine, False)
            seen.update(walker._design.registers[:, 0])
        assert seen == expected


def screen(count, domain=(-1, 1)):
    return {f"x{j}": list(domain) if isinstance(domain, tuple) else domain for j in range(count)}


def point(*settings):
    return {"run": {f"x{j}": setting for j, setting in enumerate(settings)}}


@pytest.mark.parametrize(
    ("factors", "runs", "keys"),
    [
        (screen(23), 24, {"include": [point(*[-1] * 23)]}),
        (screen(15), 16, {"include": [point(*[1] * 15)]}),
        (screen(19, CUBE), 20, {"include": [point(*[1] * 19), point(*[1, -1] * 9, -1)]}),
        (screen(20, CUBE), 40, {"include": [point(*[1] * 20), point(*[-1] * 20)]}),
        (screen(27), 28, {"where": " + ".join(screen(8)) + " < 6"}),
        (screen(15), 16, {"where": "x0 + x1 + x2 + x3 + x4 > -5"}),
    ],
)
def test_a_known_array_is_turned_to_take_in_included_runs_and_to_meet_where(factors, runs, keys, monkeypatch):
    monkeypatch.setattr(Cooling, "round", lambda *_: iter(()))
    design = ssio.Model(factors=factors, formula=".", criterion="D", select=runs, **keys).solve()
    x = np.column_stack([np.ones(runs), design.runs[list(factors)]])
    assert np.array_equal(x.T @ x, runs * np.eye(len(factors) + 1))
    for included in keys.get("include", ()):
        assert (x[:, 1:] == list(included["run"].values())).all(axis=1).any()
    assert design.runs.eval(keys.get("where", "x0 < 2")).all()
    assert design.status == "optimal"
    assert design.bound <= 1 / runs


@pytest.mark.parametrize("count", [15, 27])
def test_an_array_that_must_break_where_is_mended(count):
    """No orthogonal array avoids a corner of two factors, but the other factors can stay orthogonal."""
    factors = screen(count)
    model = ssio.Model(factors=factors, formula=".", criterion="D", select=count + 1, where="x0 < 1 or x1 < 1")
    space = Space(problem := model._compile().problem, finite_system(problem))
    (runs, *_) = constructed(space, GridIndex.of(space.candidates), count + 1, np.random.default_rng(0))
    x = problem.features(problem.members[runs.experiments, 0], runs.cells[:, 0])
    assert len(x) == count + 1
    assert (x[:, 1:3].sum(axis=1) < 2).all()
    assert np.array_equal(x[:, 3:].T @ x[:, 3:], (count + 1) * np.eye(count - 2))


def test_a_move_that_would_repeat_a_position_trades_two_positions():
    names = "abcde"
    where = [f"{one} != {other}" for one, other in itertools.combinations(names, 2)]
    factors = {name: {"between": [1, 5], "step": 1} for name in names}
    problem = ssio.Model(factors=factors, formula="a + b + c + d", where=where, select=12)._compile().problem
    space, rng = Space(problem, finite_system(problem)), np.random.default_rng(0)
    orders = np.array([rng.permutation(5) + 1.0 for _ in range(12)])
    walker = Walker(Layout.of(space, GridIndex.of(space.candidates)), Runs(np.zeros(12, int), orders, np.zeros(1)), rng)
    walker.advance(np.ones(100), 0, False)
    assert (np.sort(walker._design.registers[:, :5]) == [1, 2, 3, 4, 5]).all()
    assert walker.tried > 0.2 * 100 * 12 * len(walker._layout.moves)  # by chance alone, a tenth are allowed


@pytest.mark.parametrize("keys", [{}, {"blocks": {"day": {"size": 5, "variance": 1}}}])
def test_continuous_cells_spend_an_exact_budget_as_well_as_they_do_a_limit(keys):
    """More spending always helps here, so the two have the same optimum."""
    factors = {"dose": {"between": [0, 100], "step": 0.1}, "time": {"between": [1, 24]}}

    def solved(limit):
        budgets = {"money": {"cost": "10 + dose / 5 + time", limit: 430}}
        return ssio.Model(factors=factors, formula="quad(dose, time)", criterion="I", budgets=budgets, **keys).solve()

    design = solved("equals")
    assert (10 + design.runs["dose"] / 5 + design.runs["time"]).sum() == pytest.approx(430, rel=1e-9)
    assert design.value < 1.01 * solved("at_most").value


@pytest.mark.parametrize(
    ("keys", "is_priced"),
    [
        ({}, False),
        ({"budgets": {"money": {"cost": "2 + a", "at_most": 18}}}, True),
        ({"quotas": {"q": {"by": "a", "at_least": 2}}}, True),
    ],
)
def test_included_runs_alone_cost_the_exchange_no_bookkeeping(keys, is_priced):
    include = [{"run": {"a": 0, "b": 0, "c": 0}, "times": 3}]
    model = ssio.Model(factors={"a": [-1, 1], "b": [-1, 1], "c": CUBE}, formula=".", select=9, include=include, **keys)
    space = Space(problem := model._compile().problem, finite_system(problem))
    assert bool(Layout.of(space, GridIndex.of(space.candidates)).joint) == is_priced


def test_a_held_factor_spends_an_exact_budget():
    model = ssio.Model(
        factors={"a": {"between": [0, 10]}},
        formula="a",
        criterion="D",
        blocks={"day": {"count": 4, "size": 2, "hold": ["a"]}},
        budgets={"money": {"cost": "a", "equals": 33.3}},
    )
    # With the mean fixed, the widest spread is best.
    assert sorted(model.solve().runs["a"]) == pytest.approx([0, 0, 0, 0, 6.65, 6.65, 10, 10], abs=0.05)
    assert model.solve().runs["a"].sum() == pytest.approx(33.3, rel=1e-12)
