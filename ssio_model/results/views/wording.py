"""Numbers and phrases, as every view writes them."""

import math
from collections.abc import Sequence

from ssio_constraints.wording import listed
from ssio_model.problem.block_ranges import described
from ssio_model.problem.errors import FIXED, Grouping
from ssio_model.results.study import Study

_MEANINGS = {
    "A": "the sum of the coefficients' variances",
    "D": "the generalised variance, per coefficient",
    "E": "the variance of the least certain combination of coefficients",
    "I": "the mean variance of a prediction",
    "G": "the largest variance of a prediction",
    "T": "the reciprocal of the mean information on a term",
    "c": "the variance of that combination of coefficients",
    "pairwise": "the mean variance of the difference between two of its levels",
    "entropy": "the reciprocal of the generalised variance of the field at the runs",
    "kriging": "the mean variance of a prediction of the field",
}
# Significant digits. More tell close numbers apart, and fewer are quicker to read.
LIMIT_DIGITS = 10  # a limit is shown as the user typed it
TOTAL_DIGITS = 8  # enough to see whether a total meets its limit
CELL_DIGITS = 7
VALUE_DIGITS = 5
ESTIMATE_DIGITS = 4
ROUGH_DIGITS = 3

_SMALLEST_FIXED = 1e-3  # numbers outside this range get an exponent
_LARGEST_FIXED = 1e15
_MOST_LOST = 0.01  # the share of a number that aligning its decimals may round away
_ROUNDING_ROOM = 1e-6  # in tenths of a percent, so that 0.9999999999 shows as 100.0%


def figure(value: float | None, digits: int = VALUE_DIGITS) -> str:
    """Rounded to `digits`, but with an exponent only where the number is very large or small."""
    if value is None or math.isnan(value):
        return "-"
    if 10**digits <= abs(value) < _LARGEST_FIXED:
        return f"{value:.0f}"
    return f"{value + 0.0:.{digits}g}"


def aligned_figures(values: Sequence[float], digits: int = VALUE_DIGITS) -> list[str]:
    """With the same number of decimals each, unless that would hide a small one."""
    sizes = [abs(value) for value in values if math.isfinite(value) and value]
    if not sizes or not _SMALLEST_FIXED <= max(sizes) < _LARGEST_FIXED:
        return [figure(value, digits) for value in values]
    decimals = max(0, digits - 1 - math.floor(math.log10(max(sizes))))
    if any(abs(round(size, decimals) - size) > _MOST_LOST * size for size in sizes):
        return [figure(value, digits) for value in values]
    while decimals and all(round(size, decimals - 1) == round(size, decimals) for size in sizes):
        decimals -= 1
    return [f"{value:z.{decimals}f}" if math.isfinite(value) else figure(value) for value in values]


def percent(efficiency: float | None) -> str:
    """Rounded down, because an efficiency is a guarantee."""
    if efficiency is None or math.isnan(efficiency):
        return "-"
    return f"{math.floor(efficiency * 1000 + _ROUNDING_ROOM) / 10:.1f}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def among(candidates: int) -> str:
    """Nothing for one candidate, which stands for the whole space of continuous factors."""
    return f" from {candidates:,} candidates" if candidates > 1 else ""


def limit_text(low: float, high: float) -> str:
    least = figure(low, LIMIT_DIGITS)
    most = figure(high, LIMIT_DIGITS)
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


def bound_fact(
    bound: float | None, reason: str | None, rival: str = "design", *, is_loose: bool = False
) -> tuple[str, str]:
    if bound is not None:
        caveat = ". It is loose here, so a low efficiency against it is no sign of a poor design" if is_loose else ""
        return "Bound", f"{figure(bound)}, which no {rival} can beat{caveat}"
    return "Bound", f"none: {' '.join(reason.split())}" if reason else "none"


def _block_text(study: Study, level: Grouping) -> str:
    filled = {one.name: one for one in study.problem.slots.levels} if study.problem.slots else {}
    if level.members is not None:
        structure = f"the rows lie in {level.members.max() + 1:,} blocks"
    else:
        structure = (
            f"a new one whenever {study.resets[level.name]} changes" if level.reset else described(filled[level.name])
        )
    if level.name in filled and filled[level.name].crosses:
        structure += f", across {listed(list(filled)[depth] for depth in filled[level.name].crosses)}"
    variance = "fixed" if level.variance == FIXED else f"variance {figure(level.variance)}"
    if study.problem.utility is not None:
        question = "each is a question" + ', which also offers "none of these"' * study.problem.survey.has_none
        variance = question if level.name == list(filled)[-1] else "each is a version of the questionnaire"
    if random := study.variation.random.get(level.name):
        each = listed([f"{figure(own)} for {typed}" for typed, own in random.items()])
        variance = f"{variance}; " * bool(level.variance) + f"variances between them of {each}"
    if level.name in filled and (most := filled[level.name].schedules):
        structure += f", on at most {counted(most, 'schedule')}"
    held = f"; each holds {listed(study.held[level.name])}" if study.held[level.name] else ""
    return f"{level.name}: {structure}; {variance}{held}"


def criterion_facts(study: Study) -> list[tuple[str, str]]:
    return [*aim_facts(study), *model_facts(study)]


def aim_facts(study: Study) -> list[tuple[str, str]]:
    over = "; its weighted geometric mean over the models" * bool(study.rivals)
    facts = [("Criterion", f"{study.criterion_text}, {meaning(study.criterion_name)}{over}; lower is better")]
    return [*facts, ("Region", study.region.description)] if study.uses_region else facts


def model_facts(study: Study) -> list[tuple[str, str]]:
    """What the model says besides its terms."""
    errors = study.problem.errors
    facts = list(study.curve_facts)
    facts += [
        ("Model", f"{one.name}, with a weight of {figure(one.weight, ROUGH_DIGITS)}: {one.text}")
        for one in study.rivals
    ]
    if count := study.problem.potential:
        terms = listed(study.problem.term_names[-count:], last=", ")
        facts.append(("Potential", f"{terms}: in the criterion with a prior, and left out of the fit"))
    facts += [("Blocks", _block_text(study, one)) for one in (errors.levels if errors else ())]
    facts += [("Correlation", errors.correlation.words)] if errors and errors.correlation else []
    if (survey := study.problem.survey).respondents:
        each = f", or {figure(survey.answers)} for each version" * (survey.versions > 1)
        facts.append(("Respondents", f"{survey.respondents:,}{each}"))
    if study.completed:
        facts.append(("Completed", f"{counted(study.completed, 'earlier run')}, whose information is counted"))
    if study.lost:
        facts.append(("Lost", f"{counted(study.lost, 'run')} with a blank response, so lost and not counted"))
    return facts
