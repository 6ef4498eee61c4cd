"""Grids that are never listed, against the same grids listed; and cells with steps, lists and levels."""

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from ssio_model.engine.exchange.strategy import strategy_for
from ssio_model.engine.exchange.traits import Traits
from ssio_model.model.candidates import factor_grid
from ssio_model.model.compiling import grid_listing
from ssio_model.model.restrictions import limited_factors
from ssio_model.space.sizes import finite_system
from ssio_model.space.space import Space

FACTORS = {"a": [-1, 0, 2], "b": [1, 2, 4, 8], "kind": ["Pt", "Pd", "Ni"], "x": {"between": [0, 1]}}
TABLE = {"dose": [0, 1, None, None], "speed": [100, None, 400, 100], "metal": ["Ni", "Pd", None, "Pt"]}
IMPUTE = {
    "dose": {"between": [0.1, 0.7], "step": 0.1},
    "speed": {"one_of": [250, 100]},
    "metal": {"one_of": ["Pt", "Pd"]},
}


@pytest.fixture
def unlist(monkeypatch):
    return lambda: monkeypatch.setattr(factor_grid, "MAX_GRID_ROWS", 1)


def some_runs(count):
    rng = np.random.default_rng(0)
    columns = {name: rng.choice(levels, count) for name, levels in FACTORS.items() if name != "x"}
    return pd.DataFrame({**columns, "x": rng.random(count)})


@pytest.mark.parametrize(
    "keys",
    [
        {"formula": "a*kind + I(a^2) + log(b) + b:x + I(x^2)", "scale": "standard"},
        {"formula": "C(b) + kind*x + I(1/(a - 1))", "contrasts": "sum", "scale": "range"},
        {"formula": "a + b + kind + x", "where": ["a + b <= 4 or kind == 'Ni'", "kind != 'Pt' or x <= 0.5"]},
        {"formula": "a + I(b > 2) + I(kind in ['Pt', 'Ni']) + x", "where": "x + a <= 0.5", "weight": "1 + (a > 0)"},
        {"formula": "a + kind + x", "completed": [{"a": 1, "kind": "Au", "x": 3}]},
    ],
)
@pytest.mark.parametrize("rows", [1, 100])
def test_a_design_scores_the_same_whether_or_not_the_grid_is_listed(keys, rows, unlist, monkeypatch):
    monkeypatch.setattr(limited_factors, "_MOST_ROWS", rows)
    budgets = {"money": {"cost": "b + 5*(kind == 'Pt')", "at_most": 50}}
    quotas = {"kinds": {"by": "kind", "at_most": 7}, "speeds": {"by": "b", "at_least": 7}}
    model = ssio.Model(factors=FACTORS, budgets=budgets, quotas=quotas, **keys)
    runs = some_runs(24)
    listed = model._compile()
    unlist()
    unlisted = model._compile()
    assert unlisted.unlisted and (len(unlisted.table) == 1) == (rows == 1)
    assert unlisted.problem.term_names == listed.problem.term_names
    assert unlisted.problem.prior == pytest.approx(listed.problem.prior)
    assert unlisted.region.root @ unlisted.region.root.T == pytest.approx(listed.region.root @ listed.region.root.T)
    table = type(listed.table).from_frame(runs)
    read = unlisted.read_runs(table)
    assert read.problem.matrix == pytest.approx(listed.read_runs(table).problem.matrix)
    used = dict(zip(map(str, unlisted.problem.system.labels), read.used, strict=True))
    assert used["money"] == runs.b.sum() + 5 * (runs.kind == "Pt").sum()
    assert used["kinds[Pd]"] == (runs.kind == "Pd").sum()
    assert used["speeds[4]"] == (runs.b == 4).sum()


def test_a_level_that_where_removes_has_no_coefficient_and_no_quota(unlist):
    unlist()
    quotas = {"kinds": {"by": "kind", "at_least": 1}}
    problem = ssio.Model(factors=FACTORS, formula="kind", where="kind != 'Pt'", quotas=quotas)._compile().problem
    assert problem.term_names == ("Intercept", "kind[Ni]")
    assert list(map(str, problem.system.labels[1:])) == ["kinds[Pd]", "kinds[Ni]"]


def test_an_unlisted_design_has_levels_and_no_rows_in_every_output(unlist, tmp_path):
    unlist()
    centre = {"run": {"a": 1, "b": 4, "kind": "ni", "x": 0.5}, "times": 2}
    quotas = {"kinds": {"by": "kind", "equals": 3}}
    model = ssio.Model(factors=FACTORS, formula=".", criterion="D", select=9, include=[centre], quotas=quotas)
    design = model.solve(time_limit=0.5)
    records = design.to_dict()["runs"]
    assert {(record["row"], record["id"]) for record in records} == {(None, None)}
    assert records[0]["imputed"] == ["x"]
    assert [record["values"] for record in records].count({"a": 1, "b": 4, "kind": "Ni", "x": 0.5}) == 2
    assert design.runs["kind"].value_counts().tolist() == [3, 3, 3]
    design.save(tmp_path / "runs.csv")
    assert list(pd.read_csv(tmp_path / "runs.csv")) == ["order", *FACTORS, "response"]
    again = model.evaluate(tmp_path / "runs.csv")
    assert (again.value, again.feasible) == (pytest.approx(design.value), True)
    assert [tick.get_text() for tick in design.plot(x="kind").axes[0].get_xticklabels()] == FACTORS["kind"]


OFF_GRID = {"run": {"kind": "Pd", "b": 3, "a": 0}, "times": 2}
ON_GRID = {"run": {"kind": "Ni", "b": 2, "a": 0}}
LISTED = {name: FACTORS[name] for name in ("kind", "b", "a")}


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"where": ["kind != 'Pt' or b > 1", "a + b <= 8"], "scale": "range", "criterion": "I"},
        {"where": "a + b != 1", "include": [OFF_GRID, ON_GRID, {"run": {"kind": "Pt", "b": 5, "a": 1}}], "select": 9},
        {"where": ["x + a >= 0.5 or kind == 'Pd'", "x <= 0.9"], "factors": FACTORS},
    ],
)
def test_a_large_grid_has_no_rows_and_reads_a_run_sheet_that_has_them(keys, monkeypatch, tmp_path):
    model = ssio.Model(**{"factors": LISTED, "formula": ".", "criterion": "D", "select": 7} | keys)
    listed = model.solve()
    listed.save(tmp_path / "runs.csv")
    assert "row" in pd.read_csv(tmp_path / "runs.csv")
    monkeypatch.setattr(grid_listing, "_ALWAYS_LISTED", 1)
    design = model.solve()
    assert {record["row"] for record in design.to_dict()["runs"]} == {None}
    assert design.value == pytest.approx(listed.value, rel=1e-3)
    again = model.evaluate(tmp_path / "runs.csv")
    assert (again.value, again.feasible) == (pytest.approx(listed.value), True)


@pytest.mark.parametrize(
    "keys",
    [
        {"scale": "standard"},
        {"formula": "poly(b, 2) + a"},
        {"weight": "1 / (8.5 - a - b)"},
        {"where": ["b + a > 1", "log(b + a) < 5"]},
        {"formula": "I(a * b)", "scale": "range"},
        {"where": ["kind != 'Pt' or b > 4", "b + a <= 6"]},
        {"factors": FACTORS, "where": "x + a >= 0.5", "criterion": "I"},
    ],
)
def test_a_large_grid_is_listed_if_its_terms_depend_on_which_rows_are_left(keys, monkeypatch):
    monkeypatch.setattr(grid_listing, "_ALWAYS_LISTED", 1)
    model = ssio.Model(**{"factors": LISTED, "formula": ".", "where": "a + b <= 8", "select": 7} | keys)
    assert model._timed_compile(needs_rows=False)[0].unlisted is None


def test_centre_runs_leave_a_listed_screen_orthogonal():
    factors = {f"x{number}": [-1, 1] for number in range(15)}
    include = [{"run": dict.fromkeys(factors, 0), "times": 3}]
    design = ssio.Model(factors=factors, formula=".", criterion="D", select=23, include=include).solve()
    assert design.value == pytest.approx((23 * 20**15) ** (-1 / 16))
    assert design.runs.index[-3:].tolist() == [2**15] * 3


def test_a_grid_that_where_has_thinned_is_searched_factor_by_factor():
    factors = {f"x{number}": list("abc") for number in range(9)}
    where = [f"x{number} != 'a' or x{number + 1} != 'b'" for number in range(8)]
    problem = ssio.Model(factors=factors, formula=".", where=where, select=24)._compile().problem
    strategy = strategy_for(Traits(Space(problem, finite_system(problem)), 24))
    assert len(problem.matrix) < 3**9 / 2
    assert strategy.cooler and strategy.pools


@pytest.mark.parametrize("keys", [{"exclude": [1]}, {"include": [1]}, {"repeats": 1}, {"group": "x1"}, {"id": "x1"}])
def test_what_names_rows_of_an_unlisted_grid_is_refused(keys):
    model = ssio.Model(factors={f"x{j}": [-1, 1] for j in range(30)}, formula=".", select=32, **keys)
    with pytest.raises(ssio.ModelError, match=f"`{next(iter(keys))}`.*too large to list"):
        model.solve()


def test_discrete_cells_survive_saving_and_come_out_exact(tmp_path):
    model = ssio.Model(pd.DataFrame(TABLE), formula="dose + speed + metal", criterion="D", select=6, repeats=2)
    model.impute("dose", 0.1, 0.7, step=0.1).impute("speed", one_of=[250, 100]).impute("metal", one_of=["Pt", "Pd"])
    model.add(ssio.Budget("drug", cost="dose", at_most=2.5)).save(tmp_path / "model.yaml")
    design = ssio.load(tmp_path / "model.yaml").solve(time_limit=0.5)
    allowed = {"dose": {0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7}, "speed": {100, 250}, "metal": {"Pd", "Pt"}}
    for column, values in allowed.items():
        assert set(design.runs[column][design.imputed[column]]) <= values
    assert design.imputed.any().all()
    assert model.evaluate(design).feasible


@pytest.mark.parametrize(("column", "value"), [("dose", 0.25), ("metal", "Ni")])
def test_evaluate_names_a_value_that_a_cell_may_not_take(column, value):
    table = pd.DataFrame(TABLE).assign(run=list("abcd"))
    model = ssio.Model(table, id="run", formula="dose + metal", impute=IMPUTE, select=4)
    runs = table.fillna({"dose": 0.3, "speed": 250, "metal": "Pt"})
    runs.loc[2, column] = value
    (broken,) = model.evaluate(runs).broken
    assert f"'{column}' at the design, row 2 is not among the values" in broken


def test_an_unknown_level_is_averaged_over_and_stays_blank():
    table = pd.DataFrame({"metal": ["Pd", "Pt", None]})
    design = ssio.Model(table, formula="0 + metal", unknown={"metal": "observed"}, select=3, criterion="A").solve(
        time_limit=0.5
    )
    assert design.value == pytest.approx(1 + 1 / 2)
    assert design.to_dict()["runs"][2]["values"] == {"metal": None}
    assert design.to_dict()["runs"][2]["unknown"] == ["metal"]


def test_include_repeats_a_row_or_a_point_of_a_listed_grid():
    include = [{"run": 1, "times": 2}, {"run": {"a": 1, "b": 1}, "times": 3}, {"run": {"a": 0, "b": 0.5}}]
    model = ssio.Model(factors={"a": [-1, 1], "b": [0, 1]}, formula="a + b", select=8, include=include)
    design = model.solve()
    counts = design.runs.value_counts()
    assert (counts[-1, 1], counts[1, 1], counts[0, 0.5]) == (2, 3, 1)
    assert model._compile().region.description == "the 4 combinations of levels"
    assert any("asks for 3 runs" in text for text in model.evaluate(design.runs.drop_duplicates()).broken)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"factors": {"x": {"between": [0, 1], "step": 0.3}}}, "step 0.3 doesn't fit the range of 'x'.*0.9 or 1.2"),
        ({"factors": {"x": {"between": [0, 1], "step": 0}}}, "a step above 0"),
        ({"factors": {"x": {"between": [0, 1], "step": 1e-300}}}, "at most 1,000,000,000 steps"),
        ({"include": [{"run": {"x": 0.5}}]}, "include, item 1: The point has no value for 'a'"),
        ({"include": [{"run": {"a": 3, "b": 1, "kind": "Pt", "x": 0}}]}, "'a' must be from -1 to 2, not 3"),
        ({"include": [{"run": {"a": 0, "b": 1, "kind": "Ptt", "x": 0}}]}, "Did you mean 'Pt'"),
        ({"formula": "I(x > 0.5)"}, "compares 'x', whose free cells are continuous"),
        ({"budgets": {"m": {"cost": "3*(x > 0)", "at_most": 1}}}, "budgets.m: .*compares 'x'"),
        ({"where": "kind in 'Pt'"}, "a list in square brackets"),
    ],
)
def test_faults_of_factors(keys, message):
    with pytest.raises(ssio.ModelError, match=message):
        ssio.Model(**{"factors": FACTORS, "formula": "x", **keys})._compile()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"formula": "I(2*metal)"}, "'metal' is a category, where numbers are needed"),
        ({"where": "metal <= 1"}, "'metal' is a category"),
        ({"features": ["metal"], "formula": None}, "'metal' is a category"),
        ({"impute": {"dose": {"one_of": [1], "step": 1}}}, "impute.dose: A step goes with between"),
        ({"impute": {"dose": {"oneof": [1]}}}, "Did you mean 'one_of'"),
        ({"impute": {"dose": {"between": [0, "speed"], "step": 200}}}, "doesn't fit.* 0 to 100 at the table, row 3"),
        ({"include": [{"run": {"dose": 1}}]}, "A point needs `factors`"),
    ],
)
def test_faults_of_cells(keys, message):
    with pytest.raises(ssio.ModelError, match=message):
        ssio.Model(pd.DataFrame(TABLE), **{"formula": "dose", "impute": IMPUTE, **keys})._compile()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"where": ["x <= 1", "a == 1 or b == 3"]}, "`where`: 'a == 1 or b == 3'.$"),
        ({"where": ["x < 0.2 or x > 0.8", "0.3 <= x <= 0.6 or x > 2"]}, "No run can meet"),
        ({"where": ["a > 0 or b > 4", "a <= 0 and b <= 4"]}, "can meet `where`"),
        (
            {"where": "x == 0 or a == 0", "include": [{"run": {"a": 2, "b": 1, "kind": "Pt", "x": 1}}]},
            "The included point a = 2, b = 1, kind = Pt, x = 1 breaks `where`: 'x == 0 or a == 0'",
        ),
    ],
)
@pytest.mark.parametrize("listed", [True, False])
def test_conditions_that_no_run_can_meet_are_named(keys, message, listed, unlist):
    if not listed:
        unlist()
    with pytest.raises(ssio.InfeasibleError, match=message):
        ssio.Model(factors=FACTORS, formula="x", select=3, **keys).solve()


def test_more_included_runs_than_repeats_allows_are_named():
    with pytest.raises(ssio.InfeasibleError, match="asks for 2 runs of '0', but `repeats` allows 1"):
        ssio.Model({"x": [0, 1, 2]}, formula="x", select=3, include={"run": 0, "times": 2}).solve()


def test_a_level_that_is_set_has_the_type_of_the_known_cells():
    model = ssio.Model({"lit": [True, False, None]}, formula="lit", impute={"lit": {"one_of": [True]}}, select=3)
    assert model.solve().runs["lit"].tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("factors", "formula", "runs"),
    [
        ({name: {"between": [0, 1], "step": 1} for name in "ab"}, "a*b", 4),
        ({name: {"between": [0, 1], "step": 1} for name in "abcde"}, "a*b*c*d*e", 32),
        ({"a": {"between": [0, 1]}}, "a + pmax(a, 0.97)", 3),
        ({"a": {"between": [0, 1]}}, "a + pmin(a, 0.00001)", 3),
    ],
)
def test_terms_that_differ_at_few_settings_are_not_called_dependent(factors, formula, runs):
    design = ssio.Model(factors=factors, formula=formula, criterion="D", select=runs).solve(time_limit=0.2)
    assert len(design.runs.drop_duplicates()) == runs


@pytest.mark.parametrize("is_listed", [True, False])
@pytest.mark.parametrize(("levels", "low", "high"), [([-1, 1], -1, 1), ({"between": [0, 1], "step": 1}, 0, 1)])
def test_an_included_centre_is_no_level_of_a_quota(unlist, is_listed, levels, low, high):
    if not is_listed:
        unlist()
    centre = (low + high) / 2
    model = ssio.Model(
        factors={"a": levels, "b": [-1, 1]},
        formula="a + b",
        select=5,
        quotas={"q": {"by": "a", "equals": 2}},
        include=[{"run": {"a": centre, "b": 0}}],
    )
    b = [-1, 1, 0, -1, 1]
    assert model.evaluate({"a": [low, low, centre, high, high], "b": b}).broken == ()
    assert len(model.evaluate({"a": [low, high, centre, high, high], "b": b}).broken) == 2


@pytest.mark.parametrize("count", [8, 10])
def test_the_shortest_time_limit_still_gives_a_descent(count):
    names = [f"x{number}" for number in range(count)]
    model = ssio.Model(factors={name: [-1, 0, 1] for name in names}, formula=f"quad({', '.join(names)})", select=80)
    bound = model.solve(time_limit=0.3).bound
    assert model.solve(time_limit=0.001).value < 1.4 * bound
