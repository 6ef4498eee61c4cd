"""Reading a column as the levels of a category."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.expressions.tokens import spell
from ssio_model.tables.columns.cell_text import text_of
from ssio_model.tables.text import AS_TYPED, fold, plain, quoted, tidy

# These can be real levels (North America, a low setting, a genotype), so among words they are in doubt.
_DOUBTFUL_WORDS = ("na", "null", ".")
_DASHES = ("-", "\u2013", "\u2014", "\u2212")  # beside "+" there is no doubt
_CERTAIN_BLANKS = ("", "n/a", "nan", "?", "#n/a", "<na>", "n.a.")
_LONGEST_SYMBOL = 2  # letters: Co is not CO, and Aa is not AA, but NORTH is North


@dataclass(frozen=True)
class CodedLevels:
    codes: Ints  # -1 at a blank
    names: tuple[str, ...]
    doubts: Mapping[int, str] = field(default_factory=dict)  # a code -> why it may be no level of its own


def levels_of_numbers(values: Floats) -> CodedLevels:
    known = ~np.isnan(values)
    distinct, positions = np.unique(values[known], return_inverse=True)
    codes = np.full(len(values), -1)
    codes[known] = positions
    return CodedLevels(codes, tuple(map(text_of, distinct)))


def levels_of_texts(
    texts: Any, column: str, *, verbatim: bool, order: Sequence[str] | None, has_blanks: bool
) -> CodedLevels:
    """Sorted, unless the user gave an `order`. Spellings that differ in case or spaces are usually one level.

    Where the user says that it `has_blanks` and no cell is certainly one, words such as NA are the blanks.
    """
    encoded = texts.dictionary_encode()
    spellings = encoded.dictionary.to_pylist()
    positions = encoded.indices.to_numpy()
    keys = spellings if verbatim else [_level_key(spelling) for spelling in spellings]
    is_as_typed = verbatim or order is not None
    blanks: Sequence[str] = ("",) if verbatim else _CERTAIN_BLANKS
    doubtful = () if is_as_typed else _DOUBTFUL_WORDS if "+" in keys else (*_DOUBTFUL_WORDS, *_DASHES)
    if has_blanks and set(blanks).isdisjoint(keys):
        blanks = doubtful
    alike: dict[str, list[int]] = {}  # the commonest spelling first
    for index in np.argsort(-np.bincount(positions), kind="stable").tolist():
        if keys[index] not in blanks:
            alike.setdefault(keys[index], []).append(index)
    rank = {name: place for place, name in enumerate(order or ())}
    codes = np.full(len(spellings), -1, dtype=np.int64)
    names: list[str] = []
    doubts = {}
    for key in sorted(alike, key=lambda key: (rank.get(spellings[alike[key][0]], 0), key)):
        levels = _told_apart(spellings, alike[key], is_as_typed)
        for name, indices in sorted(levels.items()):
            twins = alike.get(key[:-1], alike[key]) if key.endswith((".", ",", ";")) else alike[key]
            if key in doubtful:
                doubts[len(names)] = (
                    "may be a blank or a level. If it is a blank, empty those cells, or leave the rows out by adding "
                    f'"{plain(spell(column))} != {quoted(name)}" to `where`. If it is a level, {AS_TYPED}.'
                )
            elif twins[0] not in indices and not is_as_typed:
                doubts[len(names)] = (
                    f"may be the level {quoted(spellings[twins[0]])}. If so, spell them alike. If not, {AS_TYPED}."
                )
            codes[indices] = len(names)
            names.append(name)
    return CodedLevels(codes[positions], tuple(names), doubts)


def _told_apart(spellings: Sequence[str], alike: list[int], is_as_typed: bool) -> dict[str, list[int]]:
    """The levels among spellings that differ only in spaces or letter case, each under its commonest spelling."""
    if is_as_typed:
        return {spellings[index]: [index] for index in alike}
    by_case: dict[tuple[bool, ...], list[int]] = {}
    minds_case = len(alike) > 1 and not all(_is_ordinary_word(spellings[index]) for index in alike)
    for index in alike:
        case = tuple(letter.isupper() for letter in spellings[index] if letter.isalpha()) if minds_case else ()
        by_case.setdefault(case, []).append(index)
    return {tidy(spellings[indices[0]]): indices for indices in by_case.values()}


def _is_ordinary_word(text: str) -> bool:
    is_long = sum(map(str.isalpha, text)) > _LONGEST_SYMBOL
    return is_long and text in (text.lower(), text.upper(), text.title(), text.capitalize())


def _level_key(spelling: str) -> str:
    # A gap between digits is part of the name: plot "1 12" is not plot "11 2".
    words = tidy(spelling).split(" ")
    joined = "".join(
        "_" + word if before[-1:].isdigit() and word[:1].isdigit() else word
        for before, word in zip(["", *words], words, strict=False)
    )
    return fold(joined)
