"""Several expressions as one list of steps, so that the work which they share is done once."""

from collections.abc import Collection, Iterable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ssio_model.expressions.tree import NUMPY, STEPS, Expr, Functions, name, stacked_inputs

_RESULT = "result"


class _Step(NamedTuple):
    node: Expr
    args: tuple[int, ...]  # earlier steps


class Tape:
    def __init__(self, expressions: Iterable[Expr]) -> None:
        self._steps: list[_Step] = []
        places: dict[object, int] = {}
        seen: dict[int, int] = {}

        def place_of(node: Expr) -> int:
            if id(node) not in seen:
                args = tuple(map(place_of, node.args))
                key = node.op, args, node.value, node.label, node.table, node.external
                if key not in places:
                    places[key] = len(self._steps)
                    self._steps.append(_Step(node, args))
                seen[id(node)] = places[key]
            return seen[id(node)]

        self._outputs = [place_of(expression) for expression in tuple(expressions)]

    def __len__(self) -> int:
        return len(self._steps)

    def evaluate(self, values: Mapping[str, Any], functions: Functions = NUMPY) -> list[Any]:
        """`Expr.evaluate` for each expression."""
        results = self._results(values, functions)
        return [results[place] for place in self._outputs]

    def slopes(self, values: Mapping[str, Any], weights: Iterable[Any], by: Collection[str]) -> dict[str, Any]:
        """The `Expr.slope` of the weighted sum of the expressions in each of these names that they read."""
        results = self._results(values, NUMPY)
        pulls: dict[int, Any] = {}
        for place, weight in zip(self._outputs, weights, strict=True):
            pulls[place] = pulls.get(place, 0.0) + weight
        slopes = {}
        for place in reversed(range(len(self._steps))):
            node, args = self._steps[place]
            if place not in pulls or node.op in STEPS:
                continue
            if node.op == "name" and node.label in by:
                slopes[node.label] = pulls[place]
            if node.op == "entry":
                pulls.setdefault(args[0], {})[int(results[args[1]])] = pulls[place]
                continue
            if node.external:
                for arg, pull in zip(args, _through_call(node, [results[k] for k in args], pulls[place]), strict=True):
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


def _through_call(node: Expr, inputs: list[Any], by_entry: Mapping[int, Any]) -> Any:
    """The pull on each input, from those on the entries of the result."""
    assert node.external is not None
    both = stacked_inputs([*inputs, *(by_entry.get(place, 0.0) for place in range(node.external.size))])
    settings, weights = np.hsplit(both.reshape(-1, both.shape[-1]), [len(inputs)])
    return node.external.slopes(settings, weights).T.reshape(len(inputs), *both.shape[:-1])


@cache
def _partial(op: str, count: int, position: int) -> Expr:
    """In terms of the operation's arguments, named by their positions, and of its result."""
    node = Expr(op, tuple(name(str(place)) for place in range(count)))

    def with_result(part: Expr) -> Expr:
        if part == node:
            return name(_RESULT)
        return part.over([with_result(arg) for arg in part.args]) if part.args else part

    return with_result(node.partial(position))
