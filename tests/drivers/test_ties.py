"""Among designs that tie, the least aliased: against the defining words of the runs, and against enumeration."""

import itertools
import math
import string
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from ssio_model.drivers import methods
from ssio_model.drivers.ties import choice


def factors(count, levels=(-1, 1)):
    return dict.fromkeys(string.ascii_lowercase[:count], levels)


def solved(factors, formula=".", seed=0, **keys):
    return ssio.Model(factors=factors, formula=formula, criterion="D", **keys).solve(seed=seed)


def signs(design, names):
    return np.column_stack([np.where(design.runs[name] == design.runs[name].iloc[0], 1, -1) for name in names])


def words(runs, length):
    return sum(runs[:, word].prod(axis=1).mean() ** 2 for word in itertools.combinations(range(runs.shape[1]), length))


def resolution(runs):
    return next((length for length in range(1, runs.shape[1] + 1) if words(runs, length) > 1e-12), math.inf)


@pytest.mark.parametrize(
    ("count", "runs", "expected", "shortest_words"),
    [
        (3, 8, math.inf, None),
        (4, 8, 4, 1),
        (5, 8, 3, 2),
        (5, 16, 5, 1),
        (6, 16, 4, 3),
        (7, 16, 4, 7),
        (8, 16, 4, 14),
        (9, 16, 3, 4),
        (6, 32, 6, 1),
        (7, 32, 4, 1),
        (9, 32, 4, 6),
        (16, 32, 4, 140),
        (7, 64, 7, 1),
        (8, 64, 5, 2),
        (11, 128, 5, 6),
        (12, 24, 4, 55),
        (20, 40, 4, 285),
        (5, 48, 5, None),
    ],
)
def test_a_screen_has_the_resolution_and_aberration_of_the_best_fraction(count, runs, expected, shortest_words):
    design = solved(factors(count), select=runs, seed=count)
    own = signs(design, factors(count))
    assert resolution(own) == expected
    assert shortest_words is None or words(own, expected) == pytest.approx(shortest_words)
    assert (design.status, design.value) == ("optimal", pytest.approx(1 / runs))
    assert design.bound <= design.value


@pytest.mark.parametrize(
    "given",
    [
        factors(5, {"between": [150, 200]}),
        factors(5, ["old", "new"]),
        factors(5, [1, 2, 5]),
        factors(4, {"between": [0.1, 0.5], "step": 0.1}) | {"e": ["Pt", "Pd"]},
        factors(3, [1_700_000_000, 1_700_000_600]) | {"d": {"between": [1, 2]}, "e": ["Pt", "Pd"]},
    ],
)
def test_any_kind_of_factor_gets_the_half_fraction(given):
    assert resolution(signs(solved(given, select=16), given)) == 5


def test_a_table_that_lists_a_grid_gets_the_half_fraction():
    table = pd.DataFrame(itertools.product([0, 1], repeat=5), columns=list("abcde")).sample(frac=1, random_state=1)
    design = ssio.Model(experiments=table, formula=".", criterion="D", select=16).solve()
    assert resolution(signs(design, "abcde")) == 5


@pytest.mark.parametrize(
    ("count", "formula", "runs", "expected"),
    [(6, ".^2", 32, 6), (7, ". + a:b + a:c + b:c", 16, 4), (8, ". + a:(b + c + d + e)", 16, 4)],
)
def test_the_interactions_of_a_model_fit_into_the_fraction(count, formula, runs, expected):
    design = solved(factors(count), formula, select=runs)
    assert resolution(signs(design, factors(count))) == expected
    assert design.value == pytest.approx(1 / runs)


@pytest.mark.parametrize(
    ("count", "blocks", "expected"),
    [
        (6, {"day": {"count": 4, "size": 4, "variance": "fixed"}}, 4),
        (5, {"day": {"count": 2, "size": 8}}, 5),
        (10, {"day": {"count": 3, "size": 8}}, 4),
        (7, {"plot": {"count": 4, "size": 4, "hold": ["a", "b"]}}, 4),
        (6, {"day": {"count": 2, "size": 16, "hold": ["f"]}, "plot": {"count": 8, "size": 4, "hold": ["c"]}}, 6),
    ],
)
def test_a_fraction_is_laid_out_in_blocks(count, blocks, expected):
    design = solved(factors(count), blocks=blocks)
    assert resolution(signs(design, factors(count))) == expected
    held = [name for level in blocks.values() for name in level.get("hold", ())]
    totals = design.runs.groupby(list(blocks))[list(factors(count))].mean().abs()
    assert (totals == totals.columns.isin(held)).all(axis=None)


@pytest.mark.parametrize(
    ("given", "runs"), [(factors(4, ["x", "y", "z"]), 27), (factors(3) | {"g": ["w", "x", "y", "z"]}, 16)]
)
def test_categories_get_an_array_of_strength_three(given, runs):
    design = solved(given, select=runs)
    for three in itertools.combinations(given, 3):
        counts = design.runs.groupby(list(three), observed=True).size()
        assert (len(counts), counts.nunique()) == (math.prod(len(given[name]) for name in three), 1)


@pytest.mark.parametrize("levels", [[-1, 1], {"between": [-1, 1]}])
def test_included_runs_stay(levels):
    corner = dict(zip("abcde", [1, -1, 1, 1, -1], strict=True))
    include = [{"run": dict.fromkeys("abcde", 0), "times": 3}, {"run": corner}]
    runs = solved(factors(5, levels), select=19, include=include).runs[list("abcde")].to_numpy()
    assert (runs == 0).all(axis=1).sum() == 3
    assert list(corner.values()) in runs.tolist()
    assert resolution(runs) == 5


@pytest.mark.parametrize("levels", [[-1, 1], {"between": [-1, 1]}])
@pytest.mark.parametrize("sign", [-1, 1])
def test_where_chooses_the_half(levels, sign):
    design = solved(factors(5, levels), select=16, where=f"{sign} * (a + b + c + d + e) <= 3")
    runs = design.runs[list("abcde")].to_numpy()
    assert (runs.prod(axis=1) == -sign).all()
    assert resolution(runs) == 5


@pytest.mark.parametrize(
    ("levels", "keys"),
    [
        ([-1, 1], {"where": "a * b * c == 1"}),
        ([-1, 1], {"budgets": {"cost": {"cost": "1 - a * b * c", "at_most": 1}}}),
        ({"between": [-1, 1]}, {"budgets": {"cost": {"cost": "1 - a * b * c", "at_most": 0}}}),
        ({"between": [-1, 1]}, {"where": "a <= 0 or b <= 0 or c >= 1"}),
    ],
)
def test_no_constraint_is_broken_for_the_sake_of_resolution(levels, keys):
    model = ssio.Model(factors=factors(4, levels), formula=".", criterion="D", select=8, **keys)
    design = model.solve()
    evaluation = model.evaluate(design)
    assert evaluation.feasible
    assert design.value == pytest.approx(evaluation.value) == pytest.approx(1 / 8)
    for name, budget in evaluation.budgets.items():
        assert design.budgets[name]["used"] == pytest.approx(budget["used"])


def test_completed_runs_are_folded_over():
    first = solved(factors(7), select=8).runs[list(factors(7))]
    second = solved(factors(7), select=8, completed=first).runs[list(factors(7))]
    assert resolution(np.vstack([first, second])) == 4


def test_the_cheapest_design_for_a_target_has_the_best_resolution():
    model = ssio.Model(
        factors=factors(7), formula=".", criterion="D", targets={"standard_error": 0.2501}, minimise="select"
    )
    design = model.solve()
    assert (len(design.runs), design.status) == (16, "optimal")
    assert resolution(signs(design, factors(7))) == 4
    assert model.evaluate(design).feasible


def squared_aliases(runs):
    model = np.concatenate([np.ones((*runs.shape[:-1], 1)), runs], axis=-1)
    first, second = np.triu_indices(runs.shape[-1], 1)
    aliases = np.linalg.solve(model.mT @ model, model.mT @ (runs[..., first] * runs[..., second]))
    return np.square(aliases[..., 1:, :]).sum(axis=(-2, -1))


@pytest.mark.parametrize(("count", "runs"), [(3, 6), (3, 7), (3, 9), (3, 10), (3, 12), (4, 6), (4, 7)])
def test_other_sizes_have_the_least_aliasing_of_all_optimal_designs(count, runs):
    grid = np.array(list(itertools.product([-1.0, 1.0], repeat=count)))
    every = grid[list(itertools.combinations_with_replacement(range(len(grid)), runs))]
    model = np.concatenate([np.ones((len(every), runs, 1)), every], axis=-1)
    determinants = np.linalg.det(model.mT @ model).round()
    least = squared_aliases(every[determinants == determinants.max()]).min()
    design = solved(factors(count), select=runs)
    assert squared_aliases(design.runs[list(factors(count))].to_numpy(float)) == pytest.approx(least, abs=1e-9)


def test_exchanges_improve_an_array_that_no_construction_gives(monkeypatch):
    """A regular design of 3 x 8 runs would give five two-level factors two words of length three."""
    given = factors(5) | {"g": ["x", "y", "z"]}

    def short_words():
        designs = [solved(given, select=24, seed=seed) for seed in range(3)]
        assert [design.status for design in designs] == ["optimal"] * 3
        threes = itertools.product(designs, itertools.combinations(given, 3))
        return sum(
            math.prod(len(given[name]) for name in three) * (design.runs.value_counts(list(three)) ** 2).sum() / 24**2
            - 1
            for design, three in threes
        )

    exchanged = short_words()
    monkeypatch.setattr(choice, "exchanged", lambda *_: ())
    assert exchanged < 0.8 * short_words()


def test_the_seed_decides_among_equals():
    first, second = (solved(factors(6), select=14, seed=3).runs for _ in range(2))
    assert first.equals(second)


def test_a_search_that_uses_all_its_time_leaves_some_for_ties(monkeypatch):
    search = methods.engine.solve

    def solved_in(share):
        def slow(problem, settings, method):
            return replace(search(problem, settings, method), seconds=share * settings.time_limit)

        monkeypatch.setattr(methods.engine, "solve", slow)
        return ssio.Model(factors=factors(4), formula=".", criterion="D", select=8).solve(time_limit=60)

    assert resolution(signs(solved_in(1), factors(4))) == 4
    monkeypatch.setattr(choice, "_Contest", lambda *_: pytest.fail("The step began after the time limit."))
    assert solved_in(1.1).value == pytest.approx(1 / 8)
