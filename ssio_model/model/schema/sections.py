"""The parts of a model file that have keys of their own."""

from collections.abc import Callable
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    WrapValidator,
    model_validator,
)

from ssio_constraints.base import Constraint, limits_of
from ssio_constraints.errors import ModelError
from ssio_constraints.kinds.rules import AtMostOneOf, IfThen
from ssio_model.model.schema import value_types
from ssio_model.model.schema.value_types import Count, Id, Key, Name, Number, OrAlso, Span, Word

Handler = Callable[[Any], Any]
_CRITERIA = ("A", "D", "E", "I", "V", "G", "T")
FIELD_CRITERIA = ("entropy", "kriging")
_ONE_ITEM = OrAlso((value_types.NUMBER_SCHEMA,))

Ids = Annotated[tuple[Id, ...], BeforeValidator(value_types.as_list), _ONE_ITEM]
Names = Annotated[tuple[Name, ...], BeforeValidator(value_types.as_list), _ONE_ITEM]
Texts = Annotated[tuple[str, ...], BeforeValidator(value_types.as_list), OrAlso((value_types.TEXT_SCHEMA,))]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @classmethod
    def known_keys(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]


class TableFile(Section):
    """A table's file, with what can't be told from the file itself."""

    path: str = Field(
        description="CSV, TSV, xlsx, xls, ods, Parquet or JSON; relative to the model file. For `experiments`, also a "
        "folder of Parquet files."
    )
    sheet: Id | None = Field(None, description="The name of a workbook's sheet.")
    encoding: str | None = Field(None, description="Such as `cp1250`, for a file that isn't Unicode or cp1252.")
    delimiter: str | None = Field(None, description="The character between cells, where the guess is wrong.")
    header: Count | None = Field(None, description="The line that holds the columns' names, counting from 1.")
    text: Names = Field((), description="Columns that hold levels exactly as typed, whatever they look like.")
    decimal: Annotated[str, Word(".", ",")] | None = Field(
        None, description="The decimal mark, `.` or `,`, where a number such as 1,250 could be read either way."
    )


class Size(Section):
    """A range for the number of runs."""

    at_least: Count | None = Field(None, description="The fewest runs.")
    at_most: Count | None = Field(None, description="The most runs.")
    equals: Count | None = Field(None, description="The exact number of runs, which a plain number also gives.")

    @property
    def limits(self) -> tuple[float, float]:
        low, high = limits_of("It", self.equals, self.at_most, self.at_least)
        return max(low, 0), high

    @model_validator(mode="after")
    def _check(self) -> Self:
        if complain(lambda: self.limits)[1] < 1:
            raise ValueError("A design needs at least one run.")
        return self


class Rule(Section):
    """Either `if` with `then`, or `at_most_one_of`."""

    if_: Id | None = Field(None, alias="if", description="A row. The rule applies if it is run at all.")
    then: Ids | None = Field(None, description="The rows that must then be run too.")
    at_most_one_of: Ids | None = Field(None, description="At most one of these rows is run.")

    def constraint(self) -> Constraint:
        if self.if_ is not None and self.then is not None and self.at_most_one_of is None:
            return IfThen(self.if_, self.then)
        if self.if_ is None and self.then is None and self.at_most_one_of is not None:
            return AtMostOneOf(self.at_most_one_of)
        raise ModelError("A rule has either 'if' with 'then', or 'at_most_one_of'.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        complain(self.constraint)
        return self


class FactorRange(Section):
    """A numeric factor that takes its values from a range."""

    between: Span = Field(description="The factor's range, `[low, high]`.")
    step: value_types.Step | None = Field(
        None, description="The factor is `low` plus a whole number of these steps. Without it, it is continuous."
    )


class BlankKeys(Section):
    """The values that a column's blank cells may take. Give `between` or `one_of`."""

    between: value_types.Bounds | None = Field(None, description="`[low, high]` or `observed`, as in the short form.")
    step: value_types.Step | None = Field(
        None, description="With `between`: the cell is `low` plus a whole number of these steps."
    )
    one_of: value_types.Choices | None = Field(
        None, description="A list of numbers or of a category's levels, or `observed` for those of the known cells."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.between is None) == (self.one_of is None):
            raise ValueError("Give either between or one_of.")
        if self.step is not None and self.between is None:
            raise ValueError("A step goes with between, not with one_of.")
        return self


def _run(value: object, handler: Handler) -> Any:
    if not isinstance(value, dict):
        return handler(value)
    return {str(factor): value_types.levels_of([level])[0] for factor, level in value.items()}


class IncludedRun(Section):
    """A run that the design must have, and how often."""

    run: Annotated[Id, WrapValidator(_run), OrAlso(({"type": "object"},))] = Field(
        description="A row's id or position. With `factors` it may be a point: a value for each factor."
    )
    times: Count = Field(1, description="The fewest runs of it.")

    @property
    def point(self) -> dict[str, float | str] | None:
        run: object = self.run
        return run if isinstance(run, dict) else None


def _weights(value: object, handler: Handler) -> Any:
    if isinstance(value, str):
        return value
    return tuple(map(value_types.finite, value)) if isinstance(value, list) else handler(value)


_NUMBERS = {"type": "array", "items": value_types.NUMBER_SCHEMA}


class SubsetCriterion(Section):
    """A criterion for some of the coefficients. Give one key."""

    c: Annotated[dict[Key, Number], WrapValidator(_weights), OrAlso((_NUMBERS, value_types.TEXT_SCHEMA))] | None = (
        Field(
            None,
            description="`{term: weight}`, or a weight for each term: the variance of that combination. Or an "
            "of the parameters, such as `-a / b`: the variance of that function.",
        )
    )
    A: Names | None = Field(None, description="The sum of the variances of these terms' coefficients.")
    D: Names | None = Field(None, description="The generalised variance of these terms' coefficients.")
    pairwise: Name | None = Field(
        None, description="A category: the mean variance of the difference between two of its levels."
    )

    @property
    def function(self) -> str | None:
        c: object = self.c
        return c if isinstance(c, str) else None

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = [terms for terms in (self.c, self.A, self.D, self.pairwise) if terms is not None]
        if len(given) != 1 or not given[0]:
            raise ValueError("Give one of c, A, D and pairwise, with at least one term.")
        return self


def complain(check: Callable[[], Any]) -> Any:
    try:
        return check()
    except ModelError as error:
        raise ValueError(str(error)) from None


def is_in_memory(value: object) -> bool:
    """A DataFrame or an array, which only Python can give."""
    is_structured = bool(getattr(getattr(value, "dtype", None), "names", None))
    return getattr(value, "ndim", None) == 2 or is_structured or hasattr(value, "to_pandas")


def _source(value: object, handler: Handler) -> Any:
    if isinstance(value, str | dict):
        return handler({"path": value} if isinstance(value, str) else value)
    if is_in_memory(value) or (isinstance(value, list) and value and isinstance(value[0], dict | list)):
        return value
    raise value_types.expected("a file's path, or a table with at least one row", value)


def _size(value: object, handler: Handler) -> Any:
    if isinstance(value, dict):
        return handler(value)
    return handler({"equals": value_types.count_of(value)})


def _factor(value: object, handler: Handler) -> Any:
    if isinstance(value, dict) and list(value) == ["one_of"]:
        return value_types.levels_of(value["one_of"])
    return handler(value) if isinstance(value, dict) else value_types.levels_of(value)


def _blank(value: object, handler: Handler) -> Any:
    if isinstance(value, dict):
        return handler(value)
    return BlankKeys.model_construct(between=value_types.bounds_of(value))


def _included(value: object, handler: Handler) -> Any:
    return handler(value) if isinstance(value, dict) else IncludedRun.model_construct(run=value_types.id_of(value))


def _as_items(value: object) -> object:
    return [value] if isinstance(value, dict) else value_types.as_list(value)


def _criterion(value: object, handler: Handler) -> Any:
    if isinstance(value, dict):
        return handler(value)
    if isinstance(value, str) and value.strip().lower() in FIELD_CRITERIA:
        return value.strip().lower()
    if not isinstance(value, str) or value.strip().upper() not in _CRITERIA:
        raise value_types.expected(
            ", ".join(_CRITERIA + FIELD_CRITERIA)
            + ", {c: {term: weight}}, {A: [terms]}, {D: [terms]} or {pairwise: factor}",
            value,
        )
    return value.strip().upper().replace("V", "I")


def _precision(value: object) -> float:
    if (number := value_types.finite(value)) < 0:
        raise ValueError(f"A precision can't be negative, as {number:.12g} is.")
    return number


def _prior(value: object, handler: Handler) -> Any:
    """Gives a number, a tuple or a dict of numbers, or the source of a matrix."""
    if value_types.as_number(value) is not None:
        return _precision(value)
    if isinstance(value, dict) and not isinstance(value.get("path"), str):
        return {str(term): _precision(number) for term, number in value.items()}
    if isinstance(value, list) and value and not isinstance(value[0], list | dict):
        return tuple(map(_precision, value))
    if isinstance(value, str | dict | list) or is_in_memory(value):
        return _source(value, handler)
    raise value_types.expected("a number, a value for each term, or a matrix", value)


ROWS_SCHEMA = {"type": "array", "items": {"type": ["object", "array"]}, "minItems": 1}
_BY_TERM = {"type": "object", "additionalProperties": value_types.NUMBER_SCHEMA}
_ONE_OF = {"type": "object", "properties": {"one_of": value_types.LEVELS_SCHEMA}, "required": ["one_of"]}

# Each of these also lets through what its validator makes of a shorthand: rows, levels, a letter, a number.
Source = Annotated[TableFile, WrapValidator(_source), OrAlso((value_types.TEXT_SCHEMA, ROWS_SCHEMA))]
Prior = Annotated[
    TableFile, WrapValidator(_prior), OrAlso((value_types.NUMBER_SCHEMA, _NUMBERS, _BY_TERM, ROWS_SCHEMA))
]
Select = Annotated[Size, WrapValidator(_size), OrAlso(({"type": ["integer", "string"], "minimum": 1},))]
Factor = Annotated[FactorRange, WrapValidator(_factor), OrAlso((value_types.LEVELS_SCHEMA, _ONE_OF))]
Blank = Annotated[BlankKeys, WrapValidator(_blank), OrAlso(value_types.BOUNDS_SCHEMAS)]
Included = Annotated[
    tuple[Annotated[IncludedRun, WrapValidator(_included), _ONE_ITEM], ...], BeforeValidator(_as_items), _ONE_ITEM
]
CriterionKeys = Annotated[
    SubsetCriterion, WrapValidator(_criterion), OrAlso(({"enum": [*_CRITERIA, *FIELD_CRITERIA]},))
]
