"""A study with potential terms. They count in the criterion, and all that concerns the fit is the formula's own."""

from dataclasses import replace

import numpy as np

from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.criteria.known import WithKnown
from ssio_model.model.given_runs.given_tables import completed_matrix
from ssio_model.model.given_runs.run_reader import RunReader
from ssio_model.problem.goals import ValueTarget
from ssio_model.results.study import Study
from ssio_model.space.sample import sampled_lines
from ssio_model.tables.text import plain

_SPANNED = 1e-9  # of a column's length


def doubted_study(whole: Study, own: Study) -> Study:
    """`whole` has the potential terms and no targets, and `own` is the study of the formula alone."""
    problem = whole.problem
    count = len(own.problem.term_names)
    _require_new_terms(whole, count)
    fitted, potential = np.hsplit(np.eye(len(problem.term_names)), [count])
    targets = tuple(
        replace(
            target,
            criterion=problem.criterion
            if isinstance(target, ValueTarget)
            else WithKnown.of(target.criterion.in_basis(fitted.T), potential),
        )
        for target in own.problem.targets
    )
    problem = replace(problem, targets=targets, held=own.problem.held, factors=None)
    return replace(
        whole,
        problem=problem,
        hypotheses=own.hypotheses,
        power_settings=own.power_settings,
        statement=own.statement,
        baselines=own.baselines,
        variation=own.variation,
        fitted=own,
    )


def _require_new_terms(study: Study, own: int) -> None:
    """No run could tell of a potential term that the formula spans, so it would only seem to guard against anything."""
    problem = study.problem
    reader = study.read_runs
    assert isinstance(reader, RunReader)
    lines, is_telling = sampled_lines(problem)
    if not is_telling:
        return
    if reader.completed is not None:
        lines = np.vstack([lines, completed_matrix(reader.completed, reader.terms, reader.cells, [])])
    lengths = np.linalg.norm(lines, axis=0)
    spanning, potential = np.hsplit(lines / np.where(lengths > 0, lengths, 1), [own])
    has_intercept = any(not column.parts for column in reader.terms.coded)
    if () in reader.terms.formula and not has_intercept and problem.errors and problem.errors.is_uniform:
        spanning = np.column_stack([spanning, np.full(len(lines), len(lines) ** -0.5)])  # Fixed blocks absorb it.
    left = np.linalg.norm(potential - spanning @ np.linalg.lstsq(spanning, potential)[0], axis=0)
    if spanned := [plain(problem.term_names[own + place]) for place in np.flatnonzero(left < _SPANNED)]:
        raise ModelError(
            f"potential: Over these candidates the formula already spans {listed(spanned)}, so no run could tell them "
            f"apart. Leave {'it' if len(spanned) == 1 else 'those'} out, or give the factors more levels."
        )
