"""How the criterion varies with the unknown cells."""

from ssio_model.results.views.wording import figure
from ssio_model.space.scenarios.fresh_draws import Spread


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
    if spread.deviation <= 1e-12 * spread.mean:
        return [("Spread", "none: the value doesn't depend on any unknown cell")]
    low, _, high = (figure(quantile, 4) for quantile in spread.quantiles)
    text = (
        f"over {spread.draws:,} fresh draws of the unknown cells, the mean is {figure(spread.mean, 4)} "
        f"(standard error {figure(spread.standard_error, 2)}) and nine in ten lie from {low} to {high}; "
        f"the worst found is {figure(spread.worst, 4)}"
    )
    return [("Spread", text)]


def value_phrase(criterion_name: str, value: float, spread: Spread | None, worst_case: bool) -> str:
    """Such as "A = 0.52", or "an expected A of 0.52"."""
    if spread is None:
        return f"{criterion_name} = {figure(value)}"
    return f"{'a worst-case' if worst_case else 'an expected'} {criterion_name} of {figure(value)}"
