"""How a design does across a prior, beside the best design for the central guess."""

from typing import Any

from ssio_model.drivers.central_guess import CentralGuess
from ssio_model.engine.outcome import Outcome
from ssio_model.problem import Problem
from ssio_model.results.summaries.spread import spread_fields
from ssio_model.results.views.elements import Column, Grid
from ssio_model.results.views.wording import ESTIMATE_DIGITS, figure


def prior_fields(problem: Problem, outcome: Outcome, central: CentralGuess | None) -> dict[str, Any] | None:
    if not problem.has_prior:
        return None
    other = central and {
        "value": central.spread.value(problem.risk),
        "at_centre": central.value,
        "spread": spread_fields(central.spread),
    }
    return {"search_value": outcome.search_value, "at_centre": central and central.own_value, "central_design": other}


def prior_grid(outcome: Outcome, central: CentralGuess) -> Grid:
    assert outcome.spread is not None
    spreads = outcome.spread, central.spread
    figures = {
        "at that guess": [central.own_value, central.value],
        "mean": [spread.mean for spread in spreads],
        "5%": [spread.quantiles[0] for spread in spreads],
        "95%": [spread.quantiles[2] for spread in spreads],
        "worst": [spread.worst for spread in spreads],
    }
    columns = [Column(header, [figure(one, ESTIMATE_DIGITS) for one in pair]) for header, pair in figures.items()]
    designs = Column("across the prior", ["this design", "best for the central guess"], numeric=False)
    return Grid([designs, *columns], ["The central guess is the median of each parameter."])
