"""One run's discrete cells, and the lookups and comparisons on its cells, as integer variables and linear rows."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo import core as pyo

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.backends.export_space import ranges_at
from ssio_model.backends.pyomo_algebra import PYOMO, finite
from ssio_model.expressions.intervals import enclose
from ssio_model.expressions.tree import COMPARISONS, NUMPY, ROUNDING, Expr, apply, number
from ssio_model.problem import Problem
from ssio_model.problem.domains import Discrete, Stepped
from ssio_model.reductions.patterns import MARGIN

# A stepped cell with more values is one integer, which is smaller, but leaves its functions nonlinear.
_MOST_STEPS_AS_CHOICES = 32
_MOST_OUTCOMES = 100_000  # of one operation, tried for the gap between the two sides of a comparison


def add_cell_components(model: Any) -> None:
    """What the runs of a model share."""
    model.cell = pyo.Var(pyo.Any, dense=False)
    model.choice = pyo.Var(pyo.Any, dense=False, domain=pyo.Binary)
    model.steps = pyo.Var(pyo.Any, dense=False, domain=pyo.NonNegativeIntegers)
    model.truth = pyo.VarList(domain=pyo.Binary)
    model.definitions = pyo.ConstraintList()


def binaries_by_row(problem: Problem) -> Floats:
    """(n,): how many variables `choice` one run of each row has."""
    free = problem.free
    counts = free.counts(free.low, free.high)
    is_chosen = free.open & ~free.continuous
    for column in range(len(free.names)):
        if isinstance(free.domain(column), Stepped):
            is_chosen[:, column] &= counts[:, column] <= _MOST_STEPS_AS_CHOICES
    return np.asarray(np.where(is_chosen, counts, 0).sum(axis=1))


class RunAlgebra:
    """Adds the variables of one repeat of one row to the model, and writes expressions in them."""

    def __init__(self, model: Any, problem: Problem, row: int, key: tuple[Any, int]) -> None:
        self._model = model
        self._ranges = ranges_at(problem, np.asarray(row))
        self._cells: dict[str, Any] = {}
        self._values: dict[str, Floats] = {}  # that each discrete cell may take, unless they are too many
        self._choices: dict[str, list[Any]] = {}  # a binary for each of those values
        self._written: dict[Expr, Any] = {}
        free = problem.free
        for column in np.flatnonzero(free.open[row]).tolist():
            index = key[0], free.names[column], key[1]
            cell = model.cell[index]
            cell.bounds = finite(free.low[row, column]), finite(free.high[row, column])
            cell.value = float(free.start[row, column])
            self._cells[free.names[column]] = cell
            if isinstance(domain := free.domain(column), Discrete):
                self._add_domain(index, domain, free.low[row, column], free.high[row, column])
        known = problem.values_at(np.asarray(row))
        self._known: Mapping[str, Expr] = {name: number(known[name]) for name in known if name not in self._cells}

    def __call__(self, expression: Expr) -> Any:
        """A number, or a Pyomo expression."""
        return self._write(expression.substitute(self._known))

    def range_of(self, expression: Expr) -> tuple[float, float]:
        lowest, highest = enclose(expression, self._ranges)
        return float(lowest), float(highest)

    def _add_domain(self, index: tuple[Any, str, int], domain: Discrete, low: Any, high: Any) -> None:
        model = self._model
        name = index[1]
        cell = self._cells[name]
        count = int(domain.count(low, high))
        start = round(float(domain.position(low, cell.value)))
        is_integer = isinstance(domain, Stepped) and count > _MOST_STEPS_AS_CHOICES
        if not is_integer or count <= _MOST_OUTCOMES:
            self._values[name] = domain.value(low, high, np.arange(count, dtype=float))
        if is_integer:
            assert isinstance(domain, Stepped)
            steps = model.steps[index]
            steps.setub(count - 1)
            steps.value = start
            model.definitions.add((cell - float(low)) / domain.step == steps)
            return
        self._choices[name] = [model.choice[*index, position] for position in range(count)]
        for position, choice in enumerate(self._choices[name]):
            choice.value = int(position == start)
        model.definitions.add(sum(self._choices[name]) == 1)
        model.definitions.add(cell == self._chosen(name, self._values[name]))

    def _chosen(self, name: str, outcomes: Floats) -> Any:
        pairs = zip(outcomes.tolist(), self._choices[name], strict=True)
        return sum(outcome * choice for outcome, choice in pairs if outcome)

    def _write(self, expression: Expr) -> Any:
        if expression not in self._written:
            self._written[expression] = self._new(expression)
        return self._written[expression]

    def _new(self, expression: Expr) -> Any:
        if not expression.args:
            return expression.evaluate(self._cells)
        name, *others = expression.names
        if not others and name in self._choices:  # any function of one such cell is linear in its binaries
            return self._chosen(name, expression.evaluate({name: self._values[name]}))
        if expression.op in COMPARISONS:
            return self._comparison(expression)
        if expression.op == "lookup":
            code = expression.args[0]
            entries = enumerate(expression.table)
            return sum(entry * self._write(apply("==", code, number(level))) for level, entry in entries if entry)
        parts = [self._write(arg) for arg in expression.args]
        if expression.op in ("min", "max") and all(map(self._is_truth, expression.args)):
            both = self._both(*parts)
            return both if expression.op == "min" else sum(parts) - both
        return PYOMO[expression.op](*parts)

    def _is_truth(self, expression: Expr) -> bool:
        outcomes = self._outcomes(expression)
        return outcomes is not None and bool(np.isin(outcomes, (0, 1)).all())

    def _both(self, first: Any, second: Any) -> Any:
        both = self._model.truth.add()
        for limit in (both <= first, both <= second, both >= first + second - 1):
            self._model.definitions.add(limit)
        return both

    def _comparison(self, comparison: Expr) -> Any:
        left, right = comparison.args
        if comparison.op == "<":
            return 1 - self._write(apply("<=", right, left))
        if comparison.op == "==":
            return self._write(apply("<=", left, right)) + self._write(apply("<=", right, left)) - 1
        least, most = self.range_of(comparison)
        return least if least == most else self._at_most_zero(apply("-", left, right))

    def _at_most_zero(self, difference: Expr) -> Any:
        """A binary that is 1 where the difference is at most 0, and 0 where it is at least a gap above that."""
        lowest, highest = self.range_of(difference)
        width = highest - lowest
        if not math.isfinite(width):
            raise ModelError(
                f"The algebraic model can't state a comparison that has no finite range over the blanks in "
                f"{listed(sorted(difference.names))}. Give them finite bounds within which it is defined."
            )
        outcomes = self._outcomes(difference)
        gap = MARGIN * width if outcomes is None else outcomes[outcomes > ROUNDING * width].min(initial=highest)
        truth = self._model.truth.add()
        body = self._write(difference) / width
        self._model.definitions.add(body <= highest / width * (1 - truth))
        self._model.definitions.add(body >= float(gap) / width * (1 - truth) + lowest / width * truth)
        return truth

    def _outcomes(self, expression: Expr) -> Floats | None:
        """Values that include all that an expression can take. None if they are too many."""
        if expression.op in COMPARISONS:
            return np.array([0.0, 1.0])
        if expression.op == "lookup":
            return np.unique(expression.table)
        if not expression.args:
            return self._values.get(expression.label) if expression.names else np.array([expression.value])
        parts = [part for arg in expression.args if (part := self._outcomes(arg)) is not None]
        if len(parts) < len(expression.args) or math.prod(map(len, parts)) > _MOST_OUTCOMES:
            return None
        with np.errstate(all="ignore"):
            return np.asarray(np.unique(NUMPY[expression.op](*np.ix_(*parts))))
