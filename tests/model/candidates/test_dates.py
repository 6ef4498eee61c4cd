"""days(), against the same models with the days counted here."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import ssio_model as ssio

# Made-up data.
DAYS = [0, 9, 18, 36, 54, 72]
RAIN = [2.5, 7.0, 1.0, 6.5, 3.0, 8.0]
DATES = [datetime.date(2025, 3, 3) + datetime.timedelta(days) for days in DAYS]
ISO = [date.isoformat() for date in DATES]


def model_of(sown=ISO, **keys):
    table = pd.DataFrame({"plot": list("abcdef")[: len(sown)], "sown": sown, "rain": RAIN[: len(sown)]})
    return ssio.Model(**{"experiments": table, "formula": "days(sown) + rain", "select": 4, "criterion": "A"} | keys)


def days_in(model):
    return model._compile().problem.matrix[:, 1].tolist()


@pytest.mark.parametrize(
    "pattern",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%Y-%m-%dT08:30:00Z", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y"),
        *("%d %B %Y", "%d-%b-%Y", "%B %d, %Y", "%m/%d/%Y 12:00:00 AM", "%d/%m/%Y 14:05"),
    ],
)
def test_dates_in_a_text_file(tmp_path, pattern):
    pd.DataFrame({"sown": [f"{date:{pattern}}" for date in DATES]}).to_csv(tmp_path / "t.csv", index=False)
    model = ssio.Model(tmp_path / "t.csv", formula="days(Sown)", criterion="D")
    assert days_in(model) == pytest.approx(DAYS)
    assert model._compile().problem.term_names == ("Intercept", "days(sown)")
    assert not model._compile().warnings


@pytest.mark.parametrize(
    "sown",
    [
        DATES,
        pd.to_datetime(ISO),
        pd.to_datetime(ISO).tz_localize("UTC"),
        pd.to_datetime(ISO).to_period("D"),
        pd.array(DATES, dtype="date32[pyarrow]"),
        pd.Categorical(ISO),
        [*DATES[:3], *ISO[3:]],
    ],
)
def test_dates_in_a_frame(sown):
    assert days_in(model_of(sown)) == DAYS


def test_dates_in_an_index_a_workbook_and_a_saved_model(tmp_path):
    assert days_in(model_of(experiments=pd.DataFrame({"rain": RAIN}, pd.DatetimeIndex(ISO, name="sown")))) == DAYS
    book = openpyxl.Workbook()
    for row in [("sown", "rain"), *zip(DATES, RAIN, strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    assert days_in(model_of(experiments=tmp_path / "t.xlsx")) == DAYS
    rows = [{"sown": date, "rain": rain} for date, rain in zip(DATES, RAIN, strict=True)]
    for candidates in ({}, {"experiments": rows}, {"experiments": None, "factors": {"sown": DATES, "rain": [1]}}):
        for file in ("m.yaml", "m.json"):
            model_of(DATES, **candidates).save(tmp_path / file)
            assert days_in(ssio.load(tmp_path / file)) == DAYS


def test_a_time_of_day_is_a_fraction_of_a_day():
    sown = ["2025-03-03", "3 March 2025 6:00 pm", "2025-03-04 08:00+02:00", "2025/3/4 12:00 pm"]
    assert days_in(model_of(sown)) == [0, 0.75, 1.25, 1.5]


@pytest.mark.parametrize("scale", ["none", "range"])
def test_the_design_is_that_of_the_days_as_numbers(scale):
    def solved(sown, days, completed, region):
        return model_of(
            sown,
            formula=f"quad({days}) + rain",
            scale=scale,
            criterion="I",
            weight=f"1 + {days} / 100",
            budgets={"wait": {"cost": days, "at_most": 120}},
            completed=[{"sown": completed, "rain": 1}],
            region=[{"sown": region, "rain": 2}],
        ).solve()

    dated = solved(ISO, "days(sown)", "2025-03-01", "2025-04-02")
    counted = solved(DAYS, "sown", -2, 30)
    assert dated.value == pytest.approx(counted.value)
    assert list(dated.runs["plot"]) == list(counted.runs["plot"])
    assert dated.budgets["wait"]["used"] == counted.runs["sown"].sum()


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_a_run_sheet_keeps_its_dates_and_reads_back_in_the_candidates_order(tmp_path, suffix):
    sown = [f"{date:%d/%m/%Y}" for date in DATES]
    model = model_of(sown, formula="days(sown)", select=2, where="days(sown) <= days('2025-03-12')")
    design = model.solve()
    assert list(design.runs["sown"]) == ["03/03/2025", "12/03/2025"]
    design.save(tmp_path / f"runs{suffix}")
    design.report(tmp_path / "report.html")
    for runs in (tmp_path / f"runs{suffix}", {"sown": ISO[:2]}):
        evaluation = model.evaluate(runs)
        assert evaluation.value == pytest.approx(np.trace(np.linalg.inv([[2, 9], [9, 81]])))
        assert evaluation.feasible
    assert not model.evaluate({"sown": ISO[1:3]}).feasible


def test_all_columns_share_day_0_and_settle_each_others_order():
    table = {"sown": ["01/03/2025", "02/03/2025"], "cut": ["20/03/2025", "01/04/2025"]}
    assert days_in(ssio.Model(table, formula="I(days(cut) - days(sown))")) == [19, 30]


def test_where_moves_neither_day_0_nor_the_scale_of_a_factor():
    keys = {"factors": {"sown": ISO, "dose": [1, 2]}, "formula": "days(sown)", "where": "days(sown) >= 18 and dose < 2"}
    assert days_in(ssio.Model(**keys)) == DAYS[2:]
    assert days_in(ssio.Model(**keys, scale="range")) == [-0.5, 0, 0.5, 1]


def test_a_square_of_days_has_one_name():
    for formula in ("quad(days(sown))", "days(sown) + days(sown)^2"):
        assert model_of(formula=formula)._compile().problem.term_names[2] == "I(days(sown)^2)"


def test_dates_can_be_a_category():
    assert model_of(formula="C(sown)")._compile().categories == {"sown": tuple(ISO)}


@pytest.mark.parametrize("sown", [ISO, pd.to_datetime(ISO), [f"{date:%d.%m.%Y}" for date in DATES]])
@pytest.mark.parametrize(
    "keys",
    [
        {"formula": "sown + rain"},
        {"formula": "sown"},
        {"formula": "I(sown^2)"},
        {"formula": None, "features": ["sown"]},
        {"formula": "rain", "where": "sown > 5"},
        {"formula": "rain", "budgets": {"wait": {"cost": "sown", "at_most": 9}}},
    ],
)
def test_a_refusal_that_dates_cause_points_to_days(sown, keys):
    with pytest.raises(ssio.ModelError, match=r"'sown' holds dates.* write days\(sown\)"):
        model_of(sown, **keys).solve()


def test_a_refusal_that_names_cause_points_to_id():
    with pytest.raises(ssio.ModelError, match=r"'plot' is a category that differs in every row.*`id`"):
        model_of(formula="plot + rain").solve()


@pytest.mark.parametrize(
    ("sown", "keys", "message"),
    [
        (["03/04/2025", "05/04/2025"], {}, r"row 0, column 'sown': '03/04/2025' could have the day or the month first"),
        (["03/04/2025", "2025-04-25"], {}, "could have the day or the month first"),
        (["25/03/2025", "03/26/2025"], {}, "'25/03/2025' has the day first, but '03/26/2025' has the month first"),
        (["25/03/25", "26/03/25"], {}, "no year of four digits"),
        (["2025-02-28", "2025-02-30"], {}, "row 1, column 'sown': '2025-02-30' is not a date"),
        ([1711011200000, 1711021200000], {}, "'1711011200000' is not a date"),
        ([45719, 45728], {}, "'45719' is not a date"),
        ([*ISO[:2], "NA"], {}, r"'sown' is blank at the table, row 2\. days\(\) needs a date"),
        (pd.to_datetime([ISO[0], None]), {}, "'sown' is blank"),
        (ISO, {"completed": [{"sown": "03/04/2025", "rain": 1}]}, "completed: .*could have the day or the month first"),
        (ISO, {"completed": [{"sown": None, "rain": 1}]}, "completed: The column 'sown' is blank"),
        (ISO, {"where": "days(sown) > 2025-04-01"}, "2025-04-01 would be read as arithmetic"),
        (ISO, {"where": "sown > '2025-04-01'"}, r"days\(sown\) >= days\("),
        (ISO, {"where": "days(sown) > days('03/04/2025')"}, "with the year first"),
        (ISO, {"formula": "days(sown + 1)"}, "days takes one column"),
        (ISO, {"impute": {"sown": "observed"}}, "impute: The column 'sown' holds dates, and only numbers"),
        (ISO, {"formula": "days(sow)"}, "Did you mean 'sown'"),
        (ISO, {"formula": "C(days(sown))"}, "C takes the name of one column"),
    ],
)
def test_faults(sown, keys, message):
    with pytest.raises(ssio.ModelError, match=message):
        model_of(sown, **keys).solve()
