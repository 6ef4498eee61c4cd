"""From the keys `targets` and `minimise` to the problem's own."""

from collections.abc import Iterator, Mapping

import numpy as np

from ssio_constraints.errors import ModelError
from ssio_constraints.system import SIZE_ROW, LinearSystem
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.power import Hypothesis
from ssio_model.criteria.trace import Trace
from ssio_model.model.fault_list import Faults, suggestion
from ssio_model.model.objective.hypotheses import HypothesisReader, tested_term
from ssio_model.model.objective.named_criteria import by_term
from ssio_model.model.schema.curves import CHOICE
from ssio_model.model.schema.spec import Spec
from ssio_model.model.schema.targets import PowerKeys
from ssio_model.model.terms.contrasts import INTERCEPT
from ssio_model.model.terms.model_matrix import Terms
from ssio_model.problem.goals import Cost, ErrorTarget, PowerTarget, Target, ValueTarget
from ssio_model.problem.survey import NONE, RESPONDENTS
from ssio_model.results.summaries.power import PowerSettings
from ssio_model.tables.text import quoted


def read_goals(
    spec: Spec, terms: Terms, hypotheses: HypothesisReader, criterion: Criterion, system: LinearSystem
) -> tuple[tuple[Target, ...], Cost | None]:
    faults = Faults()
    keys = spec.targets
    targets: list[Target] = []
    minimised = None
    if keys and keys.value is not None:
        targets.append(ValueTarget(criterion, keys.value))
    if keys and keys.standard_error is not None:
        with faults.under("targets.standard_error"):
            targets += _error_targets(keys.standard_error, terms)
    if keys and keys.power is not None:
        with faults.under("targets.power"):
            if spec.prior is not None:
                raise ModelError(
                    "A test reads the data alone, so its power can't be a target in a model with a `prior`."
                )
            targets += _power_targets(keys.power, terms, hypotheses(power_settings(spec)))
    if spec.minimised is not None:
        with faults.under("minimise"):
            # Respondents have no row. The size, which a questionnaire fixes, stands in for one.
            minimised = Cost(RESPONDENTS, SIZE_ROW) if spec.family == CHOICE else _cost(spec.minimised, system)
    faults.raise_any()
    return tuple(targets), minimised


def _cost(name: str, system: LinearSystem) -> Cost:
    rows = system.named_rows()
    if name not in rows:
        raise ModelError(f"There is no budget {quoted(name)}. {suggestion(name, list(rows), 'choices')}")
    return Cost(name, rows[name])


def _error_targets(given: float | Mapping[str, float], terms: Terms) -> Iterator[Target]:
    count = len(terms.names)
    limits = by_term(given, terms, all_levels=True) if isinstance(given, Mapping) else np.full(count, given)
    for position in np.flatnonzero(limits):
        coefficient = (np.arange(count) == position).astype(float)[:, None]
        yield ErrorTarget(Trace(terms.combinations(coefficient)), float(limits[position]), terms.names[position])


def power_settings(spec: Spec) -> PowerSettings:
    """Those of the model's target, or else the defaults."""
    keys = spec.targets.power if spec.targets else None
    return PowerSettings(keys.effect, keys.alpha, keys.difference, keys.category_effect) if keys else PowerSettings()


def _power_targets(keys: PowerKeys, terms: Terms, hypotheses: Mapping[str, Hypothesis]) -> Iterator[Target]:
    named = [*keys.terms, *(keys.difference if isinstance(keys.difference, Mapping) else ())]
    constant = NONE if terms.curve and terms.curve.has_none else INTERCEPT
    tested = [tested_term(typed, terms) for typed in named] or [term for term in hypotheses if term != constant]
    faults = Faults()
    for term in dict.fromkeys(tested or hypotheses):
        with faults.under(term):
            hypothesis = hypotheses[term]
            yield PowerTarget(hypothesis.criterion(), keys.at_least, term, hypothesis=hypothesis, alpha=keys.alpha)
    faults.raise_any()
