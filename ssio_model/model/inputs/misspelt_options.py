"""Refusing a keyword that a method doesn't take as a ModelError, with the name that was probably meant."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from ssio_constraints.errors import ModelError
from ssio_model.model.fault_list import suggestion
from ssio_model.tables.text import quoted

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def refusing_misspelt_options(method: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Callers catch SsioError for a wrong option, which Python's own TypeError is not."""
    parameters = inspect.signature(method).parameters
    options = [name for name, parameter in parameters.items() if parameter.kind is parameter.KEYWORD_ONLY]

    @wraps(method)
    def checked(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        for keyword in keywords:
            if keyword not in parameters:
                raise ModelError(f"There is no option {quoted(keyword)}. {suggestion(keyword, options, 'options')}")
        return method(*args, **keywords)

    return checked
