"""Levels of blocks that cross, as rows do columns."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.model.schema.spec import Spec
from ssio_model.numerics.indexing import joint_codes
from ssio_model.problem.block_ranges import described
from ssio_model.problem.slots import BlockLevel, Slots
from ssio_model.tables.text import plain, quoted


def crossed(levels: list[BlockLevel], spec: Spec) -> tuple[BlockLevel, ...]:
    """With what each crosses, and with the one count and the one size that crossing needs."""
    runs = next((one.count[0] * one.size[0] for one in levels if _is_exact(one.count) and _is_exact(one.size)), 0)
    found: list[BlockLevel] = []
    for level in levels:
        found.append(replace(_of_one_size(level, runs), crosses=_crossed_levels(level.name, found, spec)))
        *outer, level = found
        labels = Slots(tuple(outer)).pattern(runs)
        around = [depth for depth in range(len(outer)) if depth not in level.crosses]
        groups, cells = (joint_codes([np.zeros(runs, int), *own]).max() + 1 for own in (labels.T[around], labels.T))
        if level.count[0] % groups or runs // cells % (level.count[0] // groups):
            each = "; ".join(f"{quoted(one.name)} has {described(one)}" for one in found)
            need = "each must meet each of those that it crosses equally often" if level.crosses else "they must nest"
            raise ModelError(
                f"These counts can't be laid out, since {need}: {each}. Count blocks over the whole design."
            )
    _require_one_holder(found, spec)
    return tuple(found)


def _is_exact(span: tuple[int, int]) -> bool:
    return span[0] == span[1]


def _of_one_size(level: BlockLevel, runs: int) -> BlockLevel:
    if not runs or not (_is_exact(level.count) or _is_exact(level.size)):
        raise ModelError(f"Where levels cross, {quoted(level.name)} needs one number each for `count` and `size`.")
    count = level.count[0] if _is_exact(level.count) else max(runs // level.size[0], 1)
    if runs % count or not (
        level.size[0] <= runs // count <= level.size[1] and level.count[0] <= count <= level.count[1]
    ):
        raise ModelError(
            f"Every level holds all {runs:,} runs in blocks of one size, but {quoted(level.name)} has "
            f"{described(level)}. Count blocks over the whole design."
        )
    return replace(level, count=(count, count), size=(runs // count,) * 2, sizes=())


def _crossed_levels(name: str, earlier: list[BlockLevel], spec: Spec) -> tuple[int, ...]:
    """Those that it names, and any that lie within those."""
    names = [one.name for one in earlier]
    depths = set()
    for typed in spec.blocks[name].crosses:
        if (other := spec.block_named(typed)) not in names:
            raise ModelError(
                f"{plain(name)} crosses {quoted(typed)}, which is not among the levels before it that the design "
                f"fills{': ' if names else ''}{listed(map(quoted, names)) if names else ''}."
            )
        depths.add(names.index(str(other)))
    for depth, level in enumerate(earlier):
        if any(outer < depth and outer not in level.crosses for outer in depths):
            depths.add(depth)
    return tuple(sorted(depths))


def _require_one_holder(levels: list[BlockLevel], spec: Spec) -> None:
    for (depth, first), (_, second) in combinations(enumerate(levels), 2):
        both = set(spec.blocks[first.name].hold) & set(spec.blocks[second.name].hold)
        if both and depth in second.crosses:
            raise ModelError(
                f"{quoted(first.name)} and {quoted(second.name)} cross, and both hold {quoted(min(both))}, so it could "
                "never change between them. Let one of them hold it."
            )
