from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

import ssio_model as ssio
from brute_force import best_value, model_file, normal_columns, selections
from ssio_model.engine.solve import solve as engine_solve
from ssio_model.expressions.tree import name
from ssio_model.plugin.translation.smooth_functions import FUNCTIONS, translated

NAN = float("nan")
ENDING = pyo.TerminationCondition
MATRIX, COLUMNS = normal_columns(0, 7, "ab")
THREES = selections(7)[selections(7).sum(axis=1) == 3]


def embedded(model):
    m = pyo.ConcreteModel()
    m.doe = ssio.DesignBlock(model=model)
    return m


def solve(m, **options):
    return pyo.SolverFactory("ssio").solve(m, **options)


@pytest.fixture
def m():
    return embedded(model_file(COLUMNS, features=["a", "b"], select=3))


@pytest.fixture
def line():
    """A straight line through two free points in [0, 10], whose D value is 1 / their distance."""
    return embedded(model_file({"x": [NAN, NAN]}, formula="x", select=2, criterion="D", impute={"x": [0, 10]}))


def chosen(m):
    return [row for row in m.doe.select if m.doe.select[row].value]


def test_fixing_deactivating_and_params_are_read_at_every_solve(m):
    solve(m)
    first, second, _ = chosen(m)
    m.most = pyo.Param(initialize=1, mutable=True)
    m.night = pyo.Constraint(expr=m.doe.select[first] + m.doe.select[second] <= m.most)
    for most in (1, 0):
        m.most = most
        allowed = THREES[THREES[:, first] + THREES[:, second] <= most]
        assert solve(m).problem.upper_bound == pytest.approx(best_value(MATRIX, allowed))
    m.night.deactivate()
    assert solve(m).problem.upper_bound == pytest.approx(best_value(MATRIX, THREES))
    idle = next(row for row in range(7) if row not in chosen(m))
    m.doe.select[idle].fix(1)
    m.doe.select[first].setub(0)
    allowed = THREES[(THREES[:, idle] == 1) & (THREES[:, first] == 0)]
    assert solve(m).problem.upper_bound == pytest.approx(best_value(MATRIX, allowed))
    assert idle in chosen(m)


def test_own_integer_and_continuous_variables_are_loaded(m):
    price = COLUMNS["price"]
    m.vans = pyo.Var(domain=pyo.NonNegativeIntegers)
    m.left = pyo.Var()
    m.staff = pyo.Block()
    m.staff.load = pyo.Constraint(expr=sum(int(price[row]) * m.doe.select[row] for row in range(7)) == 4 * m.vans)
    m.cash = pyo.Constraint(expr=m.left == 10 - 2.3 * m.vans)
    m.solvent = pyo.Constraint(expr=m.left >= 0)
    allowed = THREES[(THREES @ price % 4 == 0) & (THREES @ price <= 16)]
    assert solve(m).problem.upper_bound == pytest.approx(best_value(MATRIX, allowed))
    assert 4 * m.vans.value == price[chosen(m)].sum()
    assert m.left.value == pytest.approx(10 - 2.3 * m.vans.value)


def test_optimal_is_said_only_with_a_proof(m):
    proven = solve(m, options={"prove": True})
    assert pyo.check_optimal_termination(proven)
    assert proven.problem.lower_bound == pytest.approx(best_value(MATRIX, THREES), rel=1e-4)
    assert solve(m, method="means-uniform").solver.termination_condition == ENDING.feasible


def test_solutions_can_be_loaded_later(m):
    results = solve(m, load_solutions=False)
    assert m.doe.select[0].value is None
    m.solutions.load_from(results)
    assert chosen(m) == sorted(m.doe.design.runs.index)


def test_it_prints_only_with_tee(m, capfd):
    solve(m)
    assert capfd.readouterr() == ("", "")
    solve(m, tee=True)
    assert "3 runs" in capfd.readouterr().out


def test_options_come_in_pyomos_usual_ways(m):
    solver = pyo.SolverFactory("ssio", options={"seed": 3})
    solver.solve(m)
    assert m.doe.design.to_dict()["seed"] == 3
    solver.options["seed"] = "4"
    solver.solve(m, timelimit=0.2, keepfiles=False)
    assert m.doe.design.to_dict()["seed"] == 4
    with pytest.raises(ssio.ModelError, match="Did you mean 'seed'"):
        solver.solve(m, options={"sede": 1})


def test_rows_are_named_by_id_or_position():
    m = embedded(model_file({**COLUMNS, "run": list("pqrstuv")}, id="run", features=["a", "b"], select=3))
    assert m.doe.select[2] is m.doe.select["r"]
    numbered = embedded(model_file({**COLUMNS, "run": np.arange(1, 8)}, id="run", features=["a", "b"], select=3))
    assert numbered.doe.select[1] is next(iter(numbered.doe.select.values()))
    with pytest.raises(KeyError):
        numbered.doe.select[0]


def test_groups_and_repeats_are_counted():
    columns = {**COLUMNS, "site": list("ppqqrrs")}
    m = embedded(model_file(columns, features=["a", "b"], group="site", repeats=3, select=4))
    m.even = pyo.Constraint(expr=m.doe.select["p"] == 3 * m.doe.select["s"])
    counts = selections(4, 3)
    allowed = counts[(counts.sum(axis=1) == 4) & (counts[:, 0] == 3 * counts[:, 3])][:, [0, 0, 1, 1, 2, 2, 3]]
    assert solve(m).problem.upper_bound == pytest.approx(best_value(MATRIX, allowed))
    assert sum(variable.value for variable in m.doe.select.values()) == 4


def test_a_clone_and_an_abstract_model_work_alone(m):
    clone = m.clone()
    clone.doe.select[0].fix(1)
    assert solve(clone).problem.upper_bound == pytest.approx(best_value(MATRIX, THREES[THREES[:, 0] == 1]))
    assert m.doe.design is None
    abstract = pyo.AbstractModel()
    abstract.doe = ssio.DesignBlock(model=model_file(COLUMNS, features=["a", "b"], select=3))
    assert solve(abstract.create_instance()).problem.upper_bound == pytest.approx(best_value(MATRIX, THREES))


def test_a_budget_added_to_the_model_later_is_honoured():
    model = model_file(COLUMNS, features=["a", "b"], select=3)
    m = embedded(model)
    model.add(ssio.Budget("money", cost="price", at_most=12))
    assert solve(m).problem.upper_bound == pytest.approx(best_value(MATRIX, THREES[THREES @ COLUMNS["price"] <= 12]))


def test_a_block_whose_cells_have_changed_is_refused():
    model = model_file({"x": [0, NAN]}, formula="x", select=2, impute={"x": [0, 1]})
    m = embedded(model)
    model.impute("x", 0, 5)
    with pytest.raises(ssio.ModelError, match="changed since doe was made"):
        solve(m)


def test_a_transformed_disjunction_is_honoured(m):
    s = m.doe.select
    m.either = Disjunction(expr=[[s[0] + s[1] == 2], [s[5] + s[4] == 2]])
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    allowed = THREES[THREES[:, :2].all(axis=1) | THREES[:, 4:6].all(axis=1)]
    assert solve(m).problem.upper_bound == pytest.approx(best_value(MATRIX, allowed))


def test_a_conflict_is_named_and_nothing_is_loaded(m):
    m.pair = pyo.Constraint(expr=m.doe.select[0] + m.doe.select[1] + m.doe.select[2] >= 3)
    m.night = pyo.Constraint(expr=m.doe.select[0] + m.doe.select[3] <= 1)
    m.innocent = pyo.Constraint(expr=m.doe.select[5] + m.doe.select[6] <= 1)
    m.day = pyo.Constraint(expr=m.doe.select[0] + m.doe.select[1] <= 1)
    results = solve(m)
    assert results.solver.termination_condition == ENDING.infeasible
    assert results.solver.termination_message == "These constraints conflict: pair and day."
    assert m.doe.select[0].value is None
    assert m.doe.design is None


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda m: m.doe.select[0].fix(0.5, skip_validation=True), "doe.select[0]"),
        (lambda m: [m.doe.select[row].fix(1) for row in range(4)], "fixed doe.select"),
        (lambda m: m.add_component("spare", pyo.Var(bounds=(0.2, 0.8), domain=pyo.Integers)), "spare"),
        (lambda m: (m.doe.select[0].fix(1), m.add_component("no", pyo.Constraint(expr=m.doe.select[0] <= 0))), "no"),
    ],
)
def test_impossible_values_are_infeasible(m, change, named):
    change(m)
    results = solve(m)
    assert results.solver.termination_condition == ENDING.infeasible
    assert named in results.solver.termination_message


@pytest.mark.parametrize(
    ("component", "reason"),
    [
        (lambda m: pyo.Objective(expr=m.y**2), "not linear in y"),
        (lambda m: pyo.SOSConstraint(var=m.doe.select, sos=1), "SOSConstraint"),
        (lambda m: pyo.LogicalConstraint(expr=m.flag), "LogicalConstraint"),
        (lambda m: Disjunction(expr=[[m.y == 0], [m.y == 1]]), "Disjunction"),
        (lambda m: pyo.Constraint(expr=m.doe.select[0] * m.doe.select[1] <= 0), "not linear"),
        (lambda m: pyo.Constraint(expr=m.y**2 <= 4), "not linear in y"),
        (lambda m: pyo.Constraint(expr=m.doe.cell[0, "x"] <= m.y), "mixes"),
        (lambda m: pyo.Constraint(expr=m.doe.cell[0, "x"] * m.doe.select[0] <= 1), "mixes"),
        (lambda m: pyo.Constraint(expr=abs(m.doe.cell[0, "x"] - m.doe.cell[1, "x"]) <= 1), "uses abs"),
        (lambda m: pyo.Constraint(expr=m.doe.select[0] <= m.unset), "can't be evaluated"),
        (lambda m: ssio.DesignBlock(model=model_file(COLUMNS, features=["a"], select=3)), "one DesignBlock"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(line, component, reason):
    line.y, line.flag, line.unset = pyo.Var(), pyo.BooleanVar(), pyo.Param(mutable=True)
    line.culprit = component(line)
    with pytest.raises(ssio.ModelError, match=reason) as refusal:
        solve(line)
    assert "culprit" in str(refusal.value)
    line.culprit.deactivate()
    if reason == "Disjunction":
        line.culprit_disjuncts.deactivate()
    assert solve(line, method="anneal").problem.upper_bound == pytest.approx(0.1)


@pytest.mark.parametrize(
    "change",
    [
        lambda m: m.doe.cell[0, "x"].setub(11),
        lambda m: setattr(m.doe.cell[0, "x"], "domain", pyo.Integers),
        lambda m: setattr(m.doe.select[0], "domain", pyo.UnitInterval),
    ],
)
def test_the_blocks_variables_cannot_be_widened_or_retyped(line, change):
    change(line)
    with pytest.raises(ssio.ModelError, match=r"doe\.(cell|select)\[0"):
        solve(line)


def test_a_model_without_a_block_is_refused():
    with pytest.raises(ssio.ModelError, match="no active DesignBlock"):
        solve(pyo.ConcreteModel())


def test_a_constant_objective_does_not_compete(m):
    m.anything = pyo.Objective(expr=0)
    assert solve(m).problem.upper_bound == pytest.approx(best_value(MATRIX, THREES))


def test_fixed_and_narrowed_cells(line):
    line.doe.cell[0, "x"].fix(3)
    line.cap = pyo.Constraint(expr=2 * line.doe.cell[1, "x"] + 1 <= 17)
    assert solve(line).problem.upper_bound == pytest.approx(1 / 5)
    assert line.doe.design.runs["x"].tolist() == pytest.approx([3, 8])
    line.doe.cell[1, "x"].setlb(9)
    assert "cap" in solve(line).solver.termination_message


def test_a_fixed_cell_changes_its_cost():
    budgets = {"energy": {"cost": "x", "at_most": 9}}
    m = embedded(
        model_file({"x": [NAN, NAN]}, formula="x", select=2, criterion="D", impute={"x": [0, 10]}, budgets=budgets)
    )
    m.doe.cell[0, "x"].fix(1)
    assert solve(m).problem.upper_bound == pytest.approx(1 / 7)


@pytest.mark.parametrize(
    ("rule", "distance"),
    [
        (lambda x, y: (x - y) ** 2 <= 16, 4),
        (lambda x, y: x * y >= 20, 8),
        (lambda x, y: x == 2 * y + 1, 5.5),
        (lambda x, y: pyo.cosh(x - y) <= np.cosh(3), 3),
        (lambda x, y: pyo.log10(1 + x + y) <= 0.5, 10**0.5 - 1),
    ],
)
def test_smooth_constraints_between_cells(line, rule, distance):
    x, y = line.doe.cell.values()
    line.link = pyo.Constraint(expr=rule(x, y))
    results = solve(line)
    assert abs(x.value - y.value) == pytest.approx(distance, rel=1e-5)
    assert results.problem.lower_bound <= results.problem.upper_bound == pytest.approx(1 / distance, rel=1e-5)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_functions_are_translated_faithfully(line, function):
    x, y = line.doe.cell.values()
    x.value, y.value = 0.3, 1.7
    line.shared = pyo.Expression(expr=2**x / y - x)
    body = -getattr(pyo, function)(line.shared + 1) * y
    values = {x.name: x.value, y.name: y.value}
    assert translated(body, lambda cell: name(cell.name)).evaluate(values) == pytest.approx(pyo.value(body))


def test_a_link_holds_for_a_row_that_is_not_run():
    m = embedded(model_file({"x": [0, NAN, NAN]}, formula="x", select=2, criterion="D", impute={"x": [0, 10]}))
    m.doe.select[2].fix(0)
    m.link = pyo.Constraint(expr=m.doe.cell[1, "x"] + m.doe.cell[2, "x"] ** 2 == 19)
    assert solve(m).problem.upper_bound == pytest.approx(0.1, rel=1e-6)
    assert m.doe.cell[2, "x"].value == pytest.approx(3, rel=1e-5)


def test_a_link_that_cannot_hold_is_infeasible(line):
    line.link = pyo.Constraint(expr=line.doe.cell[0, "x"] * line.doe.cell[1, "x"] >= 101)
    assert solve(line).solver.termination_condition == ENDING.infeasible


def test_links_that_clash_give_no_design(line):
    x, y = line.doe.cell.values()
    line.near, line.far = pyo.Constraint(expr=(x - y) ** 2 <= 1), pyo.Constraint(expr=(x - y) ** 2 >= 4)
    assert solve(line).solver.termination_condition == ENDING.infeasible
    assert line.doe.select[0].value is None


@pytest.mark.parametrize(("limit", "ending"), [(None, ENDING.noSolution), (1e-6, ENDING.maxTimeLimit)])
def test_finding_nothing_is_not_called_infeasible(m, monkeypatch, limit, ending):
    def fruitless(problem, settings):
        raise ssio.NoDesignError("None was found.")

    monkeypatch.setattr("ssio_model.plugin.answer.solve", fruitless)
    assert solve(m, timelimit=limit).solver.termination_condition == ending


def test_the_cells_of_a_repeatable_row_cannot_be_constrained():
    m = embedded(model_file({"x": [0, NAN]}, formula="x", select=3, repeats=2, impute={"x": [0, 10]}))
    m.cap = pyo.Constraint(expr=m.doe.cell[1, "x"] <= 5)
    with pytest.raises(ssio.ModelError, match=r"cap: the row of doe\.cell\[1,x\] may be repeated"):
        solve(m)
    m.doe.select[1].setub(1)
    solve(m)
    assert m.doe.design.runs["x"].tolist() == pytest.approx([0, 0, 5])


def test_an_answer_that_breaks_a_constraint_is_not_loaded(m, monkeypatch):
    def careless(problem, settings):
        return engine_solve(replace(problem, system=problem.system.with_rows(np.arange(1))), settings)

    solve(m)
    best = chosen(m)
    m.ban = pyo.Constraint(expr=m.doe.select[best[0]] == 0)
    monkeypatch.setattr("ssio_model.plugin.answer.solve", careless)
    results = solve(m)
    assert results.solver.status == pyo.SolverStatus.error
    assert "breaks ban" in results.solver.termination_message
    assert m.doe.design is None
