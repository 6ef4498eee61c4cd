"""An outside solver, SCIP, reads the exported model and reaches the optimum that enumeration finds."""

import re
import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pyscipopt
import pytest

import ssio_model as ssio
from brute_force import CRITERIA, best_value, model_file, normal_columns, selections
from ssio_model.backends.minlp.solver_files import write

NAN = float("nan")


def exported(model, path):
    study = model._compile()
    write(study.problem, study.ids, path, study.experiment_ids)
    return path


@pytest.fixture
def by_scip(tmp_path):
    def solve(model):
        solver = pyscipopt.Model()
        solver.hideOutput()
        solver.readProblem(str(exported(model, tmp_path / "design.nl")))
        solver.setParam("limits/gap", 1e-5)
        solver.setParam("limits/time", 120)
        solver.optimize()
        assert solver.getStatus() in ("optimal", "gaplimit")
        return solver.getObjVal()

    return solve


@pytest.mark.parametrize("criterion", CRITERIA)
def test_every_criterion_under_a_budget(criterion, by_scip):
    matrix, columns = normal_columns(0, 6)
    budgets = {"money": {"cost": "price", "at_most": int(np.sort(columns["price"])[1:5].sum())}}
    model = model_file(columns, features=list("abc"), select=4, criterion=CRITERIA[criterion][0], budgets=budgets)
    counts = selections(6)
    allowed = counts[(counts.sum(axis=1) == 4) & (counts @ columns["price"] <= budgets["money"]["at_most"])]
    assert by_scip(model) == pytest.approx(best_value(matrix, allowed, criterion), rel=1e-4)


@pytest.mark.parametrize(
    ("keys", "variance"),
    [
        ({"criterion": {"c": {"x": 1}}}, 1 / 2),
        ({"criterion": {"D": ["x"]}}, 1 / 2),
        ({"criterion": "G", "region": {"x": [-1, 0]}}, 1),
    ],
)
def test_a_singular_design_that_estimates_what_is_named(keys, variance, by_scip):
    model = ssio.Model(factors={"x": [-1, 0, 1]}, formula="x + I(x^2)", select=2, **keys)
    assert by_scip(model) == pytest.approx(variance, rel=1e-3)


@pytest.mark.parametrize(("criterion", "runs"), [({"A": ["x"]}, 4), ("D", 5)])
def test_the_cheapest_design_also_estimates_what_the_criterion_names(criterion, runs, by_scip):
    keys = {"targets": {"standard_error": {"x": 0.5}}, "minimise": "select", "select": {"at_most": 8}}
    model = ssio.Model(factors={"x": [-1, 0, 1]}, formula="x + I(x^2)", criterion=criterion, **keys)
    assert by_scip(model) == pytest.approx(runs)


def test_repeats_rules_and_a_prior(by_scip):
    matrix, columns = normal_columns(1, 5, "ab")
    rules = [{"at_most_one_of": [0, 1, 2]}, {"if": 3, "then": [4]}]
    model = model_file(columns, features=["a", "b"], select=4, repeats="unlimited", rules=rules, prior=0.5)
    counts = selections(5, 4)
    run = counts > 0
    allowed = counts[(counts.sum(axis=1) == 4) & (run[:, :3].sum(axis=1) <= 1) & (run[:, 3] <= run[:, 4])]
    assert by_scip(model) == pytest.approx(best_value(matrix, allowed, prior=0.5), rel=1e-4)


def test_a_cell_whose_best_value_is_inside_its_range(by_scip):
    model = model_file({"a": [1, NAN, 0.5], "b": [0, 1, 0.1]}, features=["a", "b"], select=2, impute={"a": [-1, 1]})
    assert by_scip(model) == pytest.approx(2, rel=1e-4)


def test_each_repeat_has_its_own_cell_within_where_and_the_budget(by_scip):
    keys = {"factors": {"x": {"between": [0, 4]}}, "formula": "x", "select": 2, "criterion": "D"}
    assert by_scip(model_file(where=["x^2 >= 1"], **keys)) == pytest.approx(1 / 3, rel=1e-4)
    assert by_scip(model_file(budgets={"energy": {"cost": "x^2", "at_most": 4}}, **keys)) == pytest.approx(
        0.5, rel=1e-4
    )


def test_the_pyomo_model_keeps_the_labels_and_stands_alone():
    columns = {"run": ["p", "q", "r"], "a": [1, NAN, 0.5], "b": [0, 1, 0.1]}
    algebraic = model_file(columns, id="run", features=["a", "b"], select=2, impute={"a": [-1, 1]}).to_pyomo()
    assert list(algebraic.select) == ["p", "q", "r"]
    assert algebraic.cell["q", "a", 0].bounds == (-1, 1)
    assert {component.ctype for component in algebraic.component_objects()} <= {
        pyo.Var,
        pyo.Constraint,
        pyo.Objective,
        pyo.Block,
    }


@pytest.mark.parametrize("suffix", [".nl", ".gms"])
def test_the_users_text_stays_harmless(suffix, tmp_path):
    ids = ["x';\n$call touch f", "run 1", "RUN-1", "é" * 200]
    columns = {"run": ids, "a; b": [1, NAN, 0.5, 2], "c": [0, 1, 0.1, 3]}
    budgets = {"$exit *": {"cost": "c", "at_most": 3.5}}
    model = model_file(columns, id="run", features=["a; b", "c"], select=2, impute={"a; b": [-1, 1]}, budgets=budgets)
    text = exported(model, tmp_path / f"design{suffix}").read_text(encoding="ascii")
    assert not re.search(r"\$call|\$exit|a; b|x';", text)
    names = set(re.findall(r"\bselect\w*", text))
    assert len({name.lower() for name in names}) == 4
    assert max(map(len, re.findall(r"\w+", text))) <= 63


def test_the_gams_file_states_a_minlp(tmp_path):
    _, columns = normal_columns(0, 6)
    text = exported(model_file(columns, features=list("abc"), select=4), tmp_path / "design.gms").read_text()
    assert re.search(r"SOLVE \w+ USING minlp minimizing", text, re.IGNORECASE)


def test_what_has_no_algebraic_form_is_refused(tmp_path):
    with pytest.raises(ssio.ModelError, match="can't take `unknown` cells"):
        model_file({"x": [0, 1, NAN]}, formula="x", select=2, unknown={"x": [2, 4]}).to_pyomo()
    with pytest.raises(ssio.ModelError, match=r"\.nl or \.gms"):
        exported(model_file({"x": [0, 1, 2]}, formula="x", select=2), tmp_path / "design.lp")
    assert not list(tmp_path.iterdir())


def test_the_model_can_be_written_by_a_program_that_never_imports_pyomo(tmp_path):
    build = "import ssio_model as ssio; model = ssio.Model({'x': [1, 2, 4]}, formula='x', select=2)"
    subprocess.run([sys.executable, "-c", f"{build}; model.to_pyomo().write('line.nl')"], cwd=tmp_path, check=True)
    assert (tmp_path / "line.nl").read_text().startswith("g3")
