"""`random`: parameters and slopes that differ between blocks. Each is one more effect, whose loading is its term."""

import re
from collections.abc import Iterator
from dataclasses import replace

from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.expressions.tree import Expr, apply, number
from ssio_model.model.fault_list import Faults, suggestion
from ssio_model.model.objective.named_criteria import find_terms
from ssio_model.model.schema.spec import Spec
from ssio_model.model.terms.model_matrix import RandomEffect, Terms
from ssio_model.problem.errors import FIXED, Errors
from ssio_model.problem.parameters import LogNormal, Uniform
from ssio_model.results.variation import Variance
from ssio_model.tables.text import plain, quoted

_LOGARITHM = re.compile(r"\s*log\s*\(\s*`?(.+?)`?\s*\)\s*")


def with_random_effects(terms: Terms, spec: Spec) -> Terms:
    faults = Faults()
    variances: dict[tuple[int, bool], dict[str, float]] = {}
    for level, keys in spec.blocks.items():
        taken = set()
        for typed, variance in keys.random.items():
            with faults.under(f"blocks.{plain(level)}.random"):
                term, is_log = _parameter(typed, terms) if spec.mean else (_slope(typed, terms), False)
                if term in taken:
                    raise ModelError(f"{quoted(terms.names[term])} is given twice.")
                taken.add(term)
                variances.setdefault((term, is_log), {})[level] = variance
    faults.raise_any()
    effects = (
        RandomEffect(
            f"log({terms.names[term]})" if is_log else terms.names[term], term, own, _loadings(terms, term, is_log)
        )
        for (term, is_log), own in variances.items()
    )
    return replace(terms, random=tuple(effects)) if variances else terms


def with_loadings(errors: Errors, terms: Terms) -> Errors:
    """The shift in each response comes first, and then the random effects."""
    levels = errors.levels
    if terms.random:
        shifts = len(terms.loadings)
        levels = tuple(
            replace(
                one, by_effect=(*[one.variance] * shifts, *(own.variances.get(one.name, 0) for own in terms.random))
            )
            for one in levels
        )
    return replace(errors, levels=levels, loadings=terms.loadings)


def variances_between(errors: Errors, terms: Terms, shift_unit: float) -> Iterator[Variance]:
    """`shift_unit` is the variance in the response's units of a shift whose `variance` is 1."""
    shifts = len(terms.loadings)
    for depth, level in enumerate(errors.levels):
        if 0 < level.variance < FIXED:
            yield Variance(level.name, level.variance * shift_unit, depth, tuple(range(shifts)))
        for effect, own in enumerate(terms.random, shifts):
            if variance := own.variances.get(level.name):
                yield Variance(f"{level.name}: {own.name}", variance, depth, (effect,))


def _slope(typed: str, terms: Terms) -> int:
    found = find_terms(typed, terms)
    if len(found) > 1:
        several = listed(terms.names[position] for position in found)
        raise ModelError(f"{quoted(typed)} has several coefficients. Name each that is random: {several}.")
    return found[0]


def _parameter(typed: str, terms: Terms) -> tuple[int, bool]:
    """Its position, and whether its logarithm is what varies."""
    assert terms.curve is not None
    within = None if typed in terms.names else _LOGARITHM.fullmatch(typed)
    label = within[1] if within else typed.strip()
    if label not in terms.names:
        advice = suggestion(label, terms.names, "parameters")
        raise ModelError(f"{quoted(typed)} is not one of the `parameters`, or the `log` of one. {advice}")
    term = terms.names.index(label)
    if within and (fault := _why_not_positive(terms, term)):
        raise ModelError(f"{quoted(typed)} needs {quoted(label)} to be above 0, but {fault}..")
    return term, bool(within)


def _why_not_positive(terms: Terms, term: int) -> str:
    curve = terms.curve
    assert curve is not None
    guess = curve.guesses[term]
    if curve.parameters is None or not guess.names:
        value = guess.value * (1 if curve.units is None else curve.units[term])
        return "" if value > 0 else f"its guess is {value:.6g}"
    place = curve.parameters.names.index(min(guess.names))
    if curve.parameters.table is not None:
        least = curve.parameters.table[:, place].min()
    elif isinstance(prior := curve.parameters.marginals[place], Uniform):
        least = prior.low
    else:
        return "" if isinstance(prior, LogNormal) else "a normal prior has no lower end. Make it `lognormal`"
    return "" if least > 0 else f"its prior reaches {least:.6g}"


def _loadings(terms: Terms, term: int, is_log: bool) -> tuple[Expr, ...]:
    curve = terms.curve
    if terms.basis is not None:  # The slope that varies is the user's, and not that of a centred column.
        factor = curve.link_factors[0] if curve else number(1)
        return (apply("*", apply("*", factor, terms.written[term]), terms.multiplier),)
    scale = number(1 / curve.units[term] if curve and curve.units is not None else 1)
    scale = curve.guesses[term] if curve and is_log else scale
    return tuple(apply("*", scale, one) for one in terms.weighted[term :: len(terms.names)])
