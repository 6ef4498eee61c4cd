"""Views as HTML. The templates escape every value."""

from collections.abc import Sequence
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from ssio_model.results.views.elements import Element
from ssio_model.tables.text import plain


def fragment(elements: Sequence[Element]) -> str:
    """For a notebook."""
    return render("fragment.html", elements=elements)


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(values)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("ssio_model.results.views"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["plain"] = plain
    return environment
