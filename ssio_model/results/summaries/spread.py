"""How the criterion varies with the unknown cells, or across a prior."""

from ssio_model.criteria.risk import GeometricMean
from ssio_model.problem import Problem
from ssio_model.results.views.wording import ESTIMATE_DIGITS, figure
from ssio_model.space.scenarios.spread import Spread

_NO_SPREAD = 1e-12  # relative to the mean; below this, the draws differ only by rounding


def spread_fields(spread: Spread | None) -> dict[str, float] | None:
    if spread is None:
        return None
    return {
        "draws": spread.draws,
        "mean": spread.mean,
        "standard_error": spread.standard_error,
        "deviation": spread.deviation,
        **dict(zip(("q05", "median", "q95"), spread.quantiles, strict=True)),
        "worst": spread.worst,
    }


def spread_facts(spread: Spread | None, problem: Problem, search_value: float | None = None) -> list[tuple[str, str]]:
    if spread is None:
        return []
    if problem.parameters:
        return _prior_facts(spread, problem, search_value)
    if spread.deviation <= _NO_SPREAD * spread.mean:
        return [("Spread", "none: the value doesn't depend on any unknown cell")]
    return [("Spread", _in_words(spread, "fresh draws of the unknown cells", "mean"))]


def _prior_facts(spread: Spread, problem: Problem, search_value: float | None) -> list[tuple[str, str]]:
    assert problem.parameters is not None
    draws = "fresh draws of the parameters" if problem.parameters.table is None else "given draws of the parameters"
    mean = "geometric mean" if isinstance(problem.risk.over_prior(problem.criterion), GeometricMean) else "mean"
    mean = "value" if problem.rivals else mean
    facts = [("Spread", _in_words(spread, draws, mean))]
    if search_value is not None:
        move = spread.value(problem.risk) / search_value - 1
        own = f"the bound is for the search's own, which give {figure(search_value)}"
        facts.append(("Draws", f"{own}; the {draws} move that by {move:+z.2%}"))
    return facts


def _in_words(spread: Spread, draws: str, mean: str) -> str:
    low, _, high = (figure(quantile, ESTIMATE_DIGITS) for quantile in spread.quantiles)
    return (
        f"over {spread.draws:,} {draws}, the {mean} is {figure(spread.mean, ESTIMATE_DIGITS)} "
        f"(standard error {figure(spread.standard_error, 2)}) and nine in ten lie from {low} to {high}; "
        f"the worst found is {figure(spread.worst, ESTIMATE_DIGITS)}"
    )


def value_phrase(criterion_name: str, value: float, spread: Spread | None, worst_case: bool) -> str:
    """Such as "A = 0.52", or "an expected A of 0.52"."""
    if spread is None:
        return f"{criterion_name} = {figure(value)}"
    return f"{'a worst-case' if worst_case else 'an expected'} {criterion_name} of {figure(value)}"
