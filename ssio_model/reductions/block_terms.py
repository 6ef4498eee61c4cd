"""Blocks as further terms, which the criterion leaves out: X' V^-1 X is a Schur complement."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_model.problem import Problem
from ssio_model.problem.blocking import FIXED

MOST_GIVEN_BLOCKS = 1000
# The prior precision of a fixed block. With none, a block that isn't used would make M singular; and since more
# information can only lower the criterion, the bound still holds.
_ALMOST_FIXED = 1e-6
_CONSTANT = "the blocks"


def with_block_terms(problem: Problem) -> Problem:
    """Where the rows already belong to blocks, a problem with none. Otherwise fixed blocks get one constant term."""
    blocking = problem.blocking
    if blocking is None:
        return problem
    if not blocking.is_given:
        if not blocking.has_fixed:
            return problem
        problem = replace(problem, blocking=replace(blocking, has_constant=True))
        return _with_terms(problem, np.ones((len(problem.matrix), 1)), [_CONSTANT], np.zeros(1))
    innermost_fixed = max((depth for depth, one in enumerate(blocking.levels) if one.variance == FIXED), default=0)
    problem = replace(problem, blocking=None, levels=None)
    for level in blocking.levels[innermost_fixed:]:
        assert level.members is not None
        count = int(level.members.max()) + 1
        if count > MOST_GIVEN_BLOCKS:
            raise ModelError(f"blocks: {level.name} has {count:,} blocks, and the limit is {MOST_GIVEN_BLOCKS:,}.")
        if level.variance:
            columns = 1.0 * (level.members[:, None] == np.arange(count))
            precisions = np.full(count, max(1 / level.variance, _ALMOST_FIXED))
            problem = _with_terms(problem, columns, [level.name] * count, precisions)
    return problem


def _with_terms(problem: Problem, columns: Floats, names: list[str], precisions: Floats) -> Problem:
    terms = len(problem.term_names)
    return replace(
        problem.in_terms(np.eye(terms, terms + len(names))),
        matrix=np.hstack([problem.matrix, columns]),
        term_names=(*problem.term_names, *names),
        prior=linalg.block_diag(problem.prior, np.diag(precisions)),
    )
