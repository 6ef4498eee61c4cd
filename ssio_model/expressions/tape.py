"""Several expressions as one list of steps, so that the work which they share is done once."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.expressions.tree import NUMPY, STEPS, Expr, Functions, name, stacked_inputs

_RESULT = "result"


class _Instruction(NamedTuple):
    node: Expr
    args: tuple[int, ...]  # earlier steps


class _Entries(NamedTuple):
    """Expressions that are each a constant times an entry of one call. There may be thousands, so they go together."""

    call: Expr
    places: Ints
    scales: Floats

    @classmethod
    def of(cls, expressions: Sequence[Expr]) -> "_Entries | None":
        entries: list[Expr] = []
        scales = np.ones(len(expressions))
        for place, node in enumerate(expressions):
            while node.op == "*" and any(arg.op == "number" for arg in node.args):
                constant, node = node.args if node.args[0].op == "number" else node.args[::-1]
                scales[place] *= constant.value
            if node.op != "entry" or (entries and node.args[0] is not entries[0].args[0]):
                return None
            entries.append(node)
        places = np.array([int(entry.args[1].value) for entry in entries])
        return cls(entries[0].args[0], places, scales) if entries else None


class Tape:
    def __init__(self, expressions: Iterable[Expr]) -> None:
        self._steps: list[_Instruction] = []
        places: dict[object, int] = {}
        seen: dict[int, int] = {}

        def place_of(node: Expr) -> int:
            if id(node) not in seen:
                args = tuple(map(place_of, node.args))
                key = node.op, args, node.value, node.label, node.table, node.external
                if key not in places:
                    places[key] = len(self._steps)
                    self._steps.append(_Instruction(node, args))
                seen[id(node)] = places[key]
            return seen[id(node)]

        expressions = tuple(expressions)
        self._entries = _Entries.of(expressions)
        self._outputs = [place_of(one) for one in ([self._entries.call] if self._entries else expressions)]

    def __len__(self) -> int:
        return len(self._steps)

    def nodes(self) -> list[Expr]:
        """Each distinct part, once."""
        return [step.node for step in self._steps]

    def evaluate(self, values: Mapping[str, Any], functions: Functions = NUMPY) -> list[Any]:
        """`Expr.evaluate` for each expression."""
        results = self._results(values, functions)
        if entries := self._entries:
            return list(np.moveaxis(results[-1][..., entries.places] * entries.scales, -1, 0))
        return [results[place] for place in self._outputs]

    def slopes(self, values: Mapping[str, Any], weights: Iterable[Any], by: Collection[str]) -> dict[str, Any]:
        """The `Expr.slope` of the weighted sum of the expressions in each of these names that they read."""
        results = self._results(values, NUMPY)
        pulls: dict[int, Any] = {}
        if entries := self._entries:
            by_entry = stacked_inputs(list(weights)) * entries.scales
            pulls[self._outputs[0]] = vector = np.zeros((*by_entry.shape[:-1], results[-1].shape[-1]))
            np.add.at(vector.T, entries.places, by_entry.T)
        for place, weight in () if entries else zip(self._outputs, weights, strict=True):
            pulls[place] = pulls.get(place, 0.0) + weight
        slopes = {}
        for place in reversed(range(len(self._steps))):
            node, args = self._steps[place]
            if place not in pulls or node.op in STEPS:
                continue
            if node.op == "name" and node.label in by:
                slopes[node.label] = pulls[place]
            if node.op == "entry":
                is_own = np.arange(results[args[0]].shape[-1]) == results[args[1]]
                pulls[args[0]] = pulls.get(args[0], 0.0) + np.asarray(pulls[place])[..., None] * is_own
                continue
            if node.external:
                for arg, pull in zip(args, _through_call(node, [results[k] for k in args], pulls[place]), strict=False):
                    pulls[arg] = pulls.get(arg, 0.0) + pull
                continue
            known = {str(position): results[arg] for position, arg in enumerate(args)} | {_RESULT: results[place]}
            for position, arg in enumerate(args):
                if not node.args[position].names.isdisjoint(by):
                    pull = pulls[place] * _partial(node.op, len(args), position).evaluate(known)
                    pulls[arg] = pulls[arg] + pull if arg in pulls else pull
        return slopes

    def _results(self, values: Mapping[str, Any], functions: Functions) -> list[Any]:
        results: list[Any] = []
        for node, args in self._steps:
            if not args:
                results.append(node.evaluate(values))
            elif node.external:
                results.append(functions[node.op](node.external, *[results[arg] for arg in args]))
            elif node.table:
                results.append(functions[node.op](results[args[0]], node.table))
            else:
                results.append(functions[node.op](*[results[arg] for arg in args]))
        return results


def _through_call(node: Expr, inputs: list[Any], by_entry: Floats) -> Any:
    """The pull on each input, from those on the entries of the result. No search moves the parameters."""
    assert node.external is not None
    settings = stacked_inputs(inputs)
    shape = np.broadcast_shapes(settings.shape[:-1], by_entry.shape[:-1])
    flat = (np.broadcast_to(one, (*shape, one.shape[-1])).reshape(-1, one.shape[-1]) for one in (settings, by_entry))
    return node.external.slopes(*flat).T.reshape(len(node.external.inputs), *shape)


@cache
def _partial(op: str, count: int, position: int) -> Expr:
    """In terms of the operation's arguments, named by their positions, and of its result."""
    node = Expr(op, tuple(name(str(place)) for place in range(count)))

    def with_result(part: Expr) -> Expr:
        if part == node:
            return name(_RESULT)
        return part.over([with_result(arg) for arg in part.args]) if part.args else part

    return with_result(node.partial(position))
