"""Numbers and phrases, as every view writes them."""

import math
from collections.abc import Sequence

from ssio_model.results.study import Study

_MEANINGS = {
    "A": "the sum of the coefficients' variances",
    "D": "the generalised variance, per coefficient",
    "E": "the variance of the least certain combination of coefficients",
    "I": "the mean variance of a prediction",
    "G": "the largest variance of a prediction",
    "T": "the reciprocal of the mean information on a term",
    "c": "the variance of that combination of coefficients",
}


def figure(value: float | None, digits: int = 5) -> str:
    """Rounded to `digits`, but with an exponent only where the number is very large or small."""
    if value is None or math.isnan(value):
        return "-"
    if 10**digits <= abs(value) < 1e15:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"


def aligned_figures(values: Sequence[float], digits: int = 5) -> list[str]:
    """With the same number of decimals each, unless that would hide a small one."""
    sizes = [abs(value) for value in values if math.isfinite(value) and value]
    if not sizes or not 1e-3 <= max(sizes) < 1e15:
        return [figure(value, digits) for value in values]
    decimals = max(0, digits - 1 - math.floor(math.log10(max(sizes))))
    # Far below the others, a number is a solver's rounding of zero.
    if any(abs(round(size, decimals) - size) > 0.01 * size for size in sizes if size > 1e-7 * max(sizes)):
        return [figure(value, digits) for value in values]
    while decimals and all(round(size, decimals - 1) == round(size, decimals) for size in sizes):
        decimals -= 1
    return [f"{value:z.{decimals}f}" if math.isfinite(value) else figure(value) for value in values]


def percent(efficiency: float | None) -> str:
    """Rounded down, because an efficiency is a guarantee."""
    if efficiency is None or math.isnan(efficiency):
        return "-"
    return f"{math.floor(efficiency * 1000 + 1e-6) / 10:.1f}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def among(candidates: int) -> str:
    """Nothing for one candidate, which stands for the whole space of continuous factors."""
    return f" from {candidates:,} candidates" if candidates > 1 else ""


def limit_text(low: float, high: float) -> str:
    least, most = figure(low, 10), figure(high, 10)
    if low == high:
        return f"exactly {most}"
    if math.isinf(low) and math.isinf(high):
        return "no limit"
    if math.isinf(low):
        return f"at most {most}"
    return f"at least {least}" if math.isinf(high) else f"{least} to {most}"


def sentence(text: str) -> str:
    """A message on one line, with a full stop. Its first word may be the user's, so its case stays."""
    line = " ".join(text.split())
    return line if line.endswith((".", "?")) else f"{line}."


def meaning(criterion_name: str) -> str:
    return _MEANINGS[criterion_name]


def bound_fact(bound: float | None, reason: str | None, rival: str = "design") -> tuple[str, str]:
    if bound is not None:
        return "Bound", f"{figure(bound)}, which no {rival} can beat"
    return "Bound", f"none: {' '.join(reason.split())}" if reason else "none"


def criterion_facts(study: Study) -> list[tuple[str, str]]:
    facts = [("Criterion", f"{study.criterion_text}, {meaning(study.criterion_name)}; lower is better")]
    if study.uses_region:
        facts.append(("Region", study.region.description))
    if study.completed:
        facts.append(("Completed", f"{counted(study.completed, 'earlier run')}, whose information is counted"))
    return facts
