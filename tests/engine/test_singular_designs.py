"""A design needs to estimate only what is named. The answers come from enumeration, and from closed forms."""

import itertools

import numpy as np
import pytest

import ssio_model as ssio
from blocked_designs import designs, information, labels_of

RANGE = {"between": [-1, 1]}
QUADRATIC = "x + I(x^2)"


def by_pseudoinverse(matrix, combinations, letter="A"):
    inverse = np.linalg.pinv(matrix, rcond=1e-11, hermitian=True)
    if np.abs(matrix @ inverse @ combinations - combinations).max() > 1e-7:
        return np.inf
    covariance = combinations.T @ inverse @ combinations
    return np.linalg.det(covariance) ** (1 / len(covariance)) if letter == "D" else np.trace(covariance)


def tiny_model(seed):
    """Its keys, the value of any runs, and the value of each feasible design with whether it has full rank."""
    rng = np.random.default_rng(seed)
    names = list("abcd")[: rng.integers(2, 5)]
    table = rng.integers(-1, 3, (rng.integers(4, 8), len(names))) * rng.choice([1, 1, 0.1, 30], len(names))
    if seed % 5 == 0:
        table[:, -1] = 2 * table[:, -2]
    letter = "cAD"[seed % 3]
    if letter == "c":
        weights = table[1] - table[2] if (table[1] != table[2]).any() else np.ones(len(names))
        combinations, named = weights[:, None], weights.tolist()
    else:
        chosen = np.sort(rng.permutation(len(names))[: rng.integers(1, len(names))])
        combinations, named = np.eye(len(names))[:, chosen], [names[term] for term in chosen]
    size, repeats, prices = int(rng.integers(1, 5)), int(rng.integers(1, 4)), rng.integers(1, 6, len(table))
    limit = size * (3 if seed % 2 else 5)
    earlier = table[: int(seed % 7 == 0)]
    keys = {
        "experiments": {**dict(zip(names, table.T, strict=True)), "price": prices},
        "features": names,
        "criterion": {letter: named},
        "select": size,
        "repeats": repeats,
        "budgets": {"money": {"cost": "price", "at_most": limit}},
        "completed": [dict(zip(names, run, strict=True)) for run in earlier.tolist()] or None,
    }

    def value(runs):
        return by_pseudoinverse(earlier.T @ earlier + runs.T @ runs, combinations, letter)

    feasible = [
        (value(table[rows]), np.linalg.matrix_rank(np.vstack([earlier, table[rows]])) == len(names))
        for rows in map(list, itertools.combinations_with_replacement(range(len(table)), size))
        if np.bincount(rows).max() <= repeats and prices[rows].sum() <= limit
    ]
    return keys, value, feasible


@pytest.mark.parametrize("seed", range(45))
def test_tiny_models_agree_with_enumeration(seed):
    keys, value, feasible = tiny_model(seed)
    best = min((own for own, _ in feasible), default=np.inf)
    if best == np.inf:
        with pytest.raises((ssio.InfeasibleError, ssio.ModelError)):
            ssio.Model(**keys).solve(prove=True)
        return
    model = ssio.Model(**keys)
    design = model.solve(prove=True)
    evaluation = model.evaluate(design.runs)
    assert design.status == "optimal"
    assert design.value == pytest.approx(value(design.runs[keys["features"]].to_numpy(float)), rel=1e-8)
    assert design.value == pytest.approx(best, rel=1e-4)
    assert max(design.bound, evaluation.bound) <= best * (1 + 1e-9)
    assert evaluation.value == pytest.approx(design.value, rel=1e-8)
    assert evaluation.singular != any(is_regular and own < best * (1 + 1e-9) for own, is_regular in feasible)


def slope_model(**keys):
    return ssio.Model(
        **{"factors": {"x": [-1, -0.5, 0, 0.5, 1]}, "formula": QUADRATIC, "criterion": {"c": {"x": 1}}} | keys
    )


@pytest.mark.parametrize("method", ["default", "anneal", "means-fedorov"])
@pytest.mark.parametrize("runs", [2, 4])
def test_the_slope_of_a_parabola_needs_only_the_ends(runs, method):
    design = slope_model(select=runs).solve(method=method)
    assert design.runs.x.abs().tolist() == [1] * runs
    assert (design.value, design.status) == (pytest.approx(1 / runs), "optimal")
    assert not any("nearly singular" in warning for warning in design.warnings)


def test_an_evaluation_says_what_is_given_up():
    evaluation = slope_model(select=4).evaluate({"x": [-1, -1, 1, 1]})
    assert (evaluation.value, evaluation.efficiency) == pytest.approx((0.25, 1))
    assert evaluation.singular
    assert evaluation.given_up == ("Intercept", "I(x^2)")
    assert evaluation.standard_errors.tolist() == pytest.approx([np.inf, 0.5, np.inf])
    assert set(evaluation.values.values()) == {np.inf}
    assert "It gives up Intercept and I(x^2)" in str(evaluation)


def test_runs_that_only_just_miss_what_is_named_have_no_value():
    evaluation = slope_model(factors={"x": RANGE}, select=4).evaluate({"x": [-1, -1, 0.999999, 0.999999]})
    assert (evaluation.value, evaluation.given_up) == (np.inf, ())
    assert "can't estimate what the criterion names" in str(evaluation)


def test_a_grid_that_just_misses_a_singular_optimum_gets_a_regular_design():
    levels = [-1, 0.2999, 0.3002, 0.6, 1]
    powers = np.vander(levels, 3, increasing=True)
    wanted = np.array([1, 0.3, 0.09])
    feasible = (powers[list(rows)] for rows in itertools.combinations_with_replacement(range(5), 5))
    best = min(wanted @ np.linalg.inv(one.T @ one) @ wanted for one in feasible if np.linalg.matrix_rank(one) == 3)
    design = slope_model(factors={"x": levels}, criterion={"c": wanted.tolist()}, select=5).solve(prove=True)
    assert (design.value, design.status) == (pytest.approx(best, rel=1e-4), "optimal")


@pytest.mark.parametrize(
    ("ends", "weights", "settings", "variance"),
    [([-1, 1], [1, 0.3137, 0.3137**2], [0.3137], 1 / 6), ([-1, 2], [0, 1, 0], [-1, 1], 1 / 6)],
)
def test_continuous_cells_coincide_exactly(ends, weights, settings, variance):
    design = slope_model(factors={"x": {"between": ends}}, criterion={"c": weights}, select=6).solve()
    assert sorted(set(design.runs.x)) == settings
    assert (design.value, design.status) == (pytest.approx(variance), "optimal")


@pytest.mark.parametrize("step", [0.001, 1e-6])
def test_a_singular_optimum_is_found_among_many_steps(step):
    design = slope_model(factors={"x": RANGE | {"step": step}}, criterion={"c": [1, 0.314, 0.314**2]}, select=6).solve()
    assert design.runs.x.tolist() == pytest.approx([0.314] * 6, abs=1e-12)
    assert design.given_up == ("Intercept", "x", "I(x^2)")


def test_a_tree_can_prove_that_no_design_estimates_what_is_named():
    table = dict(zip("abcd", np.random.default_rng(0).normal(size=(4, 18)), strict=True))
    with pytest.raises(ssio.SingularDesignError):
        ssio.Model(experiments=table, features=list(table), criterion={"A": ["a"]}, select=3).solve(prove=True)


def test_the_area_under_a_curve_takes_two_sampling_times():
    """Three parameters, but the best design for this one function of them has two points."""
    a, b, k = 21.8, 0.05884, 4.298
    area = np.array([1 / b - 1 / k, -a / b**2, a / k**2])
    design = ssio.Model(
        factors={"t": {"between": [0, 30]}},
        mean="a * (exp(-b * t) - exp(-k * t))",
        parameters={"a": a, "b": b, "k": k},
        criterion={"c": dict(zip("abk", area.tolist(), strict=True))},
        select=75,
    ).solve()
    t = design.runs.t.to_numpy()
    slopes = np.column_stack([np.exp(-b * t) - np.exp(-k * t), -a * t * np.exp(-b * t), a * t * np.exp(-k * t)])
    assert (len(set(t)), design.status) == (2, "optimal")
    assert design.value == pytest.approx(by_pseudoinverse(slopes.T @ slopes, area[:, None]))


def test_a_prediction_at_one_mixture_is_best_made_there():
    point = {"a": 0.2, "b": 0.3, "c": 0.5}
    factors = {name: {"between": [0, 1]} for name in point}
    keys = {"where": ["a + b + c == 1"], "formula": "0 + a + b + c + a:b", "criterion": "I", "region": [point]}
    design = ssio.Model(factors=factors, select=3, **keys).solve()
    assert design.runs.to_dict("records") == [point] * 3
    assert design.value == pytest.approx(1 / 3)


def test_the_round_off_of_scaling_hides_no_centre_point():
    design = slope_model(
        factors={"x": [0.1, 0.3, 0.5]}, scale="range", criterion={"A": ["Intercept"]}, select=3
    ).solve()
    assert (design.runs.x.tolist(), design.value) == ([0.3] * 3, pytest.approx(1 / 3))


def test_the_bound_is_tight_at_a_singular_optimum_on_a_fine_grid():
    design = slope_model(factors={"x": np.linspace(-1, 2, 301).round(2).tolist()}, select=6).solve()
    assert design.bound == pytest.approx(1 / 6, rel=1e-6)


def test_blocks_need_not_be_spent_on_a_held_factor_that_is_not_named():
    design = ssio.Model(
        factors={"x": [-1, 2], "kind": ["a", "b"]},
        formula="x * kind",
        contrasts="treatment",
        criterion={"A": ["Intercept"]},
        select=4,
        blocks={"day": {"size": {"at_most": 3}, "count": {"at_most": 3}, "hold": ["kind"]}},
    ).solve()
    runs = design.runs
    assert set(runs.kind) == {"a"}
    matrix = information(np.column_stack([np.ones(4), runs.x]), [(runs.day, 1)])
    assert design.value == pytest.approx(np.linalg.inv(matrix)[0, 0])
    assert design.value < 0.61


@pytest.mark.parametrize("seed", range(58, 72))
def test_tiny_models_in_blocks_agree_with_enumeration(seed):
    rng = np.random.default_rng(seed)
    table = np.unique(rng.integers(-1, 2, (6, 3)), axis=0)
    variance = ["fixed", 0.5, 4][seed % 3]
    sizes = [[2, 2], [3, 3], [2, 2, 2]][rng.integers(3)]
    holds = seed % 2
    letter = "AD"[rng.integers(2)]
    count = int(rng.integers(1, 3))
    combinations = np.eye(3, count)
    levels = [(labels_of(sizes), variance)]
    every = designs(len(table), sizes, table[:, 2] if holds else None)
    best = min(by_pseudoinverse(information(table[rows], levels).round(12), combinations, letter) for rows in every)
    model = ssio.Model(
        experiments=dict(zip("abc", table.T, strict=True)),
        features=list("abc"),
        criterion={letter: list("ab")[:count]},
        repeats="unlimited",
        blocks={"day": {"count": len(sizes), "size": sizes[0], "variance": variance, "hold": ["c"] * holds}},
    )
    if best == np.inf:
        with pytest.raises(ssio.SsioError):
            model.solve()
        return
    design = model.solve()
    assert design.value == pytest.approx(best, rel=1e-4)
    assert design.bound <= best * (1 + 1e-9)
    assert model.evaluate(design.runs).value == pytest.approx(design.value)


def test_fixed_blocks_may_absorb_a_term_that_is_not_named():
    keys = {
        "factors": {"x": [-1, 0, 1], "w": [-1, 1]},
        "formula": "x + I(x^2) + w",
        "select": 4,
        "blocks": {"day": {"count": 2, "size": 2, "variance": "fixed", "hold": ["w"]}},
    }
    assert slope_model(**keys).solve().value == pytest.approx(0.25)
    with pytest.raises(ssio.ModelError, match="can't change within a block"):
        slope_model(**keys, criterion={"A": ["w"]}).solve()


@pytest.mark.parametrize(("criterion", "runs"), [({"A": ["x"]}, 4), ("D", 5)])
def test_the_cheapest_design_estimates_what_the_criterion_and_the_targets_name(criterion, runs):
    design = slope_model(criterion=criterion, targets={"standard_error": {"x": 0.5}}, minimise="select").solve()
    assert (len(design.runs), design.status) == (runs, "optimal")
    assert design.value < np.inf


def test_a_singular_design_under_a_prior():
    model = ssio.Model(
        factors={"dose": [0, 1, 2, 5]},
        mean="placebo + most * dose / (half + dose)",
        parameters={"placebo": 0, "most": 1, "half": {"between": [0.5, 2]}},
        criterion={"A": ["placebo"]},
        select=4,
    )
    design = model.solve()
    assert (design.runs.dose.tolist(), design.value) == ([0] * 4, pytest.approx(0.25))
    assert model.evaluate(design.runs).given_up == ("most", "half")


def test_refusals_count_only_what_is_named():
    with pytest.raises(ssio.ModelError, match="takes 2 independent runs"):
        slope_model(criterion={"D": ["Intercept", "x"]}, select=1).solve()
    with pytest.raises(ssio.SingularDesignError):
        slope_model(factors={"x": [0, 1, 3]}, select=2).solve()
    assert slope_model(factors={"x": [-1, 1]}, select=2).solve().value == pytest.approx(0.5)
    with pytest.raises(ssio.ModelError, match="linearly dependent"):
        slope_model(factors={"x": [0, 1]}, select=4).solve()
