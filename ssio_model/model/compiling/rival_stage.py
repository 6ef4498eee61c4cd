"""A study of rival models, from the study of each."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_model.model.fault_list import Faults
from ssio_model.model.given_runs.given_tables import given_values
from ssio_model.model.given_runs.run_reader import RunReader
from ssio_model.model.schema.spec import Spec
from ssio_model.problem.goals import ValueTarget
from ssio_model.reductions.rivals import common_basis, joined
from ssio_model.results.statement import Statement
from ssio_model.results.study import Rival, Study
from ssio_model.tables.table import Table
from ssio_model.tables.text import plain


def rival_study(spec: Spec, studies: Mapping[str, Study]) -> Study:
    """Each of the `studies` is that of one model alone, without the targets."""
    assert spec.models is not None
    each = list(studies.values())
    if len({study.criterion_name for study in each}) > 1:
        raise ModelError("models: Give each the same kind of criterion, such as a `c` of its own.")
    if len({study.problem.order is None for study in each}) > 1:
        raise ModelError("models: Either all of them read `order`, or none does.")
    faults = Faults()
    bases = []
    for name, study in studies.items():
        with faults.under(f"models.{plain(name)}"):
            bases.append(common_basis(study.problem))
    faults.raise_any()
    problem = joined([study.problem for study in each], bases, np.array([one.weight for one in spec.models.values()]))
    drawn = problem.rivals
    assert drawn is not None
    if spec.targets and spec.targets.value is not None:
        problem = replace(problem, targets=(ValueTarget(problem.criterion, spec.targets.value),))
    rivals = tuple(
        Rival(name, weight, _described(study, spec.models[name].formula), study, partial(_shape, study))
        for (name, study), weight in zip(studies.items(), drawn.weights.tolist(), strict=True)
    )
    texts = {study.criterion_text for study in each}
    largest = each[drawn.leader]
    return replace(
        largest,
        problem=problem,
        criterion_text=texts.pop() if len(texts) == 1 else largest.criterion_name,
        columns=tuple(dict.fromkeys(column for study in each for column in study.columns)),
        categories={column: levels for study in each for column, levels in study.categories.items()},
        warnings=_warnings(studies),
        curve_facts=(),
        statement=partial(_statement, rivals),
        rivals=rivals,
    )


def _described(study: Study, formula: str | None) -> str:
    facts = dict(study.curve_facts)
    parts = [formula or facts["Mean"], facts.get("Parameters"), formula and facts.get("Family")]
    return "; ".join(filter(None, [*parts, study.criterion_text * (study.criterion_text != study.criterion_name)]))


def _warnings(studies: Mapping[str, Study]) -> tuple[str, ...]:
    """Those that only some models have are put down to them."""
    shared = set.intersection(*(set(study.warnings) for study in studies.values()))
    found = (
        text if text in shared else f"models.{plain(name)}: {text}"
        for name, study in studies.items()
        for text in study.warnings
    )
    return tuple(dict.fromkeys(found))


def _shape(study: Study, table: Table) -> tuple[Floats | None, Floats]:
    """See `Rival.shape`."""
    reader = study.read_runs
    assert isinstance(reader, RunReader)
    terms = reader.terms
    values = given_values(table, terms, reader.cells, weighted=False)
    matrix = terms.matrix(values, len(table), weighted=False)
    if terms.curve is None:
        return None, matrix
    (mean,) = terms.curve.means.values()
    with np.errstate(all="ignore"):
        return np.broadcast_to(mean.evaluate({key: own[:] for key, own in values.items()}), len(table)), matrix


def _statement(rivals: tuple[Rival, ...], sheet: Table, responses: tuple[str, ...]) -> Statement:
    each = {rival.name: rival.study.statement(sheet, responses) for rival in rivals}
    first = each[rivals[0].name]
    fitting = [f"For {name}: {' '.join(own.analysis[1:])}" for name, own in each.items()]
    choosing = "Fit each model, and choose among them or average them, such as by their AIC."
    return Statement(
        {column: values for own in each.values() for column, values in own.factors.items()},
        [fact for fact in first.model if fact[0] != "Model"],
        first.conditions,
        [first.analysis[0], choosing, *fitting],
        {f"{language}, for {name}": code for name, own in each.items() for language, code in own.scripts.items()},
    )
