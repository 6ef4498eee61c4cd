"""Workbooks as other programs write them. XlsxWriter makes each, and its XML is edited where it can't."""

import datetime
import zipfile

import pytest
import xlsxwriter
from numpy.testing import assert_array_equal

import ssio_model as ssio
from ssio_model.tables.formats.read import read_table
from ssio_model.tables.workbooks import sheet as sheet_limits

DOSES = [1, 2, 3, 10, 20, 30]
RECALCULATED = (' fullCalcOnLoad="1"', "")


@pytest.fixture
def workbook(tmp_path):
    """Runs a to f with their doses. `change` adds to the sheet, and `edits` replace text in parts and their names."""

    def write(change=None, edits=(), **options):
        with xlsxwriter.Workbook(tmp_path / "draft.xlsx", options) as book:
            sheet = book.add_worksheet()
            sheet.write_row("A1", ["run", "dose", "price"])
            sheet.write_column("A2", "abcdef")
            sheet.write_column("B2", DOSES)
            if change:
                change(book, sheet)
        with zipfile.ZipFile(tmp_path / "draft.xlsx") as draft:
            parts = {name: draft.read(name).decode() for name in draft.namelist()}
        for old, new in edits:
            assert any(old in text for text in parts.values())
            parts = {name.replace(old, new): text.replace(old, new) for name, text in parts.items()}
        with zipfile.ZipFile(tmp_path / "plan.xlsx", "w") as final:
            for name, text in parts.items():
                final.writestr(name, text)
        return tmp_path / "plan.xlsx"

    return write


def prices(book, sheet):
    for row in range(2, 8):
        sheet.write_formula(f"C{row}", f"=B{row}*10")


def manual_prices(book, sheet):
    book.set_calc_mode("manual")
    prices(book, sheet)


def array_prices(book, sheet):
    sheet.write_array_formula("C2:C7", "{=B2:B7*10}")


def best_two(path):
    return ssio.Model(experiments=path, formula="dose", select=2, criterion="D").solve().runs


@pytest.mark.parametrize(
    ("change", "edits"),
    [
        (prices, []),
        (manual_prices, []),
        (array_prices, []),
        (prices, [RECALCULATED, ("><f>", ' t="str"><f>'), ("</f><v>0</v>", "</f>")]),
    ],
    ids=["zero", "manual", "array", "openxlsx"],
)
def test_formulas_that_were_never_calculated_are_refused_only_where_used(workbook, change, edits):
    path = workbook(change, edits)
    with pytest.raises(ssio.ModelError, match=r"(?s)'price'.*\bC2\b.*\bC7\b.*recalculate it and save it"):
        read_table(path).numbers("price")
    runs = best_two(path)
    assert list(runs["dose"]) == [1, 30]
    assert runs["price"].isna().all()


def test_a_zero_that_a_spreadsheet_calculated_is_a_zero(workbook):
    table = read_table(workbook(prices, [RECALCULATED]))
    assert_array_equal(table.numbers("price"), [0] * 6)


def test_a_value_that_may_be_stale_is_refused(workbook):
    table = read_table(workbook(lambda book, sheet: sheet.write_formula("C2", "=B2*10", None, 10)))
    with pytest.raises(ssio.ModelError, match="such as C2, have yet to be calculated"):
        table.numbers("price")


@pytest.mark.parametrize("label", [{"total_string": "Totaal"}, {}])
@pytest.mark.parametrize("note", [None, "checked in May"])
def test_a_marked_total_row_is_no_experiment(workbook, label, note):
    def change(book, sheet):
        columns = [{"header": "run", **label}, {"header": "dose", "total_function": "average", "total_value": 66}]
        sheet.add_table("A1:B8", {"total_row": True, "columns": columns})
        sheet.write("E8", note)

    path = workbook(change)
    assert list(best_two(path)["dose"]) == [1, 30]
    table = read_table(path)
    assert_array_equal(table.numbers("dose"), DOSES)


def test_the_total_row_of_a_table_alongside_takes_no_experiment_away(workbook):
    def change(book, sheet):
        sheet.add_table("E1:E7", {"total_row": True, "columns": [{"header": "fee", "total_string": "all"}]})

    table = read_table(workbook(change))
    assert_array_equal(table.numbers("dose"), DOSES)
    with pytest.raises(ssio.ModelError, match="E7 is in a total row"):
        table.numbers("fee")


def test_a_row_that_sums_by_formula_is_left_out_but_a_centre_point_is_not(workbook):
    def change(book, sheet):
        sheet.write_formula("B8", "=AVERAGE(B2:B7)", None, 11)
        sheet.write_formula("B9", "=SUM($B$2:B8)", None, 77)

    table = read_table(workbook(change, [RECALCULATED]))
    assert_array_equal(table.numbers("dose"), [*DOSES, 11])


def test_a_sum_beside_an_experiment_does_not_take_it_away(workbook):
    path = workbook(lambda book, sheet: sheet.write_formula("E7", "=SUM(E2:E6)", None, 0), [RECALCULATED])
    assert_array_equal(read_table(path).numbers("dose"), DOSES)


STRICT = [
    ("schemas.openxmlformats.org/spreadsheetml/2006", "purl.oclc.org/ooxml/spreadsheetml"),
    ("schemas.openxmlformats.org/officeDocument/2006", "purl.oclc.org/ooxml/officeDocument"),
]
RENAMED = [("styles.xml", "formats.xml"), ("sharedStrings.xml", "words.xml"), ("workbook.xml", "book.xml")]


@pytest.mark.parametrize("edits", [[], STRICT, RENAMED], ids=["usual", "strict", "renamed"])
@pytest.mark.parametrize("date_1904", [False, True])
def test_every_form_of_the_file_gives_the_same_cells(workbook, edits, date_1904):
    def change(book, sheet):
        dated = book.add_format({"num_format": "dd/mm/yyyy"})
        sheet.write_datetime("C2", datetime.date(2025, 4, 3), dated)
        sheet.write_datetime("C3", datetime.datetime(2025, 4, 3, 12, 30), dated)
        sheet.write("A2", 7, book.add_format({"num_format": "000"}))

    table = read_table(workbook(change, edits, date_1904=date_1904))
    assert_array_equal(table.numbers("dose"), DOSES)
    assert table.ids("run") == ["007", *"bcdef"]
    assert table.levels("price")[1] == ("2025-04-03", "2025-04-03 12:30:00")


@pytest.mark.parametrize("inline", [False, True])
def test_text_is_unescaped_once(workbook, inline):
    texts = ["well_x00B2_", "a\x01b", "ax005F_b"]

    def change(book, sheet):
        for row, text in enumerate(texts, start=7):
            sheet.write(row, 0, text)

    assert read_table(workbook(change, constant_memory=inline)).ids("run")[-3:] == texts


def test_a_damaged_cell_matters_only_where_used(workbook):
    table = read_table(workbook(lambda book, sheet: sheet.write("C3", 4321), [("4321", "43,21")]))
    assert_array_equal(table.numbers("dose"), DOSES)
    with pytest.raises(ssio.ModelError, match="the cell C3 is damaged"):
        table.numbers("price")


def test_the_size_limit_counts_values_and_not_formatting(workbook, monkeypatch):
    monkeypatch.setattr(sheet_limits, "MOST_SHEET_CELLS", 1000)
    shaded = workbook(lambda book, sheet: sheet.write_blank("XFD2", None, book.add_format({"bg_color": "red"})))
    assert len(read_table(shaded)) == 6
    with pytest.raises(ssio.ModelError, match="limit of 1,000 cells"):
        read_table(workbook(lambda book, sheet: sheet.write("XFD2", 1)))
