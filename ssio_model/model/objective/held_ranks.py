"""How much of a model can't change within a block. That takes degrees of freedom from the error between blocks."""

from dataclasses import replace

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.criteria.freedom import Blocks, within_blocks
from ssio_model.expressions.tree import ONE
from ssio_model.model.terms.model_matrix import Terms, Values
from ssio_model.problem import Problem
from ssio_model.problem.block_freedom import Held
from ssio_model.space.cells.cell_set import CellSet

_MOST_ENTRIES = 5_000_000  # of the sample's model matrix
_DRAWS_PER_TERM = 4  # for each row
_CONSTANT = 1e-9  # a singular value, for columns of length 1


def held_by_level(problem: Problem, terms: Terms, values: Values) -> tuple[Held, ...]:
    """What is sure to be constant within the blocks of each level.

    Its rank is above the number of held terms where columns that change have a constant sum, as those of a mixture do.
    """
    errors = problem.errors
    assert errors is not None
    count = len(problem.term_names)
    plain = _unweighted(problem, terms, values)
    if plain is None or any(level.by_effect for level in errors.levels):
        return (Held(np.zeros(count, dtype=bool), 0),) * len(errors.levels)
    sample = _sample(plain)
    found = []
    for depth, level in enumerate(errors.levels):
        if level.reset:  # Saying that nothing is held only loosens the bound on the degrees of freedom.
            found.append(Held(np.zeros(count, dtype=bool), 0))
            continue
        if (classes := level.members) is not None:
            cells = problem.shared_within(classes)
        else:
            assert problem.slots is not None
            place = errors.filled.index(depth)
            classes = problem.slots.classes(place, len(problem.matrix))
            cells = problem.slots.held_cells(place)
        is_held = np.isin(np.arange(count), plain.terms_constant_within(classes, cells))
        changes = _changes(plain, sample, classes, cells)
        if sample is None:
            changes[:, [term for term in plain.terms if not is_held[term]]] = np.nan
        if earlier := errors.earlier:
            lines, loadings = np.split(earlier.lines, [count], axis=1)
            has_weight = loadings[:, 0] != 0
            lines = lines[has_weight] / loadings[has_weight]
            blocks = earlier.members[has_weight, depth]
            if level.members is not None:  # New runs may join these blocks.
                lines, blocks = np.vstack([lines, plain.matrix]), np.append(blocks, classes)
            is_same = Blocks(blocks[:, None], np.ones((len(blocks), 1))).holds(lines)
            is_held &= is_same
            changes = np.vstack([changes, within_blocks(lines, blocks) * ~is_same])
        found.append(Held(is_held, max(_constant_rank(changes), int(is_held.sum()))))
    return tuple(found)


def _unweighted(problem: Problem, terms: Terms, values: Values) -> Problem | None:
    """With each term over the loading of a block's effect. None where that has no plain form."""
    assert problem.errors is not None
    curve = terms.curve
    if problem.responses > 1 or (curve and curve.link_factors and not curve.linear):
        return None
    if curve and curve.linear:
        terms = replace(terms, expressions=curve.linear)
    known = problem.data.keys()
    return replace(
        problem,
        matrix=terms.matrix(values, len(problem.matrix), weighted=False),
        terms={
            column: terms.expressions[column] for column in problem.terms if terms.expressions[column].names - known
        },
        errors=replace(problem.errors, loadings=((ONE,),)),
    )


def _changes(problem: Problem, sample: tuple[Ints, Floats] | None, classes: Ints, held: list[int]) -> Floats:
    """From each run to the next that may share its block, at the same held cells."""
    rows, cells = sample or (np.arange(len(problem.matrix)), problem.free.start)
    order = np.argsort(classes[rows], kind="stable")
    own, other = np.array([order[:-1], order[1:]])[:, np.diff(classes[rows][order]) == 0]
    beside = cells[other]
    beside[:, held] = cells[own][:, held]
    with np.errstate(all="ignore"):
        changes = problem.features(rows[own], cells[own]) - problem.features(rows[other], beside)
    return np.vstack([changes, np.zeros(changes.shape[1])])


def _constant_rank(changes: Floats) -> int:
    is_known = np.asarray(np.isfinite(changes).all(axis=0))
    lengths = np.where(is_known, np.linalg.norm(changes, axis=0), 0)
    moving = changes[:, lengths > 0] / lengths[lengths > 0]
    return int(is_known.sum()) - (int(np.linalg.matrix_rank(moving, _CONSTANT)) if moving.size else 0)


def _sample(problem: Problem) -> tuple[Ints, Floats] | None:
    """Random runs that show every way in which the terms can vary. None where no sample is sure to."""
    each = _DRAWS_PER_TERM * len(problem.term_names)
    is_drawn = any(not term.names <= {*problem.free.names, *problem.data} for term in problem.terms.values())
    if not problem.terms or is_drawn or problem.can_hide_from_draws or problem.logic:
        return None
    if each * problem.matrix.size > _MOST_ENTRIES:
        return None
    rng = np.random.default_rng(0)
    cell_set = CellSet.of(problem)
    rows = rng.permutation(np.repeat(np.arange(len(problem.matrix)), each))
    cells = cell_set.random(rows, rng)
    return (rows, cells) if cell_set.allows(rows, cells).all() else None
