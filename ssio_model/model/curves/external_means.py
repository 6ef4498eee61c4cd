"""From a mean that has no formula to its call on the table's columns and the parameters."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.backends.process.python_function import Argument, PythonFunction
from ssio_model.expressions.external import External
from ssio_model.expressions.tree import Expr, apply, number, total
from ssio_model.model.candidates.blank_ranges import ColumnRanges
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.model.fault_list import suggestion
from ssio_model.problem.domains import Discrete, Stepped
from ssio_model.problem.parameters import Parameters
from ssio_model.tables.text import quoted

if TYPE_CHECKING:
    from ssio_model.backends.process.input_domains import InputDomain
    from ssio_model.backends.process.sensitivities import Sensitivities

_SAMPLE = 12  # settings that a function is first tried at: more trades time for truer steps for its derivatives
_NEAR_ZERO = 0.01  # of a parameter's usual size. A value below this takes no shorter a step


class FunctionReader:
    """Each argument of the function is a parameter or a column, unless it has a default."""

    def __init__(
        self, mean: Callable[..., Any], jacobian: Callable[..., Any] | None, given: Sequence[str], cells: Cells
    ) -> None:
        self._functions = mean, jacobian
        self._cells = cells
        columns = cells.table.columns
        named = []
        rest = False
        try:
            arguments = inspect.signature(getattr(mean, "pyfunc", mean)).parameters  # numpy.vectorize hides them
        except ValueError:
            raise ModelError("Its arguments have no names. Wrap it in a function that names them.") from None
        for typed, argument in arguments.items():
            if argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
                rest |= argument.kind == argument.VAR_KEYWORD
            elif typed in given and typed in columns:
                raise ModelError(
                    f"{quoted(typed)} is both a parameter and a column of {cells.table.source}. Rename one."
                )
            elif typed in given or cells.table.has(typed):
                named.append(typed)
            elif argument.default is argument.empty:
                advice = suggestion(typed, [*given, *columns], "parameters and columns")
                raise ModelError(
                    f"Its argument {quoted(typed)} is not among the `parameters`, or the columns. {advice}"
                )
        self.parameters = [typed for typed in given if rest or typed in named]
        read = [typed for typed in named if typed not in given] or [one for one in columns if rest and one not in given]
        each = [self._read(typed) for typed in read]
        self._arguments = [argument for argument, _ in each]
        self.inputs = [expression for _, expression in each]

    def external(self, centre: Floats, prior: Parameters | None) -> External:
        sizes = dict(zip(self.parameters, np.abs(centre).tolist(), strict=True))
        if prior:
            draws = (
                prior.at_shares(np.outer([0.25, 0.75], np.ones(len(prior.names)))) if prior.marginals else prior.table
            )
            sizes |= zip(prior.names, np.abs(np.asarray(draws)).mean(axis=0).tolist(), strict=True)
        least = {typed: _NEAR_ZERO * size or 1.0 for typed, size in sizes.items()}
        function = PythonFunction(*self._functions, self._arguments, least)
        function.calibrate(self._sample(), centre)
        return function

    def _read(self, typed: str) -> tuple[Argument, Expr]:
        cells = self._cells
        column = cells.table.resolve(typed)
        if cells.is_numeric(column):
            cells.start(column)
            ranges = cells.blanks[column] if column in cells.continuous else None
            ends = (float(ranges.low.min()), float(ranges.high.max())) if ranges else None
            return Argument(typed, ends=ends), cells.lookup(column)
        cells.require_category(column)
        levels = tuple(dict.fromkeys([*cells.levels.listed(column), *cells.levels.occurring(column)]))
        codes = [apply("*", number(code), cells.is_among(column, [level])) for code, level in enumerate(levels, 1)]
        return Argument(typed, levels), total(codes)

    def _sample(self) -> Floats:
        """(settings, inputs): rows from all over the table, with their blanks at random."""
        cells = self._cells
        rng = np.random.default_rng(0)
        rows = np.resize(rng.permutation(len(cells.table)), _SAMPLE)
        values = {}
        for label in sorted(frozenset().union(*(one.names for one in self.inputs))):
            values[label] = cells.start(label)[rows]
            if ranges := cells.blanks.get(label):
                low, high = (
                    np.where(np.isinf(end[rows]), values[label], end[rows]) for end in (ranges.low, ranges.high)
                )
                drawn = low + (high - low) * rng.permutation(np.geomspace(1e-3, 1, _SAMPLE))
                drawn = ranges.domain.nearest(ranges.low[rows], ranges.high[rows], drawn)
                values[label] = np.where(ranges.blank[rows], drawn, values[label])
        return np.reshape([np.broadcast_to(one.evaluate(values), _SAMPLE) for one in self.inputs], (-1, _SAMPLE)).T


class ProcessReader:
    """Each input of the Pyomo model is a column."""

    def __init__(self, process: "Sensitivities", cells: Cells) -> None:
        self._process = process
        self.parameters = list(process.parameters)
        self.inputs = [cells.lookup(name) for name in process.inputs]
        for one, name, domain in zip(self.inputs, process.inputs, process.domains, strict=True):
            cells.require_no_codes(one)
            if any(_leaves(domain, cells.blanks[column]) for column in one.names if column in cells.blanks):
                raise ModelError(f"{name} takes only {domain} in the Pyomo model. Keep it to those, as with a `step`.")
        cells.starts(label for one in self.inputs for label in one.names)

    def external(self, centre: Floats, prior: Parameters | None) -> External:
        return self._process.around(centre)


def guesses_of(process: "Sensitivities", given: Mapping[str, Any], drawn: Sequence[str] = ()) -> dict[str, Any]:
    """What is given for each parameter that is not `drawn` from a table, or else the Pyomo model's own guess."""
    for typed in given:
        if typed not in process.parameters:
            advice = suggestion(typed, process.parameters, "parameters")
            raise ModelError(f"{quoted(typed)} is not among the unknown_parameters. {advice}")
    own = {
        typed: float(one) for typed, one in zip(process.parameters, process.guesses, strict=True) if typed not in drawn
    }
    if blank := [typed for typed, one in own.items() if typed not in given and not np.isfinite(one)]:
        raise ModelError(f"{blank[0]} has no value in the Pyomo model. Give it your best guess.")
    return own | dict(given)


def units_of(external: External, centre: Floats) -> Floats:
    """Each term is its parameter over this."""
    if external.relative and not centre.all():
        zeros = [external.parameters[place] for place in np.flatnonzero(centre == 0)]
        raise ModelError(f"`relative` multiplies by each parameter's value, and that is 0 for {listed(zeros)}.")
    return centre if external.relative else np.ones(len(centre))


def centre_of(values: Mapping[str, Expr], prior: Parameters | None) -> Floats:
    """Of the parameters, each of which is a number or is read from the prior."""
    centre = dict(zip(prior.names, prior.centre, strict=True)) if prior else {}
    return np.array([one.evaluate(centre) for one in values.values()])


def _leaves(domain: "InputDomain", ranges: ColumnRanges) -> bool:
    """Whether a free cell could take a value outside its input's domain."""
    low, high = np.unique([ranges.low[ranges.blank], ranges.high[ranges.blank]], axis=1)
    if not isinstance(ranges.domain, Discrete):
        return not (domain.is_continuous or ((low == high).all() and domain.holds(low).all()))
    # Two values in a row settle it for steps, unless there are more of them than the input has levels.
    count = len(domain.levels) + 2 if isinstance(ranges.domain, Stepped) else ranges.domain.count(low, high).max()
    return not domain.holds(ranges.domain.value(low, high, np.arange(float(count))[:, None])).all()
