import datetime
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from ssio_constraints.errors import ModelError
from ssio_model.tables.formats.read import read_table
from ssio_model.tables.workbooks import sheet_table

ROWS = [["run", "x"], ["a", 1.234], ["b", None], ["c", 3]]


def saved(folder, sheets, change=None, markup=()):
    """`markup` is pairs of XML to replace, for what only a real spreadsheet writes."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    if change:
        change(book.worksheets[0])
    book.save(folder / "draft.xlsx")
    with zipfile.ZipFile(folder / "draft.xlsx") as draft, zipfile.ZipFile(folder / "plan.xlsx", "w") as final:
        for name in draft.namelist():
            content = draft.read(name).replace(b"<v />", b"<v/>").replace(b"<v></v>", b"<v/>")
            content = content.replace(b' fullCalcOnLoad="1"', b"") if markup else content
            for old, new in markup if name.endswith("sheet1.xml") else ():
                assert old in content
                content = content.replace(old, new)
            final.writestr(name, content)
    return folder / "plan.xlsx"


def test_a_titled_table_away_from_the_corner(tmp_path):
    rows = [["Spring trial"], [], *([None, *row] for row in ROWS), [], [None, "d", "2,5"]]
    table = read_table(saved(tmp_path, {"Runs": rows}, lambda sheet: sheet.merge_cells("A1:C1")))
    assert table.columns == ("run", "x")
    assert_array_equal(table.numbers("x"), [1.234, np.nan, 3, 2.5])
    assert table.place(3) == "plan.xlsx, row 8"


def test_several_tables_need_a_choice(tmp_path):
    path = saved(tmp_path, {"Old": ROWS[:2], "New runs": ROWS})
    with pytest.raises(ModelError, match=r"'Old' and 'New runs'\. Choose one.*sheet:"):
        read_table(path)
    with pytest.raises(ModelError, match="no sheet 'Newer'"):
        read_table(path, sheet="Newer")
    assert read_table(path, sheet="new runs").ids("run") == ["a", "b", "c"]


def test_sheets_of_notes_and_empty_sheets_are_passed_over(tmp_path):
    table = read_table(saved(tmp_path, {"Notes": [["Read me"]], "Empty": [], "Runs": ROWS}))
    assert len(table) == 3


def test_a_formula_gives_its_stored_value(tmp_path):
    stored = [(b"<f>1+1</f><v/>", b"<f>1+1</f><v>2</v>"), (b'<c r="B3"><f>', b'<c r="B3" t="str"><f>')]
    table = read_table(saved(tmp_path, {"Runs": [ROWS[0], ["a", "=1+1"], ["b", '=""']]}, markup=stored))
    assert_array_equal(table.numbers("x"), [2, np.nan])


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("=1+1", "the formula has no stored value"),
        ("#DIV/0!", "'#DIV/0!' is not a number"),
        (datetime.datetime(2024, 5, 1), "'2024-05-01' is not a number"),
    ],
)
def test_a_cell_without_a_number_is_never_a_blank(tmp_path, cell, message):
    table = read_table(saved(tmp_path, {"Runs": [*ROWS, ["d", cell]]}))
    assert table.ids("run") == ["a", "b", "c", "d"]
    with pytest.raises(ModelError, match=f"plan.xlsx, row 5, column 'x': {message}"):
        table.numbers("x")


def test_merged_cells(tmp_path):
    down = read_table(saved(tmp_path, {"Runs": ROWS}, lambda sheet: sheet.merge_cells("B2:B3")))
    assert_array_equal(down.numbers("x"), [1.234, 1.234, 3])
    across = read_table(saved(tmp_path, {"Runs": ROWS}, lambda sheet: sheet.merge_cells("A3:B3")))
    with pytest.raises(ModelError, match="row 3, column 'x': the cells A3:B3 are merged"):
        across.numbers("x")


def test_codes_and_a_wrong_declared_size(tmp_path):
    def change(sheet):
        sheet["A2"], sheet["A2"].number_format = 7, "000"

    table = read_table(saved(tmp_path, {"Runs": ROWS}, change, markup=[(b'ref="A1:B4"', b'ref="A1:A1"')]))
    assert table.ids("run") == ["007", "b", "c"]


def test_a_hidden_row_is_refused_unless_it_is_empty(tmp_path):
    def hiding(row):
        return saved(tmp_path, {"Runs": ROWS}, lambda sheet: setattr(sheet.row_dimensions[row], "hidden", True))

    with pytest.raises(ModelError, match=r"hidden or filtered rows: 3\. Show them"):
        read_table(hiding(3))
    assert len(read_table(hiding(9))) == 3


def test_a_workbook_that_unpacks_too_far_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(sheet_table, "MOST_UNPACKED_BYTES", 100_000)
    path = saved(tmp_path, {"Runs": ROWS})
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", b"0" * 200_000)
    with pytest.raises(ModelError, match="100,000 bytes when unpacked"):
        read_table(path)


def test_damaged_and_misnamed_files(tmp_path, read):
    content = saved(tmp_path, {"Runs": ROWS}).read_bytes()
    assert len(read(content, "really_a_workbook.csv")) == 3
    with pytest.raises(ModelError, match=r"cut\.xlsx is damaged"):
        read(content[:500], "cut.xlsx")
