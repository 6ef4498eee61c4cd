"""The ways in which Pyomo's users call any solver."""

import io
import json
import os
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as ContribFactory
from pyomo.contrib.solver.common.util import NoOptimalSolutionError, NoSolutionError

import ssio_model as ssio

# The D value of a straight line through two doses is 1 / their distance. Without the dose 8, the best are 1 and 4.
BEST = 1 / 3
SCRIPT = """
import pyomo.environ as pyo
import ssio_model as ssio

m = pyo.ConcreteModel()
m.doe = ssio.DesignBlock(model=ssio.Model({"dose": [1, 2, 4, 8]}, formula="dose", select=2, criterion="D"))
m.safe = pyo.Constraint(expr=m.doe.select[3] == 0)


def pyomo_postprocess(options=None, instance=None, results=None):
    print("seed", instance.doe.design.to_dict()["seed"])
"""


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.doe = ssio.DesignBlock(model=ssio.Model({"dose": [1, 2, 4, 8]}, formula="dose", select=2, criterion="D"))
    m.safe = pyo.Constraint(expr=m.doe.select[3] == 0)
    return m


def counts(m):
    return [variable.value for variable in m.doe.select.values()]


def seed(m):
    return m.doe.design.to_dict()["seed"]


@pytest.mark.parametrize("keyword", ["options", "options_string", "solver_options"])
def test_options_as_text_hold_for_one_solve(m, keyword):
    solver = pyo.SolverFactory("ssio", options="seed=2")
    assert pyo.check_optimal_termination(solver.solve(m, **{keyword: "seed=1 prove=true method='default'"}))
    assert seed(m) == 1
    solver.solve(m)
    assert seed(m) == 2


@pytest.mark.parametrize("options", ["seed=7", {"seed": 7}])
def test_set_options(m, options):
    solver = pyo.SolverFactory("ssio")
    solver.set_options(options)
    solver.solve(m)
    assert seed(m) == 7


def test_keywords_at_pyomos_defaults_change_nothing(m, capfd):
    keywords = dict.fromkeys(["logfile", "solnfile", "timelimit", "solver_io", "suffixes", "options"])
    keywords |= dict.fromkeys(["report_timing", "warmstart", "keepfiles", "tee", "symbolic_solver_labels"], False)
    with pyo.SolverFactory("ssio", solver_io=None, executable=None) as solver:
        assert solver.solve(m, **keywords).problem.upper_bound == pytest.approx(BEST)
    assert capfd.readouterr() == ("", "")


def test_a_timelimit_of_none_keeps_the_solvers_own(m):
    with pytest.raises(ssio.ModelError, match="time limit must be a positive"):
        pyo.SolverFactory("ssio", time_limit=-1).solve(m, timelimit=None)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"suffixes": ["dual"]}, "no duals"),
        ({"options": "seed 1"}, "must look like"),
        ({"options": ["seed"]}, "a dict or text"),
    ],
)
def test_what_cannot_be_honoured_is_refused(m, keywords, message):
    with pytest.raises(ssio.ModelError, match=message):
        pyo.SolverFactory("ssio").solve(m, **keywords)


def test_the_log_file_and_the_timing(m, tmp_path, capfd):
    pyo.SolverFactory("ssio").solve(m, logfile=tmp_path / "log", report_timing=True)
    assert "2 runs" in (tmp_path / "log").read_text(encoding="utf-8")
    assert "seconds required" in capfd.readouterr().out


def test_a_block_is_solved_under_its_own_constraints(m):
    m.doe.gentle = pyo.Constraint(expr=m.doe.select[0] == 0)
    assert pyo.SolverFactory("ssio").solve(m.doe).problem.upper_bound == pytest.approx(1 / 6)
    assert counts(m) == [0, 1, 0, 1]


def test_a_solver_manager_and_the_models_record_of_solutions(m):
    results = pyo.SolverManagerFactory("serial").solve(m, opt="ssio")
    m.solutions.store_to(results)
    assert results.solution(0).variable["doe.select[2]"]["Value"] == 1


def test_the_pyomo_command(tmp_path):
    # The entry point is laid out as pip would install it, so that the test doesn't depend on when that last ran.
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    installed = tmp_path / "entry-1.dist-info"
    installed.mkdir()
    (installed / "METADATA").write_text("Name: entry\nVersion: 1\n")
    target = project["entry-points"]["pyomo.command"]["ssio"]
    (installed / "entry_points.txt").write_text(f"[pyomo.command]\nssio = {target}\n")
    (tmp_path / "model.py").write_text(SCRIPT)
    command = [sys.executable, "-m", "pyomo.scripting.pyomo_main", "solve", "--solver=ssio", "model.py"]
    flags = ["--solver-options=seed=5 prove=true", "--results-format=json", "--save-results=results.json", "--summary"]
    path = os.pathsep.join(map(os.path.abspath, sys.path))
    environment = os.environ | {"PYTHONPATH": path}
    finished = subprocess.run(command + flags, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (finished.returncode, finished.stderr) == (0, "")
    assert "seed 5" in finished.stdout
    results = json.loads((tmp_path / "results.json").read_text())
    assert results["Problem"][0]["Upper bound"] == pytest.approx(BEST)
    run = {name for name, entry in results["Solution"][1]["Variable"].items() if entry["Value"]}
    assert run == {"doe.select[0]", "doe.select[2]", "doe.criterion"}


def test_the_newer_interface(m):
    log = io.StringIO()
    phases = []
    solver = ContribFactory("ssio", seed=4)
    solver.config.progress = lambda report: phases.append(report.phase)
    with ThreadPoolExecutor(1) as executor:
        results = solver.solve(m, rel_gap=1e-6, solver_options={"prove": True}, tee=log, executor=executor)
    assert (results.solution_status.name, counts(m), seed(m)) == ("optimal", [1, 0, 1, 0], 4)
    assert (results.objective_bound, results.incumbent_objective) == pytest.approx((BEST, BEST))
    assert "2 runs" in log.getvalue()
    assert phases


def test_the_newer_interface_loads_later_and_raises_only_when_asked(m):
    solver = ContribFactory("ssio", method="means-uniform")
    m.more = pyo.Constraint(expr=m.doe.select[1] >= m.doe.select[0])
    results = solver.solve(m, load_solutions=False)
    assert (results.solution_status.name, counts(m)) == ("feasible", [None] * 4)
    results.solution_loader.load_vars()
    assert sum(counts(m)) == 2
    with pytest.raises(NoOptimalSolutionError, match="not proven"):
        solver.solve(m, raise_exception_on_nonoptimal_result=True)


def test_the_newer_interface_explains_a_conflict(m):
    m.risky = pyo.Constraint(expr=m.doe.select[3] == 1)
    assert ContribFactory("ssio").solve(m, load_solutions=False).termination_condition.name == "provenInfeasible"
    with pytest.raises(NoSolutionError, match="risky"):
        ContribFactory("ssio").solve(m)
