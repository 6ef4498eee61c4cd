"""The snippets of the README and of every page under docs/, run page by page in a scratch copy of examples/.

- `python` blocks run in order, in one namespace.
- A `yaml` block that starts with `# name.yaml`, and a `csv` block after `<!-- name.csv -->`, is written to that file.
- In a `console` block each `$ ssio ...` line is run. It must exit with 0, or with N if it ends in `# exit N`.
  Where the block shows a design's value, the command must print that value.
"""

import pkgutil
import re
import shlex
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from ssio_model import cli

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(
    r"^(?:[ ]*<!-- *(?P<file>\S+) *-->\n+)?(?P<indent> *)```(?P<language>\w*)\n(?P<code>.*?)^(?P=indent)```$",
    re.MULTILINE | re.DOTALL,
)
SHOWN_VALUE = re.compile(r"(?:runs give \w|For \w+) = [\d.]*\d")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@dataclass
class Snippet:
    language: str
    code: str
    line: int
    file: str | None


def snippets(text):
    for match in FENCE.finditer(text):
        code = re.sub(f"(?m)^{match['indent']}", "", match["code"])
        named = re.match(r"# *(\S+\.ya?ml)\n", code) if match["language"] == "yaml" else None
        line = text.count("\n", 0, match.start("code"))
        yield Snippet(match["language"], code, line, named[1] if named else match["file"])


def run_page(page, capsys):
    namespace = {"__name__": "__main__"}
    for snippet in snippets(page.read_text(encoding="utf-8")):
        if snippet.file:
            Path(snippet.file).write_text(snippet.code, encoding="utf-8")
        elif snippet.language == "python":
            # The padding makes a traceback give the page's own line numbers.
            exec(compile("\n" * snippet.line + snippet.code, str(page), "exec"), namespace)  # noqa: S102
        elif snippet.language == "console":
            for entry in re.split(r"(?m)^\$ ", snippet.code.replace("\\\n", ""))[1:]:
                command, _, shown = entry.partition("\n")
                if command.startswith("ssio "):
                    run_command(command, shown, capsys)


def run_command(command, shown, capsys):
    expected = re.search(r"# exit (\d)$", command)
    arguments, _, destination = command.partition(" > ")
    capsys.readouterr()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", shlex.split(arguments, comments=True))
        try:
            code = cli.main()
        except SystemExit as stop:
            code = stop.code
    printed = capsys.readouterr()
    assert (code or 0) == (int(expected[1]) if expected else 0), f"{command}\n{printed.err}"
    for value in SHOWN_VALUE.findall(shown):
        assert value in printed.out, f"{command} no longer prints what the page shows"
    if destination:
        Path(shlex.split(destination, comments=True)[0]).write_text(printed.out, encoding="utf-8")


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """A page may name an example from the top of the checkout, or from inside examples/."""
    shutil.copytree(ROOT / "examples", tmp_path, dirs_exist_ok=True)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@each_page
def test_snippets_run(page, scratch, capsys):
    run_page(page, capsys)


@each_page
def test_links_lead_to_files(page):
    prose = FENCE.sub("", page.read_text(encoding="utf-8"))
    targets = [target for target in re.findall(r"\]\(([^)#\s]+)", prose) if ":" not in target]
    assert [target for target in targets if not (page.parent / target).exists()] == []


@each_page
def test_every_fence_is_found(page):
    text = page.read_text(encoding="utf-8")
    assert len(re.findall(r"(?m)^ *```", text)) == 2 * len(list(snippets(text)))


@pytest.mark.parametrize(
    ("text", "failure"),
    [
        ("```python\nx = 0\n```\n\n```python\n1 / x\n```\n", ZeroDivisionError),
        ("```console\n$ ssio check absent.yaml\n```\n", AssertionError),
        ("```console\n$ ssio check plan/model.yaml\nThese 8 runs give A = 123.4\n```\n", AssertionError),
    ],
)
def test_a_wrong_snippet_fails_its_page(text, failure, scratch, capsys):
    (scratch / "page.md").write_text(text)
    with pytest.raises(failure):
        run_page(scratch / "page.md", capsys)


@pytest.mark.parametrize(
    ("what", "constant"),
    {
        "Rows of a table": "tables.frames.MOST_ROWS",
        "Columns of a table": "tables.frames.MOST_COLUMNS",
        "Cells of a table": "tables.frames.MOST_CELLS",
        "Bytes in a table's file": "tables.formats.read.MOST_FILE_BYTES",
        "Bytes in a workbook": "tables.workbooks.sheet_table.MOST_UNPACKED_BYTES",
        "Cells in a workbook's sheet": "tables.workbooks.sheet.MOST_SHEET_CELLS",
        "Factors": "model.schema.validation.MAX_FACTORS",
        "Steps in a range": "model.candidates.blank_ranges.MAX_STEPS",
        "Patterns of conditions": "reductions.patterns.MOST_PATTERNS",
        "Those patterns times": "reductions.patterns.MOST_PATTERN_CELLS",
        "Rows of a factor grid": "model.candidates.factor_grid.MAX_GRID_ROWS",
        "Cells of a factor grid": "model.candidates.factor_grid.MAX_GRID_CELLS",
        "Blocks of a level": "reductions.block_terms.MOST_GIVEN_BLOCKS",
        "Terms": "expressions.formula.MAX_TERMS",
        "Rows times terms": "model.terms.model_matrix.MAX_MATRIX_ENTRIES",
        "Runs in a design": "model.schema.value_types.MAX_RUNS",
        "Groups times": "model.candidates.experiments.MAX_GROUP_SLOTS",
        "Characters in a formula": "expressions.tokens.MAX_LENGTH",
        "Nesting in a formula": "expressions.syntax.MAX_NESTING",
        "Depth of an expression": "expressions.arithmetic.MAX_DEPTH",
        "Pairs of terms": "expressions.formula._MAX_CROSSINGS",
        "Bytes in a model file": "tables.model_files.documents.MOST_DOCUMENT_BYTES",
        "Nesting in a model file": "tables.model_files.documents.MOST_NESTING",
        "Values that YAML aliases": "tables.model_files.documents.MOST_ALIASED_VALUES",
        "Bytes in a prior's file": "model.inputs.sources.MAX_PRIOR_BYTES",
        "Free cells of one run": "model.prediction.within_where.MAX_LIMITED_CELLS",
        "Values in a sweep": "results.swept_limits.MOST_POINTS",
        "Products in the model": "backends.minlp.algebraic_model.MOST_PRODUCTS",
        "Coefficients in the relaxation": "backends.conic.lifting.MOST_COEFFICIENTS",
        "Moment matrices": "backends.conic.lifting.MOST_MOMENT_MATRICES",
        "Side of one moment matrix": "backends.conic.lifting.MOST_MONOMIALS",
    }.items(),
)
def test_the_stated_limits_are_those_in_the_code(what, constant):
    lines = (ROOT / "docs" / "limits.md").read_text(encoding="utf-8").splitlines()
    (line,) = (line for line in lines if line.startswith(f"| {what}"))
    assert line.endswith(f"| {pkgutil.resolve_name(f'ssio_model.{constant}'):,} |")
