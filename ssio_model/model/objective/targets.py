"""From the keys `targets` and `minimise` to the problem's own."""

from collections.abc import Iterator, Mapping

import numpy as np

from ssio_constraints.errors import ModelError
from ssio_constraints.system import LinearSystem
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.trace import Trace
from ssio_model.model.fault_list import Faults, suggestion
from ssio_model.model.objective.named_criteria import by_term, find_terms
from ssio_model.model.schema.spec import Spec
from ssio_model.model.schema.targets import PowerKeys
from ssio_model.model.terms.contrasts import INTERCEPT
from ssio_model.model.terms.hypotheses import term_hypotheses
from ssio_model.model.terms.model_matrix import Terms
from ssio_model.problem.goals import Cost, ErrorTarget, PowerTarget, Target, ValueTarget
from ssio_model.tables.text import quoted


def read_goals(
    spec: Spec, terms: Terms, criterion: Criterion, system: LinearSystem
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
                    "An F test reads the data alone, so its power can't be a target in a model with a `prior`."
                )
            if any(keys.by for keys in spec.blocks.values()):
                raise ModelError(
                    "It can't be combined with blocks that have `by`, since the degrees of freedom then depend on "
                    "which blocks are used. Give a `standard_error` instead, and see the power with `evaluate`."
                )
            targets += _power_targets(keys.power, terms)
    if spec.minimised is not None:
        with faults.under("minimise"):
            minimised = _cost(spec.minimised, system)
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


def _power_targets(keys: PowerKeys, terms: Terms) -> Iterator[Target]:
    hypotheses = term_hypotheses(terms)
    term_of_column = [term for term, hypothesis in hypotheses.items() for _ in range(hypothesis.rank)]
    tested = [term for term in hypotheses if term != INTERCEPT] or list(hypotheses)
    if keys.terms:
        tested = []
        for typed in keys.terms:
            positions = find_terms(typed, terms)
            term = term_of_column[positions[0]]
            if len(positions) < hypotheses[term].rank:
                raise ModelError(f"{quoted(typed)} is part of a term, which is tested as a whole. Name {quoted(term)}.")
            tested.append(term)
    for term in dict.fromkeys(tested):
        hypothesis = hypotheses[term]
        yield PowerTarget(
            hypothesis.criterion(), keys.at_least, term, rank=hypothesis.rank, effect=keys.effect, alpha=keys.alpha
        )
