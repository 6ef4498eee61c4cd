"""The score of a design under rival models, from its score under each."""

import math
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from ssio_model.engine.outcome import Certificate
from ssio_model.results.evaluation import Evaluation
from ssio_model.results.study import PLAIN_CRITERIA, Study
from ssio_model.results.summaries.efficiency_factor import EfficiencyFactor
from ssio_model.results.summaries.rivals import rivals_grid, score_fields
from ssio_model.results.views.elements import Element, Note
from ssio_model.results.views.power_tables import power_elements


class RivalEvaluation(Evaluation):
    """A term is named with its model, as in "emax: h"."""

    def __init__(self, study: Study, each: Mapping[str, Evaluation], certificate: Certificate) -> None:
        vars(self).update(vars(next(iter(each.values()))))  # The constraints are the same in every one.
        self._study = study
        self._each = each
        self._analyses = {name: one._analyses[""] for name, one in each.items()}
        self.singular = any(one.singular for one in each.values())
        self.value = math.inf if self.singular else self._mean(one.value for one in each.values())
        self._spread = self.spread = None
        self.values = {}
        for name in PLAIN_CRITERIA:
            values = [value for one in each.values() if (value := one.values[name]) is not None]
            self.values[name] = self._mean(values) if len(values) == len(each) else None
        self.models = {one.name: score_fields(one, each[one.name].value, each[one.name].bound) for one in study.rivals}
        self.standard_errors = pd.concat([one.standard_errors.add_prefix(f"{name}: ") for name, one in each.items()])
        self.relative_errors = pd.concat([one.relative_errors.add_prefix(f"{name}: ") for name, one in each.items()])
        self.variances = {f"{name}: {key}": own for name, one in each.items() for key, own in one.variances.items()}
        self.given_up = ()
        self._factor, self.efficiency_factor, self.efficiency_factor_bound = EfficiencyFactor(), None, None
        self.power = {f"{name}: {term}": own for name, one in each.items() for term, own in one.power.items()}
        self.freedom = {f"{name}: {term}": own for name, one in each.items() for term, own in one.freedom.items()}
        self.aliases, self.aliases_reason = None, "They differ between the `models`."
        own = (text for one in each.values() for text in one.warnings if text not in one._study.warnings)
        self.warnings = tuple(dict.fromkeys((*study.warnings, *own)))
        self._compare(certificate)
        self._judge([self.value] * len(study.problem.targets), [0] * len(study.problem.targets))
        self.freedom |= self._checks

    def _mean(self, values: Iterable[float]) -> float:
        return float(np.exp(np.log(list(values)) @ [rival.weight for rival in self._study.rivals]))

    def _view(self) -> list[Element]:
        tests: list[Element] = []
        for name, one in self._each.items():
            tests += [Note(f"Under {name}:"), *power_elements(one._study, self._analyses[name])]
        return [Note(self._verdict(), "lead"), *self._scores(tests)]

    def _errors_grids(self) -> list[Element]:
        return [part for name, one in self._each.items() for part in (Note(f"Under {name}:"), *one._errors_grids())]

    def _scores(self, tests: list[Element]) -> list[Element]:
        assert self.models is not None
        return [rivals_grid(self._study, self.models), *super()._scores(tests)]
