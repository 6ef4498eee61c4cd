"""The keys of a choice experiment as a `Survey`, and the repeats that a questionnaire may not have."""

from collections.abc import Iterator, Mapping

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.model.candidates.blank_ranges import first_of
from ssio_model.model.schema.curves import CHOICE
from ssio_model.model.schema.spec import Spec
from ssio_model.numerics.indexing import earlier_copies, joint_codes
from ssio_model.problem import Problem
from ssio_model.problem.survey import Survey
from ssio_model.reductions.versions import kinds_of
from ssio_model.tables.table import Table


def survey_of(spec: Spec) -> Survey:
    counts = [keys.count.limits[0] for keys in spec.blocks.values() if keys.count]
    return Survey(spec.none, counts[0] if counts[1:] else 1, spec.respondents) if spec.family == CHOICE else Survey()


def survey_warnings(survey: Survey) -> Iterator[str]:
    if survey.respondents and survey.respondents % survey.versions:
        yield (
            f"{survey.respondents:,} respondents can't be divided evenly among {survey.versions:,} versions. The "
            f"figures count {survey.answers:.4g} for each."
        )


def repeats(problem: Problem, table: Table, labels: Ints, attributes: Mapping[str, Floats]) -> Iterator[str]:
    """A sentence for each kind that these runs have."""
    cells = np.column_stack([attributes[name] for name in problem.free.names])
    firsts = np.unique(np.column_stack([labels, cells]), axis=0, return_index=True)[1]
    if (repeated := ~np.isin(np.arange(len(labels)), firsts)).any():
        yield f"A question offers the same option twice, at {first_of(table, repeated)}."
    asked = labels[:, -1]
    if labels.shape[1] > 1 and np.ptp(np.bincount(asked)) == 0:
        options = np.argsort(asked, kind="stable").reshape(asked.max() + 1, -1)
        copies = earlier_copies(joint_codes([labels[options[:, 0], 0], kinds_of(problem.free, cells[options])]))
        if copies.any():
            yield f"A version asks the same question twice, at {first_of(table, copies[asked] > 0)}."
