"""Blocks as further terms, which the criterion leaves out: X' V^-1 X is a Schur complement.

A block's effect is a term whose column holds the effect's loadings within the block, with a prior precision of 1 over
its variance. Where the rows already belong to blocks, that is all.

Where the design fills them, the phases that add up atoms see only each effect's mean over the B blocks. By the
Cauchy-Schwarz inequality, Z Z' is at least z z' / B for the sum z of Z's columns. So one term, z, with B times the
precision, takes no more information than the blocks will, and every bound holds.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_model.expressions.tree import ONE, Expr, apply, name
from ssio_model.numerics.indexing import first_change
from ssio_model.problem import Problem
from ssio_model.problem.block_freedom import Freedom
from ssio_model.problem.errors import ALMOST_FIXED, FIXED, EarlierRuns, Errors

MOST_GIVEN_BLOCKS = 1000
_MEAN = "the mean that blocks share"


@dataclass(frozen=True)
class Effects:
    """Terms for some blocks' effects."""

    blocks: list[tuple[int, int, int]]  # the level, the block and the effect of each
    prior: Floats  # (p + terms, p + terms): what they add to the problem's

    @classmethod
    def of_filled(cls, problem: Problem, counts: Sequence[int]) -> "Effects":
        """For this many blocks at each level. The terms for the means stand for the outermost level's first block."""
        errors, slots = problem.errors, problem.slots
        assert errors is not None and slots is not None
        terms = len(problem.term_names)
        variances = errors.effect_variances[: len(counts)]
        # An effect that is fixed at some level takes up its own at the levels around that.
        has_term = variances > 0
        for depth in range(len(counts)):
            has_term[slots.around(depth)[:-1]] &= variances[depth] != FIXED
        # Fixed levels that cross have some combinations of their blocks in common.
        repeated = [slots.repeated(np.flatnonzero(own).tolist()) for own in (has_term & (variances == FIXED)).T]
        is_outermost = has_term & (has_term.cumsum(axis=0) == 1)
        blocks = [
            (depth, block, effect)
            for depth, count in enumerate(counts)
            for block in range(count)
            for effect in np.flatnonzero(has_term[depth]).tolist()
            if (block or not (errors.means and is_outermost[depth, effect])) and (depth, block) not in repeated[effect]
        ]
        prior = np.diag([0] * terms + [1 / variances[depth, effect] for depth, _, effect in blocks]).astype(float)
        for mean, effect in zip(range(terms - errors.means, terms), errors.averaged, strict=False):
            # Each of those blocks' effects is then the mean's term plus its own.
            depth = int(is_outermost[:, effect].argmax())
            own = [terms + place for place, one in enumerate(blocks) if one[::2] == (depth, effect)]
            prior[mean, own] = prior[own, mean] = 1 / variances[depth, effect]
            prior[mean, mean] = counts[depth] / variances[depth, effect] - _mean_precision(problem, effect)
        return cls(blocks, prior)

    def columns(self, errors: Errors, is_in: Callable[[int, int], Expr]) -> list[list[Expr]]:
        """For each response. `is_in` gives 1 for a run in that block of that level, and otherwise 0."""
        marks = {one[:2]: is_in(*one[:2]) for one in self.blocks}
        return [[apply("*", line[one[2]], marks[one[:2]]) for one in self.blocks] for line in errors.loadings]


def with_block_terms(problem: Problem) -> Problem:
    """Given blocks become terms, and completed runs a prior. The filled blocks are left, and then the resets."""
    errors = problem.errors
    if errors is None:
        return replace(problem, errors=Errors((), ((ONE,),) * problem.responses)) if problem.slots else problem
    effects = _of_given(problem, errors)
    if problem.held:
        problem = replace(problem, unreduced=problem.unreduced or Freedom(problem.fitted))
    if effects.blocks:
        members = [level.members for level in errors.levels]
        variances = errors.effect_variances
        terms = enumerate(effects.blocks, len(problem.term_names))
        fixed = tuple(term for term, (depth, _, effect) in terms if variances[depth, effect] == FIXED)
        problem = replace(with_effects(problem, effects, members), levels=None, almost_fixed=fixed)
    if errors.earlier:
        problem = _with_completed(problem, partial(_earlier_lines, errors, errors.earlier, effects))
    kept = errors.left_to_the_design
    earlier = errors.earlier and replace(errors.earlier, members=errors.earlier.members[:, kept], is_in_prior=True)
    left = replace(errors, levels=tuple(errors.levels[depth] for depth in kept), earlier=earlier)
    return replace(problem, errors=left if problem.slots else None)


def with_mean_terms(problem: Problem) -> Problem:
    """After `with_block_terms`. Random blocks that `space.blocks.upper_limit` bounds more closely need none."""
    errors = problem.errors
    variances = [errors.variances[depth] for depth in errors.filled] if errors else []
    if errors is None or not len(errors.averaged) or (problem.has_plain_blocks and FIXED not in variances):
        return problem
    precisions = [0.0] * len(problem.term_names) + [_mean_precision(problem, effect) for effect in errors.averaged]
    columns = [[line[effect] for effect in errors.averaged] for line in errors.loadings]
    problem = with_terms(problem, columns, [_MEAN] * len(errors.averaged), np.diag(precisions))
    return replace(problem, errors=replace(errors, means=len(errors.averaged)))


def with_effects(problem: Problem, effects: Effects, members: Sequence[Ints | None]) -> Problem:
    """With these terms, where `members` has each row's block at each of their levels."""
    errors = problem.errors
    assert errors is not None
    marks: dict[str, Floats] = {}

    def is_in(depth: int, block: int) -> Expr:
        label = f"\nblock {block} of level {depth} of {len(problem.term_names)}"  # no column's name has a line break
        marks[label] = 1.0 * (np.asarray(members[depth]) == block)
        return name(label)

    columns = effects.columns(errors, is_in)
    names = [errors.levels[depth].name for depth, _, _ in effects.blocks]
    return with_terms(problem, columns, names, effects.prior, marks)


def with_constant(problem: Problem) -> Problem:
    """With one more term, which is 1 in every row and which the criterion leaves out."""
    return with_terms(problem, [[ONE]], [_MEAN], np.zeros((len(problem.term_names) + 1,) * 2))


def _mean_precision(problem: Problem, effect: int) -> float:
    assert problem.errors is not None and problem.slots is not None
    pairs = zip(problem.errors.effect_variances[:, effect].tolist(), problem.slots.levels, strict=False)
    return min(1 / sum(variance / level.count[1] for variance, level in pairs), np.inf)


def _of_given(problem: Problem, errors: Errors) -> Effects:
    earlier = errors.earlier.members if errors.earlier else np.zeros((0, len(errors.levels)), dtype=int)
    given = {depth: one.members for depth, one in enumerate(errors.levels) if one.members is not None}
    variances = errors.effect_variances
    blocks = []
    for depth, members in given.items():
        level = errors.levels[depth]
        count = int(earlier[:, depth].max(initial=members.max())) + 1
        if count > MOST_GIVEN_BLOCKS:
            raise ModelError(f"blocks: {level.name} has {count:,} blocks, and the limit is {MOST_GIVEN_BLOCKS:,}.")
        inside = [inner for inner, own in given.items() if inner > depth and first_change(members, own) is None]
        effects = np.flatnonzero((variances[depth] > 0) & (variances[inside] != FIXED).all(axis=0)).tolist()
        blocks += [(depth, block, effect) for block in range(count) for effect in effects]
    precisions = [1 / variances[depth, effect] or ALMOST_FIXED for depth, _, effect in blocks]
    return Effects(blocks, np.diag([0.0] * len(problem.term_names) + precisions))


def _earlier_lines(errors: Errors, earlier: EarlierRuns, effects: Effects, parameters: Floats | None) -> Floats:
    """With the terms of the given blocks, and after their own filled blocks have taken their share."""
    features, loadings = np.split(earlier.at(parameters), [-errors.effects], axis=-1)
    members = earlier.members.repeat(len(errors.loadings), axis=0)
    depths, blocks, own = np.array(effects.blocks, dtype=int).reshape(-1, 3).T
    features = np.concatenate([features, loadings[..., own] * (members[:, depths] == blocks)], axis=-1)
    kept = errors.left_to_the_design
    left = replace(errors, levels=tuple(errors.levels[depth] for depth in kept))
    return left.decorrelation(members[:, kept], loadings).apply(features)


def _with_completed(problem: Problem, lines_at: Callable[[Floats | None], Floats]) -> Problem:
    parameters = problem.parameters
    if parameters:
        both = partial(_followed_by, parameters.completed, lines_at) if parameters.completed else lines_at
        parameters = replace(parameters, completed=both)
    return replace(problem, prior=problem.prior + lines_at(None).T @ lines_at(None), parameters=parameters)


def with_terms(
    problem: Problem,
    columns: Sequence[Sequence[Expr]],
    names: list[str],
    prior: Floats,
    marks: dict[str, Floats] | None = None,
) -> Problem:
    """`columns` are the new terms for each response, and may read `marks`. `prior` is added to the problem's."""
    terms = len(problem.term_names)
    width = terms + len(names)
    count = len(problem.matrix)
    matrix = np.empty((count, problem.responses, width))
    matrix[..., :terms] = problem.matrix.reshape(count, -1, terms)
    varying = {column // terms * width + column % terms: term for column, term in problem.terms.items()}
    values = problem.values_at(np.arange(count)) | (marks or {})
    blanks = {*problem.free.names, *problem.unknown.names, *(problem.parameters.names if problem.parameters else ())}
    for response, line in enumerate(columns):
        for column, term in enumerate(line, terms):
            matrix[:, response, column] = term.evaluate(values)
            if term.names & blanks:
                varying[response * width + column] = term
    read = frozenset().union(*(term.names for term in varying.values()))
    parameters = problem.parameters
    if parameters and parameters.completed:
        parameters = replace(parameters, completed=partial(_padded, parameters.completed, len(names)))
    nothing = np.zeros((len(names),) * 2)
    return replace(
        problem.in_terms(np.eye(terms, width)),
        matrix=matrix.reshape(count, -1),
        term_names=(*problem.term_names, *names),
        terms=dict(sorted(varying.items())),
        data={**problem.data, **{label: mark for label, mark in (marks or {}).items() if label in read}},
        prior=linalg.block_diag(problem.prior, nothing) + prior,
        own_precision=linalg.block_diag(problem.precision, nothing) + prior if parameters else None,
        parameters=parameters,
    )


def _followed_by(first: Callable[[Floats], Floats], second: Callable[[Floats], Floats], draws: Floats) -> Floats:
    return np.concatenate([first(draws), second(draws)], axis=1)


def _padded(lines_at: Callable[[Floats], Floats], count: int, draws: Floats) -> Floats:
    return np.pad(lines_at(draws), ((0, 0), (0, 0), (0, count)))
