"""One column, read as numbers, as levels or as ids."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_model.expressions.tokens import spell
from ssio_model.tables.columns.category_levels import CodedLevels, levels_of_numbers, levels_of_texts
from ssio_model.tables.columns.cell_text import flags, holds_numbers, matching, split_cells, text_of, texts_of
from ssio_model.tables.columns.number_column import THOUSANDS_OR_DECIMALS, Dialect, Reading, proven_marks, read_numbers
from ssio_model.tables.columns.number_grammar import BLANK_WORDS, CURRENCY, looks_numeric
from ssio_model.tables.frames import EXACT_WHOLE
from ssio_model.tables.refusals import MOST_FAULTS_SHOWN, together
from ssio_model.tables.text import hint, plain, quoted, tidy

_SPREADSHEET_ERROR = r"^#(?:DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!|##+)$"
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:[a-z]*(?:uary|ber)|ch|il|[ey]|ust|t)?"
# A number with a unit or a bound, a time of day, or part of a date. The range 18-25 and the name 2,4-D are none.
_QUANTITY = re.compile(
    f"(?:[<>~≤≥+\u2212-]|{CURRENCY})? ?[0-9.,]*[0-9] ?(?:[^0-9., \u2013-]|$)"
    f"|(?:[0-9]{{4}}-[0-9]{{2}}|{_MONTH}[- ][0-9]+|[0-9]+-{_MONTH})$",
    re.IGNORECASE,
)
_ROWS_SHOWING_THE_MARK = 2000

Doubts = dict[tuple[str, str | None], str]  # a column, and a level unless its numbers are in doubt -> the message


@dataclass(eq=False)
class TableColumn:
    name: str
    series: Any
    dialect: Dialect
    place: Callable[[int], str]
    doubts: Doubts  # the table's own
    unreadable: Mapping[int, str]  # row -> why the file gives no value there
    verbatim: bool  # the user said that it is text
    is_label: bool = False  # it was read as ids or as named levels, which output must not respell
    has_blanks: bool = False  # the user said so

    def numbers(self) -> Floats:
        self._raise(self._reading.faults)
        if self._reading.unproven is not None:
            self._doubt(None, self._reading.unproven, THOUSANDS_OR_DECIMALS)
        return self.readable_numbers()

    def readable_numbers(self) -> Floats:
        values = self._reading.values.view()
        values.flags.writeable = False
        return values

    def is_numeric(self) -> bool:
        return self._is_mostly_numbers and not self._holds_codes

    @property
    def is_as_typed(self) -> bool:
        return self.verbatim or isinstance(self.series.dtype, pd.CategoricalDtype)

    def require_words(self) -> None:
        if self.is_as_typed:
            return
        name = plain(spell(self.name))
        if self._is_mostly_numbers and (row := self._first_code) is not None:
            raise ModelError(
                f"{self._at(row)}: {self._shown(row)} has a leading zero, so it may be a code or a number. Write "
                f"C({name}) for a category, or I({name}) for a number."
            )
        codes, names = self.levels()
        is_quantity = np.array([_QUANTITY.match(level) is not None for level in names] + [False])
        if 2 * is_quantity.sum() > len(names):
            row = int(is_quantity[codes].argmax())
            raise ModelError(
                f"{self._at(row)}: {self._shown(row)} may be a level or a quantity. Write C({name}) for a category. "
                "For a quantity, write plain numbers in one unit."
            )

    def declare_blanks(self) -> None:
        self.has_blanks = True
        vars(self).pop("_levels", None)

    def levels(self) -> tuple[Ints, Sequence[str]]:
        codes, names = self._levels.codes, self._levels.names
        for code, cause in self._levels.doubts.items():
            if (self.name, names[code]) not in self.doubts:
                self._doubt(names[code], codes == code, cause)
        return codes, names

    def ids(self) -> list[str]:
        self.is_label = True
        return self._ids

    def typed(self, rows: Ints) -> Any:
        cells = self.series.iloc[rows].reset_index(drop=True)
        if holds_numbers(cells) or not (cells.dtype == object or pd.api.types.is_string_dtype(cells.dtype)):
            return cells
        if self._is_all_numbers and (not self.is_label or self._are_plain_integers):
            values = self._reading.values[rows]
            return pd.Series(values.astype(np.int64) if self._is_whole else values)
        texts = texts_of(cells).to_pylist()
        kept = [(text or None) if isinstance(cell, str) else cell for cell, text in zip(cells, texts, strict=True)]
        return pd.Series([None if cell is pd.NA else cell for cell in kept], dtype=object)

    @cached_property
    def decimal_marks(self) -> set[str]:
        if self.verbatim or holds_numbers(self.series):
            return set()
        return proven_marks(split_cells(self.series.iloc[:_ROWS_SHOWING_THE_MARK])[0])

    @cached_property
    def _texts(self) -> Any:
        return texts_of(self.series)

    @cached_property
    def _reading(self) -> Reading:
        if holds_numbers(self.series):
            is_plain = isinstance(self.series.dtype, np.dtype)  # asking for `na_value` would copy
            reading = Reading(self.series.to_numpy(dtype=float, **({} if is_plain else {"na_value": np.nan})))
        else:
            texts, stored = split_cells(self.series)
            reading = read_numbers(texts, self.dialect)
            if stored is not None:
                reading.values = np.where(np.isnan(stored), reading.values, stored)
        reading.refuse(np.isinf(reading.values), "is infinite.")
        return reading

    @cached_property
    def _is_mostly_numbers(self) -> bool:
        if self.is_as_typed:
            return False
        words = self._reading.words
        if words is None:
            return True
        filled = ~np.isnan(self._reading.values)
        for cells, _ in self._reading.faults:
            filled |= cells
        numbers = filled & ~words
        if numbers.sum() >= words.sum():
            return True
        # One word for a missing value, however often it is used, doesn't make a category.
        return len(self._texts.filter(numbers).unique()) > len(self._texts.filter(words).unique())

    @cached_property
    def _first_code(self) -> int | None:
        """The first whole number with a leading zero."""
        if holds_numbers(self.series):
            return None
        values = self._reading.values
        if (values != np.floor(values))[~np.isnan(values)].any():
            return None
        padded = matching(self._texts, "^0[0-9]+$")
        return int(padded.argmax()) if padded.any() else None

    @property
    def _holds_codes(self) -> bool:
        return self._first_code is not None

    @cached_property
    def _is_all_numbers(self) -> bool:
        """Whether floats can stand for the cells with nothing lost."""
        if holds_numbers(self.series):
            return not (self.verbatim or self._reading.faults)
        if self._starts_with_word() or not self._is_mostly_numbers or self._reading.faults or self._holds_codes:
            return False
        large = np.abs(self._reading.values) >= EXACT_WHOLE
        return not (large.any() and matching(self._texts.filter(large), "^[+-]?[0-9]+$").any())

    def _starts_with_word(self) -> bool:
        """Spares reading a million names as numbers."""
        first = tidy(text_of(self.series.iloc[0])) if len(self.series) else ""
        return first.lower() not in BLANK_WORDS and not looks_numeric(first)

    @cached_property
    def _is_whole(self) -> bool:
        values = self._reading.values
        return bool(((values == np.floor(values)) & (np.abs(values) < EXACT_WHOLE)).all())

    @cached_property
    def _are_plain_integers(self) -> bool:
        return bool(matching(self._texts, "^(?:0|-?[1-9][0-9]*)$").all())

    @cached_property
    def _levels(self) -> CodedLevels:
        if self._is_all_numbers and not self._looks_like_labels():
            self._raise([])
            is_single = self.series.dtype == np.float32  # whose 0.1 would be named 0.10000000149
            return levels_of_numbers(self.series.to_numpy() if is_single else self._reading.values)
        self.is_label = True
        self._raise([(matching(self._texts, _SPREADSHEET_ERROR), "is a spreadsheet's error, not a level.")])
        is_ordered = isinstance(self.series.dtype, pd.CategoricalDtype)
        order = [text_of(name).strip() for name in self.series.cat.categories] if is_ordered else None
        return levels_of_texts(self._texts, self.name, verbatim=self.verbatim, order=order, has_blanks=self.has_blanks)

    def _looks_like_labels(self) -> bool:
        """Plots 1.1 and 1.10 are the same number but different levels; 1 and 1.0 are the same level."""
        values = self._reading.values
        if holds_numbers(self.series):
            return self.series.dtype.kind != "f" and bool((np.abs(values) >= EXACT_WHOLE).any())
        if np.isnan(values).all():
            return True
        fractional = ~np.isnan(values) & (values != np.floor(values))
        return len(self._texts.filter(fractional).unique()) > len(np.unique(values[fractional]))

    @cached_property
    def _ids(self) -> list[str]:
        blank = flags(pc.equal(self._texts, ""))
        faults = [(blank, "can't be an id: every row needs one.")]
        encoded = self._texts.dictionary_encode()
        if len(encoded.dictionary) < len(self._texts):
            codes = encoded.indices.to_numpy()
            first_rows = np.unique(codes, return_index=True)[1][codes]
            repeats = np.flatnonzero((first_rows != np.arange(len(codes))) & ~blank)
            self._raise(faults, [(row, first_rows[row]) for row in repeats[:MOST_FAULTS_SHOWN]], len(repeats))
        self._raise(faults)
        return list(self._texts.to_pylist())

    def _raise(
        self, faults: Sequence[tuple[Flags, str]], repeats: Sequence[tuple[int, int]] = (), repeat_count: int = 0
    ) -> None:
        count = len(self.unreadable) + repeat_count + sum(int(self._readable(cells).sum()) for cells, _ in faults)
        if count:
            raise together(self._describe(faults, repeats), count)

    def _readable(self, cells: Flags) -> Flags:
        cells = cells.copy()
        cells[list(self.unreadable)] = False
        return cells

    def _describe(self, faults: Sequence[tuple[Flags, str]], repeats: Sequence[tuple[int, int]]) -> Iterator[str]:
        found = dict(self.unreadable)
        for row, first in repeats:
            found[row] = f"the id {self._shown(row)} is already taken ({self.place(first).rpartition(', ')[2]})."
        for cells, cause in faults:
            rows = np.flatnonzero(self._readable(cells))
            # One remedy serves for all the cells in doubt, so it is said once.
            for row in rows[: 1 if "{path" in cause else MOST_FAULTS_SHOWN].tolist():
                found[row] = f"{self._shown(row)} {cause}"
        rows_shown = sorted(found)[:MOST_FAULTS_SHOWN]
        for row in rows_shown:
            is_last_word = row == rows_shown[-1] and found[row].endswith("is not a number.")
            yield f"{self._at(row)}: {found[row]}" + (self._advice_on_word(row) if is_last_word else "")

    def _advice_on_word(self, row: int) -> str:
        """`row` holds the last word that is shown."""
        advice = ""
        if row == 0 and self._is_mostly_numbers and not re.search("[0-9#]", self._texts[row].as_py()):
            advice += " If this row holds units, delete it."
        if self._may_be_level(row):
            advice += f" If the column holds levels, write {hint('text: [this column]')}."
        return advice

    def _may_be_level(self, row: int) -> bool:
        is_word = self._texts[row].as_py().isalnum()
        return is_word and self._is_mostly_numbers and 2 * len(self._texts.unique()) <= len(self._texts)

    def _doubt(self, level: str | None, cells: Flags, cause: str) -> None:
        row = int(cells.argmax())
        count = f", in {cells.sum():,} rows," if level and cells.sum() > 1 else ""
        self.doubts[self.name, level] = f"{self._at(row)}: {self._shown(row)}{count} {cause}"

    def _at(self, row: int) -> str:
        return f"{self.place(row)}, column {quoted(self.name)}"

    def _shown(self, row: int) -> str:
        text = text_of(self.series.iloc[row]).strip()
        return quoted(text) if text else "a blank"
