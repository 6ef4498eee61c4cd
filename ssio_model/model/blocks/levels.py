"""From the key `blocks` to the levels of a problem."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate, combinations

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.model.blocks.crossing import crossed
from ssio_model.model.blocks.order import read_order, watched_label
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.model.fault_list import Faults
from ssio_model.model.given_runs.given_tables import require_filled
from ssio_model.model.schema.blocks import BlockKeys, whole_range
from ssio_model.model.schema.curves import CHOICE
from ssio_model.model.schema.spec import Spec
from ssio_model.numerics.indexing import first_change, joint_codes
from ssio_model.problem import Problem
from ssio_model.problem.block_ranges import NO_LIMIT, common, described, in_words, narrowed
from ssio_model.problem.errors import FIXED, Errors, Grouping
from ssio_model.problem.slots import BlockLevel, SharedCell, Slots
from ssio_model.space.estimability import estimands
from ssio_model.tables.text import fold, plain, quoted

_ANY = (1, NO_LIMIT)


def read_blocks(spec: Spec, cells: Cells, faults: Faults) -> tuple[Errors, Slots | None] | None:
    """The slots' ranges follow from the blocks' own keys alone, since a sweep changes `select` and the budgets."""
    if not (spec.blocks or cells.is_ordered or spec.correlation):
        return None
    for clash in _clashes(spec, cells):
        faults.add(clash, "blocks" if spec.blocks else "")
    order = read_order(spec, cells, faults) if cells.is_ordered else None
    groupings, levels = [], []
    for name, keys in spec.blocks.items():
        with faults.under(f"blocks.{plain(name)}"):
            groupings.append(_grouping(name, keys, spec, cells))
            levels += [_level(name, keys, spec, cells)] if keys.is_filled else []
    if len(groupings) == len(spec.blocks) and len(levels) == sum(keys.is_filled for keys in spec.blocks.values()):
        with faults.under("blocks"):
            is_crossed = any(keys.crosses for keys in spec.blocks.values())
            filled = crossed(levels, spec) if is_crossed else _nested(levels) if levels else ()
            shared = tuple(_shared_cells(spec, groupings, cells))
            return Errors(tuple(groupings)), Slots(filled, order, shared=shared) if filled or order or shared else None
    return None


def require_terms_within_fixed_blocks(problem: Problem) -> None:
    errors = problem.errors
    for depth, level in enumerate(errors.levels if errors else ()):
        if errors is None or level.variance != FIXED or problem.survey.has_none:
            continue
        absorbed = (
            problem.terms_constant_within(level.members, problem.shared_within(level.members))
            if level.members is not None
            else problem.held_terms(errors.filled.index(depth))
        )
        absorbed = absorbed[absorbed < len(problem.term_names) - problem.potential]  # A prior settles the others.
        if len(absorbed := absorbed[estimands(problem)[absorbed].any(axis=1)]):
            terms = listed(quoted(problem.term_names[term]) for term in absorbed)
            if problem.utility is not None:
                raise ModelError(
                    f"blocks.{plain(level.name)}: {terms} can't change within a question, so no choice tells of that. "
                    "What a question holds can enter the formula only in products with other attributes."
                )
            raise ModelError(
                f"blocks.{plain(level.name)}: {terms} can't change within a block, and fixed blocks take up every "
                "difference between blocks, so that can't be estimated. Give these blocks a number as their "
                "`variance`, or take what they hold out of the terms."
            )


def _clashes(spec: Spec, cells: Cells) -> Iterator[str]:
    if cells.is_ordered and (spec.group is not None or spec.family == CHOICE):
        yield "An ordered design places one run at a time, so it can't have a `group` or `family: choice`."
    if cells.is_ordered and any(keys.crosses for keys in spec.blocks.values()):
        yield "An ordered design makes one block after another, so its levels can't cross. Give one of them `by`."
    if len(set(map(fold, spec.blocks))) < len(spec.blocks):
        yield "Two levels have the same name, apart from spaces or letter case."


def _grouping(name: str, keys: BlockKeys, spec: Spec, cells: Cells) -> Grouping:
    table = cells.table
    by = None if keys.by is None else table.resolve(keys.by)
    if table.has(name) and table.resolve(name) != by:
        raise ModelError(
            f"There is already a column {quoted(name)} in {table.source}. Give the blocks another name or, if that "
            f"column says which block each row belongs to, write `by: {plain(name)}`."
        )
    if keys.reset is not None:
        return Grouping(name, keys.variance, reset=watched_label(keys.reset, cells))
    held = [table.resolve(column) for column in keys.hold]
    variance = FIXED if spec.family == CHOICE else keys.variance
    return Grouping(name, variance, None if by is None else _members(by, held, cells))


def _level(name: str, keys: BlockKeys, spec: Spec, cells: Cells) -> BlockLevel:
    held = [cells.table.resolve(column) for column in keys.hold]
    free = list(cells.columns(free=True))
    known = [_codes(column, cells) for column in held if column not in free]
    level = BlockLevel(
        name,
        count=keys.count.limits if keys.count else _ANY,
        size=keys.size.limits if keys.size else _ANY,
        held_cells=tuple(sorted({free.index(column) for column in held if column in free})),
        held_codes=joint_codes(known) if known else None,
        schedules=keys.schedules or 0,
    )
    if keys.sizes:
        level = replace(level, count=(len(keys.sizes),) * 2, size=(min(keys.sizes), max(keys.sizes)), sizes=keys.sizes)
    *versions, questions = spec.blocks.items()
    if spec.family == CHOICE and name in dict(versions):
        assert questions[1].count and questions[1].size
        level = replace(level, size=(questions[1].count.limits[0] * questions[1].size.limits[0] // level.count[0],) * 2)
    return _within_quotas(level, spec)


def _codes(column: str, cells: Cells) -> Ints:
    codes = cells.table.levels(column)[0]
    require_filled(cells.table, column, codes < 0)
    return codes.astype(np.int64)


def _shared_cells(spec: Spec, groupings: list[Grouping], cells: Cells) -> Iterator[SharedCell]:
    for cell, column in enumerate(cells.columns(free=True)):
        holders = [one for one in groupings if column in map(cells.table.resolve, spec.blocks[one.name].hold)]
        given = {one.name: one.members for one in holders if one.members is not None}
        if given and (len(given) < len(holders) or spec.group is not None):
            raise ModelError(
                f"Blocks with `by` hold {quoted(column)}, so no level that the design fills can hold it too, and the "
                "model can't have a `group`."
            )
        around = (name for name in given if all(first_change(given[name], own) is None for own in given.values()))
        if outermost := next(around, None):
            yield SharedCell(outermost, cell, f"\nblocks that hold {column}")  # No column has a line break.
        elif given:
            raise ModelError(
                f"{listed(map(quoted, given))} cross, and each holds {quoted(column)}, so it could never change "
                "between them. Let one of them hold it, or a level around them."
            )


def shared_blocks(errors: Errors, slots: Slots) -> dict[str, Floats]:
    """The columns of `Problem.data` that the slots' shared cells read."""
    members = {one.name: one.members for one in errors.levels}
    return {one.blocks: np.asarray(members[one.level], dtype=float) for one in slots.shared}


def _members(by: str, held: list[str], cells: Cells) -> Ints:
    held = [column for column in held if column not in cells.columns(free=True)]
    for column in (by, *held):
        if column in cells.blanks:
            raise ModelError(
                f"With `by`, {quoted(column)} can't have cells that are left to the design or unknown. List a "
                "candidate row for each of its values, or give `count` and `size` instead."
            )
    members = _codes(by, cells)
    for column in held:
        if (row := first_change(_codes(column, cells), members)) is not None:
            block = cells.table.levels(by)[1][members[row]]
            raise ModelError(
                f"{quoted(column)} is held, but it changes within the block {quoted(block)}, at "
                f"{cells.table.place(row)}."
            )
    return members


def _within_quotas(level: BlockLevel, spec: Spec) -> BlockLevel:
    for name, quota in spec.quotas.items():
        if spec.block_named(quota.by) == level.name:
            asked = whole_range(quota.equals, quota.at_most, quota.at_least)
            size = common(level.size, asked)
            if size[0] > size[1] or (level.sizes and size != level.size):
                raise ModelError(
                    f"Each block has {in_words(level.size)} runs, but the quota {quoted(name)} asks for "
                    f"{in_words(asked) if asked[1] else 0}."
                )
            level = replace(level, size=size)
    return level


def _nested(levels: list[BlockLevel]) -> tuple[BlockLevel, ...]:
    culprits = next((pair for pair in combinations(levels, 2) if not _can_nest(*pair)), None)
    found = None if culprits else narrowed(levels, _ANY)
    if found is None:
        each = "; ".join(f"{quoted(level.name)} has {described(level)}" for level in culprits or levels)
        raise ModelError(
            f"The levels don't nest: {each}. List the outermost first, count the blocks over the whole design, and "
            "let whole inner blocks fill each outer one. `sizes` go in the same order at every level."
        )
    return found[0]


def _can_nest(outer: BlockLevel, inner: BlockLevel) -> bool:
    if narrowed([outer, inner], _ANY) is None:
        return False
    if inner.sizes and (sizes := outer.sizes or (outer.size[0] == outer.size[1]) * outer.size[:1] * outer.count[0]):
        return set(accumulate(sizes)) <= set(accumulate(inner.sizes))
    return inner.size[0] < inner.size[1] or not any(size % inner.size[0] for size in outer.sizes)
