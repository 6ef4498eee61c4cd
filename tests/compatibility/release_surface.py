"""What a program can see of the package, as a set of lines. A release's lines must all stay true."""

import inspect
import io
import json
import re
from contextlib import chdir, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import pyomo.environ as pyo

import ssio_model as ssio
from ssio_model.cli import main

# Users get these from a model, so how they are constructed is private.
RESULTS = ("Design", "Evaluation", "Sweep", "Comparison")
HOOKS = ("_repr_html_", "__enter__", "__exit__")
COMMANDS = ("solve", "check", "evaluate", "compare", "sweep", "export", "init")
JSON_CALLS = (
    "check models/table.yaml",
    "check models/unknown.yaml",
    "solve models/table.yaml",
    "solve models/unknown.yaml",
    "solve models/factors.yaml",
    "evaluate models/sheet.yaml results/runs.csv",
    "evaluate models/unknown.yaml results/unknown.csv",
    "compare models/small.yaml",
    "sweep models/small.yaml money 1,70,90",
)


@dataclass
class Ran:
    code: int
    out: str
    err: str


def command(*arguments):
    """Runs the entry point here, without the settings that it makes for a process of its own."""
    out, err = io.StringIO(), io.StringIO()
    with patch("sys.argv", ["ssio", *map(str, arguments)]), patch("gc.freeze"), patch("gc.set_threshold"):
        try:
            with redirect_stdout(out), redirect_stderr(err):
                main()
        except SystemExit as stop:
            return Ran(stop.code, out.getvalue(), err.getvalue())
    raise AssertionError("The command did not exit.")


def python_lines(folder):
    lines = set()
    for name in ssio.__all__:
        thing = getattr(ssio, name)
        lines.add(f"{name} is exported")
        lines |= {f"{name} is a {base.__name__}" for base in getattr(thing, "__mro__", ())[1:] if is_public(base)}
        if name not in (*RESULTS, "Candidates"):
            lines |= argument_lines(name, thing.__init__ if inspect.isclass(thing) else thing)
    for name, thing in specimens(folder).items():
        lines |= member_lines(name, thing)
    return lines


def is_public(base):
    return base is Exception or base.__name__ in ssio.__all__


def specimens(folder):
    small = ssio.load(folder / "models/small.yaml")
    reports = []
    design = ssio.load(folder / "models/sheet.yaml").solve(progress=reports.append)
    return {
        "Model": small,
        "Design": design,
        "Evaluation": small.evaluate(folder / "results/runs.csv"),
        "Sweep": small.sweep("money", [70, 90]),
        "Comparison": small.compare(),
        "progress": reports[-1],
        "to_cvxpy": small.to_cvxpy(),
        "SolverFactory": pyo.SolverFactory("ssio"),
        "Budget": ssio.Budget("money", cost="price", at_most=1),
        "Quota": ssio.Quota("sites", by="site", at_most=1),
        "Include": ssio.Include([0]),
        "Exclude": ssio.Exclude([0]),
        "IfThen": ssio.IfThen(0, [1]),
        "AtMostOneOf": ssio.AtMostOneOf([0, 1]),
        "Row": ssio.Row([1], at_most=1),
        "Candidates": ssio.Candidates,
        "InfeasibleError": ssio.InfeasibleError("No design.", ["money"]),
    }


def member_lines(owner, thing):
    lines = set()
    for name in dir(thing):
        if (name.startswith("_") and name not in HOOKS) or hasattr(Exception, name) or not hasattr(thing, name):
            continue
        member = getattr(thing, name)
        if inspect.isroutine(member):
            lines.add(f"{owner}.{name} is a method")
            if name not in HOOKS:  # Python and notebooks call those, always in the same way
                lines |= argument_lines(f"{owner}.{name}", member)
            continue
        lines.add(f"{owner}.{name} is an attribute")
        if type(member).__name__ == "DataFrame":
            lines |= {f"{owner}.{name} has the column {column}" for column in member.columns}
            lines.add(f"{owner}.{name} has the index {member.index.name}")
    return lines


def argument_lines(owner, function):
    lines = set()
    parameters = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for position, each in enumerate(parameters):
        if each.kind is each.VAR_KEYWORD or not hasattr(function, "__code__"):
            continue  # no signature names these, so a test passes each one
        if each.kind is each.VAR_POSITIONAL:
            lines.add(f"{owner} takes any number of arguments")
            continue
        if each.kind is not each.POSITIONAL_ONLY:
            lines.add(f"{owner} takes {each.name}=")
        if each.kind is not each.KEYWORD_ONLY:
            lines.add(f"{owner} takes {each.name} at position {position}")
        lines.add(
            f"{owner} needs {each.name}"
            if each.default is each.empty
            else f"{owner} defaults to {each.name}={each.default!r}"
        )
    return lines


def flag_lines(folder):
    lines = set()
    for words in ([], *([name] for name in COMMANDS)):
        ran = command(*words, "--help")
        assert ran.code == 0, ran.err
        for flags in re.findall(r"^  (-[\w-]+(?:, -[\w-]+)*)", ran.out, re.MULTILINE):
            lines |= {" ".join(["ssio", *words, flag]) for flag in flags.split(", ")}
    return lines


def json_lines(folder):
    lines = set()
    with chdir(folder):
        for call in JSON_CALLS:
            ran = command(*call.split(), "--json")
            assert ran.code == 0, ran.err
            lines |= set(key_lines(f"ssio {call}: ", json.loads(ran.out)))
    return lines


def key_lines(path, value):
    """A null says only that its key is there."""
    yield path.strip()
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from key_lines(f"{path}.{key}", inner)
    elif isinstance(value, list):
        for inner in value:
            yield from key_lines(f"{path}[]", inner) if isinstance(inner, dict) else ()
    if value is not None:
        yield f"{path} is {'number' if type(value) in (int, float) else type(value).__name__}"


SURVEYS = {"python": python_lines, "flags": flag_lines, "json": json_lines}
RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/python.txt"))
