"""The kinds of value in a model file. Each is read by one function, which complains in the user's terms."""

import math
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Annotated, Any

from pydantic import GetCoreSchemaHandler, GetJsonSchemaHandler, PlainValidator, WithJsonSchema

from ssio_model.tables.columns.number_grammar import parse_number
from ssio_model.tables.text import fold, quoted

MAX_RUNS = 1_000_000
_LARGEST_BOUND = 1e150  # its square must not overflow
OBSERVED = "observed"
UNLIMITED = "unlimited"

NUMBER_SCHEMA = {"type": ["number", "string"]}
TEXT_SCHEMA = {"type": "string"}
LEVELS_SCHEMA = {"type": "array", "items": {"type": ["number", "string", "boolean"]}, "minItems": 1}


@dataclass(frozen=True, eq=False)
class OrAlso:
    """Widens a field's JSON Schema by the shorthands that its validator accepts."""

    shorthands: tuple[Mapping[str, Any], ...]

    def __get_pydantic_json_schema__(self, core: Any, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        return {"anyOf": [*map(dict, self.shorthands), handler(core)]}


class Word:
    """Marks a field that holds one of a few words, in any letter case."""

    def __init__(self, *choices: str) -> None:
        self.choices = choices

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> Any:
        return PlainValidator(self._choose).__get_pydantic_core_schema__(source, handler)

    def __get_pydantic_json_schema__(self, core: Any, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        return {"enum": list(self.choices)}

    def _choose(self, value: object) -> str:
        if not isinstance(value, str) or value.strip().lower() not in self.choices:
            raise expected(" or ".join(map(repr, self.choices)), value)
        return value.strip().lower()


def expected(wanted: str, value: object) -> ValueError:
    found = "nothing" if value is None else str(value).lower() if isinstance(value, bool) else reprlib.repr(value)
    return ValueError(f"Expected {wanted}, not {found}.")


def as_number(value: object) -> float | None:
    """The number that a value spells, infinite ones included."""
    if isinstance(value, str):
        return parse_number(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        return None
    try:
        return None if math.isnan(value) else float(value)
    except OverflowError:  # an integer of hundreds of digits
        return None


def finite(value: object) -> float:
    number = as_number(value)
    if number is None or not math.isfinite(number):
        raise expected("a finite number", value)
    return number


def count_of(value: object) -> int:
    number = as_number(value)
    if number is None or number < 0 or not number.is_integer():
        raise expected("a whole number, 0 or more", value)
    if number > MAX_RUNS:
        raise ValueError(f"{number:,.15g} is more than the limit of {MAX_RUNS:,} runs.")
    return int(number)


def name_of(value: object) -> str:
    """YAML reads a name such as 2024 as a number."""
    if isinstance(value, bool) or not isinstance(value, str | int | float) or not str(value).strip():
        raise expected("a name", value)
    return str(value)


def id_of(value: object) -> str | int | float:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise expected("a row's id or position", value)
    return value


def _cost(value: object) -> str | float:
    if isinstance(value, str):
        return value
    if as_number(value) is None:
        raise expected("a column, an expression or a number", value)
    return finite(value)


def _repeats(value: object) -> str | float:
    if isinstance(value, str) and value.strip().lower() == UNLIMITED:
        return math.inf
    number = as_number(value)
    if number is None and isinstance(value, str):
        return value
    if number is None or number < 1 or not (number.is_integer() or number == math.inf):
        raise expected(f"a whole number of 1 or more, a column, or {UNLIMITED}", value)
    return number


def _bound(value: object) -> str | float:
    number = as_number(value)
    if number is not None and _LARGEST_BOUND < abs(number) < math.inf:
        raise ValueError(f"{number:g} is too large to work with. For no bound, write .inf or -.inf.")
    if number is not None:
        return number
    if not isinstance(value, str):
        raise expected(f"a number, a column, {OBSERVED} or .inf for each bound", value)
    return OBSERVED if value.strip().lower() == OBSERVED else value


def bounds_of(value: object) -> tuple[str | float, str | float]:
    if isinstance(value, str) and _bound(value) == OBSERVED:
        return OBSERVED, OBSERVED
    if not isinstance(value, list) or len(value) != 2:
        raise expected(f"[low, high] or {OBSERVED}", value)
    low, high = map(_bound, value)
    if isinstance(low, float) and isinstance(high, float):
        _check_order(low, high)
    if low == math.inf or high == -math.inf:
        raise ValueError(f"No number lies between {low} and {high}.")
    return low, high


def _span(value: object) -> tuple[float, float]:
    if not isinstance(value, list) or len(value) != 2:
        raise expected("[low, high]", value)
    low, high = (float(_bound(finite(end))) for end in value)
    _check_order(low, high)
    return low, high


def _check_order(low: float, high: float) -> None:
    if low > high:
        raise ValueError(f"The bounds are reversed: the lower, {low:.12g}, is above the upper, {high:.12g}.")


def levels_of(value: object) -> tuple[float, ...] | tuple[str, ...]:
    if not isinstance(value, list) or not value:
        raise expected("a list of levels, or {between: [low, high]}", value)
    # A level such as 007 is a label, which would be lost as a number.
    labels = any(isinstance(level, str) and level[:1] == "0" and level[1:2].isdigit() for level in value)
    if not labels and all(as_number(level) is not None for level in value):
        numbers = tuple(map(finite, value))
        _check_distinct(numbers, numbers)
        return numbers
    names = tuple(str(level).lower() if isinstance(level, bool) else name_of(level).strip() for level in value)
    _check_distinct(names, tuple(map(fold, names)))
    return names


def _choices(value: object) -> tuple[float, ...] | tuple[str, ...] | str:
    if isinstance(value, str) and value.strip().lower() == OBSERVED:
        return OBSERVED
    if not isinstance(value, list) or not value:
        raise expected(f"a list of values, or {OBSERVED}", value)
    return levels_of(value)


def _step(value: object) -> float:
    if (step := finite(value)) <= 0:
        raise expected("a step above 0", value)
    return step


def _check_distinct(levels: tuple[object, ...], keys: tuple[object, ...]) -> None:
    seen = set()
    for level, key in zip(levels, keys, strict=True):
        if key in seen:
            raise ValueError(
                f"The level {quoted(level) if isinstance(level, str) else format(level, '.12g')} is listed twice."
            )
        seen.add(key)


def as_list(value: object) -> object:
    """One item may stand for a list of one."""
    return [value] if isinstance(value, str | int | float) else value


def pair_of(item: Mapping[str, Any]) -> dict[str, Any]:
    return {"type": "array", "items": dict(item), "minItems": 2, "maxItems": 2}


Number = Annotated[float, PlainValidator(finite), WithJsonSchema(NUMBER_SCHEMA)]
Count = Annotated[int, PlainValidator(count_of), WithJsonSchema({"type": ["integer", "string"], "minimum": 0})]
Name = Annotated[str, PlainValidator(name_of), WithJsonSchema(NUMBER_SCHEMA)]
Key = Annotated[str, PlainValidator(name_of), WithJsonSchema(TEXT_SCHEMA)]
Id = Annotated[str | int | float, PlainValidator(id_of), WithJsonSchema(NUMBER_SCHEMA)]
Cost = Annotated[str | float, PlainValidator(_cost), WithJsonSchema(NUMBER_SCHEMA)]
Repeats = Annotated[str | float, PlainValidator(_repeats), WithJsonSchema(NUMBER_SCHEMA)]
Span = Annotated[tuple[float, float], PlainValidator(_span), WithJsonSchema(pair_of(NUMBER_SCHEMA))]
BOUNDS_SCHEMAS = ({"const": OBSERVED}, pair_of(NUMBER_SCHEMA))
Bounds = Annotated[
    tuple[str | float, str | float], PlainValidator(bounds_of), WithJsonSchema({"anyOf": list(BOUNDS_SCHEMAS)})
]
Step = Annotated[float, PlainValidator(_step), WithJsonSchema(NUMBER_SCHEMA)]
Choices = Annotated[
    tuple[float, ...] | tuple[str, ...] | str,
    PlainValidator(_choices),
    WithJsonSchema({"anyOf": [{"const": OBSERVED}, LEVELS_SCHEMA]}),
]
