"""A cell that can be read in two ways is an error, and each way out that the error names works."""

import json

import pandas as pd
import pytest

import ssio_model as ssio


@pytest.fixture
def model_of(tmp_path):
    """Of a file whose column x has these cells."""

    def make(cells, options=None, name="plan.csv", **keys):
        table = pd.DataFrame({"x": cells, "z": [row**2 for row in range(len(cells))]})
        table.to_csv(tmp_path / name, index=False, sep="\t" if name.endswith("tsv") else ",")
        source = {"path": str(tmp_path / name), **(options or {})}
        return ssio.Model(source, **{"formula": "x", "criterion": "D"} | keys)

    return make


def terms_of(model):
    return len(model._compile().problem.term_names)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1 mg", "2 mg", "4 mg"], r"line 2, column 'x': '1 mg' may be a level or a quantity\. Write C\(x\)"),
        (["control", "20 °C", "50 °C"], r"line 3, column 'x': '20 °C' may be a level or a quantity"),
        (["08:30", "12:00", "15:30"], "may be a level or a quantity"),
        (["2025-03", "2025-04", "2025-06"], "may be a level or a quantity"),
        (["Mar-25", "April 2025", "3-Jun"], "may be a level or a quantity"),
        (["10", "08", "09"], r"line 3, column 'x': '08' has a leading zero.*C\(x\).*I\(x\)"),
        (["2025-03-03", "2025-03-12", "2025-04-08"], r"'x' holds dates.*days\(x\).*C\(x\)"),
    ],
)
def test_a_bare_column_that_may_be_a_quantity(model_of, cells, message):
    for formula in ("x", "."):
        with pytest.raises(ssio.ModelError, match=message):
            terms_of(model_of(cells, formula=formula))
    assert terms_of(model_of(cells, formula="C(x)")) == terms_of(model_of(cells, {"text": ["x"]})) == 3
    assert terms_of(model_of(cells, formula=". - x")) == 2


def test_codes_can_be_read_as_numbers(model_of):
    assert model_of(["08", "09", "12"], formula="I(x)")._compile().problem.matrix[:, 1].tolist() == [8, 9, 12]


@pytest.mark.parametrize("cells", [["18-25", "26-40", "41-65"], ["2,4-D", "Pd", "Pt"], ["placebo", "drug", "10 mg"]])
def test_names_with_digits_are_levels(model_of, cells):
    assert terms_of(model_of(cells)) == 3


SEXES = ["F", "NA", "M", "F", "NA"]


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"formula": "C(x)"},
        {"formula": "z", "quotas": {"each": {"by": "x", "at_least": 1}}},
        {"formula": "z", "group": "x"},
        {"formula": "z", "where": "x != 'F'"},
    ],
)
def test_na_among_words_is_no_level_unasked(model_of, keys):
    with pytest.raises(ssio.ModelError, match=r"line 3, column 'x': 'NA', in 2 rows, may be a blank or a level"):
        terms_of(model_of(SEXES, **keys))


def test_the_ways_to_settle_na(model_of):
    assert terms_of(model_of(SEXES, where="x != 'NA'")) == 2
    assert terms_of(model_of(SEXES, {"text": ["x"]})) == 3
    study = model_of(SEXES, unknown={"x": "observed"}, select=3)._compile()
    assert study.categories == {"x": ("F", "M")}
    with pytest.raises(ssio.ModelError, match="may be a blank or a level"):
        terms_of(model_of([*SEXES, ""], unknown={"x": "observed"}, select=3))


def test_symbols_that_differ_in_case_are_not_merged(model_of):
    with pytest.raises(ssio.ModelError, match="line 3, column 'x': 'Aa' may be the level 'AA'"):
        terms_of(model_of(["AA", "Aa", "aa"], categories="as_written"))


@pytest.mark.parametrize("name", ["plan.csv", "plan.tsv"])
def test_a_point_that_nothing_proves_is_asked_for(model_of, name):
    with pytest.raises(ssio.ModelError, match=r"'1\.234' could be thousands or decimals"):
        terms_of(model_of(["1.234", "950"], name=name))


@pytest.mark.parametrize(
    ("cells", "options"), [(["AA", "Aa", "NA"], {"text": ["x"]}), (["1.234", "950"], {"decimal": "."})]
)
@pytest.mark.parametrize("sheet", ["runs.csv", "runs.tsv"])
def test_a_run_sheet_needs_no_option(model_of, tmp_path, cells, options, sheet):
    model = model_of(cells, options, select=len(cells))
    design = model.solve()
    design.save(tmp_path / sheet)
    assert model.evaluate(tmp_path / sheet).value == pytest.approx(design.value)
    again = model_of(cells, options, select=len(cells), completed=str(tmp_path / sheet))
    assert again.solve().value == pytest.approx(design.value / 2)


@pytest.mark.parametrize(("level", "message"), [("nort", "If it stands for 'north'"), ("NA", "may be a blank")])
def test_a_completed_level_that_may_be_a_slip_is_refused(model_of, level, message):
    with pytest.raises(ssio.ModelError, match=f"the completed runs, row 0.*{message}"):
        terms_of(model_of(["north", "south"], completed=[{"x": level}]))
    assert terms_of(model_of(["north", "south"], completed=pd.DataFrame({"x": pd.Categorical([level])}))) == 3


@pytest.mark.parametrize(
    "cells",
    [["007", "008", "012"], ["2025-03-03", "2025-03-12", "2025-04-08"], ["NA", "EU", "AS"], ["Pd", "Pd.", "Pt"]],
)
def test_a_file_of_version_1_keeps_its_categories(tmp_path, cells):
    document = {"version": 1, "experiments": [{"x": cell} for cell in cells], "formula": "x", "select": 3}
    (tmp_path / "old.json").write_text(json.dumps(document))
    ssio.load(tmp_path / "old.json").save(tmp_path / "new.yaml")
    for name in ("old.json", "new.yaml"):  # the baseline's variance is 1, and that of each difference from it 2
        assert ssio.load(tmp_path / name).solve().value == pytest.approx(5)


def test_a_numbered_stage_is_no_slip(model_of):
    assert terms_of(model_of(["stage 2", "stage 3"], completed=[{"x": "stage 1"}])) == 3
