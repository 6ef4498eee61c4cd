"""From the targets `pure_error` and `lack_of_fit` to the problem's limit on its distinct settings."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import InfeasibleError, ModelError, SsioError
from ssio_constraints.system import SIZE_ROW
from ssio_model.model.candidates.known_levels import recoded
from ssio_model.model.fault_list import counted
from ssio_model.model.given_runs.given_tables import completed_matrix, given_columns, unknown_middles
from ssio_model.model.given_runs.run_reader import RunReader
from ssio_model.model.objective.held_ranks import held_by_level
from ssio_model.model.schema.spec import Spec
from ssio_model.problem import Problem
from ssio_model.problem.needs import COUNTED_SETTINGS
from ssio_model.problem.replication import KINDS, ROW, Replication, Settings
from ssio_model.problem.slots import ORDER
from ssio_model.results.study import Study
from ssio_model.space.estimability import may_be_singular
from ssio_model.space.sizes import finite_system


def with_replication(spec: Spec, study: Study) -> Study:
    fits = list(study.fits.values())
    study = replace(study, settings=partial(_settings, fits))
    pure, lack = (getattr(spec.targets, kind, None) or 0 for kind in KINDS)
    if not pure and not lack:
        return study
    problem = study.problem
    COUNTED_SETTINGS.require(problem)
    if pure and problem.order and any(ORDER in fit.columns for fit in fits):
        raise ModelError("targets.pure_error: The model reads `order`, so no two runs have the same setting.")
    must_fit = bool(lack) or (spec.prior is None and not may_be_singular(problem))
    replication = Replication((pure, lack), _settings(fits), tuple(map(_for_counting, fits)), must_fit)
    _require_possible(replication, problem)
    data = {**problem.data, ROW: np.arange(len(problem.matrix), dtype=float)}
    return replace(study, problem=replace(problem, replication=replication, data=data))


def _reader(study: Study) -> RunReader:
    assert isinstance(study.read_runs, RunReader)
    return study.read_runs


def _for_counting(study: Study) -> Problem:
    """Only the runs count, and no `prior`. In blocks, the completed ones are among the errors."""
    problem, reader = study.problem, _reader(study)
    made: Floats = np.zeros((0, len(problem.term_names)))
    if reader.completed is not None and problem.errors is None:
        made = completed_matrix(reader.completed, reader.terms, reader.cells, [])
    problem = replace(problem, prior=made.T @ made)
    if problem.errors is None or not problem.errors.levels:
        return problem
    terms, cells = reader.terms, reader.cells
    values = terms.values(
        cells.starts(terms.numeric | terms.weight.names),
        lambda column: recoded(cells.table, column, terms.categories[column]),
    )
    return replace(problem, held=held_by_level(problem, terms, values))


def _settings(fits: Sequence[Study]) -> Settings:
    """As an evaluation tells runs apart: by every column that some model reads."""
    problem = fits[0].problem
    count, free = len(problem.matrix), problem.free.names
    known: list[Floats] = [np.zeros(count + problem.completed)]
    set_by_design = {}
    is_counted = np.ones(problem.completed, dtype=bool)
    for reader in map(_reader, fits):
        terms, cells = reader.terms, reader.cells
        earlier: dict[str, Floats] = {}
        codes: dict[str, Ints] = {}
        if reader.completed is not None:
            middles = unknown_middles(reader.completed, terms, cells, [])
            earlier, codes = given_columns(reader.completed, terms, cells, weighted=True, for_blanks=middles)
            is_counted &= terms.weight.evaluate(earlier) > 0
        for column in sorted(terms.numeric):
            if column in free:
                set_by_design[free.index(column)] = earlier.get(column, np.zeros(0))
            else:
                known.append(np.append(cells.start(column), earlier.get(column, ())))
        for column, levels in terms.categories.items():
            if column not in cells.blanks:
                known.append(np.append(recoded(cells.table, column, levels), codes.get(column, ())))
    alike = np.unique(np.nan_to_num(np.column_stack(known)), axis=0, return_inverse=True)[1]
    earlier_cells = np.column_stack([np.zeros((problem.completed, 0)), *set_by_design.values()])
    return Settings(alike[:count], np.array(list(set_by_design), dtype=int), alike[count:], earlier_cells, is_counted)


def _require_possible(replication: Replication, problem: Problem) -> None:
    pure, lack = replication.asked
    system = problem.system
    settings = replication.settings
    most = system.high[SIZE_ROW]
    if len(system.low) > 1:
        with suppress(SsioError):  # The solve says what is wrong with the budgets themselves.
            most = finite_system(problem).high[SIZE_ROW]
    for level in problem.slots.levels if problem.slots else ():
        most = min(most, level.count[1] * level.size[1])
    if most < (fewest := replication.fewest_runs):
        taken = fewest + problem.observed - pure - lack
        takers = "the terms and the blocks take at least" if taken > replication.terms else "the terms take"
        wanted = " and ".join(f"`{kind}` {asked:,}" for kind, asked in replication.wanted.items())
        takers = takers if replication.must_fit else "the settings and any blocks take at least"
        made = f", beside the {problem.observed:,} completed" if problem.observed else ""
        raise InfeasibleError(
            f"targets: The limits allow {counted(int(most), 'run')}, too few for these degrees of freedom: {takers} "
            f"{taken:,}, and {wanted}. That needs {fewest:,} runs{made}.",
            [*replication.wanted, "select"],
        )
    if lack and (distinct := settings.most(problem)) < replication.terms + lack:
        raise InfeasibleError(
            f"targets.lack_of_fit: That takes {replication.terms + lack:,} different settings, one for each term and "
            f"{lack:,} more, and there are only {distinct:,.0f}. Give the factors more levels.",
            [KINDS[1]],
        )
    usable = system.most[: system.experiments] > 0
    kinds = len(np.unique(np.append(settings.codes[problem.members[usable, 0]], settings.earlier_codes)))
    if (spare := system.most[: system.experiments].sum() + problem.completed - kinds) < pure:
        raise InfeasibleError(
            f"targets.pure_error: That takes {counted(pure, 'run')} at a setting that another has too, and the "
            f"candidates allow only {spare:,.0f}. Raise `repeats`.",
            [KINDS[0], "repeats"],
        )
