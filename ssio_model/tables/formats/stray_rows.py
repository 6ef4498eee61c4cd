"""Rows that are no experiments: totals, which lie far from the others, and notes, whose cells would all be free.

Either would pass for the most informative experiment of all.
"""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.tables.columns.cell_text import among, flags, holds_numbers, matching, text_of, texts_of
from ssio_model.tables.columns.number_grammar import BLANK_WORDS, looks_numeric
from ssio_model.tables.formats.layout import sparse_rows
from ssio_model.tables.refusals import together
from ssio_model.tables.table import Table
from ssio_model.tables.text import AS_TYPED, quoted

_SUMS = (
    "(?:grand |sub[- ]?|sous-)?(?:totals?|totale|totaal|totalt)|i alt|sum|(?:zwischen|gesamt)?summe|summa|suma|soma"
    "|somme|(?:gesamt)?ergebnis|gesamt|razem|celkem|yhteensä|összesen|toplam|итого?|всего|[合小総][計计]|总计|합계"
)
_SUMMARIES = f"{_SUMS}|mean|average|mittelwert|moyenne"
_LABEL = rf"(?i)^(?:{_SUMMARIES}|all|overall)(?:$|[ :(])| (?:{_SUMMARIES}):?$"  # as in "Total B" and "North total"
_MARKS_A_NOTE = r"^[*#†(]|:$|: "
_ROUNDED = 1e-3  # relative; a looser match would refuse more real experiments that happen to be named "Sum"
_FEWEST_ADDENDS = 4  # where no word names a total; with fewer, real levels such as 1, 2, 3 would often pass for one


def refuse_stray_rows(table: Table, *, is_sheet: bool) -> None:
    """A row that no word names as a total is suspected only if the table `is_sheet`: delimited text, or a workbook."""
    if len(table) < 2 or not table.columns:
        return
    found = dict(_named_totals(table))
    if is_sheet:
        found = dict(_notes(table)) | dict(_units(table)) | dict(_nameless_totals(table)) | found
    if found:
        raise together((f"{table.place(row)}: {found[row]}" for row in sorted(found)), len(found))


def _named_totals(table: Table) -> Iterator[tuple[int, str]]:
    """A word such as Total or Average may also be a level, so it counts if the numbers agree or if it stands alone."""
    for place, name in enumerate(table.columns):
        cells = table.frame.iloc[:, place]
        if cells.dtype.kind not in "OU" or table.is_as_typed(name) or (place and _is_number(cells.iloc[0])):
            continue
        texts = texts_of(cells)
        rows = np.flatnonzero(matching(texts, _LABEL))
        if not len(rows):
            continue
        agreeing, filled = _agreement(table, rows, fewest=2, or_mean=True)
        is_total = matching(texts.take(rows), "(?i)^(?:grand |sub[- ]?)total")
        if 2 * (summing := (agreeing > 0) & (2 * agreeing >= filled)).sum() >= len(rows):
            is_total |= summing
        if len(rows) == 1 and not any(map(text_of, table.frame.iloc[rows[0], :place])):
            words = _SUMMARIES if rows[0] == len(table) - 1 else _SUMS
            is_total |= bool(re.fullmatch(f"(?i)(?:{words}):?", texts[rows[0]].as_py()))
        for row in rows[is_total].tolist():
            advice = f"Delete it. If it is an experiment, then for the column {quoted(name)} {AS_TYPED}."
            yield row, f"the row {quoted(texts[row].as_py())} seems to sum up others. {advice}"


def _nameless_totals(table: Table) -> Iterator[tuple[int, str]]:
    """Sums in the rows that lack a label, and a last row that holds nothing but sums."""
    cause = "its numbers are the sums of other rows. Delete it. If it is an experiment, give it a name and move it up."
    first = table.frame.iloc[:, 0]
    last = np.array([len(table) - 1])
    has_labels = not holds_numbers(first) and not _is_number(first.iloc[0]) and bool(text_of(first.iloc[0]))
    rows = np.flatnonzero(flags(pc.equal(texts_of(first), ""))) if has_labels else last[:0]
    if len(rows) or not text_of(first.iloc[-1]).strip():
        rows = rows if len(rows) else last
        agreeing, filled = _agreement(table, rows, _FEWEST_ADDENDS)
        if 2 * (summing := (agreeing > 0) & (2 * agreeing >= filled)).sum() >= len(rows):
            yield from ((row, cause) for row in rows[summing].tolist())
    numeric = [name for name, cell in zip(table.columns, table.frame.iloc[-1], strict=True) if _is_number(cell)]
    if len(numeric) >= min(2, len(table.columns)) and all(
        _sums_up(table.readable_numbers(name), last, _FEWEST_ADDENDS, or_mean=False)[0] for name in numeric
    ):
        yield len(table) - 1, cause


def _is_number(cell: object) -> bool:
    return looks_numeric(text_of(cell))


def _agreement(table: Table, rows: Ints, fewest: int, *, or_mean: bool = False) -> tuple[Ints, Ints]:
    """For each of these rows, how many of its numbers sum up others, and how many it has."""
    agreeing = np.zeros(len(rows), dtype=int)
    filled = np.zeros(len(rows), dtype=int)
    for values in map(table.readable_numbers, table.columns):
        agreeing += _sums_up(values, rows, fewest, or_mean)
        filled += np.nan_to_num(values[rows]) != 0
    return agreeing, filled


def _sums_up(values: Floats, rows: Ints, fewest: int, or_mean: bool) -> Flags:
    """Whether each of these rows holds the sum of the stretch above it, of the one below it, or of all the others."""
    others = np.nan_to_num(values)
    others[rows] = 0
    known = ~np.isnan(values)
    known[rows] = False
    found = np.zeros(len(rows), dtype=bool)
    above = np.r_[0, rows[:-1]], rows
    with np.errstate(all="ignore"):
        running = np.pad(np.cumsum([others, others**2, others != 0, known], axis=1), ((0, 0), (1, 0)))
        for start, stop in (above, (rows, np.r_[rows[1:], len(values)]), ([0], [len(values)])):
            total, squares, addends, count = running[:, stop] - running[:, start]
            found |= (addends >= fewest) & np.isclose(total, values[rows], rtol=_ROUNDED, atol=0)
            if or_mean and start is above[0]:  # the mean of rows on both sides is what a centre point holds
                varies = ~np.isclose(squares * count, total**2, atol=0)
                found |= varies & np.isclose(total / count, values[rows], rtol=_ROUNDED, atol=0)
    return np.asarray(found & (values[rows] != 0))


def _units(table: Table) -> Iterator[tuple[int, str]]:
    """A first row with no number, and with a word at the top of a column of numbers."""
    cells = [text_of(cell).strip() for cell in table.frame.iloc[0]]
    if any(map(looks_numeric, cells)):
        return
    for name, text in zip(table.columns, cells, strict=True):
        if text.lower() in BLANK_WORDS or table.is_as_typed(name):
            continue
        if len(table) > 2 and np.flatnonzero(np.isnan(table.readable_numbers(name))).tolist() == [0]:
            advice = f"If the row holds units, delete it. If not, then for the column {quoted(name)} {AS_TYPED}."
            yield 0, f"{quoted(text)} stands above a column of numbers. {advice}"


def _notes(table: Table) -> Iterator[tuple[int, str]]:
    """A row may hold only its id. A note is a lone cell that is wordier than the rest of its column, or is marked."""
    lone = sparse_rows(table.frame, most_filled=1)
    for place, name in enumerate(table.columns if len(table.columns) > 1 else ()):
        # A mark such as "Note:" may have its text in a second cell.
        suspects = sparse_rows(table.frame, most_filled=2) if place == 0 and len(table.columns) > 2 else lone
        if table.is_as_typed(name) or not suspects.any():
            continue
        texts = texts_of(table.frame.iloc[:, place])
        filled = ~among(texts, BLANK_WORDS)
        if not (suspects & filled).any():
            continue
        is_number = ~np.isnan(table.readable_numbers(name))
        gaps = np.where(is_number, -1, pc.count_substring_regex(texts, r"\s+").to_numpy())
        has_only_ids = lone.all() or (place == 0 and lone[filled].all())
        usual = np.median(gaps[filled]) + 1 if has_only_ids else gaps[filled & ~lone].max(initial=-1)
        marked = matching(texts, _MARKS_A_NOTE)
        is_note = (lone & (gaps > usual)) | (marked & (2 * marked.sum() < filled.sum()) & ~marked[~suspects].any())
        for row in np.flatnonzero(suspects & filled & ~is_number & is_note).tolist():
            advice = f"If so, delete it. If not, then for the column {quoted(name)} {AS_TYPED}."
            yield row, f"the row with {quoted(texts[row].as_py())} seems to be a note. {advice}"
