"""Correlated errors as further terms with a unit prior, which the criterion leaves out.

The covariance over all the places is written as a I + L L'. That holds for any selection of them too, so L's columns
act as random effects, beside independent errors of variance a. Every search and every bound then applies.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_model.expressions.tree import ZERO, Expr, apply, lookup, name, number
from ssio_model.problem import Problem
from ssio_model.problem.block_freedom import Freedom
from ssio_model.problem.correlation import MOST_PLACES, Correlation
from ssio_model.problem.errors import Errors
from ssio_model.reductions.block_terms import with_terms

FIELD = "the correlated part of the errors"
_LEAST_OWN = 1e-7  # of the largest variance in any direction: a smaller independent part leaves the search no digits
_NEGLIGIBLE = 1e-12  # likewise, for a column of L


@dataclass(frozen=True)
class Places:
    """The distinct places of the candidates and the completed runs. In an ordered design, those at each turn."""

    correlation: Correlation
    distinct: Floats
    of_rows: Ints  # (n,): at the first turn. Each later turn's places follow those of the one before
    of_earlier: Ints
    stride: int = 0  # the number of places at each turn; 0 where the order doesn't matter

    @classmethod
    def of(cls, problem: Problem, correlation: Correlation) -> "Places":
        rows = np.arange(len(problem.matrix))
        places = correlation.places(problem.values_at(rows), len(rows))
        earlier = correlation.with_earlier(places[:0])
        cell = problem.order.cell if problem.order else None
        if cell is None or problem.free.names[cell] not in correlation.columns:
            # A row that can't be run may be anywhere.
            is_usable = np.isin(rows, problem.members[problem.system.most[: len(problem.members)] > 0])
            places[~is_usable] = places[is_usable.argmax()]
            distinct, codes = np.unique(np.vstack([places, earlier]), axis=0, return_inverse=True)
            return cls(correlation, distinct, codes[rows], codes[len(rows) :])
        column = correlation.columns.index(problem.free.names[cell])
        places[:, column] = 0
        own, codes = np.unique(places, axis=0, return_inverse=True)
        turns = int(problem.free.high[:, cell].max())
        if len(own) * turns > MOST_PLACES:
            raise ModelError(
                f"correlation: With the order there are {len(own) * turns:,} places, and the limit for a dense "
                f"covariance is {MOST_PLACES:,}. Allow fewer runs."
            )
        distinct = np.tile(own, (turns, 1))
        distinct[:, column] = np.arange(1, turns + 1).repeat(len(own))
        return cls(
            correlation, np.vstack([distinct, earlier]), codes, len(distinct) + np.arange(len(earlier)), len(own)
        )

    def factorised(self, own: float | None = None) -> tuple[float, Floats]:
        """a, which is as large as it can be unless it is given; and L over the root of a."""
        nugget = self.correlation.nugget
        variances, axes = np.linalg.eigh(self.correlation.covariance(self.distinct))
        most = nugget if self.correlation.may_share else float(variances[0])
        if most < _LEAST_OWN * variances[-1] or max(most, nugget) < (own or 0):
            raise ModelError(
                "correlation: Some places are so alike that a run at one all but fixes the error at another, which no "
                "real measurement does. Give a `nugget`, such as 0.01."
            )
        own = own or most
        kept = variances - own > _NEGLIGIBLE * variances[-1]
        return own, np.asarray(axes[:, kept] * np.sqrt(variances[kept] / own - 1))


def with_correlation_as_terms(problem: Problem) -> Problem:
    """Within blocks that the design fills, they are more effects of those blocks instead."""
    errors = problem.errors
    if errors is None or errors.correlation is None:
        return problem
    places = Places.of(problem, errors.correlation)
    own, root = places.factorised()
    if any(target.needs_freedom for target in problem.targets):
        problem = replace(problem, unreduced=Freedom(problem.fitted))
    problem = _in_units_of(own, problem, errors)
    columns, marks = _columns(problem, places, root)
    responses = problem.responses
    nothing = [ZERO] * root.shape[1]
    lines = [[*nothing * place, *own, *nothing * (responses - 1 - place)] for place, own in enumerate(columns)]
    assert problem.errors is not None
    errors = problem.errors
    count = len(lines[0])
    level = places.correlation.level
    if earlier := errors.earlier:
        is_seen = np.count_nonzero(earlier.lines, axis=1)[:, None] > 0
        added = is_seen * np.einsum("ik,rs->irsk", root[places.of_earlier], np.eye(responses)).reshape(len(is_seen), -1)
        insert = partial(_inserted, added, len(problem.term_names) if level is None else earlier.lines.shape[1])
        drawn = earlier.drawn and partial(_after, insert, earlier.drawn)
        errors = replace(errors, earlier=replace(earlier, lines=insert(earlier.lines), drawn=drawn))
    if level is None:
        prior = np.diag([0.0] * len(problem.term_names) + [1.0] * count)
        return replace(with_terms(problem, lines, [FIELD] * count, prior, marks), errors=errors)
    levels = [
        replace(one, by_effect=(*variances, *[float(depth == level)] * count))
        for depth, (one, variances) in enumerate(zip(errors.levels, errors.effect_variances.tolist(), strict=True))
    ]
    loadings = tuple((*given, *more) for given, more in zip(errors.loadings, lines, strict=True))
    return replace(
        problem, data={**problem.data, **marks}, errors=replace(errors, levels=tuple(levels), loadings=loadings)
    )


def _in_units_of(variance: float, problem: Problem, errors: Errors) -> Problem:
    """With every variance over this one, and every criterion times it, so that its values stay as they are."""
    levels = tuple(
        replace(one, variance=one.variance / variance, by_effect=tuple(each / variance for each in one.by_effect))
        for one in errors.levels
    )
    return replace(
        problem.in_terms(math.sqrt(variance) * np.eye(len(problem.term_names))),
        prior=problem.prior * variance,
        own_precision=None if problem.own_precision is None else problem.own_precision * variance,
        errors=replace(errors, levels=levels, correlation=None),
    )


def _columns(problem: Problem, places: Places, root: Floats) -> tuple[list[list[Expr]], dict[str, Floats]]:
    """L's columns for each response, and the data that they read. A line with a weight of 0 has no error to tell of."""
    if places.stride:
        assert problem.order is not None and problem.order.cell is not None
        turn = apply("-", name(problem.free.names[problem.order.cell]), number(1))
        marks = {"\nplace": 1.0 * places.of_rows} if places.stride > 1 else {}
        code = apply("+", apply("*", number(places.stride), turn), name("\nplace") if marks else ZERO)
        columns = [lookup(code, column) for column in root.T]
    else:
        marks = {f"\nfield {place}": column[places.of_rows] for place, column in enumerate(root.T)}
        columns = [name(label) for label in marks]
    rows = np.arange(len(problem.matrix))
    is_seen = problem.loadings(rows).any(axis=-1).reshape(len(rows), -1) | problem.free.open_rows[:, None]
    if is_seen.all() or problem.parameters:
        return [columns] * problem.responses, marks
    seen = {f"\nhas weight {response}": 1.0 * own for response, own in enumerate(is_seen.T)}
    return [[apply("*", name(label), one) for one in columns] for label in seen], marks | seen


def _inserted(columns: Floats, place: int, lines: Floats) -> Floats:
    columns = np.broadcast_to(columns, (*lines.shape[:-1], columns.shape[-1]))
    return np.concatenate([lines[..., :place], columns, lines[..., place:]], axis=-1)


def _after(then: Callable[[Floats], Floats], first: Callable[[Floats], Floats], draws: Floats) -> Floats:
    return then(first(draws))
