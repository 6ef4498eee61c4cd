"""What a curve can't be combined with, and whether its mean is a possible one wherever a design may go."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_model.expressions.tree import apply, number
from ssio_model.model.blocks.given_blocks import BlockReader
from ssio_model.model.candidates.cell_boxes import require_defined
from ssio_model.model.candidates.numeric_columns import Cells
from ssio_model.model.fault_list import Faults
from ssio_model.model.given_runs.fitted_runs import completed_rows
from ssio_model.model.schema.spec import Spec
from ssio_model.model.terms.curve import Curve
from ssio_model.model.terms.model_matrix import Terms, Values
from ssio_model.problem import Problem
from ssio_model.problem.parameters import Parameters
from ssio_model.space.cells.cell_set import CellSet
from ssio_model.space.cells.trials import trial_cells
from ssio_model.space.scenarios.draws import random_draws
from ssio_model.space.scenarios.priors import corner_shares
from ssio_model.tables.table import Table
from ssio_model.tables.text import plain

# More of each are likelier to meet a fault, and slow every compile.
_SETTINGS = 600  # of the blank cells, over all rows
_FEWEST_SETTINGS = 3  # of each row
_DRAWS = 60
_SETTINGS_AT_ONCE = 2000
_TAIL = 1e-5  # of a prior without ends, beyond which the report's draws seldom go


def refuse_combinations(spec: Spec, curve: Curve) -> None:
    faults = Faults()
    for message in _refusals(spec, curve):
        faults.add(message)
    faults.raise_any()


def _refusals(spec: Spec, curve: Curve) -> Iterator[str]:
    if curve.parameters is None:
        return
    if spec.risk == "worst_case" and not all(one.is_bounded for one in curve.parameters.marginals):
        yield "risk: A normal or lognormal prior has no worst case. Give the parameters `between`, or as a table."


def with_parameters(
    problem: Problem, terms: Terms, cells: Cells, precision: Floats, completed: Table | None, blocks: BlockReader | None
) -> Problem:
    """`precision` is the problem's prior without the completed runs, whose information depends on the draw."""
    assert terms.curve is not None
    parameters = terms.curve.parameters
    if parameters is None:
        return problem
    errors = problem.errors
    if completed is not None:
        made = completed_rows(completed, terms, cells, blocks)
        draws = _draws(parameters, np.random.default_rng(0))
        drawn = {name: draws[:, column, None] for column, name in enumerate(parameters.names)}
        terms.curve.require_possible({**made.values, **drawn}, True, f" in {completed.source}")
        if errors and errors.earlier:
            lines = replace(made, expressions=tuple(chain(*terms.lines)), terms=len(terms.lines[0]))
            errors = replace(errors, earlier=replace(errors.earlier, drawn=lines))
        else:
            parameters = replace(parameters, completed=made)
    return replace(problem, errors=errors, parameters=parameters, own_precision=precision)


def require_possible_mean(curve: Curve, problem: Problem, cells: Cells, values: Values, allowed: Flags) -> None:
    """At a sample of the settings and the draws, and then between those settings for the central guess."""
    draws = _draws(curve.parameters, np.random.default_rng(0))[:, None] if curve.parameters else None
    for known, needed in _sample(curve, problem, values, allowed, draws):
        curve.require_possible(known, needed)
    if curve.call:
        return
    centre = {label: number(value) for label, value in curve.centre.items()}
    checked = [(mean, "The mean") for mean in curve.means.values()]
    checked += [(apply("log", noise), "The noise must stay above 0, but its logarithm") for noise in curve.noises]
    for expression, subject in checked:
        if expression.names.difference(centre) <= {*cells.table.columns, *cells.blanks}:
            try:
                require_defined(cells, expression.substitute(centre), subject)
            except ModelError:
                if not (problem.where or problem.logic):  # which may well keep a design away from the fault
                    raise


def curve_facts(curve: Curve | None, problem: Problem, values: Values, allowed: Flags) -> tuple[tuple[str, str], ...]:
    """The curve in words. The range of its mean lets the user see whether the guesses are believable."""
    if curve is None or curve.call or curve.utility is not None:
        return curve.facts if curve else ()
    found: dict[str, list[Floats]] = {response: [] for response in curve.means}
    for known, needed in _sample(curve, problem, values, allowed, None):
        for response, mean in curve.means.items():
            with np.errstate(all="ignore"):
                means, is_needed = np.broadcast_arrays(mean.evaluate(known), needed)
            found[response].append(means[is_needed])
    guesses = "the centre of the prior" if curve.parameters else "these guesses"
    ranges = [
        ("Range", f"at {guesses}, {plain(response) or 'the mean'} runs from about {low:z.3g} to {high:z.3g}")
        for response, parts in found.items()
        if any(map(len, parts))
        for low, high in [np.quantile(np.concatenate(parts), [0, 1])]
    ]
    return (*curve.facts, *ranges)


def _sample(
    curve: Curve, problem: Problem, values: Values, allowed: Flags, draws: Floats | None
) -> Iterator[tuple[dict[str, Floats], Flags]]:
    """What the curve reads at a sample of the settings, a part at a time, and which of them a design may use."""
    rng = np.random.default_rng(0)
    rows, settings = _settings(problem, np.flatnonzero(allowed), rng)
    for first in range(0, len(rows), _SETTINGS_AT_ONCE):
        own = rows[first : first + _SETTINGS_AT_ONCE]
        drawn = (
            random_draws(
                problem, own, _DRAWS if draws is None else len(draws), rng, None if draws is None else draws[:, 0]
            )
            if problem.unknown.names
            else draws
        )
        known = {label: values[label][own] for label in curve.names}
        known |= problem.values_at(own, settings[first : first + _SETTINGS_AT_ONCE], drawn)
        needed = np.ones(len(own), dtype=bool)
        for limit in problem.logic:
            level = limit.expression.evaluate(known)
            needed &= (limit.low <= level) & (level <= limit.high)
        yield known, needed


def _settings(problem: Problem, rows: Ints, rng: np.random.Generator) -> tuple[Ints, Floats]:
    cell_set = CellSet.of(problem)
    opened = rows[cell_set.open_rows[rows]]
    closed = rows[~cell_set.open_rows[rows]]
    if not len(opened):
        return closed, cell_set.low[closed]
    each = max(_SETTINGS // len(opened), _FEWEST_SETTINGS)
    with np.errstate(all="ignore"):
        trials = trial_cells(cell_set, opened, each, True, rng)
        drawn = np.repeat(opened, each)
        at_random = cell_set.random(drawn, rng)
        kept = cell_set.allows(drawn, at_random)
    return (
        np.concatenate([closed, opened[trials.owner], drawn[kept]]),
        np.vstack([cell_set.low[closed], trials.cells, at_random[kept]]),
    )


def _draws(parameters: Parameters, rng: np.random.Generator) -> Floats:
    """The centre, the far ends of the prior, and some in between."""
    if (table := parameters.table) is not None:
        return np.asarray(
            table[np.r_[table.argmin(axis=0), table.argmax(axis=0), rng.permutation(len(table))[:_DRAWS]]]
        )
    count = len(parameters.names)
    is_bounded = np.array([one.is_bounded for one in parameters.marginals])
    tails = np.where(is_bounded, 0, _TAIL)
    one_at_a_time = 0.5 + np.vstack([np.zeros(count), np.diag(tails - 0.5), np.diag(0.5 - tails)])
    corners = np.where(is_bounded, corner_shares(parameters), 0.5)
    return parameters.at_shares(np.vstack([one_at_a_time, corners, rng.random((_DRAWS, count))]))
