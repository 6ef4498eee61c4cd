"""Reading a column of text as numbers, with one decimal mark for the whole column."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ssio_constraints.arrays import Flags, Floats
from ssio_model.tables.columns.cell_text import among, flags, matching
from ssio_model.tables.columns.number_grammar import (
    BLANK_WORDS,
    CURRENCY,
    FULL_WIDTH,
    GRAMMAR,
    GROUPING,
    INFINITY,
    SPELLINGS,
)
from ssio_model.tables.text import hint, quoted

_EITHER_WAY = r"^[+-]?[1-9][0-9]{0,2}\.[0-9]{3}$"
_MARK_NAMES = {".": "point", ",": "comma"}
_SAMPLE = 200
_FAR_LARGER = 100  # times the column's other numbers; a 1,375 that is so much larger may be a slip for 1.375
THOUSANDS_OR_DECIMALS = (
    "could be thousands or decimals. If the file has decimal commas, write " + hint('decimal: ","') + ", and if it "
    'has decimal points, the same with ".".'
)


@dataclass(frozen=True)
class Dialect:
    """What the file says about its decimal mark, for a column whose own cells leave that open."""

    decimal: str | None = None  # as the user stated it
    delimiter: str | None = None
    marks_elsewhere: Callable[[], set[str]] = set


@dataclass
class Reading:
    values: Floats  # NaN at blanks and at faults
    faults: list[tuple[Flags, str]] = field(default_factory=list)  # the cells, and what is wrong with them
    words: Flags | None = None  # the cells that are nothing like a number
    unproven: Flags | None = None  # cells such as 1.234, where only a table that a program wrote can be trusted

    def refuse(self, cells: Flags, cause: str) -> None:
        for earlier, _ in self.faults:
            cells = cells & ~earlier
        if cells.any():
            self.faults.append((cells, cause))
            self.values = np.where(cells, np.nan, self.values)


def read_numbers(texts: Any, dialect: Dialect) -> Reading:
    if dialect.decimal != "," and (values := _plain_numbers(texts, dialect)) is not None:
        return Reading(values)
    if dialect.decimal != "." and matching(texts[:_SAMPLE], "[0-9],[0-9]").any() and not matching(texts, r"\.").any():
        values = _plain_numbers(pc.replace_substring(texts, ",", "."), dialect)
        if values is not None:
            return Reading(values)
    encoded = texts.dictionary_encode()  # a category has few distinct cells, so each is read once
    distinct = _read_any_spelling(encoded.dictionary, dialect)
    codes = encoded.indices.to_numpy()
    return Reading(
        distinct.values[codes],
        [(cells[codes], cause) for cells, cause in distinct.faults],
        None if distinct.words is None else distinct.words[codes],
        None if distinct.unproven is None else distinct.unproven[codes],
    )


def _read_any_spelling(texts: Any, dialect: Dialect) -> Reading:
    blank = among(texts, BLANK_WORDS)
    bare = _respelled(texts)
    fits = {mark: matching(bare, grammar) for mark, grammar in GRAMMAR.items()}
    reading = Reading(np.full(len(texts), np.nan))
    mark = dialect.decimal or _choose_mark(texts, bare, fits, dialect, reading)
    reading.values = _values(bare, mark, fits[mark] & ~_refused(reading))
    other = "," if mark == "." else "."
    reading.refuse(
        fits[other] & ~fits[mark],
        f"has a decimal {_MARK_NAMES[other]}, but the column is read with a decimal {_MARK_NAMES[mark]}.",
    )
    _refuse_words(texts, bare, ~(blank | fits["."] | fits[","]), reading)
    _check_money(texts, reading)
    return reading


def proven_marks(texts: Any) -> set[str]:
    """The decimal mark, if only one reads every cell of this column."""
    bare = _respelled(texts.filter(~among(texts, BLANK_WORDS)))
    marks = {mark for mark, grammar in GRAMMAR.items() if matching(bare, grammar).all()}
    return marks if len(marks) == 1 else set()


def _plain_numbers(texts: Any, dialect: Dialect) -> Floats | None:
    """The quick way, for finite numbers as programs write them."""
    try:
        values = _floats(texts)
    except pa.ArrowInvalid:
        values = None
    if values is None or not np.isfinite(values).all():
        known = ~among(texts, BLANK_WORDS)
        try:
            values = _floats(texts, known)
        except pa.ArrowInvalid:
            return None
        if not np.isfinite(values[known]).all():
            return None
    is_clear = dialect.decimal or _proves_point(texts[:_SAMPLE]) or not matching(texts, _EITHER_WAY).any()
    return values if is_clear or _proves_point(texts) else None


def _proves_point(texts: Any) -> bool:
    return bool((matching(texts, r"[0-9]\.|\.[0-9]") & ~matching(texts, _EITHER_WAY)).any())


def _floats(texts: Any, known: Flags | None = None) -> Floats:
    kept = texts if known is None else pc.if_else(pa.array(known), texts, pa.scalar(None, texts.type))
    return np.asarray(kept.cast(pa.float64()).to_numpy(zero_copy_only=False))


def _respelled(texts: Any) -> Any:
    if matching(texts, "[^0-9.,eE+-]").any():
        texts = pc.if_else(pc.match_substring_regex(texts, FULL_WIDTH), pc.utf8_normalize(texts, "NFKC"), texts)
        for pattern, replacement in SPELLINGS:
            texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts


def _refused(reading: Reading) -> Flags:
    refused = np.zeros(len(reading.values), dtype=bool)
    for cells, _ in reading.faults:
        refused |= cells
    return refused


def _choose_mark(texts: Any, bare: Any, fits: dict[str, Flags], dialect: Dialect, reading: Reading) -> str:
    """The column's own cells decide; failing that, the rest of the file; failing that, the user must."""
    points = (fits["."] & ~fits[","]).sum()
    commas = (fits[","] & ~fits["."]).sum()
    doubtful = fits["."] & fits[","] & matching(bare, "[.,]")
    if not doubtful.any():
        return "." if points >= commas else ","
    has_comma = matching(bare, ",")
    if points or commas:
        mark = "." if points >= commas else ","
        grouped = doubtful & (has_comma == (mark == "."))
        sizes = np.abs(_values(bare, mark, fits[mark]))
        if grouped.any() and sizes[grouped].min() > _FAR_LARGER * np.nanmax(sizes[~grouped]):
            reading.refuse(grouped, THOUSANDS_OR_DECIMALS)
        return mark
    written = {mark for mark, cells in ((",", has_comma), (".", ~has_comma)) if (doubtful & cells).any()}
    marks = {"."} if matching(texts, "^[^R]?[$£]").any() else dialect.marks_elsewhere()
    shown = _mark_from_file(written, marks, dialect.delimiter)
    if shown is None and not marks and written == {"."} and dialect.delimiter != ";":
        whole = fits["."] & ~doubtful
        if not (whole.any() and matching(bare.filter(doubtful), "0$").any()):  # no program writes 1.200 beside 950
            shown = "."
        if dialect.delimiter == "\t" or matching(bare, "^[+-]?[0-9]{3}$").any():
            reading.unproven = doubtful
    if shown is None or (shown in written and matching(texts, CURRENCY).any()):  # few prices have three decimals
        reading.refuse(doubtful, THOUSANDS_OR_DECIMALS)
    return shown or "."


def _mark_from_file(written: set[str], marks: set[str], delimiter: str | None) -> str | None:
    if delimiter == "," and written == {"."}:
        # One column of lists such as "1,5" mustn't turn every 1.234 of an ordinary CSV file into thousands.
        return "." if "." in marks else None
    return next(iter(marks)) if len(marks) == 1 else None


def _values(bare: Any, mark: str, known: Flags) -> Floats:
    return _floats(pc.replace_substring(pc.replace_substring_regex(bare, GROUPING[mark], ""), ",", "."), known)


def _refuse_words(texts: Any, bare: Any, words: Flags, reading: Reading) -> None:
    if not words.any():
        return
    truths = among(texts, ("true",))
    if np.isnan(reading.values).all() and np.array_equal(truths | among(texts, ("false",)), words):
        reading.values = np.where(words, truths, np.nan)
        reading.words = words
        return
    reading.refuse(words & matching(bare, INFINITY), "is infinite.")
    percentages = words & matching(bare, "^[+-]?[0-9.,]+ *%$")
    reading.refuse(percentages, "is a percentage. Write the number that you mean, such as 12 or 0.12 for 12%.")
    reading.words = words & ~_refused(reading)
    reading.refuse(words, "is not a number.")


def _check_money(texts: Any, reading: Reading) -> None:
    known = ~np.isnan(reading.values)
    priced = known & matching(texts, CURRENCY) if known.any() else known
    if not priced.any():  # only among sums of money is (5) sure to be negative
        reading.refuse(
            known & matching(texts, r"\("), "is in brackets. Remove them, and add a minus if it is negative."
        )
    else:
        currencies = pc.extract_regex(texts, f"(?P<currency>{CURRENCY})").field("currency")
        first = re.findall(CURRENCY, texts[int(priced.argmax())].as_py())[0]
        differing = priced & ~flags(pc.equal(currencies, first).fill_null(True))
        reading.refuse(differing, f"is in another currency than the column's first, {quoted(first)}.")
