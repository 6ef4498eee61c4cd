"""What `help()`, an editor and the reference pages say of `Model` and `load`."""

import ast
import doctest
import inspect
import re
import runpy
from pathlib import Path

import pytest

import ssio_model as ssio
from ssio_model.engine.settings import METHODS, Settings

DOCS = Path(__file__).parents[2] / "docs"
METHODS_OF_MODEL = [getattr(ssio.Model, name) for name in vars(ssio.Model) if not name.startswith("_")]
each_callable = pytest.mark.parametrize(
    "public", [ssio.Model, ssio.load, *METHODS_OF_MODEL], ids=lambda public: public.__name__
)


def explained(public):
    """Each argument in the docstring, with its text."""
    section = re.search(r"^Args:\n(.*?)(?:\n\n|\Z)", inspect.getdoc(public), re.DOTALL | re.MULTILINE)
    parts = re.split(r"(?m)^    \**(\w+): ", section[1] if section else "")[1:]
    return {name: " ".join(text.split()) for name, text in zip(parts[::2], parts[1::2], strict=True)}


def options_of(method):
    parameters = inspect.signature(method).parameters.values()
    return {each.name: each.default for each in parameters if each.kind is each.KEYWORD_ONLY}


def test_the_generated_files_are_current():
    for path, text in runpy.run_path(str(DOCS / "make_reference.py"))["files"]().items():
        assert path.read_text(encoding="utf-8") == text, "Run docs/make_reference.py."


def test_each_refusal_has_a_reason_and_is_in_the_manual():
    declared = list(runpy.run_path(str(DOCS / "make_reference.py"))["named_needs"]())
    manual = (DOCS / "limits.md").read_text(encoding="utf-8")
    assert {"`to_pyomo`", "A bound"} < {needs.name for needs in declared}
    for feature in {feature for needs in declared for feature in needs.without}:
        assert feature.difficulty and re.search(rf"[|;] {re.escape(feature.words)}(;| \|)", manual)


def test_help_says_of_each_key_what_the_reference_says():
    keys = (DOCS / "model-file.md").read_text(encoding="utf-8").split("## Keys")[1].split("## Under")[0]
    reference = dict(re.findall(r"(?m)^\| `(\w+)` \| (.*) \|$", keys))
    in_help = {key: text.split(" - `")[0] for key, text in explained(ssio.Model).items() if key != "misspelt"}
    assert in_help == reference


def test_an_editor_reads_the_same_docstring_without_running_the_code():
    (source,) = ast.parse(inspect.getsource(ssio.Model)).body
    assert ast.get_docstring(source) == inspect.getdoc(ssio.Model)


@each_callable
def test_every_argument_is_explained(public):
    assert list(explained(public)) == [name for name in inspect.signature(public).parameters if name != "self"]


@each_callable
def test_the_example_gives_what_it_shows(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(public), {}, public.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted
    assert not failed


def test_solve_names_every_method():
    assert re.findall(r'"([\w-]+)"', explained(ssio.Model.solve)["method"]) == list(METHODS)


@pytest.mark.parametrize("method", [ssio.Model.compare, ssio.Model.sweep])
def test_the_options_of_solve_are_real_keywords_with_the_engines_defaults(method):
    options = options_of(ssio.Model.solve)
    del options["start"]  # It belongs to one problem and one method.
    assert options_of(method) == options == {name: getattr(Settings(), name) for name in options}


def test_a_misspelt_option_is_a_model_error():
    model = ssio.Model(factors={"x": [0, 1]}, formula="x", select=2)
    with pytest.raises(ssio.ModelError, match=r"no option 'timelimit'\. Did you mean 'time_limit'"):
        model.compare(timelimit=1)
    with pytest.raises(ssio.ModelError, match=r"no option 'sead'\. Did you mean 'seed'"):
        model.sweep(name="select", values=[2], sead=1)
