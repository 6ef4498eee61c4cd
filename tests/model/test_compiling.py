import itertools
import math
import pickle

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from ssio_model.criteria.risk import RISKS


@pytest.fixture
def table():
    return pd.DataFrame(
        {
            "run": ["r1", "r2", "r3", "r4"],
            "x": [1, None, 4, None],
            "z": [2.0, 3, 5, 7],
            "least": [None, 0, None, 3],
            "site": ["north", "south", "north", "east"],
            "price": [10, 20, 30, 40],
        }
    )


def compiled(table, **keys):
    defaults = {"features": None if "formula" in keys else ["x", "z"], "impute": {"x": [0, 9]}}
    return ssio.Model(table, **defaults | keys)._compile()


@pytest.mark.parametrize(
    ("bounds", "low", "high", "start"),
    [
        ("observed", [1, 1], [4, 4], [2.5, 2.5]),
        (["least", "observed"], [0, 3], [4, 4], [2.5, 3]),
        ([-math.inf, 2], [-math.inf] * 2, [2, 2], [2, 2]),
        ([6, 6], [6, 6], [6, 6], [6, 6]),
    ],
)
def test_bounds_apply_to_the_blank_cells_alone(table, bounds, low, high, start):
    study = compiled(table, impute={" X": bounds})
    free = study.problem.free
    for side, blanks in ((free.low, low), (free.high, high), (free.start, start)):
        assert side[:, 0].tolist() == [1, blanks[0], 4, blanks[1]]
    assert study.imputed[:, 0].tolist() == [False, True, False, True]


def test_unknown_cells_start_in_the_middle(table):
    problem = compiled(table, impute={}, unknown={"x": [0, 10]}, risk="worst_case").problem
    assert problem.matrix[:, 0].tolist() == [1, 5, 4, 5]
    assert (problem.free.names, problem.unknown.names, problem.risk) == ((), ("x",), RISKS["worst_case"])


def test_a_column_that_only_a_cost_reads_is_still_free(table):
    problem = compiled(table, features=["z"], budgets={"power": {"cost": "x^2 + price", "at_most": 99}}).problem
    assert (problem.free.names, problem.terms) == (("x",), {})
    assert problem.cell_costs[1].evaluate(problem.values_at(np.array([1]), np.array([[3.0]]))) == 29
    assert problem.system.matrix.toarray()[1].tolist() == [11, 26.25, 46, 46.25]


def test_where_filters_fixed_rows_and_limits_free_cells(table):
    problem = compiled(table, where=["site != 'East' and 8 >= x + z"]).problem
    assert problem.system.most.tolist() == [1, 1, 0, 0]
    (limit,) = problem.where
    assert (limit.low, limit.high) == (-math.inf, 8)
    assert limit.expression.evaluate(problem.values_at(np.array([1]), np.array([[2.0]]))) == 5


def test_a_term_need_not_be_defined_in_a_row_that_where_rules_out(table):
    problem = compiled(table, formula="log(z - 2)", where="z > 2").problem
    np.testing.assert_allclose(problem.matrix[:, 1], np.log([1, 1, 3, 5]))
    assert problem.system.most[0] == 0


def test_a_mixture_grid_keeps_every_blend_despite_rounding():
    tenths = [step / 10 for step in range(11)]
    study = ssio.Model(factors=dict.fromkeys("abc", tenths), formula="0 + .", where="a + b + c == 1")._compile()
    assert len(study.table) == math.comb(12, 2)


def test_where_can_take_a_whole_level_out_of_a_grid():
    keys = {"factors": {"x": [0, 1], "metal": ["Ni", "Pt", "Pd"]}, "formula": "x + metal"}
    problem = ssio.Model(where="metal != 'Ni'", **keys)._compile().problem
    assert (problem.term_names, len(problem.matrix)) == (("Intercept", "x", "metal[Pd]"), 4)
    with pytest.raises(ssio.ModelError, match="no level 'Nii'"):
        ssio.Model(where=["x == 1", "metal != 'Nii'"], **keys)._compile()


def test_factors_make_every_combination_with_free_cells_and_unlimited_repeats():
    factors = {"temp": [20, 50], "dose": {"between": [1, 8]}, "metal": ["Pt", "Pd", "Ni"]}
    study = ssio.Model(factors=factors, formula="temp + dose + metal")._compile()
    rows = study.table.typed(np.arange(6))
    assert list(zip(rows.temp, rows.metal, strict=True)) == list(itertools.product([20, 50], ["Pt", "Pd", "Ni"]))
    assert study.problem.free.high.ravel().tolist() == [8] * 6
    assert np.isinf(study.problem.system.most).all()
    assert study.problem.levels.tolist() == [list(pair) for pair in itertools.product(range(2), range(3))]


@pytest.mark.parametrize(
    ("rows", "is_grid"),
    [(range(27), True), (range(26, 5, -1), True), (range(0, 27, 4), False), ([0, *range(26)], False)],
)
def test_a_table_is_a_grid_if_it_has_most_combinations_once(rows, is_grid):
    codes = np.array(list(itertools.product(range(3), repeat=3)))[list(rows)]
    levels = ssio.Model(codes * 0.5 - 1)._compile().problem.levels
    assert np.array_equal(levels, codes) if is_grid else levels is None


def test_groups_are_experiments(table):
    study = compiled(table, id="run", group="site", include=["south"], budgets={"b": {"cost": "price", "at_most": 9}})
    assert list(study.experiment_ids) == ["east", "north", "south"]
    assert study.problem.members.tolist() == [[3, -1], [0, 2], [1, -1]]
    assert study.problem.system.matrix.toarray().tolist() == [[1, 1, 1], [40, 40, 20], [0, 0, 1]]


def test_weight_repeats_completed_and_prior(table):
    done = pd.DataFrame({"Z": [1, 2], "note": ["ok", None], "x": [3, 0], "price": [4, 1]})
    problem = compiled(table, weight="price", repeats="z", completed=done, prior={"z": 0.5}).problem
    np.testing.assert_allclose(problem.matrix[0], np.sqrt(10) * np.array([1, 2]))
    np.testing.assert_allclose(problem.prior, [[36, 12], [12, 8.5]])
    assert problem.system.most.tolist() == [2, 3, 5, 7]


def test_completed_runs_use_the_candidates_scaling_and_levels(table):
    done = [{"z": 12, "site": "SOUTH "}]
    prior = compiled(table, formula="z + site", scale="range", completed=done).problem.prior
    np.testing.assert_allclose(prior, np.outer([1, 3, 0, 1], [1, 3, 0, 1]))


def test_a_completed_run_whose_unknown_cell_is_blank_counts_at_the_middle_with_a_warning(table):
    study = compiled(table, impute={}, unknown={"x": [0, 4]}, completed=[{"x": None, "z": 1}])
    assert study.problem.prior.tolist() == [[4, 2], [2, 1]]
    assert "middle of its range" in study.warnings[0]


@pytest.mark.parametrize("text", ["2,1\n1,3\n", "2.0e0 1\n1 3\n", "z,x\n3,1\n1,2\n", "term,x,z\nz,1,3\nx,2,1\n"])
def test_a_prior_file_may_have_a_header_and_labels_or_not(table, tmp_path, text):
    (tmp_path / "prior.csv").write_text(text)
    assert compiled(table, prior=tmp_path / "prior.csv").problem.prior.tolist() == [[2, 1], [1, 3]]


@pytest.mark.parametrize(
    ("criterion", "expected"),
    [
        ("a", lambda inverse, x: np.trace(inverse)),
        ("D", lambda inverse, x: np.linalg.det(inverse) ** (1 / 4)),
        ("E", lambda inverse, x: np.linalg.eigvalsh(inverse)[-1]),
        ("T", lambda inverse, x: 4 / np.trace(np.linalg.inv(inverse))),
        ("V", lambda inverse, x: np.diag(x @ inverse @ x.T).mean()),
        ("G", lambda inverse, x: np.diag(x @ inverse @ x.T).max()),
        ({"c": {"z^2": 2, "(Intercept)": -1}}, lambda inverse, x: [-1, 2, 0, 0] @ inverse @ [-1, 2, 0, 0]),
        ({"A": ["site[south]", "1"]}, lambda inverse, x: inverse[0, 0] + inverse[3, 3]),
        ({"D": ["site"]}, lambda inverse, x: np.linalg.det(inverse[2:, 2:]) ** (1 / 2)),
    ],
)
def test_each_spelling_gives_its_criterion_and_no_weight_enters_the_region(table, criterion, expected):
    problem = compiled(table, formula="I(z^2) + site", weight="price", criterion=criterion).problem
    x = np.column_stack([np.ones(4), table.z**2, table.site == "north", table.site == "south"])
    information = x.T @ np.diag(table.price) @ x + np.eye(4)
    assert problem.criterion.value(information) == pytest.approx(expected(np.linalg.inv(information), x))


@pytest.mark.parametrize(("criterion", "culprit"), [("A", "small"), ("E", "small"), ("T", "large")])
def test_a_warning_names_the_column_whose_units_dominate(criterion, culprit):
    even = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 3)), columns=["small", "plain", "large"])
    uneven, keys = even * [1e-3, 1, 1e3], {"features": list(even), "select": 8}
    (warning,) = ssio.Model(uneven, criterion=criterion, **keys)._compile().warnings
    assert warning.startswith(f"The units of {culprit} dominate {criterion}")
    assert not ssio.Model(even, criterion=criterion, **keys)._compile().warnings
    assert not ssio.Model(uneven, criterion=criterion, scale="range", **keys)._compile().warnings
    assert not ssio.Model(uneven, criterion="D", **keys)._compile().warnings


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"impute": {}}, r"'x' is blank at the table, row 1 \(and 1 more row\).*`impute`.*`unknown`"),
        ({"unknown": {"x": [0, 1]}}, "declared twice"),
        ({"impute": {"x": ["least", 2]}}, "reversed at the table, row 3: the lower, 3, is above the upper, 2.$"),
        ({"impute": {"x": [0, 9], "least": ["x", "least"]}}, "both blank"),
        ({"impute": {}, "unknown": {"x": [0, math.inf]}}, "needs finite bounds"),
        ({"budgets": {"b": {"cost": "least", "at_most": 1}}}, "budgets.b: .*A cost can't be blank"),
        ({"budgets": {"b": {"cost": "price ($$)", "at_most": 1}}}, "no column.*Did you mean 'price'"),
        ({"budgets": {"b": {"cost": "1/(z - 3)", "at_most": 1}}}, "no finite value at the table, row 1, where z is 3"),
        ({"budgets": {"b": {"cost": "1/x", "at_most": 1}}}, r"not finite.*x is in \[0, 9\]"),
        ({"unknown": {"least": [0, 1]}, "budgets": {"b": {"cost": "2*least", "at_most": 1}}}, "which is unknown"),
        ({"unknown": {"least": [0, 1]}, "where": "least <= z"}, "where 'least <= z': .*which is unknown"),
        ({"formula": "log(x)"}, r"log\(x\) is not finite over the whole range at the table, row 1"),
        ({"formula": "exp(100*x)"}, "not finite over the whole range"),
        ({"formula": "C(x)"}, "Give each row a level, or list"),
        ({"where": "site == 'nort'"}, "Did you mean 'north'"),
        ({"features": ["site"]}, "'site' holds text.*formula"),
        ({"features": ["z", "Z"]}, "listed twice"),
        ({"weight": "z - 3"}, "weight: .*it is -1 at the table, row 0"),
        ({"repeats": "least"}, "repeats: .*whole number"),
        ({"repeats": "unlimted"}, "Did you mean 'unlimited'"),
        ({"repeats": "z", "group": "site"}, "repeated as a whole"),
        ({"id": "site"}, "already taken"),
        ({"id": "run", "include": ["r11"]}, "include: No row.*Did you mean 'r1'"),
        ({"exclude": [4]}, "position, from 0 to 3"),
        ({"criterion": {"A": ["zz"]}}, "no term 'zz'. Did you mean 'z'"),
        ({"criterion": {"c": {"z": 0}}}, "Every weight"),
        ({"formula": "site", "criterion": {"c": {"site": 1}}}, "several coefficients"),
        ({"prior": [1, 2, 3]}, "prior: Give 2 values, not 3"),
        ({"prior": [[1, 2], [0, 1]]}, "symmetric"),
        ({"prior": np.array([[1, 2], [2, 1]])}, "negative eigenvalue"),
        ({"completed": [{"x": None, "z": 1}]}, "completed: .*'x' is blank"),
        ({"formula": "site", "region": [{"site": "west"}]}, "the level 'west' of 'site' has no coefficient"),
        ({"region": [{"x": 1}]}, "region: There is no column 'z'"),
        ({"impute": {"x": [0, math.inf]}, "criterion": "I"}, "bounded region"),
    ],
)
def test_faults(table, keys, message):
    with pytest.raises(ssio.ModelError, match=message):
        compiled(table, **keys)


def test_faults_in_different_keys_come_together(table):
    budgets = {"money": {"cost": "prize", "at_most": 1}, "time": {"cost": "hours", "at_most": 1}}
    with pytest.raises(ssio.ModelError, match="has 6 faults") as caught:
        compiled(table, formula="x + temp + dose", impute={}, budgets=budgets, include=[7])
    assert all(f"'{name}'" in str(caught.value) for name in ("x", "temp", "dose", "prize", "hours", "7"))


def test_a_where_that_no_row_can_meet_is_infeasible(table):
    with pytest.raises(ssio.InfeasibleError, match="x \\+ z >= 20"):
        compiled(table, where="x + z >= 20")


def test_sizes_past_the_limits_are_refused_before_they_are_allocated():
    with pytest.raises(ssio.ModelError, match="There are 1,001, and the limit is 1,000"):
        ssio.Model(factors={f"x{j}": [0, 1] for j in range(1001)}, formula=".")
    with pytest.raises(ssio.ModelError, match="entries in the model matrix"):
        ssio.Model(pd.DataFrame({"f": np.arange(200_000) % 1500}), formula="C(f)")._compile()


def test_a_model_follows_the_callers_table_and_a_study_does_not(table):
    model, original = ssio.Model(table, features=["x", "z"]).impute("x", 0, 9), table.copy()
    before = model._compile()
    pd.testing.assert_frame_equal(table, original)
    table.loc[0, ["z", "price"]] = 99
    assert model._compile().problem.matrix[0, 1] == 99
    assert before.table.numbers("price")[0] == 10


def test_an_arrays_columns_answer_to_names_and_positions():
    array = np.array([[1.0, np.nan, 5], [2, 3, 6]])
    study = ssio.Model(array, features=[1, "x0"]).impute(1, 0, 4)._compile()
    array[:] = 0
    assert study.problem.term_names == ("x1", "x0")
    assert study.table.numbers("x2").tolist() == [5, 6]


def test_models_and_studies_can_be_pickled(table):
    model = ssio.Model(table, formula="x + site", impute={"x": "observed"}, select=4, criterion="I")
    study = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(model))._compile()))
    np.testing.assert_array_equal(study.region.points, model._compile().region.points)
