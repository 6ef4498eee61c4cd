import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from ssio_model.tables.table import Table

TABLE = pd.DataFrame(
    {"run": ["a", "b", "c", "d"], "z": [-1, -1, 1, 1], "x": [None, None, 2, None], "site": ["n", "s", "n", "s"]}
)


def read(runs, **keys):
    model = ssio.Model(TABLE, **{"formula": "z + x", "impute": {"x": [0, 5]}} | keys)
    return model._compile().read_runs(Table.from_frame(runs, "the design"))


def test_runs_are_matched_by_their_values_without_needless_repeats():
    runs = read([{"z": 1, "x": 2}, {"z": 1, "x": 4}, {"z": -1, "x": 0}, {"z": -1, "x": 0}], select=4)
    assert sorted(runs.rows) == [0, 1, 2, 3]
    assert runs.problem.matrix.tolist() == [[1, 1, 2], [1, 1, 4], [1, -1, 0], [1, -1, 0]]
    assert runs.broken == runs.unchecked == ()


@pytest.mark.parametrize(("runs", "keys"), [([{"run": "c"}], {"id": "run"}), ([{"row": 2}], {})])
def test_an_id_or_a_position_is_enough(runs, keys):
    assert read(runs, **keys).problem.matrix.tolist() == [[1, 1, 2]]


def test_a_run_is_taken_for_a_row_that_may_be_run():
    assert read(pd.DataFrame({"z": [-1], "x": [1]}, index=[9]), exclude=[0]).rows.tolist() == [1]


@pytest.mark.parametrize(
    ("keys", "broken"),
    [
        ({"select": 2}, "`select` comes to 3, but must be exactly 2."),
        ({"budgets": {"b": {"cost": "x^2", "at_most": 20}}}, "The budget 'b' comes to 21, but must be at most 20."),
        ({"quotas": {"q": {"by": "site", "at_least": 1}}}, "The quota 'q[s]' comes to 0, but must be at least 1."),
        ({"repeats": 1}, "The row 'a' is run 2 times, but `repeats` allows 1."),
        ({"include": ["d"]}, "The row 'd' is under `include`, but is not run."),
        ({"exclude": ["c"]}, "The row 'c' is under `exclude`, but is run."),
        ({"rules": [{"if": "a", "then": "b"}]}, "The rule 'if a then b' is broken."),
        ({"rules": [{"at_most_one_of": ["a", "c"]}]}, "The rule 'at most one of a, c' is broken."),
        ({"rules": [{"at_most_one_of": ["a", "b"]}]}, None),
        ({"where": "x + z <= 2.5"}, "'x + z <= 2.5' fails at the design, row 1 (and 1 more row)."),
        ({"where": "site == 's'"}, "'site == 's'' fails at the design, row 0 (and 2 more rows)."),
        ({"impute": {"x": [0, 3]}}, "'x' at the design, row 1 is outside [0, 3], the bounds of the row 'a'."),
        ({"group": "site"}, "Groups are run as a whole, but these are run in part: n."),
    ],
)
def test_each_broken_constraint_is_named(keys, broken):
    runs = read({"run": ["a", "a", "c"], "x": [1, 4, 2]}, **{"id": "run", "repeats": 2} | keys)
    assert runs.broken == ((broken,) if broken else ())
    assert runs.unchecked == ()


def test_a_run_that_is_no_candidate_is_still_scored_and_costed():
    budgets, quotas = {"b": {"cost": "z + 1", "at_most": 9}}, {"q": {"by": "site", "at_most": 1}}
    runs = read([{"z": 0.5, "x": 1}], budgets=budgets, quotas=quotas)
    assert runs.used[:2].tolist() == [1, 1.5]
    assert "No candidate row" in runs.broken[0]
    assert runs.unchecked == ("The quota 'q' can't be checked, since some runs are not among the candidates.",)


def test_repeats_share_an_unknown_cell_until_it_is_measured():
    given = {"run": ["a", "b", "a", "a"], "x": [None, None, None, 7]}
    runs = read(given, id="run", impute={}, unknown={"x": [0, 5]}, repeats=3)
    assert runs.twins.tolist() == [0, 1, 0, 3]
    np.testing.assert_array_equal(runs.problem.unknown.high.ravel(), [5, 5, 5, 7])
    assert runs.broken == ()


def test_a_free_cell_must_have_been_set():
    with pytest.raises(ssio.ModelError, match="'x' is blank at the design, row 0"):
        read([{"run": "a", "x": None}], id="run")


def test_any_run_fits_a_model_of_the_intercept_alone():
    evaluation = ssio.Model(TABLE, formula="1", select=2, exclude=[0]).evaluate([{"note": "p"}, {"note": "q"}])
    assert (evaluation.value, evaluation.feasible) == (pytest.approx(0.5), True)


def test_a_design_may_be_the_completed_runs():
    table = {"x": [1, 2, 3]}
    first = ssio.Model(table, features="x", select=1).solve()
    assert ssio.Model(table, features="x", select=2, completed=first).solve().value == pytest.approx(1 / (9 + 9 + 4))


@pytest.mark.parametrize(
    ("levels", "limit", "excess", "holds"),
    [
        ({"between": [0, 10]}, "equals", 9e-10, True),
        ({"between": [0, 10]}, "equals", -9e-10, True),
        ({"between": [0, 10]}, "equals", 11e-10, False),
        ({"between": [0, 10]}, "at_most", 9e-12, True),
        ({"between": [0, 10]}, "at_most", 11e-12, False),
        ([3, 7], "equals", 9e-12, True),
        ([3, 7], "equals", 11e-12, False),
    ],
)
def test_only_an_equality_on_free_cells_gets_a_solvers_room(levels, limit, excess, holds):
    model = ssio.Model(factors={"x": levels}, formula="x", select=2, budgets={"m": {"cost": "x", limit: 10 - excess}})
    runs = model._compile().read_runs(Table.from_frame({"x": [3, 7]}, "the design"))
    assert (not runs.broken) == holds
