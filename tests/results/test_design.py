import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import ssio_model as ssio
from made_up_results import design_of, small_design, small_model, small_table
from ssio_model.engine.outcome import Certificate
from ssio_model.space.scenarios.spread import Spread


def words(result):
    return " ".join(str(result).split())


def test_runs_keep_the_users_columns_and_index_and_fill_only_the_blanks():
    design = small_design()
    expected = small_table().iloc[:3].fillna({"temp": 200 / 3})
    pd.testing.assert_frame_equal(design.runs, expected, check_dtype=False)
    assert design.imputed.stack().loc[lambda flags: flags].index.tolist() == [(12, "temp")]


def test_json_has_the_promised_keys():
    answer = json.loads(small_design().to_json())
    promised = {
        "version": 1,
        "status": "feasible",
        "criterion": "A",
        "value": 2.0,
        "bound": 1.5,
        "efficiency": 0.75,
        "budgets": {"money": {"used": 60, "at_most": 70, "shadow_price": -0.25}},
        "seconds": 0.5,
        "interrupted": False,
    }
    assert {key: answer[key] for key in promised} == promised
    values = {"run": "b", "temp": 200 / 3, "dose": 2, "price": 20, "note": None}
    assert answer["runs"][1] == {"row": 1, "id": "b", "values": values, "imputed": ["temp"]}
    assert answer["runs"][0]["imputed"] == []


def test_json_stays_strict_whatever_the_unused_columns_hold():
    table = small_table().assign(
        when=pd.to_datetime(["2030-01-02", None, "2030-01-04", None, None]),
        odd=[np.inf, np.nan, 1.0, 2.0, 3.0],
        count=pd.array([1, None, 3, 4, 5], dtype="Int64"),
        flag=[True, False, True, True, True],
    )
    text = design_of(small_model(table=table), [0, 1, 2]).to_json()
    first, second, _ = (run["values"] for run in json.loads(text, parse_constant=pytest.fail)["runs"])
    assert first["when"].startswith("2030-01-02")
    assert (first["count"], first["flag"]) == (1, True)
    assert (second["when"], second["odd"], second["count"]) == (None, None, None)


def test_changing_the_runs_table_leaves_the_result_alone():
    design = small_design()
    design.runs.loc[11, "dose"] = 99
    assert design.to_dict()["runs"][0]["values"]["dose"] == 1


def test_a_bound_that_meets_the_value_is_not_called_optimal_without_the_engines_word():
    assert small_design(certificate=Certificate(2.0, "", None)).status == "feasible"
    assert small_design(certificate=Certificate(2.0, "", None), optimal=True).status == "optimal"


def test_a_proof_to_a_wide_gap_says_how_wide():
    assert "proven optimal to within 30%." in words(small_design(optimal=True, gap=0.3))


def test_efficiency_is_never_rounded_up():
    assert "at least 99.9%" in words(small_design(certificate=Certificate(1.9999, "", None)))


def test_without_a_bound_the_summary_says_why():
    design = small_design(certificate=Certificate(None, "log(temp) is not affine in temp", None))
    assert (design.bound, design.efficiency, design.budgets["money"]["shadow_price"]) == (None, None, None)
    assert "log(temp) is not affine in temp" in words(design)
    assert design.to_dict()["bound_reason"] == "log(temp) is not affine in temp"


def test_an_interrupted_design_says_so():
    design = small_design(stop="interrupted")
    assert design.to_dict()["interrupted"] is True
    assert str(design).startswith("Interrupted.")


def test_history_names_each_constraint():
    history = small_design().history
    assert history["temperature"].tolist() == pytest.approx([1, 0.1, 0.01])
    assert history["cost"].tolist() == [3, 2.5, 2]
    assert history["entropy"].tolist() == [2, 1, 0]
    assert history["residual[money]"].tolist() == [0, 1, 2]
    assert history[["multiplier[select]", "multiplier[money]"]].iloc[0].tolist() == [0, 1]
    assert small_design(history=()).history.shape == (0, history.shape[1])


def test_an_unknown_cell_is_never_shown_as_imputed():
    model = small_model(impute={}, unknown={"temp": [20, 80]})
    design = design_of(model, [0, 1, 2], spread=Spread(1000, 2.0, 0.01, 0.3, (1.6, 1.9, 2.6), 4.0, np.full(1000, 2.0)))
    assert np.isnan(design.runs.loc[12, "temp"])
    run = design.to_dict()["runs"][1]
    assert (run["values"]["temp"], run["imputed"], run["unknown"]) == (None, [], ["temp"])
    assert "an expected A of 2" in words(design)
    assert "proven" not in words(design)
    assert "from 1.6 to 2.6" in words(design)
    assert "b ? 2" in words(design)
    assert "*" not in str(design)


def test_a_blank_whose_bounds_are_equal_counts_as_imputed():
    design = design_of(small_model(impute={"temp": [70, 70]}), [0, 1, 2])
    assert design.runs.loc[12, "temp"] == 70
    assert design.to_dict()["runs"][1]["imputed"] == ["temp"]


def test_an_array_gives_runs_too():
    model = ssio.Model(np.array([[1, 0], [np.nan, 1]]), select=2, impute={"x0": [-1, 1]})
    design = design_of(model, [0, 1], [[1], [0.25]])
    assert design.runs.to_numpy().tolist() == [[1, 0], [0.25, 1]]
    assert design.to_dict()["runs"][1] == {"row": 1, "id": 1, "values": {"x0": 0.25, "x1": 1}, "imputed": ["x0"]}


def test_a_design_loads_no_plotting_or_templates_and_the_report_no_pyplot():
    script = """
import sys, ssio_model.results.design
print({"matplotlib", "jinja2"} & set(sys.modules))
import ssio_model.results.views.report
print("matplotlib.pyplot" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\nFalse\n"


def test_a_loose_bound_is_called_so_and_does_not_lead():
    design = small_design(certificate=Certificate(0.04, "", None, reached=1.9))
    assert "2.0%" not in words(design)
    assert "the bound is too loose here" in words(design)
    assert design.efficiency == pytest.approx(0.02)
