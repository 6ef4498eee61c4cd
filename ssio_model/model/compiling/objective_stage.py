"""The second stage of compiling: the criterion, its region, and the information that is there before any run."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_model.criteria.base import Criterion
from ssio_model.model.blocks.correlation import candidate_places, places_in
from ssio_model.model.blocks.random_effects import with_loadings
from ssio_model.model.compiling.candidate_stage import CandidatesRead
from ssio_model.model.fault_list import Faults, counted
from ssio_model.model.given_runs.fitted_runs import completed_rows
from ssio_model.model.given_runs.given_tables import completed_loadings, completed_matrix, given_matrix, given_values
from ssio_model.model.inputs.sources import Sources
from ssio_model.model.objective.functions import function_criterion
from ssio_model.model.objective.named_criteria import plain_criterion, read_criterion
from ssio_model.model.objective.prior_precision import read_prior
from ssio_model.model.prediction.regions import PointRegion, candidate_region
from ssio_model.model.prediction.responses import EveryResponse, Region
from ssio_model.model.schema.sections import FIELD_CRITERIA, SubsetCriterion
from ssio_model.model.schema.spec import Spec
from ssio_model.model.terms.whole_table import CandidateRegion
from ssio_model.problem.correlation import FieldCriterion
from ssio_model.problem.errors import EarlierRuns, Errors
from ssio_model.tables.table import Table


@dataclass(frozen=True)
class ObjectiveRead:
    criterion: Criterion
    letter: str
    text: str
    region: Region | CandidateRegion
    precision: Floats  # `prior` without the completed runs
    prior: Floats
    errors: Errors | None  # with any completed runs, which are then not in `prior`
    warnings: list[str]
    of_field: FieldCriterion | None


def read_objective(spec: Spec, read: CandidatesRead, sources: Sources) -> ObjectiveRead:
    terms = read.terms
    faults = Faults()
    tables = sources.tables
    prior = np.zeros((len(terms.names), len(terms.names)))
    warnings = list[str]()
    own = terms.own or terms
    fitted = slice(len(own.names))
    if spec.potential:
        np.fill_diagonal(prior, (spec.potential.sd or terms.noise) ** -2)
    with faults.under("prior"):
        prior[fitted, fitted] = own.combinations(own.combinations(read_prior(spec.prior, tables.get("prior"), own)).T)
    if terms.curve and terms.curve.units is not None:  # A prior is in the parameters' own units, even with `relative`.
        prior *= np.outer(terms.curve.units, terms.curve.units)
    errors = with_loadings(read.blocks.errors, terms) if read.blocks else None
    precision = prior.copy()
    if "completed" in tables:
        with faults.under("completed"):
            made = completed_matrix(tables["completed"], terms, read.cells, warnings)
            if terms.curve and terms.curve.utility is not None:
                centre = np.array([list(terms.curve.centre.values())])
                made = completed_rows(tables["completed"], terms, read.cells, read.blocks)(centre)[0]
            elif errors and read.blocks:
                lines = np.hstack([made, completed_loadings(tables["completed"], terms, read.cells)])
                errors = replace(errors, earlier=EarlierRuns(lines, read.blocks.completed_labels))
                made = made[:0]
            prior += made.T @ made
    responses = len(terms.expressions) // len(terms.names)
    predicted = terms.without_shifts() if spec.has_fixed_blocks else terms
    matrix = read.matrix if predicted is terms else predicted.matrix(read.values, len(read.matrix), weighted=True)
    flat = replace(predicted, names=terms.names * responses)
    points_region = candidate_region(flat, read.values, read.cells, read.where, matrix, is_grid=bool(spec.factors))
    if "region" in tables:
        with faults.under("region"):
            points = given_matrix(tables["region"], predicted, read.cells, weighted=False)
            values = partial(given_values, tables["region"], terms, read.cells, weighted=False)
            described = f"the {counted(len(points), 'row')} of {tables['region'].source}"
            points_region = PointRegion(described, points.view, values)
    region: Region | CandidateRegion = (
        EveryResponse(points_region, len(terms.names)) if responses > 1 else points_region
    )
    if read.whole and read.whole.region and "region" not in tables:
        region = read.whole.region
    of_field = None
    with faults.under("criterion"):
        given: str | SubsetCriterion = spec.criterion
        named = terms if isinstance(given, str) else own  # Only a letter takes in the potential terms.
        if given in FIELD_CRITERIA:
            of_field = _field_criterion(spec, read, tables.get("region"))
            criterion, letter, text = plain_criterion(terms, region, "D"), str(given), str(given)
        elif isinstance(given, SubsetCriterion) and given.function is not None:
            criterion, letter, text = function_criterion(given.function, own, spec.parameters)
        else:
            criterion, letter, text = read_criterion(given, named, region, read.hypotheses.differences)
        criterion = criterion if named is terms else criterion.in_basis(np.eye(len(own.names), len(terms.names)))
    faults.raise_any()
    return ObjectiveRead(criterion, letter, text, region, precision, prior, errors, warnings, of_field)


def _field_criterion(spec: Spec, read: CandidatesRead, region: Table | None) -> FieldCriterion:
    assert read.blocks is not None and read.blocks.errors.correlation is not None
    correlation, cells = read.blocks.errors.correlation, read.cells
    if cells.blanks or spec.noise_texts:
        raise ModelError(f"{spec.criterion} chooses among given places, with one `noise` and no cell left open.")
    if region is None:
        rows = np.flatnonzero(read.where.allowed[: cells.own_rows])
        places, trend = candidate_places(correlation, cells)[rows], read.matrix[rows] * spec.noise_scale
    else:
        places, trend = places_in(region, correlation, cells), given_matrix(region, read.terms, cells, weighted=False)
    name: Any = spec.criterion
    return FieldCriterion(
        name, spec.noise_scale**2, places, trend if {"formula", "features"} & spec.model_fields_set else None
    )
