"""What a design reached of each target, and what it costs."""

from collections.abc import Sequence
from typing import Any

from ssio_model.engine.outcome import Outcome
from ssio_model.problem import Problem
from ssio_model.problem.goals import MET, PowerTarget, Target
from ssio_model.results.study import Study
from ssio_model.results.views.elements import Column, Grid
from ssio_model.results.views.power_tables import what_power_is
from ssio_model.results.views.wording import LIMIT_DIGITS, TOTAL_DIGITS, counted, figure

_MOST_SHOWN = 30  # targets; those that are nearest to their limits


def objective_fields(problem: Problem, outcome: Outcome) -> dict[str, Any] | None:
    cost = problem.minimised
    spending = outcome.spending
    if cost is None or spending is None:
        return None
    bound = None if spending.bound is None else cost.for_user(spending.bound)
    return {"name": cost.name, "value": cost.for_user(spending.total), "bound": bound}


def target_fields(targets: Sequence[Target], reached: Sequence[float]) -> dict[str, dict[str, float]]:
    return {
        str(target): {"reached": float(own), _side(target): target.asked}
        for target, own in zip(targets, reached, strict=True)
    }


def target_name(study: Study, target: Target) -> str:
    return f"{target.kind.replace('_', ' ')} of {target.term}" if target.term else study.criterion_name


def target_limit(target: Target) -> str:
    return f"{_side(target).replace('_', ' ')} {figure(target.asked, LIMIT_DIGITS)}"


def missed_targets(study: Study, values: Sequence[float], freedoms: Sequence[float]) -> list[str]:
    """A sentence for each target that these values of the targets' criteria miss."""
    problem = study.problem
    each = zip(problem.targets, values, freedoms, problem.reached(values, freedoms), strict=True)
    return [
        f"{target_name(study, target)}{target.purpose} is {figure(reached)}, and the target is {target_limit(target)}."
        for target, value, freedom, reached in each
        if not value <= target.limit(freedom) * MET
    ]


def targets_grid(study: Study, reached: Sequence[float] | None = None) -> Grid:
    """Without `reached`, only what is asked."""
    targets = study.problem.targets
    places = list(range(len(targets)))
    if reached is not None:
        places.sort(key=lambda place: abs(reached[place] / targets[place].asked - 1))
    places = sorted(places[:_MOST_SHOWN])
    columns = [
        Column("target", [target_name(study, targets[place]) for place in places], numeric=False),
        Column("limit", [target_limit(targets[place]) for place in places], numeric=False),
    ]
    if reached is not None:
        columns.insert(1, Column("reached", [figure(reached[place]) for place in places]))
    footnotes = [f"{len(targets) - len(places):,} more are not shown."] if len(places) < len(targets) else []
    if tested := {target.term: target.hypothesis for target in targets if isinstance(target, PowerTarget)}:
        footnotes.append(what_power_is(study, tested, study.power_settings.alpha))
    return Grid(columns, footnotes)


def cost_verdict(problem: Problem, outcome: Outcome, within: str) -> str:
    """The opening of a summary. `within` qualifies a proof that has a wide gap."""
    fields = objective_fields(problem, outcome)
    assert fields is not None and problem.minimised is not None
    count = len(outcome.selection.rows)
    runs = "this run" if count == 1 else f"these {count:,} runs"
    total = f"{fields['name']} = {figure(fields['value'], TOTAL_DIGITS)}"
    opening = (
        f"For {total}, {runs} {'meets' if count == 1 else 'meet'} the {'targets' if problem.targets else 'constraints'}"
    )
    if problem.utility is not None:
        opening = f"With {counted(int(fields['value']), 'respondent')}, these questions meet the targets"
    least, less = ("least", "less") if problem.minimised.sign > 0 else ("most", "more")
    if outcome.optimal:
        return f"{opening}. That is proven to be the {least} possible{within}."
    if fields["bound"] is None:
        return f"{opening}. How close that is to the {least} possible is not known."
    return f"{opening}. It is proven that no design does so for {less} than {figure(fields['bound'])}."


def _side(target: Target) -> str:
    return "at_most" if target.is_upper_limit else "at_least"
