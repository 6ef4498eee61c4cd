"""How a design does under each of the rival models."""

from collections.abc import Mapping
from contextlib import suppress

from ssio_constraints.errors import SsioError
from ssio_model.drivers.methods import certify
from ssio_model.engine.outcome import Outcome
from ssio_model.engine.solve import numerics
from ssio_model.results.study import Rival, Study
from ssio_model.results.views.elements import Column, Grid
from ssio_model.results.views.wording import ROUGH_DIGITS, figure, percent
from ssio_model.space.recheck import exact_value
from ssio_model.space.scenarios.fresh_draws import spread_of

Scores = dict[str, dict[str, float | None]]
_GAP = 1e-4  # of each bound: finer than an efficiency is shown


def score_fields(rival: Rival, value: float, bound: float | None) -> dict[str, float | None]:
    return {"weight": rival.weight, "value": value, "bound": bound, "efficiency": bound and bound / value}


def rival_scores(study: Study, outcome: Outcome, seed: int) -> Scores:
    """Each bound is that of one model alone, under the same limits and at no more than the design's cost."""
    design = outcome.selection.rows, outcome.selection.cells, outcome.selection.blocks
    scores = {}
    for rival in study.rivals:
        problem = rival.study.problem
        with numerics():
            value = spread_of(problem, *design, seed).mean if problem.parameters else exact_value(problem, *design)
        if problem.minimised:
            problem = problem.with_upper_limit(problem.minimised.row, outcome.used[problem.minimised.row])
        bound = None
        with suppress(SsioError):
            bound = certify(problem, _GAP).bound
        scores[rival.name] = score_fields(rival, value, bound and min(bound, value))
    return scores


def rivals_grid(study: Study, scores: Mapping[str, Mapping[str, float | None]]) -> Grid:
    each = scores.values()
    columns = [
        Column("model", list(scores), numeric=False),
        Column("weight", [figure(one["weight"], ROUGH_DIGITS) for one in each]),
        Column(study.criterion_name, [figure(one["value"]) for one in each]),
        Column("efficiency", [percent(one["efficiency"]) for one in each]),
    ]
    return Grid(columns, ["Each efficiency is against the bound for that model alone, so the true one is no lower."])
