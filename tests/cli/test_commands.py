import signal
from pathlib import Path

import pandas as pd
import pytest
from scipy import stats

from ssio_constraints.errors import ModelError, NoDesignError
from ssio_model.cli.arguments.sweep_values import parse_values
from ssio_model.cli.output.progress_bar import standing
from ssio_model.engine.outcome import Progress
from ssio_model.engine.settings import METHODS


def edit(name, old, new):
    Path(name).write_text(Path(name).read_text().replace(old, new), encoding="utf-8")


def stopped_in_an_import():
    error = ImportError("initialization failed")
    error.__cause__ = KeyboardInterrupt()
    return error


@pytest.fixture
def search_raises(monkeypatch):
    def arrange(error):
        def solve(*_, **__):
            raise error

        monkeypatch.setattr("ssio_model.engine.solve.solve", solve)

    return arrange


def test_help_names_every_command_and_method(ssio):
    assert all(name in ssio().out for name in ("solve", "check", "evaluate", "compare", "sweep", "export", "init"))
    assert all(name in "".join(ssio("solve", "--help").out.split()) for name in METHODS)
    assert ssio("--version").out.startswith("ssio 0.")


def test_json_is_alone_on_standard_output(ssio):
    edit("model.yaml", "select: 2", "select: 2\nrules: [{at_most_one_of: [b, b]}]")
    ran = ssio("solve", "model.yaml", "--json", "--seed", "3", "--prove", "--out", "runs.csv")
    assert (ran.code, ran.json["status"], ran.json["seed"]) == (0, "optimal", 3)
    assert ran.json["value"] == pytest.approx(1.01)
    assert [run["id"] for run in ran.json["runs"]] == ["a", "c"]
    assert "Warning: " in ran.err


def test_the_summary_fits_the_terminal(ssio):
    ran = ssio("solve", "model.yaml")
    assert "1.01" in ran.out
    assert max(map(len, ran.out.splitlines())) <= 80
    assert "\x1b" not in ran.out + ran.err


@pytest.mark.parametrize("sheet", ["runs.csv", "runs.xlsx", "runs.json"])
def test_a_run_sheet_reads_back(ssio, sheet):
    Path("plan.csv").write_text("run,x,y,price\n=a,1,0,1\n007,,1,1\n")
    edit("model.yaml", "select: 2", "select: 2\nimpute: {x: [0.5, 1]}")
    assert ssio("solve", "model.yaml", "--out", sheet, "--random-order").code == 0
    scored = ssio("evaluate", "model.yaml", sheet, "--json").json
    assert (scored["value"], scored["feasible"]) == (pytest.approx(2 + 0.5**2), True)
    edit("model.yaml", "select: 2", f"select: 2\ncompleted: {sheet}")
    assert ssio("solve", "model.yaml", "--json").json["value"] == pytest.approx(2.25 / 2)


def test_runs_from_factors_are_shuffled_unless_one_says_not(ssio):
    Path("model.yaml").write_text("factors: {arm: [a, b]}\nformula: arm\nselect: 12\n")
    for flags, is_sorted in ([], False), (["--no-random-order"], True):
        ran = ssio("solve", "model.yaml", "--out", "runs.csv", "--report", "report.html", *flags)
        arms = [line.split(",")[-2] for line in Path("runs.csv").read_text().splitlines()[1:]]
        assert (arms == sorted(arms)) == is_sorted
        assert ("order" in ran.out) == ("which is random" in Path("report.html").read_text()) != is_sorted


def test_the_report_is_written(ssio):
    assert ssio("solve", "model.yaml", "--report", "report.html").code == 0
    assert "1.01" in Path("report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve absent.yaml", "no file absent.yaml"),
        ("solve plan.csv", "ssio init plan.csv"),
        ("solve", "Missing argument"),
        ("solve model.yaml --sed 1", "--seed"),
        ("solve model.yaml --seed x", "--seed"),
        ("solve model.yaml --time-limit nan", "time limit"),
        ("solve model.yaml --method best", "no method 'best'"),
        ("solve model.yaml --out plan.csv", "one of the inputs"),
        ("solve model.yaml --out absent/runs.csv", "no folder"),
        ("solve model.yaml --out runs.doc", "must end in"),
        ("solve model.yaml --report model.yaml", "one of the inputs"),
        ("sweep model.yaml mony 1,2", "Did you mean 'money'"),
        ("sweep model.yaml money 3 --jsn", "no option '--jsn'"),
        ("sweep model.yaml money 3 --plot curve.gif", "must end in"),
        ("export model.yaml model.lp", "must end in .nl or .gms"),
    ],
)
def test_bad_input_stops_before_the_search(ssio, search_raises, folder, arguments, message):
    search_raises(AssertionError("the search began"))
    before = {path: path.read_bytes() for path in folder.iterdir()}
    ran = ssio(*arguments.split())
    assert (ran.code, ran.out) == (2, "")
    assert message in ran.err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize("command", ["solve", "check", "compare"])
def test_an_infeasible_model(ssio, command):
    edit("model.yaml", "at_most: 9", "at_most: 2")
    ran = ssio(command, "model.yaml")
    assert ran.code == 3
    assert "money" in ran.err


@pytest.mark.parametrize(
    ("error", "code", "message"),
    [
        (NoDesignError("None in time."), 4, "Error: None in time."),
        (KeyboardInterrupt(), 130, "Interrupted."),
        (stopped_in_an_import(), 130, "Interrupted."),
        (EOFError("Ran out of input"), 1, "EOFError: Ran out of input"),
        (ImportError("no such library"), 1, "ImportError: no such library"),
        (MemoryError(), 1, "not enough memory"),
        (ZeroDivisionError("oops"), 1, "ZeroDivisionError: oops"),
    ],
)
def test_other_ways_to_stop(ssio, search_raises, error, code, message):
    search_raises(error)
    ran = ssio("solve", "model.yaml")
    assert (ran.code, ran.out) == (code, "")
    assert message in ran.err


def test_the_design_is_shown_even_if_it_cannot_be_saved(ssio, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    ran = ssio("solve", "model.yaml", "--json", "--out", "runs.csv")
    assert (ran.code, len(ran.json["runs"])) == (2, 2)
    assert "Can't write runs.csv: No space left" in ran.err


def test_ctrl_c_gives_the_best_design_so_far(ssio, monkeypatch):
    from ssio_model.engine.runtime.clock import Clock

    def interrupt_once_found(clock, phase, done, value=None, bound=None):
        if value is not None and not clock.interrupted:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Clock, "report", interrupt_once_found)
    Path("model.yaml").write_text("factors: {a: [-1, 0, 1], b: [-1, 0, 1]}\nformula: quad(a, b)\nselect: 7\n")
    ran = ssio("solve", "model.yaml", "--json", "--time-limit", "20", "--out", "runs.csv")
    assert (ran.code, ran.json["interrupted"], len(pd.read_csv("runs.csv"))) == (0, True, 7)


def test_a_ctrl_c_that_scs_takes_still_counts(ssio, monkeypatch):
    import scs

    solve = scs.solve

    def as_when_interrupted(*arguments, **options):
        answer = solve(*arguments, **options)
        answer["info"]["status_val"] = scs.SIGINT
        print("Failure:interrupted")
        return answer

    monkeypatch.setattr(scs, "solve", as_when_interrupted)
    result = ssio("compare", "model.yaml", "--json").json
    assert result["interrupted"] is True
    assert "was interrupted" in result["methods"][list(METHODS).index("relaxation")]["reason"]


def test_text_is_never_markup_or_an_escape_code(ssio):
    edit("plan.csv", "a,10", "[red]:x:\x1b[2J,10")
    assert "[red]:x:\\x1b[2J" in ssio("solve", "model.yaml").out
    for arguments in (["check", "[/b]\x1b[2J.yaml"], ["check", "model.yaml", "[/b]\x1b[2J"]):
        assert "[/b]\\x1b[2J" in ssio(*arguments).err


def test_check_says_what_was_understood(ssio):
    ran = ssio("check", "model.yaml")
    assert ran.code == 0
    assert all(part in ran.out for part in ("2 runs", "3 candidates", "money"))


def test_check_prints_json_only_for_a_sound_model(ssio):
    Path("plan.csv").write_text("x,kind\n1,p\n,q\n3,q\n")
    model = "experiments: plan.csv\nformula: x + kind\nscale: range\nimpute: {x: [0, 5]}\nselect: "
    Path("model.yaml").write_text(model + "3")
    assert ssio("check", "model.yaml", "--json").json == {
        **{"version": 1, "criterion": "D", "candidates": 3, "terms": ["Intercept", "x", "kind[q]"]},
        **{"levels": {"kind": ["p", "q"]}, "impute": {"x": 1}, "unknown": {}, "completed": 0, "warnings": []},
    }
    Path("model.yaml").write_text(model + "2")
    ran = ssio("check", "model.yaml", "--json")
    assert (ran.code, ran.out) == (2, "")


@pytest.mark.parametrize("command", ["check", "solve"])
def test_no_line_ends_in_a_space(ssio, command):
    lines = ssio(command, "model.yaml").out.splitlines()
    assert len(lines) > 5
    assert lines == [line.rstrip() for line in lines]


def test_evaluate_offers_and_takes_the_readers_options(ssio):
    Path("mine.csv").write_text("x;y\n1,000;0\n0;1\n")
    assert "`--decimal" in ssio("evaluate", "model.yaml", "mine.csv").err
    assert ssio("evaluate", "model.yaml", "mine.csv", "--decimal", ",", "--json").json["value"] == pytest.approx(2)


def test_evaluate_takes_the_effect_and_alpha_and_writes_a_report(ssio):
    Path("mine.csv").write_text("x,y\n10,0\n0,1\n0,1\n")
    ran = ssio("evaluate", "model.yaml", "mine.csv", "--effect", "3", "--alpha", "0.2", "--json", "--report", "e.html")
    assert ran.json["power"]["y"] == pytest.approx(stats.ncf.sf(stats.f.isf(0.2, 1, 1), 1, 1, 2 * 3**2))
    assert "alpha = 0.2" in Path("e.html").read_text(encoding="utf-8")
    assert ssio("evaluate", "model.yaml", "mine.csv", "--alpha", "5").code == 2


def test_evaluate_takes_the_difference_to_detect(ssio):
    """Two arms of 64 have the textbook's power of 0.801 for half a standard deviation."""
    Path("model.yaml").write_text("factors: {arm: [a, b]}\nformula: arm\nnoise: 8\nselect: 128\n")
    Path("mine.csv").write_text("arm\n" + "a\nb\n" * 64)
    power = ssio("evaluate", "model.yaml", "mine.csv", "--difference", "4", "--json").json["power"]
    assert power["arm"] == pytest.approx(0.8015, abs=1e-4)
    assert "not both" in ssio("evaluate", "model.yaml", "mine.csv", "--difference", "4", "--effect", "1").err
    assert "80% of detecting a difference of 3.99" in " ".join(ssio("solve", "model.yaml").out.split())


def test_compare_lists_every_method(ssio):
    methods = {line["method"]: line["value"] for line in ssio("compare", "model.yaml", "--json").json["methods"]}
    assert list(methods) == list(METHODS)
    assert methods["default"] == pytest.approx(1.01)


def test_sweep(ssio):
    ran = ssio("sweep", "model.yaml", "money", "-1", "3:6:3", "--json", "--plot", "curve.svg")
    assert [point["value"] for point in ran.json["points"]] == [None, pytest.approx(1 + 1 / 81), pytest.approx(1.01)]
    assert "<svg" in Path("curve.svg").read_text(encoding="utf-8")
    assert ssio("sweep", "model.yaml", "money", "1,2").code == 3


def test_sweep_values():
    assert parse_values(["1,2", "3 4", "0.1:0.3:0.1", "9:7:-2", "5:6"]) == [1, 2, 3, 4, 0.1, 0.2, 0.3, 9, 7, 5, 6]
    for word in ("1,000", "x", "inf", "3:1", "1:2:0", "1:2:3:4", "0:1e18"):
        with pytest.raises(ModelError):
            parse_values([word])


@pytest.mark.parametrize(("name", "part"), [("design.nl", "g3"), ("design.gms", "SOLVE")])
def test_export(ssio, name, part):
    assert ssio("export", "model.yaml", name).code == 0
    assert part in Path(name).read_text()


def test_the_progress_line():
    assert standing(Progress("proving", None, 2.0, 1.5)) == "best 2  bound 1.5  gap 25.00%"
    assert standing(Progress("relaxing", None, None, 1.5)) == "bound 1.5"
