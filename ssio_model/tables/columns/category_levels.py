"""Reading a column as the levels of a category."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.wording import listed
from ssio_model.expressions.tokens import spell
from ssio_model.tables.columns.cell_text import text_of
from ssio_model.tables.text import fold, hint, plain, quoted, tidy

# These can be real levels (North America, a low setting, a genotype), so among words they are kept.
_DOUBTFUL_WORDS = ("na", "null")
_DASHES = ("-", "\u2013", "\u2014", "\u2212")  # beside "+" there is no doubt
_CERTAIN_BLANKS = ("", "n/a", "nan", "?", "#n/a", "<na>", "n.a.")


@dataclass(frozen=True)
class Levels:
    codes: Ints  # -1 at a blank
    names: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    doubtful: tuple[int, ...] = ()  # the codes of the levels that may stand for a blank


def levels_of_numbers(values: Floats) -> Levels:
    known = ~np.isnan(values)
    distinct, positions = np.unique(values[known], return_inverse=True)
    codes = np.full(len(values), -1)
    codes[known] = positions
    return Levels(codes, tuple(map(text_of, distinct)))


def levels_of_texts(texts: Any, *, verbatim: bool, order: Sequence[str] = ()) -> Levels:
    """Sorted, unless `order` says otherwise. Spellings that differ in case or spaces are one level, unless verbatim."""
    encoded = texts.dictionary_encode()
    spellings = encoded.dictionary.to_pylist()
    positions = encoded.indices.to_numpy()
    key_of = str if verbatim else _level_key
    keys = [key_of(spelling) for spelling in spellings]
    blanks = ("",) if verbatim else _CERTAIN_BLANKS
    forms: dict[str, list[str]] = {}  # the commonest spelling first
    for index in np.argsort(-np.bincount(positions), kind="stable").tolist():
        if keys[index] not in blanks:
            forms.setdefault(keys[index], []).append(spellings[index] if verbatim else tidy(spellings[index]))
    rank = {key_of(name): place for place, name in enumerate(order)}
    code_of = {key: code for code, key in enumerate(sorted(forms, key=lambda key: (rank.get(key, 0), key)))}
    codes = np.array([code_of.get(key, -1) for key in keys], dtype=np.int64)[positions]
    names = tuple(forms[key][0] for key in code_of)
    if verbatim:
        return Levels(codes, names)
    doubtful = _DOUBTFUL_WORDS if "+" in forms else (*_DOUBTFUL_WORDS, *_DASHES)
    return Levels(codes, names, _assumptions(forms), tuple(code_of[key] for key in doubtful if key in code_of))


def condition_against(column: str, level: str) -> str:
    """The `where` that leaves a level out, as a message shows it."""
    return f'"{plain(spell(column))} != {quoted(level)}"'


def _level_key(spelling: str) -> str:
    # A gap between digits is part of the name: plot "1 12" is not plot "11 2".
    words = tidy(spelling).split(" ")
    joined = "".join(
        "_" + word if before[-1:].isdigit() and word[:1].isdigit() else word
        for before, word in zip(["", *words], words, strict=False)
    )
    return fold(joined)


def _assumptions(forms: dict[str, list[str]]) -> tuple[str, ...]:
    warnings = [
        f"{listed(map(quoted, [forms[key[:-1]][0], forms[key][0]]))} were read as two levels. "
        "If they are one, spell them alike."
        for key in forms
        if key.endswith((".", ",", ";")) and key[:-1] in forms
    ][:1]
    merged = [list(dict.fromkeys(spellings)) for spellings in forms.values() if len(set(spellings)) > 1]
    if merged:
        warnings.append(
            f"{listed(map(quoted, merged[0]))} were read as one level. To keep such spellings apart, "
            f"write {hint('text: [this column]')}."
        )
    return tuple(warnings)
