"""The terminal and the notebook."""

import io

import numpy as np
import pandas as pd
import pytest
from rich.console import Console

import ssio_model as ssio
from made_up_results import design_of, small_design, small_model, small_table
from ssio_model.results.overview import describe
from ssio_model.results.views.wording import aligned_figures

MARKUP = "[bold]x[/b] :smile: <i>"


def printed(renderable, width=80):
    console = Console(file=io.StringIO(), width=width, color_system=None)
    console.print(renderable)
    return console.file.getvalue()


def lines_of(text):
    return [line.split() for line in text.splitlines()]


def test_the_summary_marks_the_imputed_cell_and_lists_the_budget():
    text = str(small_design())
    assert ["b", "66.66667*", "2", "20"] in lines_of(text)
    assert ["money", "60", "at", "most", "70", "-0.25"] in lines_of(text)
    assert text.isascii()


def test_the_users_text_is_never_markup_or_an_escape_code():
    table = small_table().assign(run=[MARKUP, "\x1b[2Jb", "c", "d", "e"])
    model = small_model(table=table, budgets={MARKUP: {"cost": "price", "at_most": 70}})
    design = design_of(model, [0, 1, 2], warnings=(MARKUP,))
    for view in (design, describe(model._compile()), model.evaluate(design.runs)):
        assert MARKUP in printed(view)
        assert "\x1b" not in printed(view)
    assert r"\x1b[2Jb" in printed(design)
    for html in (design._repr_html_(), model._repr_html_()):
        assert "&lt;i&gt;" in html
        assert "<i>" not in html


def test_warnings_are_in_the_summary_but_not_in_what_a_command_prints():
    design = small_design(warnings=("Look out.",))
    assert "Look out." in str(design)
    assert "Look out." in design._repr_html_()
    assert "Look out." not in printed(design)


@pytest.mark.parametrize("width", [40, 80])
def test_a_wide_table_keeps_every_number_of_the_design_whole(width):
    names = [f"column_{k}" for k in range(14)]
    table = pd.DataFrame(np.random.default_rng(0).integers(10**5, 10**6, (14, 14)), columns=names)
    text = printed(design_of(ssio.Model(table.assign(remark="unused"), features=names, select=14), range(14)), width)
    assert max(map(len, text.splitlines())) <= width
    assert {str(number) for number in table.to_numpy().flat} <= set(text.split())
    assert "lack of room: remark" in " ".join(text.split())


def test_repeats_share_a_line():
    design = design_of(ssio.Model(pd.DataFrame({"x": [-1, 1]}), formula="x", select=5, repeats=5), [0, 0, 0, 1, 1])
    assert ["row", "times", "x"] in lines_of(str(design))
    assert ["0", "3", "-1"] in lines_of(str(design))
    assert len(design.runs) == len(design.to_dict()["runs"]) == 5


def test_a_long_design_says_how_many_runs_it_leaves_out():
    design = design_of(ssio.Model(pd.DataFrame({"x": range(300)}), formula="x", select=250), range(250))
    assert "50 more runs" in str(design)


@pytest.mark.parametrize(
    ("values", "texts"),
    [
        ([1.5, 20, 3], ["1.5", "20.0", "3.0"]),
        ([-1e-12, 1.0], ["-1e-12", "1"]),
        ([1e-9, 0.0, 0.49997], ["1e-09", "0", "0.49997"]),
        ([0.001234, 1000], ["0.001234", "1000"]),
        ([1e-9, 2e-9], ["1e-09", "2e-09"]),
        ([1234567.0, np.nan], ["1234567", "-"]),
    ],
)
def test_a_column_of_numbers_is_aligned_without_hiding_any(values, texts):
    assert aligned_figures(values) == texts


def test_the_overview_says_what_was_understood():
    table = small_table().assign(kind=["p", "q", "p", "q", "p"])
    model = small_model(table=table, formula="temp + kind", criterion="I", include=["a"])
    text = " ".join(printed(describe(model._compile())).split())
    assert "Select 3 runs from 5 candidates, to estimate 3 terms." in text
    assert "kind: p (baseline), q" in text
    assert "temp set by the design 2 20 to 80" in text
    assert "money budget price at most 70" in text
    assert "Include a" in text
    assert "Region the 5 candidate rows" in text
