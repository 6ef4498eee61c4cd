"""Blocks as further terms, which the criterion leaves out: X' V^-1 X is a Schur complement."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_model.problem import Problem
from ssio_model.problem.blocking import FIXED, EarlierRuns

MOST_GIVEN_BLOCKS = 1000
# The prior precision of a fixed block. With none, a block that isn't used would make M singular; and since more
# information can only lower the criterion, the bound still holds.
_ALMOST_FIXED = 1e-6
_CONSTANT = "the mean that fixed blocks absorb"


def with_block_terms(problem: Problem) -> Problem:
    """Where the rows already belong to blocks, a problem with none. Otherwise fixed blocks get one constant term."""
    blocking = problem.blocking
    if blocking is None:
        return problem
    if not blocking.is_given:
        if not blocking.has_fixed:
            return problem
        problem = replace(problem, blocking=replace(blocking, has_constant=True))
        return with_constant(problem)
    innermost_fixed = max((depth for depth, one in enumerate(blocking.levels) if one.variance == FIXED), default=0)
    problem = replace(problem, blocking=None, levels=None)
    earlier = blocking.earlier or EarlierRuns(problem.matrix[:0], np.zeros((0, len(blocking.levels)), dtype=int))
    completed = earlier.matrix
    for level, earlier_members in list(zip(blocking.levels, earlier.members.T, strict=True))[innermost_fixed:]:
        assert level.members is not None
        count = int(earlier_members.max(initial=level.members.max())) + 1
        if count > MOST_GIVEN_BLOCKS:
            raise ModelError(f"blocks: {level.name} has {count:,} blocks, and the limit is {MOST_GIVEN_BLOCKS:,}.")
        if level.variance:
            columns = 1.0 * (level.members[:, None] == np.arange(count))
            precisions = np.full(count, max(1 / level.variance, _ALMOST_FIXED))
            problem = _with_terms(problem, columns, [level.name] * count, precisions)
            completed = np.hstack([completed, earlier_members[:, None] == np.arange(count)])
    return replace(problem, prior=problem.prior + completed.T @ completed)


def with_constant(problem: Problem) -> Problem:
    """With one more term, which is 1 in every row and which the criterion leaves out."""
    return _with_terms(problem, np.ones((len(problem.matrix), 1)), [_CONSTANT], np.zeros(1))


def for_export(problem: Problem, export: str) -> Problem:
    """The same problem without blocks, for another solver."""
    if problem.blocking and not problem.blocking.is_given:
        raise ModelError(
            f"{export} can't state `blocks` that the design fills, since a run's information then depends on the "
            "others in its block. Only blocks with `by` are carried over."
        )
    return with_block_terms(problem)


def _with_terms(problem: Problem, columns: Floats, names: list[str], precisions: Floats) -> Problem:
    terms = len(problem.term_names)
    return replace(
        problem.in_terms(np.eye(terms, terms + len(names))),
        matrix=np.hstack([problem.matrix, columns]),
        term_names=(*problem.term_names, *names),
        prior=linalg.block_diag(problem.prior, np.diag(precisions)),
    )
