"""The narrowest ranges for a problem's blocks, and the plain mistakes that they reveal.

This is done for each solve, since a sweep changes the limits. The smaller a block may be, the weaker the bound.
"""

import math
from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Flags, Ints
from ssio_constraints.assemble import MOST_REPEATS_IN_A_RULE
from ssio_constraints.errors import ModelError
from ssio_constraints.feasibility import find_point, tightened
from ssio_constraints.system import LinearSystem
from ssio_constraints.wording import listed
from ssio_model.numerics.factorisations import square_root
from ssio_model.problem import Problem
from ssio_model.problem.block_ranges import NO_LIMIT, Range, common, fitted, narrowed, size_range, with_size_fitted
from ssio_model.problem.errors import FIXED
from ssio_model.problem.slots import BlockLevel
from ssio_model.space.estimability import may_be_singular, unsettled_directions
from ssio_model.space.outer_system import outer_system

_SOLVER_ROOM = 1e-6  # relative, so that the linear program's tolerance never costs a block


def with_narrow_blocks(problem: Problem) -> Problem:
    slots = problem.slots
    if slots is None or not slots.levels:
        return problem
    problem = replace(problem, system=with_size_fitted(problem.system, slots.levels))
    asked = fitted(slots.levels, size_range(problem.system))
    # Where the budgets leave nothing, the engine names the constraints that conflict.
    levels, runs = _affordable(problem, *asked) or asked
    needed = [_blocks_needed(problem, levels, depth) for depth in range(len(levels))]
    _require_runs_within_fixed_blocks(problem, levels, runs)
    enough = [
        replace(one, count=common(one.count, (fewest, NO_LIMIT))) for one, fewest in zip(levels, needed, strict=True)
    ]
    levels = (narrowed(enough, runs) or (levels, runs))[0]
    least = problem.system.least.copy()
    for level, fewest in zip(levels, needed, strict=True):
        if level.counter is not None:
            least[problem.system.experiments + level.counter] = fewest
    return replace(problem, slots=replace(slots, levels=levels), system=replace(problem.system, least=least))


def _affordable(
    problem: Problem, levels: tuple[BlockLevel, ...], runs: Range
) -> tuple[tuple[BlockLevel, ...], Range] | None:
    if all(low == high for low, high in (runs, *(level.count for level in levels))):
        return levels, runs
    system = tightened(outer_system(problem))
    variables = np.arange(len(system.least))
    runs = _reach(system, variables < system.experiments, runs)
    counted = [
        one
        if one.counter is None
        else replace(one, count=_reach(system, variables == system.experiments + one.counter, one.count))
        for one in levels
    ]
    if any(low > high for low, high in (runs, *(level.count for level in counted))):
        return None
    return narrowed(counted, runs)


def _reach(system: LinearSystem, summed: Flags, known: Range) -> Range:
    """Of the sum of these variables, over the linear relaxation."""
    if known[0] == known[1]:
        return known
    lowest, highest = (find_point(system, sign * summed, integer=False) for sign in (-1.0, 1.0))
    if lowest.proven_infeasible or highest.proven_infeasible:
        return 1, 0
    low = math.ceil(max(-lowest.limit, 0) * (1 - _SOLVER_ROOM))
    is_limited = highest.limit < MOST_REPEATS_IN_A_RULE  # a set-up's ceiling is no limit of the user's
    return common(known, (low, math.floor(highest.limit * (1 + _SOLVER_ROOM)) if is_limited else NO_LIMIT))


def _unsettled(problem: Problem, terms: Ints) -> int:
    """How many of these terms the prior and the completed runs leave to the new ones."""
    return int((~square_root(problem.prior[np.ix_(terms, terms)]).any(axis=1)).sum()) if len(terms) else 0


def _fixed(problem: Problem, levels: tuple[BlockLevel, ...]) -> list[BlockLevel]:
    assert problem.errors is not None
    return [level for level, variance in zip(levels, problem.errors.variances, strict=False) if variance == FIXED]


def _blocks_needed(problem: Problem, levels: tuple[BlockLevel, ...], depth: int) -> int:
    """A block gives one setting of the held terms, and each fixed block above it uses one up."""
    level = levels[depth]
    held = problem.held_terms(depth)
    unsettled = 0 if may_be_singular(problem) else _unsettled(problem, held)
    crossed = [levels[other].name for other in level.crosses]
    needed = unsettled + max(
        (one.count[0] for one in _fixed(problem, levels[:depth]) if one.name not in crossed), default=0
    )
    if needed > level.count[1]:
        raise ModelError(
            f"blocks.{level.name}: {listed(problem.term_names[term] for term in held)} can't change within a block, "
            f"so estimating them takes at least {needed} blocks, but the model allows only {level.count[1]}. Allow "
            "more blocks, or take terms of the held factors out."
        )
    return max(needed, 1)


def _require_runs_within_fixed_blocks(problem: Problem, levels: tuple[BlockLevel, ...], runs: Range) -> None:
    terms = unsettled_directions(problem)
    for level in _fixed(problem, levels) if problem.responses == 1 else ():
        left = min(runs[1] - level.count[0], level.count[1] * (level.size[1] - 1))
        if left < terms:
            raise ModelError(
                f"blocks.{level.name}: Each fixed block uses up one run, which leaves {left} for {terms} terms. Allow "
                "more runs or larger blocks, or give the blocks a number as their `variance`."
            )
