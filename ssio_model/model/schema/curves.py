"""The keys that state a curve: its mean, its parameters and its family."""

import re
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, WithJsonSchema, WrapValidator, model_validator

from ssio_model.expressions.external import External
from ssio_model.model.schema import value_types
from ssio_model.model.schema.sections import ROWS_SCHEMA, Handler, Section, TableFile, is_in_memory
from ssio_model.model.schema.targets import positive
from ssio_model.model.schema.value_types import Key, OrAlso, Span

CHOICE = "choice"
# For each family, the links that it takes. The first is its default.
LINKS = {
    "normal": ("identity", "log", "inverse"),
    "binomial": ("logit", "probit", "cloglog", "log", "identity"),
    "poisson": ("log", "identity", "sqrt"),
    "gamma": ("log", "inverse", "identity"),
    CHOICE: ("logit",),
}
ALL_LINKS = tuple(dict.fromkeys(link for links in LINKS.values() for link in links))


def _mean_and_deviation(value: object) -> tuple[float, float]:
    if not isinstance(value, list) or len(value) != 2:
        raise value_types.expected("[mean, standard deviation]", value)
    mean, deviation = map(value_types.finite, value)
    if deviation < 0:
        raise ValueError(f"A standard deviation can't be negative, as {deviation:.12g} is.")
    return mean, deviation


_Moments = Annotated[
    tuple[float, float],
    PlainValidator(_mean_and_deviation),
    WithJsonSchema(value_types.pair_of(value_types.NUMBER_SCHEMA)),
]


class PriorKeys(Section):
    """The prior of one parameter. Give one key."""

    between: Span | None = Field(None, description="`[low, high]`: uniform between them.")
    normal: _Moments | None = Field(None, description="`[mean, standard deviation]`.")
    lognormal: _Moments | None = Field(None, description="The same, of the parameter's natural logarithm.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(given is not None for given in (self.between, self.normal, self.lognormal)) != 1:
            raise ValueError("Give one of between, normal and lognormal.")
        return self


def _parameter(value: object, handler: Handler) -> Any:
    if isinstance(value, dict):
        return handler(value)
    if value_types.as_number(value) is None:
        raise value_types.expected("a number, {between: [low, high]}, {normal: [mean, sd]} or {lognormal: ...}", value)
    return value_types.finite(value)


def _parameters(value: object, handler: Handler) -> Any:
    """Gives a dict of guesses and priors, or the source of a table of draws."""
    if isinstance(value, str):
        return TableFile.model_validate({"path": value})
    if isinstance(value, dict):
        is_file = isinstance(value.get("path"), str) and value_types.as_number(value["path"]) is None
        return TableFile.model_validate(value) if is_file else handler(value)
    if is_in_memory(value) or (isinstance(value, list) and value and isinstance(value[0], dict)):
        return value
    raise value_types.expected("a guess or a prior for each parameter, or a table of draws", value)


def _mean(value: object, handler: Handler) -> Any:
    if isinstance(value, str):
        return {"": value}
    if callable(value) or isinstance(value, External):
        return value
    if not isinstance(value, dict) or not value:
        raise value_types.expected("an expression, or {response: expression}", value)
    if any(map(callable, value.values())):
        raise ValueError("For several responses, give one function that returns {response: array}.")
    return handler(value)


def _deviation(value: object) -> float | str:
    return value if isinstance(value, str) and value_types.as_number(value) is None else positive(value)


def _noise(value: object, handler: Handler) -> Any:
    return handler(value) if isinstance(value, dict) and value else _deviation(value)


def _function(value: object) -> object:
    if not callable(value):
        raise value_types.expected("a Python function", value)
    return value


_FILE = {"type": "object", "properties": {"path": value_types.TEXT_SCHEMA}, "required": ["path"]}
Parameter = Annotated[PriorKeys, WrapValidator(_parameter), OrAlso((value_types.NUMBER_SCHEMA,))]
Parameters = Annotated[
    dict[Key, Parameter], WrapValidator(_parameters), OrAlso((value_types.TEXT_SCHEMA, ROWS_SCHEMA, _FILE))
]
Means = Annotated[dict[Key, str], WrapValidator(_mean), OrAlso((value_types.TEXT_SCHEMA,))]
_Deviation = Annotated[float | str, PlainValidator(_deviation), WithJsonSchema(value_types.NUMBER_SCHEMA)]
Noise = Annotated[dict[Key, _Deviation], WrapValidator(_noise), OrAlso((value_types.NUMBER_SCHEMA,))]
Function = Annotated[Any, PlainValidator(_function), WithJsonSchema({"not": {}})]


def _family_and_link(keys: Mapping[Any, Any]) -> tuple[str, str]:
    return str(keys.get("family", "normal")).strip().lower(), str(keys.get("link", "")).strip().lower()


def needs_guesses(keys: Mapping[Any, Any]) -> bool:
    """Whether this is a generalised linear model. A choice design needs none: no preference is a sound start."""
    family, link = _family_and_link(keys)
    is_linear = family == "normal" and link not in ("log", "inverse")
    return keys.get("mean") is None and family in LINKS and family != CHOICE and not is_linear


def curve_clashes(keys: Mapping[Any, Any]) -> Iterator[str]:
    family, link = _family_and_link(keys)
    reads_mean = re.search(r"\bmean\b", str(keys.get("noise")))
    if "noise" in keys and family in LINKS and family != "normal":
        yield f"noise: The family {family} sets a run's error from its mean. Leave `noise` out, or give a `weight`."
    criterion = keys.get("criterion")
    has_use = reads_mean or (isinstance(criterion, dict) and isinstance(criterion.get("c"), str))
    if "jacobian" in keys and not callable(keys.get("mean")):
        yield "jacobian: It goes with a `mean` that is a Python function."
    if keys.get("mean") is not None:
        if keys.get("parameters") is None:
            yield "mean: It needs `parameters`, with a guess or a prior for each."
        if link:
            yield "link: It goes with a `formula`. A `mean` is the mean itself, so write the link into it."
        if str(keys.get("scale", "none")).strip().lower() != "none":
            yield "scale: It goes with a `formula`. A `mean` reads the columns in your own units."
    elif link in ALL_LINKS and link not in LINKS.get(family, ALL_LINKS):
        yield f"link: The family {family} takes {' or '.join(LINKS[family])}, not {link}."
    elif keys.get("parameters") is None and needs_guesses(keys):
        yield (
            f"{'link' if family == 'normal' else 'family'}: What a run tells depends on its mean, so the model needs "
            "`parameters`: a guess or a prior for each term, such as `{Intercept: -2, dose: 0.05}`. A term that is "
            "left out is 0, so `{}` says that the mean is the same everywhere."
        )
    elif keys.get("parameters") is not None and family == "normal" and link in ("", "identity") and not has_use:
        yield (
            "parameters: The design of a linear model doesn't depend on its coefficients. Give a `mean` or a "
            "`family`, or leave them out."
        )
