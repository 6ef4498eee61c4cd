"""The `correlation` of a model file."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, WithJsonSchema, model_validator

from ssio_model.model.schema import value_types
from ssio_model.model.schema.sections import FIELD_CRITERIA, Names, Section, Source
from ssio_model.model.schema.targets import Positive
from ssio_model.model.schema.value_types import NUMBER_SCHEMA, Key, Word
from ssio_model.problem.correlation import SHAPES


def _rho(value: object) -> float:
    if not -1 < (number := value_types.finite(value)) < 1:
        raise value_types.expected("a correlation above -1 and below 1", value)
    return number


def _share(value: object) -> float:
    if not 0 <= (number := value_types.finite(value)) < 1:
        raise value_types.expected("a share of the variance, from 0 to below 1", value)
    return number


class CorrelationKeys(Section):
    """How the runs' own errors are correlated. Give `along`, `distance` or `matrix`. Several of them multiply."""

    along: dict[Key, Annotated[float, PlainValidator(_rho), WithJsonSchema(NUMBER_SCHEMA)]] = Field(
        {},
        description="`{column: rho}`: errors one unit apart in that column have the correlation rho, and those k "
        "apart rho^k. The column may be `order`.",
    )
    distance: Names = Field((), description="The columns of a run's coordinates, for a correlation by distance.")
    range: Positive | None = Field(None, description="With `distance`: what the distance is divided by.")
    shape: Annotated[str, Word(*SHAPES)] = Field(
        "exponential",
        description="With `distance`: `exponential` for exp(-d), `gaussian` for exp(-d^2), `matern32` or `matern52`.",
    )
    matrix: Source | None = Field(
        None,
        description="The covariance of the errors over `noise` squared, with a row and a column for each candidate: "
        "in their order, or under their ids.",
    )
    within: Names = Field((), description="Columns, or a level of blocks. Only runs that share these are correlated.")
    nugget: Annotated[float, PlainValidator(_share), WithJsonSchema(NUMBER_SCHEMA)] = Field(
        0.0, description="The share of a run's variance that is independent, such as that of measuring it."
    )

    @property
    def coordinates(self) -> tuple[str, ...]:
        return (*self.along, *self.distance)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.coordinates and self.matrix is None:
            raise ValueError("Give along, distance or matrix.")
        if self.distance and self.range is None:
            raise ValueError("A `distance` needs a `range`, in the units of its columns.")
        if not self.distance and self.model_fields_set & {"range", "shape"}:
            raise ValueError("`range` and `shape` go with `distance`.")
        return self


def field_criterion(keys: Mapping[Any, Any]) -> str:
    """Its name, or nothing where the criterion is one of the coefficients."""
    name = str(keys.get("criterion", "")).strip().lower()
    return name if name in FIELD_CRITERIA else ""


def correlation_clashes(keys: Mapping[Any, Any]) -> Iterator[str]:
    if "correlation" in keys and str(keys.get("family", "")).strip().lower() == "choice":
        yield "correlation: The options of a question have no errors of their own to correlate."
    if not (name := field_criterion(keys)):
        return
    if "correlation" not in keys:
        yield f"criterion: {name} judges places in a random field, so it needs a `correlation`."
    refused = ["mean", "parameters", "weight", "blocks", "prior", "impute", "unknown", "potential", "models"]
    refused += ["formula", "features", "region", "minimise", "minimize"] * (name == "entropy")
    for key in (key for key in refused if key in keys):
        yield f"criterion: {name} is for like measurements of one field at given places, so it takes no `{key}`."
    select = keys.get("select")
    if name == "entropy" and (select is None or (isinstance(select, dict) and "equals" not in select)):
        yield "criterion: entropy compares designs of one size, so it needs one number as `select`."
    if isinstance(targets := keys.get("targets"), dict) and set(targets) - {"value"}:
        yield f"targets: With the criterion {name}, the only target is `value`."
