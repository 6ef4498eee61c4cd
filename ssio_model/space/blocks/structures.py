"""Ways to share a number of runs among nested blocks."""

from collections.abc import Iterator, Sequence

import numpy as np

from ssio_constraints.arrays import Ints
from ssio_model.problem.slots import BlockLevel, Slots

_Shape = tuple[tuple[int, "_Shape"], ...]  # each block's size, and the shape of those within it


def even_labels(slots: Slots, counts: Sequence[int], runs: int) -> Ints | None:
    """(runs, levels): blocks as even as their limits allow, each a stretch of the runs. None if none are found."""
    levels = slots.levels
    if slots.are_crossed:
        return slots.pattern(runs) if runs == levels[0].count[0] * levels[0].size[0] else None
    # Share out the runs at one level, then split its blocks inward and join them outward.
    for pivot, level in enumerate(levels):
        sizes = {pivot: np.array(level.sizes) if level.sizes else _even(runs, counts[pivot])}
        for depth in range(pivot + 1, len(levels)):
            sizes[depth] = _split(sizes[depth - 1], levels[depth], counts[depth])
        for depth in reversed(range(pivot)):
            sizes[depth] = _joined(sizes[depth + 1], levels[depth], counts[depth])
        if all(_fits(sizes[depth], one, counts[depth], runs) for depth, one in enumerate(levels)):
            labels = np.column_stack([np.repeat(np.arange(count), sizes[depth]) for depth, count in enumerate(counts)])
            if (np.diff(labels[:, :-1], axis=0) <= np.diff(labels[:, 1:], axis=0)).all():
                return labels
    return None


def _even(total: int, count: int) -> Ints:
    return np.asarray(total // max(count, 1) + (np.arange(count) < total % max(count, 1)))


def _split(outer: Ints, level: BlockLevel, count: int) -> Ints:
    if level.sizes:
        return np.array(level.sizes)
    parts = np.maximum(-(-outer // level.size[1]), 1)
    for _ in range(count - int(parts.sum())):
        parts[np.argmax(outer / (parts + 1))] += 1
    return np.concatenate([_even(int(size), int(part)) for size, part in zip(outer, parts, strict=True)])


def _joined(inner: Ints, level: BlockLevel, count: int) -> Ints:
    if level.sizes:
        return np.array(level.sizes)
    ends: Ints = np.append(0, np.cumsum(inner))
    cuts = np.append(0, np.cumsum(_even(len(inner), count)))
    return np.asarray(np.diff(ends[cuts]))


def _fits(sizes: Ints, level: BlockLevel, count: int, runs: int) -> bool:
    within = (level.size[0] <= sizes) & (sizes <= level.size[1])
    return bool(len(sizes) == count and sizes.sum() == runs and within.all())


def every_labelling(levels: Sequence[BlockLevel], runs: int, *, has_order: bool) -> Iterator[Ints | None]:
    """(runs, levels) for each shape of the blocks, each a stretch of the runs.

    It gives None for a shape that the counts rule out, so that the caller can give up on a long hunt.
    """
    if (slots := Slots(tuple(levels))).are_crossed:
        yield even_labels(slots, (), runs)
        return
    for shape in _shapes(levels, runs, has_order or any(level.sizes for level in levels), runs + 1):
        labels = np.empty((runs, len(levels)), dtype=np.int64)
        is_allowed = True
        for depth, level in enumerate(levels):
            sizes = tuple(size for size, _ in shape)
            is_allowed &= level.count[0] <= len(sizes) <= level.count[1] and level.sizes in ((), sizes)
            labels[:, depth] = np.repeat(np.arange(len(sizes)), sizes)
            shape = tuple(block for _, inner in shape for block in inner)
        yield labels if is_allowed else None


def _shapes(
    levels: Sequence[BlockLevel], runs: int, has_order: bool, most: int, above: tuple[int, _Shape] | None = None
) -> Iterator[_Shape]:
    """With at most `most` blocks at the first level. Unless they have an order, none is larger than the one `above`."""
    if not levels or not runs:
        yield ()
        return
    smallest, largest = levels[0].size
    most = min(most, levels[0].count[1])
    largest = min(largest, runs, runs if has_order or above is None else above[0])
    for size in range(largest, smallest - 1, -1):
        left = runs - size
        if -(-left // (levels[0].size[1] if has_order else size)) > min(most - 1, left // smallest):
            continue
        for inner in _shapes(levels[1:], size, has_order, size):
            if has_order or above is None or (size, inner) <= above:
                for rest in _shapes(levels, left, has_order, most - 1, (size, inner)):
                    yield ((size, inner), *rest)
