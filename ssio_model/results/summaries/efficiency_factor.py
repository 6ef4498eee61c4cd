"""The efficiency factor of a trial: how much of the precision of its replications the layout keeps."""

import math
from dataclasses import dataclass

from ssio_model.results.study import Runs, Study
from ssio_model.results.views.wording import ESTIMATE_DIGITS, figure


@dataclass(frozen=True)
class EfficiencyFactor:
    value: float | None = None
    bound: float | None = None  # for designs with the same replications

    @classmethod
    def of(cls, study: Study, runs: Runs, value: float, bound: float | None) -> "EfficiencyFactor":
        """`value` and `bound` are those of `pairwise`."""
        assert study.compared is not None
        precisions = runs.fitted.precisions(study.compared)
        if not precisions.all():
            return cls(0.0)
        unblocked = 2 * float((1 / precisions).mean())
        # Only a correlation can make a comparison more precise than it is between independent runs.
        most = min(unblocked / bound if bound else math.inf, math.inf if study.correlation else 1.0)
        return cls(unblocked / value, max(most, unblocked / value) if most < math.inf else None)

    @property
    def fields(self) -> dict[str, float | None]:
        return {} if self.value is None else {"efficiency_factor": self.value, "efficiency_factor_bound": self.bound}

    @property
    def facts(self) -> list[tuple[str, str]]:
        if self.value is None:
            return []
        bound = f"; no design with them exceeds {figure(self.bound, ESTIMATE_DIGITS)}" if self.bound else ""
        against = "against the same replications with no blocks and independent errors"
        return [("Efficiency factor", f"{figure(self.value, ESTIMATE_DIGITS)}, {against}{bound}")]


def has_efficiency_factor(study: Study) -> bool:
    """A prior, a curve or a model in doubt has a value that is not the variance from one linear fit."""
    return bool(study.compared) and not (study.curve_facts or study.rivals or study.fitted or study.has_prior)
