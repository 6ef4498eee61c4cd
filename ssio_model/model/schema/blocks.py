"""The `blocks` of a model file."""

from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, WithJsonSchema, WrapValidator, model_validator

from ssio_constraints.base import limits_of
from ssio_model.model.schema import value_types
from ssio_model.model.schema.sections import Handler, Names, Section, complain
from ssio_model.model.schema.value_types import NUMBER_SCHEMA, Count, Key, Name, OrAlso
from ssio_model.problem.block_ranges import NO_LIMIT, Range
from ssio_model.problem.errors import FIXED

_LARGEST_VARIANCE = 1e8  # beyond it, what lies between the blocks is lost to rounding


def _variance(value: object) -> float:
    if isinstance(value, str) and value.strip().lower() == "fixed":
        return FIXED
    number = value_types.as_number(value)
    if number is None:
        raise value_types.expected("a number, 0 or more, or 'fixed'", value)
    if number < 0:
        raise ValueError(f"A variance can't be negative, as {number:.12g} is.")
    if number > _LARGEST_VARIANCE:
        raise ValueError(f"{number:.12g} is too large to work with. For blocks that may differ at will, write 'fixed'.")
    return number


def _own_variance(value: object) -> float:
    if (number := value_types.finite(value)) < 0:
        raise ValueError(f"A variance can't be negative, as {number:.12g} is.")
    return number


def whole_range(equals: int | None, at_most: int | None, at_least: int | None) -> Range:
    low, high = limits_of("It", equals, at_most, at_least)
    return int(max(low, 1)), int(min(high, NO_LIMIT))


class RangeKeys(Section):
    """A range for a number of blocks, or of runs in a block."""

    at_least: Count | None = Field(None, description="The fewest.")
    at_most: Count | None = Field(None, description="The most.")
    equals: Count | None = Field(None, description="The exact number, which a plain number also gives.")

    @property
    def limits(self) -> Range:
        return whole_range(self.equals, self.at_most, self.at_least)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if complain(lambda: self.limits)[1] < 1:
            raise ValueError("It must allow 1 or more.")
        return self


def _range(value: object, handler: Handler) -> Any:
    return handler(value if isinstance(value, dict) else {"equals": value_types.count_of(value)})


Amount = Annotated[RangeKeys, WrapValidator(_range), OrAlso(({"type": ["integer", "string"], "minimum": 1},))]


class BlockKeys(Section):
    """One level of blocks. Give `count` and `size`, or `sizes`, or `by`, or `reset`."""

    count: Amount | None = Field(
        None, description="The number of blocks in the whole design, or `{at_least, at_most}`. It may be left open."
    )
    size: Amount | None = Field(
        None, description="The number of runs in each block, or `{at_least, at_most}`. It may be left open."
    )
    sizes: tuple[Count, ...] | None = Field(None, description="Instead of `count` and `size`: the size of each block.")
    by: Name | None = Field(None, description="Instead of those: the column that says which block each row belongs to.")
    reset: Name | None = Field(
        None, description="Or else a column: a new block starts whenever that changes. Such levels may overlap."
    )
    crosses: Names = Field(
        (),
        description="An earlier level that the design fills. Within the blocks around both, each block of this level "
        "then meets each of that one equally often, as columns do rows.",
    )
    variance: Annotated[float, PlainValidator(_variance), WithJsonSchema(NUMBER_SCHEMA)] = Field(
        1.0,
        description="The variance of a block's shared error over that of a run's own error, or `fixed`. Where `noise` "
        "is not one number, it is in the response's units squared. Beside `random`, the default is 0.",
    )
    random: dict[Key, Annotated[float, PlainValidator(_own_variance), WithJsonSchema(NUMBER_SCHEMA)]] = Field(
        {},
        description="The variance between blocks of each parameter that differs between them, or of its logarithm, as "
        "in `{log(cl): 0.07, ka: 0.6}`. With a `formula`, it names terms that have a random slope.",
    )
    schedules: Count | None = Field(
        None, description="The most different sets of runs among the blocks. With 1, every block has the same runs."
    )
    hold: Names = Field((), description="Columns that are the same throughout a block: the hard-to-change factors.")

    @property
    def is_filled(self) -> bool:
        """Whether the design chooses which runs share a block, and not their rows or their order."""
        return self.by is None and self.reset is None

    @model_validator(mode="before")
    @classmethod
    def _no_shift_beside_random(cls, keys: Any) -> Any:
        is_left_out = isinstance(keys, dict) and keys.get("random") and keys.get("variance") is None
        return {**keys, "variance": 0} if is_left_out else keys

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.reset is not None and (self.model_fields_set - {"reset", "variance"}):
            raise ValueError("With `reset` the order of the runs makes the blocks, so give only their `variance`.")
        if self.reset is not None and self.variance == FIXED:
            raise ValueError(
                "With `reset`, give a number as the `variance`. Fixed blocks would hide that column's effect."
            )
        if self.by is not None and (self.count or self.size or self.sizes is not None):
            raise ValueError(
                "With `by` the rows already belong to blocks, so leave out count, size and sizes. A quota can limit "
                "the runs in each, and a budget with `setup` how many are used."
            )
        if self.by is not None and self.crosses:
            raise ValueError("Levels with `by` cross wherever their columns do, so leave out `crosses`.")
        if self.schedules == 0:
            raise ValueError("`schedules` must be 1 or more.")
        if self.schedules and (self.by is not None or self.sizes is not None):
            raise ValueError("`schedules` goes with `count` and `size`, since the design must be free to copy a block.")
        if self.sizes is not None and (self.count or self.size):
            raise ValueError("Give either sizes, or count and size.")
        if self.sizes is not None and not min(self.sizes, default=0):
            raise ValueError("`sizes` needs at least one block, and at least one run in each.")
        return self
