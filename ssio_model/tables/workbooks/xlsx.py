"""Excel's xlsx, in its usual and its Strict form.

The XML is read here because the libraries hide what tells a wrong value from a right one. calamine gives a blank for
#DIV/0! and for a formula with no value. openpyxl can't tell that formula from one that gives "", damages escaped text,
and opens neither Strict files nor those whose parts have unusual names. Tags are matched without their namespace,
which is all that sets Strict apart.
"""

import posixpath
import re
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple
from urllib.parse import unquote
from xml.etree.ElementTree import Element, fromstring, iterparse
from zipfile import ZipFile

from openpyxl.styles.numbers import BUILTIN_FORMATS
from openpyxl.utils.cell import column_index_from_string, get_column_letter
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_ISO8601
from openpyxl.utils.escape import unescape

from ssio_model.tables.workbooks.sheet import (
    NO_STORED_VALUE,
    RECALCULATE,
    Area,
    NumberFormat,
    Sheet,
    Tab,
    stored_number,
)

_TRUE = ("1", "true")
_FALSE = ("0", "false")
_EAST_ASIAN_DATES = dict.fromkeys([*range(27, 37), *range(50, 59)], "yyyy-mm-dd")  # built in, but not in openpyxl
_PLAIN = NumberFormat()
_UNCALCULATED = "the file says that its formulas, such as {cell}, have yet to be calculated. " + RECALCULATE
_SUM = re.compile(r"(?:SUM\(|SUBTOTAL\((?:9|109),)([A-Z]+)([0-9]+):\1([0-9]+)\)")


class _Link(NamedTuple):
    kind: str
    part: str


class XlsxBook:
    def __init__(self, archive: ZipFile) -> None:
        self._archive = archive
        self._members = {name.replace("\\", "/").lower(): name for name in archive.namelist()}
        main = _parts(self._links_of(""), "officeDocument") or ["xl/workbook.xml"]
        self._root = self._parsed(main[0])
        self._links = self._links_of(main[0])
        counts_from_1904 = self._setting("workbookPr", "date1904") in _TRUE
        self._epoch = MAC_EPOCH if counts_from_1904 else WINDOWS_EPOCH
        self._awaits_calculation = (
            self._setting("calcPr", "fullCalcOnLoad") in _TRUE
            or self._setting("calcPr", "calcCompleted") in _FALSE
            or (self._setting("calcPr", "calcMode") == "manual" and self._setting("calcPr", "calcOnSave") in _FALSE)
        )

    def tabs(self) -> list[Tab]:
        tabs = []
        for entry in self._root.iterfind("{*}sheets/{*}sheet"):
            link = self._links.get(next((value for key, value in entry.items() if key.endswith("}id")), ""))
            if link and link.kind == "worksheet":
                visible = entry.get("state", "visible") == "visible"
                tabs.append(Tab(_unescaped(entry.get("name", "")), visible, partial(self._fill, link.part)))
        return tabs

    def _fill(self, part: str, sheet: Sheet) -> None:
        row = 0
        arrays: list[Area] = []
        for tag, element in self._streamed(part):
            if tag == "row":
                row = int(float(element.get("r", row + 1)))
                if element.get("hidden") in _TRUE:
                    sheet.hidden_rows.add(row)
                arrays += self._fill_row(sheet, row, element)
                element.clear()
                if sheet.has_enough:
                    return
            elif tag == "mergeCell":
                sheet.merged.append(Area.named(element.attrib["ref"]))
        for area in arrays:
            self._check_array(sheet, area)
        sheet.marked_totals += self._total_rows(part)

    def _fill_row(self, sheet: Sheet, row: int, element: Element) -> list[Area]:
        """Returns the areas over which this row's array formulas spread their results."""
        namespace = element.tag.removesuffix("row")
        arrays = []
        column = -1
        adds_up = has_typed_number = False
        for cell in element.findall(namespace + "c"):
            letters = cell.get("r", "").rstrip("0123456789")
            column = column_index_from_string(letters) - 1 if letters else column + 1
            try:
                value = self._value(cell, namespace)
            except (ValueError, IndexError):
                sheet.refuse(row, column, "the cell {cell} is damaged. Type it again.")
                continue
            sheet.put(row, column, value)
            formula = cell.find(namespace + "f")
            if formula is None:
                has_typed_number |= isinstance(value, int | float)
                continue
            self._check_result(sheet, row, column, value)
            adds_up |= _adds_up_cells_above(formula.text or "", row, column)
            if formula.get("t") == "array" and ":" in formula.get("ref", ""):
                arrays.append(Area.named(formula.attrib["ref"]))
        if adds_up and not has_typed_number:  # or else the sum may stand beside an experiment
            sheet.summing_rows.add(row)
        return arrays

    def _value(self, cell: Element, namespace: str) -> Any:
        """None where nothing is stored, which differs from the empty text that a formula may give."""
        kind = cell.get("t", "n")
        if kind == "inlineStr" and (inline := cell.find(namespace + "is")) is not None:
            return _rich_text(inline, namespace)
        stored = cell.findtext(namespace + "v")
        if kind in ("str", "inlineStr") and stored is not None:
            return _unescaped(stored)
        if not stored:
            return None
        if kind == "n":
            style = self._formats.get(int(cell.get("s") or 0), _PLAIN)
            return style.applied(stored_number(stored), self._epoch)
        if kind == "s":
            return self._shared_texts[int(stored)]
        if kind == "b":
            return stored in _TRUE
        return from_ISO8601(stored) if kind == "d" else stored

    def _check_result(self, sheet: Sheet, row: int, column: int, value: Any) -> None:
        """A program that writes formulas can't work them out. It stores nothing, or 0 and a request to recalculate."""
        if value is None:
            sheet.refuse(row, column, NO_STORED_VALUE)
        elif self._awaits_calculation:
            sheet.refuse(row, column, _UNCALCULATED)

    def _check_array(self, sheet: Sheet, area: Area) -> None:
        """Only its first cell holds the formula, so the others look like plain numbers or blanks."""
        sheet.count(len(area.rows) * len(area.columns))
        first_is_refused = area.rows[0] in sheet.unreadable.get(area.columns[0], {})
        for row in area.rows if first_is_refused else ():
            for column in area.columns:
                sheet.refuse(row, column, NO_STORED_VALUE)

    def _total_rows(self, part: str) -> Iterator[Area]:
        for table in map(self._parsed, _parts(self._links_of(part), "table")):
            if count := int(table.get("totalsRowCount", 0)):
                area = Area.named(table.attrib["ref"])
                yield Area(area.rows[-count:], area.columns)

    @cached_property
    def _shared_texts(self) -> list[str]:
        texts = []
        for part in _parts(self._links, "sharedStrings") or ["xl/sharedStrings.xml"]:
            for tag, element in self._streamed(part):
                if tag == "si":
                    texts.append(_rich_text(element, element.tag.removesuffix("si")))
                    element.clear()
        return texts

    @cached_property
    def _formats(self) -> dict[int, NumberFormat]:
        """By the number of the cell's style."""
        parts = [part for part in (*_parts(self._links, "styles"), "xl/styles.xml") if part.lower() in self._members]
        if not parts:
            return {}
        styles = self._parsed(parts[0])
        codes = _EAST_ASIAN_DATES | BUILTIN_FORMATS
        for own in styles.iterfind("{*}numFmts/{*}numFmt"):
            codes[int(own.attrib["numFmtId"])] = own.get("formatCode", "")
        used = [int(style.get("numFmtId", 0)) for style in styles.iterfind("{*}cellXfs/{*}xf")]
        return {style: NumberFormat.of(codes.get(code, "")) for style, code in enumerate(used)}

    def _setting(self, tag: str, name: str) -> str | None:
        element = self._root.find("{*}" + tag)
        return None if element is None else element.get(name)

    def _links_of(self, part: str) -> dict[str, _Link]:
        """A part may have any name, and is found through the relationships of the part that uses it."""
        folder, name = posixpath.split(part)
        listing = posixpath.join(folder, "_rels", name + ".rels")
        if listing.lower() not in self._members:
            return {}
        links = {}
        for link in self._parsed(listing):
            target = posixpath.join(folder, unquote(link.get("Target", "")).replace("\\", "/"))
            kind = link.get("Type", "").rpartition("/")[2]
            links[link.get("Id", "")] = _Link(kind, posixpath.normpath(target).lstrip("/"))
        return links

    def _parsed(self, part: str) -> Element:
        return fromstring(self._archive.read(self._members.get(part.lower(), part)))

    def _streamed(self, part: str) -> Iterator[tuple[str, Element]]:
        with self._archive.open(self._members.get(part.lower(), part)) as file:
            for _, element in iterparse(file):
                yield element.tag.rpartition("}")[2], element


def _parts(links: dict[str, _Link], kind: str) -> list[str]:
    return [link.part for link in links.values() if link.kind == kind]


def _rich_text(element: Element, namespace: str) -> str:
    """Its own text and that of its formatted stretches, but not its phonetic guides."""
    stretches = [element, *element.findall(namespace + "r")]
    return "".join(_unescaped(stretch.findtext(namespace + "t", "")) for stretch in stretches)


def _unescaped(text: str) -> str:
    if "_x" not in text:
        return text
    # A character beyond 16 bits is escaped as two halves.
    return str(unescape(text)).encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _adds_up_cells_above(formula: str, row: int, column: int) -> bool:
    found = _SUM.fullmatch(formula.replace("$", "").replace(" ", "").upper())
    return found is not None and found[1] == get_column_letter(column + 1) and int(found[2]) < int(found[3]) < row
