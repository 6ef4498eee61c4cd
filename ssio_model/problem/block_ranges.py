"""What the numbers and sizes of nested blocks, and the number of runs, imply for one another."""

import math
from collections.abc import Sequence
from dataclasses import replace

from ssio_constraints.errors import ModelError
from ssio_constraints.system import SIZE_ROW, LinearSystem
from ssio_model.problem.slots import BlockLevel

Range = tuple[int, int]  # the fewest and the most
NO_LIMIT = 10**15
_PASSES = 50  # any number gives true ranges, and a few nearly always give the narrowest


def is_limit(most: int) -> bool:
    """Dividing NO_LIMIT by a size leaves it far above any number that a model may give."""
    return most < math.sqrt(NO_LIMIT)


def common(first: Range, second: Range) -> Range:
    return max(first[0], second[0]), min(first[1], second[1])


def in_words(span: Range) -> str:
    low, high = span
    if low == high:
        return f"{low:,}"
    if not is_limit(high):
        return f"at least {low:,}"
    return f"at most {high:,}" if low <= 1 else f"{low:,} to {high:,}"


def described(level: BlockLevel) -> str:
    """Such as "8 blocks of 4 runs"."""
    count = f"{in_words(level.count)} block{'s' * (level.count != (1, 1))}"
    if level.count[0] == 1 and not is_limit(level.count[1]):
        count = "blocks"
    if level.sizes:
        return f"{count} with {sum(level.sizes):,} runs in all"
    if level.size[0] == 1 and not is_limit(level.size[1]):
        return f"{count} of any size"
    return f"{count} of {in_words(level.size)} run{'s' * (level.size[1] != 1)}"


def narrowed(levels: Sequence[BlockLevel], runs: Range) -> tuple[tuple[BlockLevel, ...], Range] | None:
    """The same designs in narrower ranges. None where it is proven that there are none."""
    counts = [level.count for level in levels]
    sizes = [level.size for level in levels]
    for level in levels:
        if level.sizes:
            runs = common(runs, (sum(level.sizes),) * 2)
    try:
        for _ in range(_PASSES):
            before = (runs, *counts, *sizes)
            for depth in range(len(levels)):
                runs, counts[depth], sizes[depth] = _shared_out(runs, counts[depth], sizes[depth])
                for outer in (one for one in range(depth) if one not in levels[depth].crosses):
                    sizes[outer], parts, sizes[depth] = _shared_out(sizes[outer], (1, NO_LIMIT), sizes[depth])
                    counts[depth], counts[outer], parts = _shared_out(counts[depth], counts[outer], parts)
                    sizes[outer], _, sizes[depth] = _shared_out(sizes[outer], parts, sizes[depth])
            if before == (runs, *counts, *sizes):
                break
    except _NoneLeftError:
        return None
    if any(level.sizes and level.size != size for level, size in zip(levels, sizes, strict=True)):
        return None
    return tuple(replace(one, count=counts[depth], size=sizes[depth]) for depth, one in enumerate(levels)), runs


def fitted(levels: Sequence[BlockLevel], select: Range) -> tuple[tuple[BlockLevel, ...], Range]:
    """`narrowed`, for blocks that nest."""
    if found := narrowed(levels, select):
        return found
    level = next((one for one in levels if narrowed([one], select) is None), None)
    culprits = "; ".join(f"{one.name!r} has {described(one)}" for one in ([level] if level else levels))
    raise ModelError(
        f"`select` asks for {in_words(select)} runs, which the blocks can't hold: {culprits}. Change one of them, or "
        "leave `select` out."
    )


def size_range(system: LinearSystem) -> Range:
    return int(max(system.low[SIZE_ROW], 1)), int(min(system.high[SIZE_ROW], NO_LIMIT))


def with_size_fitted(system: LinearSystem, levels: Sequence[BlockLevel]) -> LinearSystem:
    fewest, most = fitted(levels, size_range(system))[1]
    low = system.low.copy()
    high = system.high.copy()
    low[SIZE_ROW] = fewest if fewest > 1 else low[SIZE_ROW]
    high[SIZE_ROW] = most if is_limit(most) else high[SIZE_ROW]
    return replace(system, low=low, high=high)


def parts_of(outer: BlockLevel, inner: BlockLevel) -> Range:
    """How many inner blocks make up an outer one."""
    return _shared_out(outer.size, (1, NO_LIMIT), inner.size)[1]


class _NoneLeftError(Exception):
    pass


def _shared_out(total: Range, count: Range, each: Range) -> tuple[Range, Range, Range]:
    """A total is the sum of `count` numbers, each in its range."""
    total = _left(total, (count[0] * each[0], count[1] * each[1]))
    count = _left(count, (-(-total[0] // each[1]), total[1] // each[0]))
    each = _left(each, (total[0] - (count[1] - 1) * each[1], total[1] - (count[0] - 1) * each[0]))
    return total, count, each


def _left(known: Range, implied: Range) -> Range:
    low, high = common(known, implied)
    if low > high:
        raise _NoneLeftError
    return low, high if is_limit(high) else NO_LIMIT
