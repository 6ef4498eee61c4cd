"""A column's cells as Arrow text, whatever pandas holds them in."""

import datetime
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ssio_constraints.arrays import Flags, Floats
from ssio_model.tables.text import INVISIBLE

_SPACES = " \t\n\r\v\f\u00a0\u2007\u2009\u202f\u3000" + INVISIBLE


def flags(booleans: Any) -> Flags:
    return np.array(booleans.to_numpy(zero_copy_only=False), dtype=bool)


def matching(texts: Any, pattern: str) -> Flags:
    return flags(pc.match_substring_regex(texts, pattern))


def among(texts: Any, words: tuple[str, ...]) -> Flags:
    """Whether each text is one of these lower-case words, in any letter case."""
    return flags(pc.is_in(pc.utf8_lower(texts), pa.array(words, texts.type)))


def trimmed(texts: Any) -> Any:
    return pc.utf8_trim(texts, _SPACES)


def as_series(texts: Any) -> Any:
    return pd.Series(pd.arrays.ArrowExtensionArray(texts))


def holds_numbers(series: Any) -> bool:
    return series.dtype.kind in "iuf"


def is_number(value: object) -> bool:
    return isinstance(value, Real | Decimal) and not isinstance(value, bool | np.timedelta64)


def is_missing(value: object) -> bool:
    return value is None or pd.isna(value) is True


def text_of(value: object) -> str:
    """As a spreadsheet shows it: 7 rather than 7.0, and no time of day on a date."""
    if isinstance(value, str):
        return value
    if is_missing(value):
        return ""
    if isinstance(value, float | np.floating):
        return str(value + 0.0).removesuffix(".0")  # adding zero turns -0.0 into 0.0
    if isinstance(value, datetime.datetime):
        return value.isoformat(sep=" ").removesuffix(" 00:00:00")
    return str(value)


def texts_of(series: Any) -> Any:
    """Trimmed, with "" for a missing cell."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        names = pa.array([*map(text_of, series.cat.categories), ""], pa.large_string())
        codes = series.cat.codes.to_numpy()
        return trimmed(names).take(np.where(codes < 0, len(names) - 1, codes.astype(np.int64)))
    if series.dtype.kind in "iu" or _holds_text(series):
        with suppress(UnicodeEncodeError, pa.ArrowTypeError):  # half a character, or a sparse column
            texts = pa.array(series, from_pandas=True).cast(pa.large_string()).fill_null("")
            return trimmed(texts.combine_chunks() if isinstance(texts, pa.ChunkedArray) else texts)
    return _as_arrow(map(text_of, series.to_numpy(dtype=object)))


def split_cells(series: Any) -> tuple[Any, Floats | None]:
    """The cells that are text, and apart from them any that are stored as numbers and so need no reading."""
    if isinstance(series.dtype, pd.CategoricalDtype) and not _holds_text(series.cat.categories):
        series = series.astype(object)
    if isinstance(series.dtype, pd.CategoricalDtype) or _holds_text(series):
        return texts_of(series), None
    values = series.to_numpy(dtype=object)
    stored = np.array([_as_float(value) if is_number(value) else np.nan for value in values], dtype=float)
    return _as_arrow("" if is_number(value) else text_of(value) for value in values), stored


def _as_arrow(texts: Iterable[str]) -> Any:
    """Trimmed. Half a character, which Python's text can hold but Arrow's can't, becomes a question mark."""
    return trimmed(pa.array([text.encode(errors="replace") for text in texts], pa.large_string()))


def _as_float(value: Any) -> float:
    try:
        return float(value)
    except OverflowError:
        return np.inf


def _holds_text(series: Any) -> bool:
    return bool(pd.api.types.infer_dtype(series, skipna=True) == "string")
