"""Loops over stretches of doubles."""

from ssio_model.kernels.c_types import Line, inlined


@inlined
def fill(target: Line, value: float, count: int) -> None:
    for place in range(count):
        target[place] = value


@inlined
def copy(source: Line, target: Line, count: int) -> None:
    for place in range(count):
        target[place] = source[place]


@inlined
def dot(left: Line, right: Line, count: int) -> float:
    total = 0.0
    for place in range(count):
        total += left[place] * right[place]
    return total


@inlined
def add_multiple(target: Line, weight: float, source: Line, count: int) -> None:
    for place in range(count):
        target[place] += weight * source[place]


@inlined
def place_of_largest(values: Line, count: int) -> int:
    """The first such place. Finding the value first lets that loop vectorise."""
    largest: float = values[0]
    for place in range(count):
        largest = max(largest, values[place])
    place = 0
    while place < count - 1 and values[place] < largest:
        place += 1
    return place
