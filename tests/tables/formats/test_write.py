import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ssio_constraints.errors import ModelError
from ssio_model.tables.formats.read import read_table
from ssio_model.tables.formats.write import TABLE_SUFFIXES, atomic_output, check_output, write_table

IDS = ["=1+1", "'=a", "+a", "-", "@x", "007", "NA", "-5", 'é,"q";=2', "a\nb", "\x1b[2J", "_x0041_", "'tis"]


@pytest.fixture
def frame():
    values = np.random.default_rng(1).normal(size=len(IDS))
    values[:4] = [0.1 + 0.2, np.nan, 1.234, -1e-300]
    return pd.DataFrame({"=run": IDS, "x": values, "big": 2**60 + np.arange(len(IDS)), "cost": 1.125})


@pytest.mark.parametrize("suffix", TABLE_SUFFIXES)
def test_a_written_table_reads_back(tmp_path, frame, suffix):
    write_table(frame, tmp_path / f"runs{suffix}")
    table = read_table(tmp_path / f"runs{suffix}")
    assert table.ids("=run") == IDS
    assert table.ids("big") == [str(number) for number in frame["big"]]
    assert_array_equal(table.numbers("x"), frame["x"])
    assert_array_equal(table.numbers("cost"), frame["cost"])


def test_csv_guards_text_and_leaves_numbers(tmp_path, frame):
    write_table(frame, tmp_path / "runs.csv")
    with (tmp_path / "runs.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))
    assert [row[0] for row in rows[:9]] == ["'=run", "'=1+1", "''=a", "'+a", "'-", "'@x", "007", "NA", "-5"]
    assert rows[4][1] == "-1e-300"


def test_xlsx_has_no_formulas_and_shades_the_marked_cells(tmp_path, frame):
    marked = np.zeros(frame.shape, dtype=bool)
    marked[2, 1] = True
    write_table(frame, tmp_path / "runs.xlsx", marked=marked)
    cells = [cell for row in openpyxl.load_workbook(tmp_path / "runs.xlsx").active for cell in row]
    assert {cell.data_type for cell in cells} <= {"s", "n"}
    assert [cell.coordinate for cell in cells if cell.fill.fill_type] == ["B4"]


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "runs.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_output(tmp_path / "runs.csv") as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("runs.csv", "old")]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("plan.csv", "one of the inputs"),
        ("folder/../plan.csv", "one of the inputs"),
        ("link.csv", "one of the inputs"),
        ("folder", "a folder"),
        ("absent/runs.csv", "no folder"),
        ("runs.doc", r"must end in \.csv"),
        ("x" * 300 + ".csv", "Can't write"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_output_paths(tmp_path, name, message):
    (tmp_path / "plan.csv").touch()
    (tmp_path / "link.csv").hardlink_to(tmp_path / "plan.csv")
    (tmp_path / "folder").mkdir()
    with pytest.raises(ModelError, match=message):
        check_output(tmp_path / name, [tmp_path / "plan.csv"], [".csv"])
