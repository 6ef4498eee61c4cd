import datetime
import zipfile

import numpy as np
import pytest
import xlwt
from numpy.testing import assert_array_equal

from ssio_constraints.errors import ModelError
from ssio_model.tables.formats.read import read_table

NAMES = ["run", "dose", "sown", "site", "failed", "pending"]


def xls(folder):
    book = xlwt.Workbook()
    hidden = book.add_sheet("Old")
    hidden.write(0, 0, 1)
    hidden.visibility = 1
    sheet = book.add_sheet("Runs")
    for column, name in enumerate(NAMES):
        sheet.write(0, column, name)
    sheet.write(1, 0, 7, xlwt.easyxf(num_format_str="000"))
    sheet.write(1, 1, 1.5)
    sheet.write(1, 2, datetime.date(2025, 4, 3), xlwt.easyxf(num_format_str="dd/mm/yyyy"))
    sheet.write_merge(1, 2, 3, 3, "North field")
    sheet.row(1).set_cell_error(4, "#DIV/0!")
    sheet.write(1, 5, xlwt.Formula("B2*10"))
    sheet.write(2, 0, 12)
    book.save(folder / "plan.xls")
    return folder / "plan.xls"


def text_cell(text, more=""):
    return f'<table:table-cell office:value-type="string" {more}><text:p>{text}</text:p></table:table-cell>'


def number_cell(value, shown, more=""):
    start = f'<table:table-cell office:value-type="float" office:value="{value}" {more}>'
    return f"{start}<text:p>{shown}</text:p></table:table-cell>"


def ods(folder, last_rows="<table:table-cell table:number-columns-repeated='16384'/>"):
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text", "style")
    )
    content = f"""<office:document-content {spaces}>
    <style:style style:name="gone"><style:table-properties table:display="false"/></style:style>
    <office:body><office:spreadsheet>
    <table:table table:name="Old" table:style-name="gone">
      <table:table-row>{number_cell(1, 1)}</table:table-row>
    </table:table>
    <table:table table:name="Runs">
      <table:table-header-rows>
        <table:table-row>{"".join(map(text_cell, NAMES))}</table:table-row>
      </table:table-header-rows>
      <table:table-row>
        {number_cell(7, "007")}{number_cell(1.5, "1,5")}
        <table:table-cell office:value-type="date" office:date-value="2025-04-03"/>
        {text_cell("North<text:s/><text:span>field</text:span>", 'table:number-rows-spanned="2"')}
        {number_cell(0, "#DIV/0!", 'table:formula="of:=1/0"')}
        <table:table-cell table:formula="of:=[.B2]*10"/>
      </table:table-row>
      <table:table-row>{number_cell(12, 12)}</table:table-row>
      <table:table-row table:number-rows-repeated="1048573">{last_rows}</table:table-row>
    </table:table></office:spreadsheet></office:body></office:document-content>"""
    with zipfile.ZipFile(folder / "plan.ods", "w") as archive:
        archive.writestr("content.xml", content)
    return folder / "plan.ods"


@pytest.mark.parametrize("write", [xls, ods])
def test_cells_mean_what_they_do_in_xlsx(tmp_path, write):
    table = read_table(write(tmp_path))
    assert table.ids("run") == ["007", "12"]
    assert_array_equal(table.numbers("dose"), [1.5, np.nan])
    assert table.levels("sown")[1] == ("2025-04-03",)
    assert table.levels("site")[1] == ("North field",)
    assert_array_equal(table.levels("site")[0], [0, 0])
    with pytest.raises(ModelError, match="row 2, column 'failed': '#DIV/0!' is not a number"):
        table.numbers("failed")
    with pytest.raises(ModelError, match=r"row 2, column 'pending': .*no stored value"):
        table.numbers("pending")


def test_a_fraction_that_is_shown_as_a_code_keeps_its_value(tmp_path):
    with zipfile.ZipFile(ods(tmp_path)) as archive:
        content = archive.read("content.xml").decode().replace(number_cell(1.5, "1,5"), number_cell(5.6, "06"))
    with zipfile.ZipFile(tmp_path / "rounded.ods", "w") as archive:
        archive.writestr("content.xml", content)
    assert read_table(tmp_path / "rounded.ods").numbers("dose")[0] == 5.6


def test_a_value_repeated_over_the_whole_sheet_is_refused(tmp_path):
    path = ods(tmp_path, number_cell(1, 1, 'table:number-columns-repeated="16384"'))
    with pytest.raises(ModelError, match="limit of 25,000,000 cells"):
        read_table(path)


def test_a_password_is_named(tmp_path):
    with zipfile.ZipFile(ods(tmp_path), "a") as archive:
        archive.writestr("META-INF/manifest.xml", "<manifest><encryption-data/></manifest>")
    with pytest.raises(ModelError, match="has a password"):
        read_table(tmp_path / "plan.ods")
