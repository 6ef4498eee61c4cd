"""Constraints on particular rows, which are named by id, or by 0-based position where there is no id column."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar

from ssio_constraints.base import Candidates, Constraint, Id, Row
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed

# Up to this many exclusions get a row each, so that messages can name them. More share one row, to stay cheap.
_NAMED_EXCLUSIONS = 100
_IDS_IN_A_NAME = 6  # more tell rules apart better, and make longer names


@dataclass(init=False)
class Include(Constraint):
    """Each of these rows is run at least once.

    Example:
        >>> import ssio_model as ssio
        >>> model = ssio.Model(factors={"dose": [0, 1, 2, 3]}, formula="dose", select=2)
        >>> model = model.add(ssio.Include(2))
        >>> model.solve().runs["dose"].tolist()
        [0, 2]

    Args:
        ids: A row's id, or several. Without an `id` column, a row's id is its position, counting from 0.
    """

    ids: tuple[Id, ...]
    kind: ClassVar[str] = "include"

    def __init__(self, ids: Id | Iterable[Id]) -> None:
        self.name = self.kind
        self.ids = _as_tuple(ids)

    def rows(self, candidates: Candidates) -> Iterator[Row]:
        for position, id in _located(self.ids, candidates).items():
            yield Row({position: 1}, at_least=1, part=str(id))


@dataclass(init=False)
class Exclude(Constraint):
    """None of these rows is run.

    Example:
        >>> import ssio_model as ssio
        >>> model = ssio.Model(factors={"dose": [0, 1, 2, 3]}, formula="dose", select=2)
        >>> model = model.add(ssio.Exclude([0, 1]))
        >>> model.solve().runs["dose"].tolist()
        [2, 3]

    Args:
        ids: A row's id, or several. Without an `id` column, a row's id is its position, counting from 0.
    """

    ids: tuple[Id, ...]
    kind: ClassVar[str] = "exclude"

    def __init__(self, ids: Id | Iterable[Id]) -> None:
        self.name = self.kind
        self.ids = _as_tuple(ids)

    def rows(self, candidates: Candidates) -> Iterator[Row]:
        located = _located(self.ids, candidates)
        if len(located) > _NAMED_EXCLUSIONS:
            yield Row(dict.fromkeys(located, 1), at_most=0)
        else:
            yield from (Row({position: 1}, at_most=0, part=str(id)) for position, id in located.items())


@dataclass(init=False)
class IfThen(Constraint):
    """If one row is run at all, then each of some others is run at least once.

    Example:
        >>> import ssio_model as ssio
        >>> model = ssio.Model(factors={"dose": [0, 1, 2, 3]}, formula="dose", select=2)
        >>> model = model.add(ssio.IfThen(3, then=2))
        >>> model.solve().runs["dose"].tolist()
        [0, 2]

    Args:
        if_: The id of the first row. Without an `id` column, a row's id is its position, counting from 0.
        then: The id of the row that it requires, or several.
    """

    if_: Id
    then: tuple[Id, ...]
    kind: ClassVar[str] = "rule"

    def __init__(self, if_: Id, then: Id | Iterable[Id]) -> None:
        conditions = _as_tuple(if_)
        self.then = _as_tuple(then)
        if len(conditions) != 1 or not self.then:
            raise ModelError("An if-then rule needs one row after 'if', and at least one after 'then'.")
        self.if_ = conditions[0]
        self.name = f"if {self.if_} then {_in_words(self.then)}"

    def rows(self, candidates: Candidates) -> Iterator[Row]:
        condition = candidates.position(self.if_)
        for position, id in _located(self.then, candidates).items():
            if position != condition:
                yield Row({condition: 1, position: -1}, at_most=0, once=True, part=str(id) if self.then[1:] else "")


@dataclass(init=False)
class AtMostOneOf(Constraint):
    """At most one of these rows is run, though that one may be repeated.

    Example:
        >>> import ssio_model as ssio
        >>> model = ssio.Model(factors={"dose": [0, 1, 2, 3]}, formula="dose", select=2, criterion="A")
        >>> model = model.add(ssio.AtMostOneOf([0, 3]))
        >>> model.solve().runs["dose"].tolist()
        [0, 2]

    Args:
        ids: Two or more rows' ids. Without an `id` column, a row's id is its position, counting from 0.
    """

    ids: tuple[Id, ...]
    kind: ClassVar[str] = "rule"

    def __init__(self, ids: Iterable[Id]) -> None:
        self.ids = _as_tuple(ids)
        if len(self.ids) < 2:
            raise ModelError("An at-most-one-of rule needs at least two rows.")
        self.name = f"at most one of {_in_words(self.ids)}"

    def rows(self, candidates: Candidates) -> Iterator[Row]:
        yield Row(dict.fromkeys(_located(self.ids, candidates), 1), at_most=1, once=True)


def _as_tuple(ids: Id | Iterable[Id]) -> tuple[Id, ...]:
    return tuple(ids) if isinstance(ids, Iterable) and not isinstance(ids, str) else (ids,)


def _located(ids: Iterable[Id], candidates: Candidates) -> dict[int, Id]:
    return {candidates.position(id): id for id in ids}


def _in_words(ids: tuple[Id, ...]) -> str:
    return listed(ids, _IDS_IN_A_NAME, last=", ")
