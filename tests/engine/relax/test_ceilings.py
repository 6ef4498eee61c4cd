"""Each way of proving a ceiling, against dense enumeration and multistart maximisation."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import ssio_model as ssio
from ssio_model.drivers.methods import certify
from ssio_model.engine.relax.ceilings.contrasts import ContrastBound
from ssio_model.engine.relax.ceilings.groups import GroupBound
from ssio_model.engine.relax.ceilings.mixtures import MixtureBound
from ssio_model.engine.relax.ceilings.squares import SquaresBound
from ssio_model.engine.relax.column_generation import Aim, Relaxation
from ssio_model.engine.relax.pricing import Pricer
from ssio_model.numerics.blas import one_blas_thread
from ssio_model.space.sizes import finite_system
from ssio_model.space.space import Space

ROW = np.zeros(1, dtype=int)
CELLS = {
    "a": ({"between": [0, 2]}, np.linspace(0, 2, 21)),
    "b": ({"between": [-1, 3]}, np.linspace(-1, 3, 21)),
    "c": ({"between": [1, 2.5], "step": 0.5}, [1, 1.5, 2, 2.5]),
    "d": ({"between": [-1, 1], "step": 2}, [-1, 1]),
    "kind": (list("wxyz"), range(4)),
}


@pytest.fixture(autouse=True)
def quiet_numerics():
    with one_blas_thread(), np.errstate(all="ignore"):
        yield


def space_of(**keys):
    problem = ssio.Model(**keys)._compile().problem
    assert len(problem.matrix) == 1
    return Space(problem, finite_system(problem))


def names(count):
    return [f"x{j}" for j in range(count)]


def mixture(ranges, **keys):
    parts = names(len(ranges))
    factors = {part: {"between": ends} for part, ends in zip(parts, ranges, strict=True)}
    formula = f"0 + ({' + '.join(parts)})^2"
    return {"factors": factors, "where": " + ".join(parts) + " == 1", "formula": formula, "select": 40, **keys}


def mixture_peak(price, ranges, rng):
    starts = rng.dirichlet([0.3] * len(ranges), 12)
    keys = {"bounds": ranges, "constraints": {"type": "eq", "fun": lambda x: x.sum() - 1}, "tol": 1e-12}
    peaks = [minimize(lambda x: -np.log(price(x)), start, method="SLSQP", **keys).x for start in starts]
    return max(price(x) for x in peaks if abs(x.sum() - 1) < 1e-10)


@pytest.mark.parametrize("way", [ContrastBound, SquaresBound])
@pytest.mark.parametrize(
    ("formula", "where", "meets"),
    [
        ("quad(a, b, c) + d", None, lambda a, b, c, d: True),
        ("quad(a, b) + c*d", "a + b - c <= 1", lambda a, b, c, d: a + b - c <= 1 + 1e-12),
        ("a*b + c + d", "a^2 + b^2 <= 4", lambda a, b, c, d: a**2 + b**2 <= 4),
        ("a + b + c + d", "2*a + b == 2", lambda a, b, c, d: abs(2 * a + b - 2) < 1e-12),
        ("a*b + c + d", "c == 1 or d == 1", lambda a, b, c, d: (c == 1) | (d == 1)),
        ("a + b + c + d", "(c > 1) + 2*(d > 0) + a <= 2", lambda a, b, c, d: (c > 1) + 2 * (d > 0) + a <= 2),
        ("a + b + c + d", "(c == 1.5) + (d > 0) == 1", lambda a, b, c, d: 1 * (c == 1.5) + (d > 0) == 1),
    ],
)
def test_a_ceiling_is_above_every_point_whatever_the_slope(way, formula, where, meets):
    factors = {label: CELLS[label][0] for label in "abcd"}
    budgets = {"heat": {"cost": "a^2 - b*d", "at_most": 99}}
    space = space_of(factors=factors, formula=formula, where=where, select=20, budgets=budgets, prior=0.1)
    assert list(space.problem.free.names) == list("abcd")
    points = np.array(list(itertools.product(*(CELLS[label][1] for label in "abcd"))))
    points = points[np.broadcast_to(meets(*points.T), len(points))]
    x = space.information.of_rows(ROW.repeat(len(points)), points)[:, 0]
    for seed, cost_price in enumerate([0, 0.3, -0.3]):
        slope = np.random.default_rng(seed).normal(size=(x.shape[1], 1 + 4 * seed))
        prices = np.square(x @ slope).sum(axis=1) - cost_price * (points[:, 0] ** 2 - points[:, 1] * points[:, 3])
        bound = way(space, slope, {1: cost_price})
        ceiling = bound.ceilings(space.cell_set, ROW, np.array([prices.max()]), 40_000, bool)[0]
        assert prices.max() <= ceiling < np.inf
        if way is SquaresBound and "or" not in (where or ""):
            assert ceiling < prices.max() + 0.35 * np.ptp(prices)


@pytest.mark.parametrize(
    "formula", ["kind + a + I(a^3) + log(c)", "kind*d + a:kind + c + I(c^2):a", "kind*sqrt(c) + a"]
)
def test_contrasts_hold_for_categories_and_for_any_function_of_a_listed_cell(formula):
    impute = {label: CELLS[label][0] for label in "acd"} | {"kind": {"one_of": CELLS["kind"][0]}}
    table = pd.DataFrame({"a": [np.nan], "c": [np.nan], "d": [np.nan], "kind": [None]})
    space = space_of(experiments=table, impute=impute, formula=formula + " + d", select=30, repeats="unlimited")
    points = np.array(list(itertools.product(*(CELLS[label][1] for label in space.problem.free.names))))
    x = space.information.of_rows(ROW.repeat(len(points)), points)[:, 0]
    even = np.linalg.cholesky(np.linalg.inv(x.T @ x))
    for slope in [even, *np.random.default_rng(0).normal(size=(4, x.shape[1], 3))]:
        highest = np.square(x @ slope).sum(axis=1).max()
        ceiling = ContrastBound(space, slope, {}).ceilings(space.cell_set, ROW, np.array([highest]), 40_000, bool)[0]
        assert highest <= ceiling < (1.3 if slope is even else 30) * highest


@pytest.mark.parametrize("seed", range(6))
def test_the_degree_principle_finds_the_peak_of_a_symmetric_price(seed):
    rng = np.random.default_rng(seed)
    ranges = [[0.03 * (seed % 2), rng.uniform(0.3, 0.8)]] * 5
    space = space_of(**mixture(ranges))
    # Any design that holds every rearrangement of its runs has a symmetric variance function.
    runs = np.array([run for shares in rng.dirichlet([0.3] * 5, 3) for run in itertools.permutations(shares)])
    x = space.information.of_rows(ROW.repeat(len(runs)), runs)[:, 0]
    symmetric = np.linalg.cholesky(np.linalg.inv(x.T @ x))
    for slope in (symmetric, symmetric * rng.uniform(0.99, 1.01, symmetric.shape)):
        price = lambda cells, slope=slope: np.square(space.information.of_rows(ROW, cells[None]) @ slope).sum()  # noqa: E731
        highest = mixture_peak(price, ranges, rng)
        ceiling = MixtureBound(space, slope, {}).ceilings(space.cell_set, ROW, np.array([highest]), 40_000, bool)[0]
        assert highest <= ceiling * (1 + 1e-8) < np.inf
        assert slope is not symmetric or ceiling == pytest.approx(highest, rel=1e-5)


def test_squares_hold_on_a_mixture_with_no_symmetry():
    rng, ranges = np.random.default_rng(1), [[0, 0.4], [0.1, 0.7], [0.05, 0.5], [0, 1], [0.02, 0.3]]
    space = space_of(**mixture(ranges))
    slope = rng.normal(size=(15, 15))
    highest = mixture_peak(
        lambda cells: np.square(space.information.of_rows(ROW, cells[None]) @ slope).sum(), ranges, rng
    )
    asked = space.cell_set, ROW, np.array([highest]), 40_000
    assert MixtureBound(space, slope, {}).ceilings(*asked, bool)[0] == np.inf
    assert highest <= SquaresBound(space, slope, {}).ceilings(*asked, bool)[0] < 1.1 * highest
    checks = itertools.count()
    assert highest <= SquaresBound(space, slope, {}).ceilings(*asked, lambda: next(checks) > 0)[0]


@pytest.mark.parametrize("domain", [[-1, 1], {"between": [-1, 1]}])
def test_a_screen_has_hadamards_bound(domain):
    model = ssio.Model(factors=dict.fromkeys(names(35), domain), formula=".", select=36, criterion="D")
    certificate = certify(model._compile().problem)
    assert (1 - 1e-8) / 36 < certificate.bound <= 1 / 36
    assert not certificate.is_loose_for(np.inf)


@pytest.mark.parametrize(("criterion", "ends"), [("D", [2, 7]), ("A", [-1, 1]), ("A", [0, 1])])
def test_a_response_surface_has_the_bound_of_its_own_fine_grid(criterion, ends):
    keys = {"formula": "quad(x0, x1, x2, x3)", "select": 30, "criterion": criterion}
    cube, grid = (dict.fromkeys(names(4), domain) for domain in ({"between": ends}, np.linspace(*ends, 3).tolist()))
    bound, on_grid = (certify(ssio.Model(factors=factors, **keys)._compile().problem).bound for factors in (cube, grid))
    assert 0.95 * on_grid < bound <= on_grid * 1.002


def test_a_mixture_has_the_bound_of_the_simplex_lattice():
    """The vertices and the midpoints of the edges are D-optimal for Scheffe's quadratic, with det X = 4^-15 here."""
    bound = certify(ssio.Model(**mixture([[0, 1]] * 6, criterion="D", select=21))._compile().problem).bound
    assert 0.995 < bound / 16 ** (15 / 21) <= 1


@pytest.mark.parametrize("checks", [0, 3, 1000])
def test_sampled_weights_are_on_allowed_atoms_of_full_rank(checks):
    space, asked = space_of(**mixture([[0.02, 0.5]] * 6, criterion="D")), itertools.count()
    stop = lambda: next(asked) >= checks  # noqa: E731
    aim = Aim(1e-6, stop, stop)
    relaxed = Relaxation(Pricer(space, space.cell_set), space.system.least, space.system.most, aim).solve()
    cells = relaxed.atoms.cells[:, 0]
    assert cells.sum(axis=1) == pytest.approx(1)
    assert ((cells >= 0.02) & (cells <= 0.5)).all()
    assert relaxed.weights.sum() == pytest.approx(40)
    x = space.problem.features(relaxed.atoms.experiments, cells)
    assert 0 < relaxed.bound <= np.linalg.det(x.T * relaxed.weights @ x) ** (-1 / 21) < 1.3 * relaxed.value


@pytest.mark.parametrize(
    ("formula", "where"),
    [
        ("bs(a, df=4) + abs(b - 1) + b + log(c) + d", None),
        ("0 + a*b + exp(a) + sqrt(c) + pmax(c, 2) + d", "a + b <= 3"),
        ("a + sqrt(a) + b + c*d", "c <= 1.5 or d == 1"),
    ],
)
def test_groups_hold_for_terms_of_any_shape(formula, where):
    space = space_of(factors={label: CELLS[label][0] for label in "abcd"}, formula=formula, where=where, select=20)
    points = np.array(list(itertools.product(*(CELLS[label][1] for label in "abcd"))))
    points = points[space.cell_set.allows(ROW.repeat(len(points)), points)]
    x = space.information.of_rows(ROW.repeat(len(points)), points)[:, 0]
    even = np.linalg.cholesky(np.linalg.inv(x.T @ x))
    for slope in [even, *(np.random.default_rng(width).normal(size=(x.shape[1], width)) for width in (1, 3, 12))]:
        highest = np.square(x @ slope).sum(axis=1).max()
        ceiling = GroupBound(space, slope, {}).ceilings(space.cell_set, ROW, np.array([highest]), 40_000, bool)[0]
        is_product = slope is even and not formula.startswith("0")
        assert highest <= ceiling < (1.02 if is_product else 4) * highest


def bound_of(factors, **keys):
    return certify(ssio.Model(factors=factors, criterion="D", select=100, **keys)._compile().problem).bound


def test_an_additive_model_has_the_bound_of_its_factors_taken_alone():
    """The product of the factors' own D-optimal designs is optimal, and its determinant is the product of theirs."""
    for term, count, closeness in [("poly({}, 3)", 6, 0.97), ("{0} + abs({0} - 0.3)", 6, 0.85)]:
        factors = {name: {"between": [0, 1]} for name in names(count)}
        terms = 3 if "poly" in term else 2
        alone = 100 * bound_of({"x0": factors["x0"]}, formula=term.format("x0"))
        expected = alone ** ((1 + terms) * count / (1 + terms * count)) / 100
        assert closeness < bound_of(factors, formula=" + ".join(map(term.format, factors))) / expected <= 1.001


def test_a_few_forbidden_combinations_among_many_factors():
    """Three settings of two factors are best run equally often, and the other factors add a block of their own."""
    factors = dict.fromkeys(names(30), (0, 1))
    determinant = 1 / 27 / 4**28
    bound = bound_of(factors, formula=".", where="x0 == 0 or x1 == 0")
    assert 0.99 < 100 * bound * determinant ** (1 / 31) <= 1


def test_a_count_of_three_level_factors_is_no_looser_than_its_corners():
    where = " + ".join(f"({name} > 0)" for name in names(16)) + " <= 3"
    on_corners = bound_of(dict.fromkeys(names(16), (0, 2)), formula=".", where=where)
    assert 0.75 < bound_of(dict.fromkeys(names(16), (0, 1, 2)), formula=".", where=where) / on_corners <= 1.001


def test_ordered_steps_have_the_bound_of_their_simplex():
    """Its nine corners are D-optimal, and their matrix is triangular with 1 and eight times 10 on its diagonal."""
    factors = {name: {"between": [0, 10], "step": 1} for name in names(8)}
    where = [f"{a} <= {b}" for a, b in itertools.pairwise(factors)]
    assert 0.99 < bound_of(factors, formula=".", where=where) * 100 / 9 * 10 ** (16 / 9) <= 1


def test_a_bound_that_is_known_to_be_loose_says_so():
    parts = names(10)
    formula = " + ".join([*parts, *(f"exp({a}*{b})" for a, b in itertools.pairwise(parts))])
    model = ssio.Model(factors={part: {"between": [0, 1]} for part in parts}, formula=formula, select=30, criterion="D")
    assert certify(model._compile().problem).is_loose_for(np.inf)
