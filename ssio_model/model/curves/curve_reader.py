"""From `mean` or `formula`, `parameters`, `family` and `link` to terms."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ssio_constraints.errors import ModelError
from ssio_constraints.wording import listed
from ssio_model.expressions.arithmetic import parse_expression
from ssio_model.expressions.conditions import compared_names
from ssio_model.expressions.external import External
from ssio_model.expressions.formula import Term
from ssio_model.expressions.tree import ONE, ZERO, Call, Expr, apply, name, number, total
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.model.curves.external_means import FunctionReader, ProcessReader, centre_of, guesses_of, units_of
from ssio_model.model.curves.families import (
    default_link_factor,
    deviation_of,
    information_factor,
    mean_of,
    mean_slope,
    stays_in_range,
)
from ssio_model.model.curves.given_parameters import GivenParameters
from ssio_model.model.curves.gradients import log_odds, slope_in, without_overflow
from ssio_model.model.fault_list import Faults, counted, suggestion
from ssio_model.model.objective.named_criteria import find_terms
from ssio_model.model.schema.curves import CHOICE, LINKS
from ssio_model.model.schema.spec import Spec
from ssio_model.model.terms.contrasts import INTERCEPT
from ssio_model.model.terms.curve import Curve
from ssio_model.model.terms.model_matrix import Terms
from ssio_model.problem.parameters import Parameters
from ssio_model.tables.table import Table
from ssio_model.tables.text import plain, quoted

_ADVICE = (
    "The terms of a mean are its parameters. No design can tell apart those that only enter together, as in a * b, "
    "or find one that a guess of 0 for another cancels."
)


class _Response(NamedTuple):
    predictor: Expr
    slopes: list[Expr]  # of the predictor, in each parameter
    link: str = "identity"
    error: float = 1.0  # its standard deviation, over the model's `noise`


class CurveReader:
    """Notes its faults when it is made. If the model turns out to have none, `terms` gives the result."""

    def __init__(self, spec: Spec, cells: Cells, draws: Table | None, faults: Faults) -> None:
        self._spec = spec
        self._cells = cells
        self._given = GivenParameters(spec.parameters if isinstance(spec.parameters, dict) else {}, draws)
        self._means: dict[str, Expr] = {}
        self._external: FunctionReader | ProcessReader | None = None
        for response, text in spec.mean_texts.items():
            with faults.under(f"mean.{plain(response)}" if response else "mean"):
                self._means[response] = self._checked(parse_expression(text, self))
        read = frozenset().union(*(mean.names for mean in self._means.values()))
        self._used = [typed for typed in self._given.names if typed in read]
        if isinstance(spec.mean, External):
            process: Any = spec.mean
            with faults.under("parameters"):
                guesses = guesses_of(process, self._given.by_name, draws.columns if draws else ())
                self._given = GivenParameters(guesses, draws)
            with faults.under("experiment_inputs"):
                self._external = ProcessReader(process, cells)
        elif callable(spec.mean):
            with faults.under("mean"):
                self._external = FunctionReader(spec.mean, spec.jacobian, self._given.names, cells)
        if self._external:
            self._used = self._external.parameters
        if self._external or (self._means and len(self._means) == len(spec.mean_texts)):
            unused = [quoted(typed) for typed in self._given.names if typed not in self._used]
            if unused and (draws is None or not self._used):
                faults.add(f"The mean doesn't use {listed(unused)}, so no design could estimate it.", "parameters")
            elif not self._used:
                faults.add("Give at least one.", "parameters")

    def terms(self, linear: Terms) -> Terms:
        """`linear` are the terms of the formula, of which a `mean` has none."""
        spec = self._spec
        if (
            spec.mean is None
            and spec.family == "normal"
            and spec.link in (None, "identity")
            and (spec.parameters is None or not spec.noise_texts)  # Guesses for c leave the model linear.
        ):
            return linear
        faults = Faults()
        with faults.under("parameters"):
            if not spec.mean:
                return self._of_formula(linear)
            values, parameters = self._given.read({typed: typed for typed in self._used})
        faults.raise_any()
        return (
            self._of_call(linear, values, parameters) if self._external else self._of_texts(linear, values, parameters)
        )

    def lookup(self, typed: str) -> Expr:
        table = self._cells.table
        if typed in self._given.names:
            if typed in table.columns:
                raise ModelError(f"{quoted(typed)} is both a parameter and a column of {table.source}. Rename one.")
            return name(typed)
        if typed != "pi" and not table.has(typed):
            advice = suggestion(typed, [*self._given.names, *table.columns], "parameters and columns")
            raise ModelError(f"{quoted(typed)} is not among the `parameters`, and is not a column. {advice}")
        return self._cells.lookup(typed)

    def days(self, typed: str) -> Expr:
        return self._cells.days(typed)

    def day_of(self, date: str) -> Expr:
        return self._cells.day_of(date)

    def is_among(self, typed: str, levels: Sequence[str]) -> Expr:
        return self._cells.is_among(typed, levels)

    def same_level(self, left: str, right: str) -> Expr | None:
        if left in self._given.names or right in self._given.names:
            return None
        return self._cells.same_level(left, right)

    def _checked(self, mean: Expr) -> Expr:
        cells = self._cells
        if compared := compared_names(mean, self._given.names):
            raise ModelError(
                f"It compares the parameter {quoted(min(compared))}, so it has a jump, and no gradient tells of that "
                "parameter. For a bend, write pmax(x - knot, 0)."
            )
        cells.require_no_codes(mean)
        cells.require_no_jump(mean, "It")
        cells.starts(mean.names.difference(self._given.names))
        return mean

    def _of_texts(self, linear: Terms, values: Mapping[str, Expr], parameters: Parameters | None) -> Terms:
        responses = {}
        for response, typed in self._means.items():
            odds = log_odds(typed) if self._spec.family == "binomial" else None
            predictor = without_overflow(typed if odds is None else odds)
            slopes = [slope_in(predictor, parameter).substitute(values) for parameter in self._used]
            responses[response] = _Response(
                predictor.substitute(values), slopes, "identity" if odds is None else "logit"
            )
        facts = [("Mean", f"{key}: {text}" if key else text) for key, text in self._spec.mean_texts.items()]
        return self._of_mean(linear, responses, values.values(), parameters, self._means.values(), facts)

    def _of_call(self, linear: Terms, values: Mapping[str, Expr], parameters: Parameters | None) -> Terms:
        assert self._external is not None
        centre = centre_of(values, parameters)
        external = self._external.external(centre, parameters)
        call = Call(external, (*self._external.inputs, *(values[typed] for typed in self._used)))
        units = units_of(external, centre)
        entries = iter(call.entries())
        means = [next(entries) for _ in external.outputs]
        responses = {
            output: _Response(mean, [apply("*", next(entries), number(unit)) for unit in units], error=error)
            for output, mean, error in zip(external.outputs, means, external.errors, strict=True)
        }
        facts = [("Mean", external.subject + f" with {len(means):,} outputs" * (len(means) > 1))]
        facts += [("Errors", "relative to the parameters' values")] * external.relative
        guesses = [apply("/", one, number(unit)) for one, unit in zip(values.values(), units, strict=True)]
        terms = self._of_mean(linear, responses, guesses, parameters, self._external.inputs, facts)
        assert terms.curve is not None
        return replace(terms, curve=replace(terms.curve, call=call, units=units))

    def _of_mean(
        self,
        linear: Terms,
        responses: Mapping[str, _Response],
        guesses: Iterable[Expr],
        parameters: Parameters | None,
        sources: Iterable[Expr],
        facts: Sequence[tuple[str, str]],
    ) -> Terms:
        """`sources` are the expressions that read the columns."""
        family = self._spec.family
        gradients = []
        regressors = []
        factors = []
        means = {}
        for response, (predictor, slopes, link, error) in responses.items():
            factor = apply("/", information_factor(family, link, predictor), number(error))
            gradients += _times(mean_slope(link, predictor), slopes)
            regressors += _times(factor, slopes)
            means[response] = mean_of(link, predictor)
            factors.append(default_link_factor(family, predictor) if link == "identity" else factor)
        in_range = all(stays_in_range(family, one.link) for one in responses.values())
        curve = self._curve(regressors, means, in_range, parameters, self._used, [*facts, ("Family", family)])
        errors = (number(one.error) for one in responses.values())
        deviations = tuple(apply("*", *pair) for pair in zip(curve.own_deviations, errors, strict=True))
        curve = replace(curve, guesses=tuple(guesses), own_deviations=deviations)
        read = (label for source in sources for label in sorted(source.names.difference(self._used)))
        return replace(
            linear,
            names=tuple(self._used),
            whole_terms=tuple(self._used),
            expressions=tuple(gradients),
            columns=tuple(dict.fromkeys(map(self._cells.column_of, read))),
            advice=_ADVICE,
            curve=curve if family == "normal" else replace(curve, link_factors=tuple(factors)),
        )

    def _of_formula(self, linear: Terms) -> Terms:
        family = self._spec.family
        link = self._spec.link or LINKS[family][0]
        positions = dict(self._positions(linear))
        values, parameters = self._given.read({typed: f"the coefficient {typed}" for typed in positions})
        written = (*(linear.written or linear.expressions), ONE)
        predictor = total([apply("*", values[typed], written[at]) for typed, at in positions.items()])
        by_position = {at: values[typed] for typed, at in positions.items()}
        guesses = tuple(by_position.get(at, ZERO) for at in range(len(linear.names)))
        if family == CHOICE:
            facts = [("Family", "choice: the multinomial logit")]
            curve = self._curve(linear.expressions, {"": predictor}, True, parameters, list(positions), facts)
            return replace(
                linear,
                curve=replace(curve, utility=predictor, has_none=self._spec.none, is_linear=True, guesses=guesses),
            )
        factor = information_factor(family, link, predictor)
        means = {"": mean_of(link, predictor)}
        facts = [("Family", f"{family}, with the link {link}")]
        curve = self._curve([], means, stays_in_range(family, link), parameters, list(positions), facts)
        return _weighted(
            linear,
            replace(curve, is_linear=not factor.names, link_factors=(factor,), guesses=guesses),
            mean_slope(link, predictor),
            factor,
        )

    def _positions(self, linear: Terms) -> Iterator[tuple[str, int]]:
        """Of the term that each parameter names. A table of draws may have other columns."""
        taken = set()
        for typed in self._given.names:
            if typed == INTERCEPT and self._spec.has_fixed_blocks and self._spec.family != CHOICE:
                yield typed, len(linear.names)  # fixed blocks absorb it, but the runs' weights still depend on it
                continue
            try:
                found = find_terms(typed, linear)
            except ModelError:
                if self._given.table is None:
                    raise
                continue
            if len(found) > 1:
                several = listed(linear.names[position] for position in found)
                raise ModelError(f"{quoted(typed)} has several coefficients. Name each of them: {several}.")
            if found[0] in taken:
                raise ModelError(f"The term {quoted(typed)} is given twice.")
            taken.add(found[0])
            yield typed, found[0]
        if self._given.table is not None and not taken:
            raise ModelError(f"No column of {self._given.table.source} names a term. They are {listed(linear.names)}.")

    def _curve(
        self,
        regressors: Sequence[Expr],
        means: Mapping[str, Expr],
        in_range: bool,
        parameters: Parameters | None,
        used: Sequence[str],
        facts: Sequence[tuple[str, str]],
    ) -> Curve:
        table = self._given.table
        text = ", ".join(map(self._given.described, used)) or "all 0"
        warnings = []
        if table is not None:
            text += f", from the {counted(len(table), 'draw')} in {table.source}"
            if others := [quoted(column) for column in table.columns if column not in used]:
                warnings.append(
                    f"The model has no parameter {listed(others, last=' or ')}: {table.source} has it unused."
                )
        return Curve(
            regressors=tuple(regressors),
            means=means,
            family=self._spec.family,
            may_leave_range=not in_range,
            parameters=parameters,
            facts=(*facts, ("Parameters", text)),
            warnings=tuple(warnings),
            own_deviations=tuple(deviation_of(self._spec.family, mean) for mean in means.values()),
        )


def _weighted(linear: Terms, curve: Curve, slope: Expr, factor: Expr, formula: tuple[Term, ...] = ()) -> Terms:
    """The terms of a generalised linear model, or with a `formula` other terms under the same weights."""
    own = linear.for_formula(formula) if formula else linear
    return replace(
        own,
        expressions=tuple(_times(slope, own.expressions)),
        curve=replace(curve, regressors=tuple(_times(factor, own.expressions)), linear=own.expressions, slope=slope),
        for_formula=partial(_weighted, linear, curve, slope, factor),
    )


def _times(factor: Expr, parts: Sequence[Expr]) -> list[Expr]:
    return [apply("*", factor, part) for part in parts]
