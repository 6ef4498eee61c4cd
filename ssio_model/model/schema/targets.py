"""The `targets` of a model file."""

from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, WithJsonSchema, WrapValidator, model_validator

from ssio_model.model.schema import value_types
from ssio_model.model.schema.sections import Handler, Names, Section
from ssio_model.model.schema.value_types import NUMBER_SCHEMA, Key, OrAlso
from ssio_model.problem.goals import LARGEST_ASKED, SMALLEST_ASKED


def positive(value: object) -> float:
    if not SMALLEST_ASKED < (number := value_types.finite(value)) < LARGEST_ASKED:
        raise value_types.expected("a positive number" if number <= 0 else "a number of a less extreme size", value)
    return number


def chance(value: object) -> float:
    if not 0 < (number := value_types.finite(value)) < 1:
        raise value_types.expected("a number above 0 and below 1", value)
    return number


Positive = Annotated[float, PlainValidator(positive), WithJsonSchema(NUMBER_SCHEMA)]
Chance = Annotated[float, PlainValidator(chance), WithJsonSchema(NUMBER_SCHEMA)]


def _by_term(value: object, handler: Handler) -> Any:
    if value == {}:
        raise value_types.expected("a number, or one for each of some terms", value)
    return handler(value) if isinstance(value, dict) else positive(value)


ByTerm = Annotated[dict[Key, Positive], WrapValidator(_by_term), OrAlso((NUMBER_SCHEMA,))]


class PowerKeys(Section):
    """The power that each term's test must have."""

    at_least: Chance = Field(description="The lowest power, such as 0.8.")
    difference: ByTerm | None = Field(
        None,
        description="The change in the mean response that is to be detected: between any two levels of a category, or "
        "between a numeric term's lowest and highest value. The default is twice `noise`. `{term: difference}` also "
        "says which terms to test.",
    )
    effect: Positive | None = Field(
        None,
        description="Instead of `difference`: the size of a numeric coefficient, or the difference between two levels, "
        "over `noise`. Without it, the terms of a curve or a family are tested at their guesses.",
    )
    category_effect: Positive | None = Field(None, description="Another `effect`, for the terms that have a category.")
    alpha: Chance = Field(0.05, description="The level of the test.")
    terms: Names = Field((), description="The terms to test. By default, all but the intercept.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.at_least <= self.alpha:
            raise ValueError(f"Any test has a power of at least its alpha, {self.alpha:.12g}. Ask for more than that.")
        if self.difference is not None and self.effect is not None:
            raise ValueError("Give either difference or effect, not both.")
        if self.category_effect is not None and self.effect is None:
            raise ValueError("category_effect goes with effect, which is then for the numeric terms.")
        return self


def _power(value: object, handler: Handler) -> Any:
    return handler(value if isinstance(value, dict) else {"at_least": chance(value)})


class TargetKeys(Section):
    """What a design must reach."""

    value: Positive | None = Field(None, description="The highest value of the criterion.")
    standard_error: ByTerm | None = Field(
        None, description="The highest standard error of every coefficient, or `{term: limit}`."
    )
    power: Annotated[PowerKeys, WrapValidator(_power), OrAlso((NUMBER_SCHEMA,))] | None = Field(
        None,
        description="The lowest power of each term's test, or `{at_least: 0.8, difference: 4}` and its other keys.",
    )
    pure_error: value_types.Count | None = Field(
        None, description="The fewest degrees of freedom for pure error, which come from runs at the same setting."
    )
    lack_of_fit: value_types.Count | None = Field(
        None, description="The fewest for lack of fit, which come from more settings than there are terms."
    )
