"""The keys of budgets, quotas and spacing."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, PlainValidator, ValidationInfo, WithJsonSchema, model_validator

from ssio_constraints.kinds.strata import Limits, columns_of
from ssio_model.model.schema import value_types
from ssio_model.model.schema.sections import Names, Section, complain
from ssio_model.model.schema.targets import Positive
from ssio_model.model.schema.value_types import NUMBER_SCHEMA, Cost, Key, Name
from ssio_model.tables.text import fold, plain, quoted


def _by(value: object) -> str | tuple[str, ...]:
    names = tuple(map(value_types.name_of, value if isinstance(value, list) and value else [value]))
    if twice := [name for place, name in enumerate(names) if name in names[:place]]:
        raise ValueError(f"{quoted(twice[0])} is listed twice.")
    return names if names[1:] else names[0]


def _by_level(value: object, number: Callable[[object], float]) -> Any:
    if not isinstance(value, dict):
        return endless if (endless := value_types.as_number(value)) in (math.inf, -math.inf) else number(value)
    limits = {}
    for level, limit in value.items():
        try:
            limits[level] = _by_level(limit, number)
        except ValueError as error:
            raise ValueError(f"For {quoted(level)}: {error}") from None
    return limits


def _limit(number: Callable[[object], float]) -> PlainValidator:
    def read(value: object, info: ValidationInfo) -> Any:
        if not isinstance(value, dict) and not _is_expression(value):
            return number(value)
        if info.data.get("by", "at fault") is None:
            advice = "A limit that is a column, or differs by level, needs `by`."
            raise ValueError(f"{value_types.expected('a finite number', value)} {advice}")
        return _by_level(value, number) if isinstance(value, dict) else value

    return PlainValidator(read)


def _is_expression(value: object) -> bool:
    """`stock` and `2 * stock` are, whereas `1,200` and `8 h` are numbers that can't be read."""
    if not isinstance(value, str) or value_types.as_number(value) is not None:
        return False
    return not value.lstrip()[:1].isdigit() or not set(value).isdisjoint("+-*/^")


_LIMIT_SCHEMA = WithJsonSchema({"type": ["number", "string", "object"]})
_BY_SCHEMA = WithJsonSchema({"anyOf": [NUMBER_SCHEMA, {"type": "array", "items": NUMBER_SCHEMA, "minItems": 1}]})
By = Annotated[Any, PlainValidator(_by), _BY_SCHEMA]  # a name, or a tuple of several
TotalLimit = Annotated[Any, _limit(value_types.finite), _LIMIT_SCHEMA]
CountLimit = Annotated[Any, _limit(value_types.count_of), _LIMIT_SCHEMA]


class SetupKeys(Section):
    """A cost that is paid once for each level of a column that is used."""

    by: Name = Field(description="The column whose levels have to be set up, such as a site or an instrument.")
    cost: Cost = Field(description="One number for every level, or a column that is the same within each level.")


def _as_setups(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


Setups = Annotated[
    tuple[SetupKeys, ...], BeforeValidator(_as_setups, json_schema_input_type=SetupKeys | list[SetupKeys])
]


class BudgetKeys(Section):
    """A limit on a cost, summed over the selected runs. Give `equals`, or one or both of the other limits."""

    cost: Cost | None = Field(
        None,
        description="A column, an expression of columns, or one number for every run. Optional with `setup` or "
        "`change`.",
    )
    by: By | None = Field(
        None,
        description="A column, or a list of them. The budget then holds at each level, or each combination of levels, "
        "and a limit may also be a column or `{level: limit}`.",
    )
    setup: Setups = Field((), description="A cost that is paid once for each level that is used, or a list of them.")
    change: dict[Key, Positive] = Field(
        {}, description="`{column: cost}`, paid whenever a run differs in that column from the run before it."
    )
    equals: TotalLimit | None = Field(None, description="The exact total.")
    at_most: TotalLimit | None = Field(None, description="The highest total.")
    at_least: TotalLimit | None = Field(None, description="The lowest total.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.change and self.by is not None:
            raise ValueError("A `change` lies between two runs, so it belongs to no level of `by`. Leave one out.")
        if self.cost is None and not self.setup and not self.change:
            raise ValueError("The key 'cost' is missing.")
        complain(lambda: _limits(self).check("It", has_levels=self.by is not None, optional=True))
        return self


class QuotaKeys(Section):
    """A limit on the number of runs at each level of a column. It is a number, a column or `{level: limit}`."""

    by: By = Field(description="The column whose levels are counted, or a list of them to count each combination.")
    equals: CountLimit | None = Field(None, description="The exact number of runs at each level.")
    at_most: CountLimit | None = Field(None, description="The most runs at each level.")
    at_least: CountLimit | None = Field(None, description="The fewest runs at each level.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        complain(lambda: _limits(self).check("It", has_levels=True))
        return self


class SpacingKeys(Section):
    """How far apart the values of any two runs must be."""

    at_least: Positive = Field(description="The smallest difference that is allowed, in the column's units.")
    within: Names = Field((), description="A column, or a list of them. Only runs at the same levels are kept apart.")


def _limits(keys: BudgetKeys | QuotaKeys) -> Limits:
    return Limits(keys.equals, keys.at_most, keys.at_least)


def filled_block_clashes(
    filled: list[str],
    budgets: Mapping[str, BudgetKeys],
    quotas: Mapping[str, QuotaKeys],
    spacing: Mapping[str, SpacingKeys],
) -> Iterator[str]:
    """Blocks that the design fills are alike until it has filled them."""
    sections: dict[str, Mapping[str, BudgetKeys | QuotaKeys]] = {"budgets": budgets, "quotas": quotas}
    asked = {f"spacing.{name}": (keys.within, False) for name, keys in spacing.items()}
    for section, limits in sections.items():
        asked |= {
            f"{section}.{name}": (columns_of(one.by), _limits(one).differ_by_level) for name, one in limits.items()
        }
    for key, (by, differs) in asked.items():
        named = [block for block in filled if fold(block) in map(fold, by)]
        if named[1:]:
            yield f"{plain(key)}: It may go by one level that the design fills. Name only {quoted(named[-1])}."
        elif named and differs:
            yield (
                f"{plain(key)}: The design fills the blocks {quoted(named[0])}, so they all have one limit. For limits "
                "that differ, make the blocks a factor or a column, and give them `by`."
            )
    for name, budget in budgets.items():
        paid_by = {*columns_of(budget.by), *(one.by for one in budget.setup)} if budget.by and budget.setup else ()
        if not set(map(fold, filled)).isdisjoint(map(fold, paid_by)):
            yield (
                f"budgets.{plain(name)}: With blocks that the design fills, a budget has `by` or `setup`, and not "
                "both. Take what each block must pay off its limit."
            )
