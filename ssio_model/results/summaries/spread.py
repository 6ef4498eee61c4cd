"""How the criterion varies with the unknown cells."""

from ssio_model.results.views.wording import ESTIMATE_DIGITS, figure
from ssio_model.space.scenarios.fresh_draws import Spread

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


def spread_facts(spread: Spread | None) -> list[tuple[str, str]]:
    if spread is None:
        return []
    if spread.deviation <= _NO_SPREAD * spread.mean:
        return [("Spread", "none: the value doesn't depend on any unknown cell")]
    low, _, high = (figure(quantile, ESTIMATE_DIGITS) for quantile in spread.quantiles)
    text = (
        f"over {spread.draws:,} fresh draws of the unknown cells, the mean is {figure(spread.mean, ESTIMATE_DIGITS)} "
        f"(standard error {figure(spread.standard_error, 2)}) and nine in ten lie from {low} to {high}; "
        f"the worst found is {figure(spread.worst, ESTIMATE_DIGITS)}"
    )
    return [("Spread", text)]


def value_phrase(criterion_name: str, value: float, spread: Spread | None, worst_case: bool) -> str:
    """Such as "A = 0.52", or "an expected A of 0.52"."""
    if spread is None:
        return f"{criterion_name} = {figure(value)}"
    return f"{'a worst-case' if worst_case else 'an expected'} {criterion_name} of {figure(value)}"
