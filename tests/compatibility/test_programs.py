"""A program that follows a release's docs keeps working."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyomo.environ as pyo
import pytest

import ssio_model as ssio
from compatibility.releases import command

METHODS = ("default", "anneal", "means-uniform", "means-fedorov", "means-anneal", "direct", "relaxation")
SEARCH_FLAGS = "--seed 1 --time-limit 20 --prove --gap 0.001 --workers 1 --nlp-solver ssio_ipopt"
TABLE_FLAGS = "--encoding cp1250 --delimiter ; --decimal , --header 2 --text plot"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "0.1.0", tmp_path / "copy"))


@pytest.fixture
def best(folder):
    return pytest.approx(json.loads(Path("results/small-figures.json").read_text())["value"])


def through_pyomo(model, solver, **options):
    m = pyo.ConcreteModel()
    m.doe = ssio.DesignBlock(model=model, doc="Pyomo's own arguments pass through.")
    results = solver.solve(m, **options)
    assert results.solver.termination_condition == pyo.TerminationCondition.optimal
    assert sum(m.doe.select[row].value for row in m.doe.experiments) == 4
    assert len(m.doe.cell) == len(m.doe.cells) == 0
    return m.doe.design


CALLS = {
    "solve": lambda model, options: model.solve(**options),
    "compare": lambda model, options: model.compare(**options).best,
    "sweep": lambda model, options: model.sweep("money", [90], **options).best,
    "Pyomo's keywords": lambda model, options: through_pyomo(model, pyo.SolverFactory("ssio"), **options),
    "Pyomo's options": lambda model, options: through_pyomo(model, pyo.SolverFactory("ssio"), options=options),
    "Pyomo's factory": lambda model, options: through_pyomo(model, pyo.SolverFactory("ssio", **options)),
}


@pytest.mark.parametrize("call", CALLS)
def test_every_option_of_a_solve_is_taken(call, best):
    with ThreadPoolExecutor(1) as executor:
        options = {"seed": 7, "time_limit": 20, "method": "default", "prove": True, "gap": 1e-3, "workers": 1}
        options |= {"executor": executor, "nlp_solver": "ssio_ipopt", "progress": lambda state: None}
        design = CALLS[call](ssio.load("models/small.yaml"), options)
    assert design.value == best
    assert design.to_dict()["seed"] == 7


def test_pyomo_s_own_keywords_are_taken(best):
    options = {"timelimit": 20, "prove": "true", "keepfiles": False, "symbolic_solver_labels": True, "tee": False}
    solver = pyo.SolverFactory("ssio", options={"seed": "3"})
    assert through_pyomo(ssio.load("models/small.yaml"), solver, **options).value == best


@pytest.mark.parametrize("method", METHODS)
def test_every_method_is_known(method, folder):
    assert json.loads(command("solve", "models/small.yaml", "--method", method, "--json").out)["method"] == method


def test_every_kind_of_plot_is_drawn(folder):
    design = ssio.load("models/sheet.yaml").solve()
    for kind in ("annealing", "errors", "correlations", "variance"):
        assert design.plot(kind).axes
    assert "height" in design.plot("runs", x="height", y="dose").axes[0].get_xlabel()


def test_a_kind_of_one_s_own_sees_the_candidates(folder):
    class Northern(ssio.Constraint):
        name = "northern"

        def rows(self, candidates):
            codes, names = candidates.levels("site")
            assert candidates.count == len(candidates.numbers("2 * price")) == 8
            yield ssio.Row(codes == list(names).index("north"), equals=2, part="north", once=True)
            yield ssio.Row({candidates.position("p1"): 1}, at_most=0)

    runs = ssio.load("models/small.yaml").add(Northern()).solve().runs
    assert set(runs["plot"][runs["site"] == "north"]) == {"p2", "Köln"}


def test_the_algebraic_model_keeps_its_components(folder):
    algebraic = ssio.load("models/sheet.yaml").to_pyomo()
    assert algebraic.select["p1"].is_integer()
    assert algebraic.cell["p2", "dose", 0].bounds == (1, 8)
    assert algebraic.criterion.is_minimizing()


@pytest.mark.parametrize(
    ("call", "written"),
    [
        (f"solve models/small.yaml {SEARCH_FLAGS} --out new.xlsx --random-order --report new.html", "new.html"),
        (f"sweep models/small.yaml money 70:90:20 {SEARCH_FLAGS} --method default --plot new.svg", "new.svg"),
        (f"compare models/small.yaml {SEARCH_FLAGS}", None),
        (f"evaluate models/small.yaml tables/regional.csv {TABLE_FLAGS}", None),
        ("evaluate models/small.yaml tables/book.xlsx --sheet done", None),
        (f"init tables/regional.csv {TABLE_FLAGS} --out new.yaml", "new.yaml"),
        ("init", None),
        ("export models/sheet.yaml new.nl", "new.nl"),
        ("export models/sheet.yaml new.gms", "new.gms"),
        ("--version", None),
    ],
)
def test_a_command_line_still_runs(call, written, folder):
    ran = command(*call.split())
    assert ran.code == 0, ran.err
    assert Path(written).stat().st_size if written else ran.out


@pytest.mark.parametrize(
    ("fault", "code"),
    [
        (MemoryError(), 1),
        (ssio.ModelError("bad"), 2),
        (ssio.InfeasibleError("none"), 3),
        (ssio.SingularDesignError("none"), 3),
        (ssio.NoDesignError("none found"), 4),
        (KeyboardInterrupt(), 130),
    ],
)
def test_the_exit_codes_keep_their_meanings(fault, code, folder, monkeypatch):
    def fail(*_, **__):
        raise fault

    assert command("solve", "models/small.yaml").code == 0  # so that no import meets the fault
    monkeypatch.delenv("SSIO_TRACEBACK", raising=False)
    monkeypatch.setattr("numpy.zeros", fail)  # every solve calls it, however the package is laid out
    assert command("solve", "models/small.yaml").code == code


def test_real_faults_get_their_exit_codes(folder):
    assert command("solve", "missing.yaml").code == 2
    assert command("solve", "--no-such-flag").code == 2
    assert command("sweep", "models/small.yaml", "money", "1").code == 3
