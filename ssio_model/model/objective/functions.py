"""The criterion c for a function of the parameters. By the delta method, its weights are the function's gradient."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ssio_constraints.errors import ModelError
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.risk import MEAN
from ssio_model.criteria.scenarios import Predicted
from ssio_model.criteria.trace import Trace
from ssio_model.expressions.arithmetic import parse_expression
from ssio_model.expressions.conditions import compared_names
from ssio_model.expressions.tree import Expr, apply, name, number
from ssio_model.model.objective.named_criteria import find_terms
from ssio_model.model.terms.model_matrix import Terms
from ssio_model.problem.parameters import KnownRows
from ssio_model.space.scenarios.priors import corner_shares, search_draws
from ssio_model.tables.text import plain, quoted


def function_criterion(text: str, terms: Terms, given: Any) -> tuple[Criterion, str, str]:
    """As `read_criterion`. `given` is the key `parameters`, which a linear model has only for this."""
    curve = terms.curve
    typed = parse_expression(text)
    if compared_names(typed, typed.names):
        raise ModelError("It compares a parameter, so it has a jump, and no gradient gives its variance.")
    units = np.ones(len(terms.names)) if curve is None or curve.units is None else curve.units
    places = {label: _place(label, terms) for label in sorted(typed.names) if label != "pi" or label in terms.names}
    function = typed.substitute(
        {"pi": number(np.pi)} | {label: apply("*", name(_label(at)), number(units[at])) for label, at in places.items()}
    )
    guesses = dict(enumerate(curve.guesses)) if curve else _linear_guesses(given, terms)
    values = {_label(at): guess for at, guess in guesses.items()}
    prior = curve.parameters if curve else None
    names = prior.names if prior else ()
    with np.errstate(all="ignore"):
        slopes = tuple(function.slope(_label(at)).substitute(values) for at in range(len(terms.names)))
        level = function.substitute(values)
        if lacking := [label for label, at in places.items() if any(_label(at) in one.names for one in slopes)]:
            raise ModelError(f"Its gradient depends on {quoted(lacking[0])}. Give a guess for that under `parameters`.")
        gradients = KnownRows(slopes, len(slopes), {}, np.ones(1), names)
        draws = np.zeros((1, 0))
        if prior:
            is_bounded = prior.marginals and all(one.is_bounded for one in prior.marginals)
            ends = [prior.at_shares(corner_shares(prior))] if is_bounded else []
            draws = np.vstack([prior.centre, search_draws(prior, MEAN)[0], *ends])
        found = gradients(draws)[:, 0]
        is_known = level.names <= set(names)
        levels = np.atleast_1d(level.evaluate(dict(zip(names, draws.T, strict=True))) if is_known else 0)
    where = "throughout the prior" if prior else "at the guesses"
    if not (np.isfinite(found).all() and np.isfinite(levels).all()):
        raise ModelError(f"{quoted(text)} must have a finite value and gradient {where}.")
    if not found[0].any():
        raise ModelError(f"The gradient of {quoted(text)} is 0 at the guesses, so it is the same for every design.")
    criterion: Criterion = Trace(found[:1].T)
    if any(one.names for one in slopes):
        criterion = Predicted(criterion.combinations, criterion, gradients)
    guessed = f" (guessed to be {levels[0]:.5g})" if is_known else ""
    return criterion if terms.basis is None else criterion.in_basis(terms.basis), "c", f"c: {plain(text)}{guessed}"


def _label(place: int) -> str:
    return f"\0coefficient {place}"


def _place(typed: str, terms: Terms) -> int:
    places = find_terms(typed, terms)
    if len(places) > 1:
        raise ModelError(f"{quoted(typed)} has several coefficients. Name one, such as `{terms.names[places[0]]}`.")
    return places[0]


def _linear_guesses(given: Any, terms: Terms) -> dict[int, Expr]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(guess, float) for guess in given.values()):
        raise ModelError("A linear model takes one guess for each parameter. For a prior, write it as a `mean`.")
    return {_place(typed, terms): number(guess) for typed, guess in given.items()}
