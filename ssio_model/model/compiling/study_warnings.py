"""What the user should know about a model that compiled."""

from collections.abc import Iterator

from ssio_model.model.compiling.candidate_stage import CandidatesRead
from ssio_model.model.compiling.objective_stage import ObjectiveRead
from ssio_model.model.objective.unit_warnings import unit_warnings
from ssio_model.model.restrictions.budgets_and_rules import repeated_id_warnings
from ssio_model.model.schema.spec import Spec
from ssio_model.problem import Problem


def study_warnings(spec: Spec, read: CandidatesRead, objective: ObjectiveRead, problem: Problem) -> Iterator[str]:
    for column in read.terms.categories:
        yield from read.cells.levels.warnings(column)
    yield from repeated_id_warnings(spec, read.experiments)
    yield from read.terms.curve.warnings if read.terms.curve else ()
    yield from objective.warnings
    yield from objective.region.warnings
    if spec.scale == "none":
        yield from unit_warnings(problem, read.terms, objective.letter)
