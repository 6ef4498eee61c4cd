import itertools

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize

import ssio_model as ssio
from brute_force import CRITERIA, best_value, model_file, normal_columns, selections, values_of
from ssio_model.drivers.methods import certify

NAN = float("nan")


def relaxed(model, **options):
    return model.to_cvxpy(**options).problem.solve(solver="CLARABEL")


def by_slsqp(blocks, size, criterion="A", region=None, most=1):
    """The relaxation over given information matrices, by a general optimiser."""

    def objective(weights):
        return values_of(np.einsum("i,ijk->jk", weights, blocks)[None], criterion, region)[0]

    total = optimize.LinearConstraint(np.ones(len(blocks)), size, size)
    start = np.full(len(blocks), size / len(blocks))
    return optimize.minimize(objective, start, bounds=[(0, most)] * len(blocks), constraints=total, tol=1e-12).fun


def test_the_published_example_of_boyd_and_vandenberghe():
    angles = np.r_[np.linspace(0.75 * np.pi, np.pi, 10), np.linspace(0, -np.pi / 2, 10)]
    radii = np.repeat([3, 1.5], 10)
    keys = {"features": ["a", "b"], "select": 10, "repeats": "unlimited"}
    columns = {"a": radii * np.cos(angles), "b": radii * np.sin(angles)}
    assert 10 * model_file(columns, **keys).to_cvxpy().problem.solve() == pytest.approx(0.849528, rel=2e-5)
    assert 0.1 / model_file(columns, criterion="D", **keys).to_cvxpy().problem.solve() == pytest.approx(
        3.18198, rel=2e-5
    )


@pytest.mark.parametrize("criterion", CRITERIA)
def test_the_value_is_the_criterion_at_the_weights_and_agrees_with_the_engine(criterion):
    matrix, columns = normal_columns(1, 9)
    budgets = {"money": {"cost": "price", "at_most": 20}}
    model = model_file(
        columns, features=list("abc"), select=5, criterion=CRITERIA[criterion][0], budgets=budgets, prior=0.1
    )
    relaxation = model.to_cvxpy()
    value = relaxation.problem.solve()
    weights, counts = relaxation.weights.value, selections(9)
    assert type(relaxation.problem) is cp.Problem
    assert weights.sum() == pytest.approx(5, rel=1e-4)
    assert weights @ columns["price"] <= 20.001
    assert value == pytest.approx(best_value(matrix, weights[None], criterion, 0.1), rel=1e-3)
    allowed = counts[(counts.sum(axis=1) == 5) & (counts @ columns["price"] <= 20)]
    assert value <= best_value(matrix, allowed, criterion, 0.1) * (1 + 1e-4)
    assert value == pytest.approx(certify(model._compile().problem).bound, rel=5e-3)


@pytest.mark.parametrize("criterion", ["A", "D", "I", "c", "D of a, b"])
def test_smooth_criteria_match_a_general_optimiser(criterion):
    matrix, columns = normal_columns(2, 8)
    model = model_file(columns, features=list("abc"), select=4, criterion=CRITERIA[criterion][0])
    assert relaxed(model) == pytest.approx(
        by_slsqp(matrix[:, :, None] * matrix[:, None], 4, criterion, matrix), rel=1e-5
    )


@pytest.mark.parametrize("criterion", ["A", "D", "E", "T"])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_plain_solve_is_accurate_in_any_unit(criterion, unit):
    _, columns = normal_columns(3, 12)
    keys = {"features": list("abc"), "select": 5, "criterion": criterion}
    scaled = model_file({name: column * unit for name, column in columns.items()}, **keys)
    assert scaled.to_cvxpy().problem.solve() * unit**2 == pytest.approx(relaxed(model_file(columns, **keys)), rel=2e-4)


def test_columns_of_very_different_sizes():
    _, columns = normal_columns(4, 30)
    keys = {"formula": "a + b + c", "select": 8, "criterion": "D"}
    measured = {"a": 1013 + 5 * columns["a"], "b": 1e-3 * columns["b"], "c": 4e4 + 2e3 * columns["c"]}
    expected = relaxed(model_file(columns, **keys)) / (5 * 1e-3 * 2e3) ** 0.5
    assert model_file(measured, **keys).to_cvxpy().problem.solve() == pytest.approx(expected, rel=2e-4)


def test_a_user_can_add_constraints_on_the_weights():
    _, columns = normal_columns(5, 8)
    relaxation = model_file(columns, features=list("abc"), select=4).to_cvxpy()
    loose = relaxation.problem.solve()
    favourite = int(np.argmax(relaxation.weights.value))
    extended = cp.Problem(
        relaxation.problem.objective, [*relaxation.problem.constraints, relaxation.weights[favourite] == 0]
    )
    expected = relaxed(model_file(columns, features=list("abc"), select=4, exclude=[favourite]))
    assert extended.solve() == pytest.approx(expected, rel=1e-4)
    assert expected > 1.01 * loose


def test_groups_have_one_weight_each():
    matrix, columns = normal_columns(6, 10)
    relaxation = model_file(
        {**columns, "site": list("aabbccddee")}, features=list("abc"), group="site", select=2
    ).to_cvxpy()
    blocks = (matrix[:, :, None] * matrix[:, None]).reshape(5, 2, 3, 3).sum(axis=1)
    assert relaxation.weights.shape == (5,)
    assert relaxation.problem.solve(solver="CLARABEL") == pytest.approx(by_slsqp(blocks, 2), rel=1e-5)


def test_the_mean_is_no_bound_but_the_lift_is():
    model = model_file({"a": [1, NAN, 0.5], "b": [0, 1, 0.1]}, features=["a", "b"], select=2, impute={"a": [-1, 1]})
    assert model.to_cvxpy().is_bound
    assert not model.to_cvxpy(cells="mean").is_bound
    assert relaxed(model) <= 2 < relaxed(model, cells="mean")
    filled = model_file({"a": [1, 0.75, 0.5], "b": [0, 1, 0.1]}, features=["a", "b"], select=2)
    assert relaxed(model, cells="mean") == pytest.approx(relaxed(filled), rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_corners_agree_with_the_engine_and_stay_below_a_grid(seed):
    matrix, columns = normal_columns(seed, 6)
    columns["a"] = np.r_[NAN, NAN, matrix[2:, 0]]
    model = model_file(columns, features=list("abc"), select=4, impute={"a": [-1, 2]})
    counts, grid = selections(6), itertools.product(np.linspace(-1, 2, 7), repeat=2)
    filled = (np.c_[np.r_[cells, matrix[2:, 0]], matrix[:, 1:]] for cells in grid)
    assert relaxed(model) <= min(best_value(rows, counts[counts.sum(axis=1) == 4]) for rows in filled) * (1 + 1e-6)
    assert relaxed(model) == pytest.approx(certify(model._compile().problem).bound, rel=2e-3)


@pytest.mark.parametrize(
    ("formula", "points"),
    [("x + I(x^2)", [-1, 0, 1]), ("x + I(x^2) + I(x^3)", [-1, -(5**-0.5), 5**-0.5, 1])],
)
def test_moments_give_the_classical_polynomial_designs(formula, points):
    model = model_file(factors={"x": {"between": [-1, 1]}}, formula=formula, select=len(points), criterion="D")
    assert relaxed(model) == pytest.approx(abs(np.linalg.det(np.vander(points))) ** (-2 / len(points)), rel=1e-5)


def test_a_row_of_many_cells_reaches_the_orthogonal_design():
    names = list("abcdefghijk")
    model = model_file(factors={name: {"between": [-1, 1]} for name in names}, formula=" + ".join(names), select=12)
    assert relaxed(model) == pytest.approx(1, rel=1e-5)


def test_a_mixture_is_bounded_by_the_vertices_of_its_region():
    factors = {name: {"between": [0, 1]} for name in "abc"}
    model = model_file(factors=factors, formula="0 + a + b + c", where=["a + b + c == 1", "a <= 0.5"], select=6)
    vertices = np.array([[0, 1, 0], [0, 0, 1], [0.5, 0.5, 0], [0.5, 0, 0.5]])
    assert relaxed(model) == pytest.approx(by_slsqp(vertices[:, :, None] * vertices[:, None], 6, most=6), rel=1e-5)


def test_a_disc_is_bounded_by_its_circle():
    factors = {name: {"between": [-1, 1]} for name in "ab"}
    model = model_file(factors=factors, formula="a + b", where=["a^2 + b^2 <= 1"], select=4)
    assert relaxed(model) == pytest.approx(1 / 4 + 1 / 2 + 1 / 2, rel=1e-5)


@pytest.mark.parametrize(("cost", "information"), [("x", 6 * 2), ("x^2", 6)])
def test_a_cost_that_depends_on_a_cell_limits_the_information(cost, information):
    budgets = {"energy": {"cost": cost, "at_most": 6}}
    model = model_file(factors={"x": {"between": [0, 2]}}, formula="0 + x", select=5, budgets=budgets)
    assert relaxed(model) == pytest.approx(1 / information, rel=1e-5)


def test_a_logarithm_is_bounded_over_its_range():
    model = model_file(factors={"x": {"between": [1, 100]}}, formula="log(x)", select=2, criterion="D")
    assert relaxed(model) == pytest.approx(1 / np.log(100), rel=1e-5)


def test_unknown_cells_enter_with_their_exact_moments():
    model = model_file({"x": [0, 1, NAN]}, formula="x + I(x^2)", select=3, unknown={"x": [2, 4]})
    nodes, shares = np.polynomial.legendre.leggauss(4)
    rows = np.vander(np.r_[0, 1, 3 + nodes], 3, increasing=True)
    assert relaxed(model) == pytest.approx(best_value(rows, np.r_[1, 1, shares / 2][None]), rel=1e-5)


def test_rules_with_repeats_stay_below_enumeration():
    matrix, columns = normal_columns(7, 5, "ab")
    rules = [{"at_most_one_of": [0, 1, 2]}, {"if": 3, "then": [4]}]
    keys = {"features": ["a", "b"], "select": 4, "repeats": "unlimited"}
    counts = selections(5, 4)
    run = counts > 0
    allowed = counts[(counts.sum(axis=1) == 4) & (run[:, :3].sum(axis=1) <= 1) & (run[:, 3] <= run[:, 4])]
    value = relaxed(model_file(columns, rules=rules, **keys))
    assert relaxed(model_file(columns, **keys)) * (1 - 1e-6) <= value <= best_value(matrix, allowed) * (1 + 1e-6)


def test_what_cannot_be_bounded_is_refused():
    model = ssio.Model([{"a": 1, "b": 0}, {"a": None, "b": 1}], features=["a", "b"], select=2)
    model.impute("a", -np.inf, np.inf)
    with pytest.raises(ssio.ModelError, match="can't bound the term a"):
        model.to_cvxpy()
    with pytest.raises(ssio.ModelError, match="cells"):
        model.to_cvxpy(cells="middle")
    with pytest.raises(ssio.ModelError, match="at their means"):
        model_file(factors={"x": {"between": [0, 1]}}, formula="x", select=2).to_cvxpy(cells="mean")


@pytest.mark.parametrize(
    ("keys", "variance"),
    [
        ({"criterion": {"c": {"x": 1}}}, 1 / 4),
        ({"criterion": {"D": ["x"]}}, 1 / 4),
        ({"criterion": "G", "region": {"x": [-1, 1]}}, 1 / 2),
    ],
)
def test_only_what_is_named_need_be_estimable(keys, variance):
    model = ssio.Model(factors={"x": [-1, 1]}, formula="x + I(x^2)", select=4, **keys)
    assert model.to_cvxpy().problem.solve() == pytest.approx(variance, rel=1e-3)


def lots(most=45):
    """A stock in each of 18 lots, for about 400 runs, and the model matrix."""
    stock = np.random.default_rng(0).integers(most // 4, most, 18).repeat(3)
    x, z = np.linspace(-1, 1, 18).repeat(3), np.tile([-1.0, 0, 1], 18)
    model = ssio.Model(
        {"x": x, "z": z, "lot": np.arange(18).repeat(3), "stock": stock},
        formula="x + z + I(x^2) + I(z^2) + x:z",
        repeats="unlimited",
        quotas={"lots": {"by": "lot", "at_most": "stock"}},
        budgets={"additive": {"cost": "10 * (z + 1)", "at_most": 25 * most}},
    )
    return model, np.column_stack([x**0, x, z, x**2, z**2, x * z])


@pytest.mark.parametrize("most", [8, 45, 450])
def test_clarabel_solves_a_design_of_many_runs(most):
    model = lots(most)[0]
    assert relaxed(model) == pytest.approx(certify(model._compile().problem).bound, rel=1e-4)


@pytest.mark.parametrize("solver", ["CLARABEL", None])
@pytest.mark.parametrize(("atom", "criterion"), [(cp.log_det, "D"), (cp.lambda_min, "E")])
def test_a_user_can_state_a_criterion_on_the_information(atom, criterion, solver):
    model, matrix = lots()
    relaxation = model.to_cvxpy()
    cp.Problem(cp.Maximize(atom(relaxation.information)), relaxation.problem.constraints).solve(solver=solver)
    information = matrix.T @ (relaxation.weights.value[:, None] * matrix)
    assert relaxation.information.value == pytest.approx(information, abs=0.1)
    best = certify(ssio.Model(**model._keys, criterion=criterion)._compile().problem).bound
    assert values_of(information[None], criterion, None)[0] == pytest.approx(best, rel=2e-3)


def test_the_information_is_that_of_the_terms_as_written_with_the_noise_and_the_prior():
    year = np.arange(2000.0, 2010)
    relaxation = model_file({"year": year}, formula="year + I(year^2)", select=4, noise=2, prior=1e-9).to_cvxpy()
    relaxation.problem.solve(solver="CLARABEL")
    matrix = year[:, None] ** np.arange(3) / 2
    assert relaxation.terms == ("Intercept", "year", "I(year^2)")
    assert relaxation.information.value == pytest.approx(
        matrix.T @ (relaxation.weights.value[:, None] * matrix), rel=1e-5
    )


def test_the_information_in_blocks_is_what_they_leave():
    matrix, columns = normal_columns(6, 12)
    day = np.arange(12) % 3
    blocks = {"day": {"by": "day", "variance": 2}}
    model = model_file({**columns, "day": day}, features=list("abc"), select=6, criterion="D", blocks=blocks)
    relaxation = model.to_cvxpy()
    relaxation.problem.solve(solver="CLARABEL")
    roots = np.sqrt(relaxation.weights.value.clip(0))[:, None]
    covariance = np.eye(12) + 2 * roots * (day[:, None] == day) * roots.T
    expected = (roots * matrix).T @ np.linalg.solve(covariance, roots * matrix)
    assert relaxation.information.value == pytest.approx(expected, abs=1e-4)
