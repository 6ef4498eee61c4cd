import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

import ssio_model as ssio
from made_up_results import design_of, small_design, small_model, small_table

MATRIX = np.array([[1, 20, 1], [1, 200 / 3, 2], [1, 50, 4]])
VALUE = np.trace(np.linalg.inv(MATRIX.T @ MATRIX))


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx", ".json", ".parquet"])
def test_a_sheet_reads_back_in_evaluate_and_as_completed(suffix, shuffle, tmp_path):
    path = tmp_path / f"sheet{suffix}"
    small_design().save(path, shuffle=shuffle)
    evaluation = small_model().evaluate(path)
    assert evaluation.value == pytest.approx(VALUE, rel=1e-12)
    assert evaluation.feasible
    assert evaluation.budgets["money"]["used"] == 60
    assert small_model(completed=path).evaluate(path).value == pytest.approx(VALUE / 2, rel=1e-9)


def test_the_sheet_has_the_users_columns_and_marks_what_was_imputed(tmp_path):
    small_design().save(tmp_path / "sheet.csv")
    sheet = pd.read_csv(tmp_path / "sheet.csv", keep_default_na=False)
    assert list(sheet) == [*small_table(), "imputed", "response"]
    assert sheet["imputed"].tolist() == ["", "temp", ""]
    assert f"b,{200 / 3!r},2,20" in (tmp_path / "sheet.csv").read_text()


def test_shuffling_moves_the_marks_with_their_runs(tmp_path):
    design = design_of(small_model(id=None, select=5, budgets={}), range(5), [[20], [21], [50], [80], [79]])
    design.save(tmp_path / "sheet.xlsx", shuffle=True)
    header, *lines = openpyxl.load_workbook(tmp_path / "sheet.xlsx").active.iter_rows()
    assert [cell.value for cell in header] == ["order", "row", *small_table(), "imputed", "response"]
    assert [line[0].value for line in lines] == [1, 2, 3, 4, 5]
    rows = [line[1].value for line in lines]
    assert sorted(rows) == [0, 1, 2, 3, 4] != rows
    assert {cell.value for line in lines for cell in line if cell.fill.fill_type} == {21, 79}


def test_added_columns_never_take_a_name_of_the_users(tmp_path):
    table = small_table().assign(Imputed="mine", order=7)
    design_of(small_model(table=table), [0, 1, 2]).save(tmp_path / "sheet.csv", shuffle=True)
    sheet = pd.read_csv(tmp_path / "sheet.csv")
    assert list(sheet) == ["order_", *table, "imputed_", "response"]
    assert (sheet["Imputed"] == "mine").all()


def test_ids_in_the_index_reach_the_sheet(tmp_path):
    design_of(small_model(table=small_table().set_index("run")), [0, 1, 2]).save(tmp_path / "sheet.csv")
    assert pd.read_csv(tmp_path / "sheet.csv")["run"].tolist() == ["a", "b", "c"]


def test_a_named_index_reaches_the_sheet_although_it_is_no_id():
    design = design_of(small_model(table=small_table().rename_axis("batch")), [0, 1, 2])
    assert design.sheet()["batch"].tolist() == [11, 12, 13]


def test_a_sheet_is_never_written_over_an_input(tmp_path):
    path = tmp_path / "candidates.csv"
    small_table().to_csv(path, index=False)
    before = path.read_bytes()
    with pytest.raises(ssio.ModelError, match="one of the inputs"):
        design_of(small_model(table=path), [0, 1, 2]).save(path)
    assert path.read_bytes() == before


def two_arms(**keys):
    return ssio.Model(**{"factors": {"arm": ["a", "b"]}, "formula": "pain ~ arm", "select": 12} | keys)


def lines_of_runs(page):
    table = page.read_text().split("The runs to make")[1].split("</table>")[0]
    return [re.findall("<td.*?>(.*?)</td>", line) for line in re.findall("<tr><td.*?</tr>", table)]


def test_every_view_of_a_design_from_factors_has_the_same_random_order(tmp_path):
    design = two_arms().solve()
    design.save(tmp_path / "runs.csv")
    design.report(tmp_path / "report.html")
    sheet = pd.read_csv(tmp_path / "runs.csv")
    arms = sheet["arm"].tolist()
    assert sorted(arms) != arms != two_arms().solve(seed=1).sheet()["arm"].tolist()
    assert lines_of_runs(tmp_path / "report.html") == [[str(k), arm, ""] for k, arm in enumerate(arms, 1)]
    assert re.findall(r"^ +\d+  ([ab])$", design.summary(), re.M) == design.sheet()["arm"].tolist() == arms
    assert [run["values"]["arm"] for run in sorted(design.to_dict()["runs"], key=lambda run: run["order"])] == arms


def test_the_sheet_and_the_report_are_sorted_on_request(tmp_path):
    design = two_arms().solve()
    design.report(tmp_path / "report.html", shuffle=False)
    assert [arm for arm, _ in lines_of_runs(tmp_path / "report.html")] == [*"aaaaaabbbbbb"]
    assert design.sheet(shuffle=False)["arm"].tolist() == [*"aaaaaabbbbbb"]


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".json", ".parquet"])
def test_the_response_column_is_empty_and_the_sheet_reads_back_either_way(suffix, tmp_path):
    design = two_arms().solve()
    assert design.sheet()["pain"].isna().all()
    design.save(path := tmp_path / f"runs{suffix}")
    for runs in (path, design.sheet().assign(pain=range(12))):
        assert two_arms().evaluate(runs).value == pytest.approx(design.value)
        assert two_arms(completed=runs).solve().value == pytest.approx(design.value / 2)


def test_continuous_factors_get_no_row_of_zeros_and_no_marks():
    design = two_arms(factors={"x": {"between": [0, 1]}}, formula="y ~ x", select=2).solve()
    assert list(design.sheet()) == ["order", "x", "y"]
    assert not re.search(r"\*|\brow\b", design.summary())
