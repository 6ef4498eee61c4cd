"""A choice experiment as an ordinary problem, in which one experiment is a whole question.

Its cells are the attributes of all its options. With p the chances of the options, its information is the covariance of
their x under p. That has a rank of one less than the number of options, so that many regressors give it: each sets one
option against the mean of those before it.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import ModelError
from ssio_constraints.system import SIZE_ROW, LinearSystem
from ssio_model.expressions.tree import ONE, ZERO, Expr, apply, logistic, name, number, total
from ssio_model.problem import Blanks, Limit, Problem
from ssio_model.reductions.block_terms import with_constant

LEAST_DIFFERENCE = 0.01  # of its range, between two options that differ in nothing but a continuous attribute
_FEW_QUESTIONS = 4096  # up to here the relaxation prices every question there is
_DISTINCT = "no option twice in a question"


@dataclass(frozen=True)
class Questions:
    """`options` has one row, whose attributes are all free cells, and one level of blocks of fixed count and size."""

    options: Problem

    @cached_property
    def problem(self) -> Problem:
        assert self.options.utility is not None
        return self._with_utility(self.options.utility)

    @property
    def size(self) -> int:
        assert self.options.slots is not None
        return self.options.slots.levels[0].size[0]

    def split(self, cells: Floats) -> tuple[Floats, Ints]:
        """From each question's cells, those of each option, and their labels."""
        of_options = cells[:, self._columns].reshape(-1, self._columns.shape[1])
        return of_options, np.repeat(np.arange(len(cells)), self.size)[:, None]

    def joined(self, cells: Floats) -> Floats:
        """The inverse of `split`."""
        joined = np.empty((len(cells) // self.size, self._columns.max() + 1))
        joined[:, self._columns] = cells.reshape(len(joined), *self._columns.shape)
        return joined

    def simpler(self) -> Iterator[tuple[Problem, float]]:
        """Problems whose bounds, each times a factor, hold whatever is preferred.

        A pair tells most when its options are equally liked. And a question tells no more than one run would, drawn
        from its options, in a linear model with an intercept.
        """
        if not self.problem.has_rough_bound or (self.options.parameters and self.options.parameters.completed):
            return
        options = self.options.at_centre()
        if self.size == 2 and options.utility != ZERO:
            yield Questions(options)._with_utility(ZERO), 1.0
        system = options.system.with_rows(np.array([SIZE_ROW]))
        prior = options.prior * self.size
        linear = replace(options, utility=None, errors=None, slots=None, system=system, cell_costs={}, prior=prior)
        yield with_constant(linear), self.size

    @cached_property
    def _columns(self) -> Ints:
        """(options, attributes): where each stands among a question's cells. The options share those that are held."""
        assert self.options.slots is not None
        count = len(self.options.free.names)
        is_held = np.isin(np.arange(count), self.options.slots.levels[0].held_cells)
        columns = np.arange(count) + count * np.arange(self.size)[:, None] * ~is_held
        return np.asarray(np.unique(columns, return_inverse=True)[1].reshape(columns.shape))

    @cached_property
    def _free(self) -> Blanks:
        free = self.options.free
        options, attributes = np.divmod(np.unique(self._columns, return_index=True)[1], len(free.names))
        names = tuple(
            f"{free.names[one]} of option {option + 1}" for option, one in zip(options, attributes, strict=True)
        )
        domains = {
            own: free.domain(one) for own, one in zip(names, attributes, strict=True) if not free.continuous[one]
        }
        return Blanks(names, free.low[:, attributes], free.high[:, attributes], free.start[:, attributes], domains)

    @cached_property
    def _renamings(self) -> list[dict[str, Expr]]:
        attributes = self.options.free.names
        return [dict(zip(attributes, (name(self._free.names[j]) for j in own), strict=True)) for own in self._columns]

    def _with_utility(self, utility: Expr) -> Problem:
        options = self.options
        terms = [options.terms.get(column, number(known)) for column, known in enumerate(options.matrix[0])]
        regressors = _regressors(
            [[term.substitute(renaming) for term in terms] for renaming in self._renamings],
            [utility.substitute(renaming) for renaming in self._renamings],
        )
        problem = replace(
            options,
            matrix=np.zeros((1, len(regressors))),
            system=self._system(),
            free=self._free,
            terms=dict(enumerate(regressors)),
            cell_costs={row: total([*self._for_each(cost)]) for row, cost in options.cell_costs.items()},
            where=(*self._in_each(options.where), *self._distinct()),
            logic=tuple(self._in_each(options.logic)),
            errors=None,
            slots=None,
            utility=None,
            is_curve=bool(utility.names),
            has_rough_bound=bool(self._free.counts(self._free.low, self._free.high).prod() > _FEW_QUESTIONS),
        )
        return replace(problem, matrix=problem.features(np.zeros(1, dtype=int)))

    def _system(self) -> LinearSystem:
        assert self.options.slots is not None
        level = self.options.slots.levels[0]
        system = self.options.system
        if not system.low[SIZE_ROW] <= level.count[0] * self.size <= system.high[SIZE_ROW]:
            raise ModelError(
                f"select: The blocks {level.name} fix the number of options, at {level.count[0] * self.size}."
            )
        scales = np.where(np.arange(len(system.low)) == SIZE_ROW, 1.0, self.size)
        low = system.low.copy()
        high = system.high.copy()
        low[SIZE_ROW] = high[SIZE_ROW] = level.count[0]
        return replace(system, matrix=sparse.csr_array(sparse.diags_array(scales) @ system.matrix), low=low, high=high)

    def _for_each(self, expression: Expr) -> Iterator[Expr]:
        return (expression.substitute(renaming) for renaming in self._renamings)

    def _in_each(self, limits: Sequence[Limit]) -> Iterator[Limit]:
        for limit in limits:
            yield from (replace(limit, expression=own) for own in dict.fromkeys(self._for_each(limit.expression)))

    def _distinct(self) -> Iterator[Limit]:
        for first, second in itertools.combinations(self._renamings, 2):
            yield Limit(_DISTINCT, total([*self._differences(first, second)]), 1, np.inf)

    def _differences(self, first: Mapping[str, Expr], second: Mapping[str, Expr]) -> Iterator[Expr]:
        """For each attribute, 1 or more if it tells the two options apart."""
        free = self.options.free
        for column, attribute in enumerate(free.names):
            left = first[attribute]
            right = second[attribute]
            if left == right or not free.open[0, column]:
                continue
            if free.continuous[column]:
                least = LEAST_DIFFERENCE * (free.high[0, column] - free.low[0, column])
                yield apply("^", apply("/", apply("-", left, right), number(least)), number(2))
            else:
                yield apply("-", ONE, apply("==", left, right))


def _regressors(features: Sequence[Sequence[Expr]], utilities: Sequence[Expr]) -> list[Expr]:
    """The options join one at a time. One that takes the share q of the chances so far scales the earlier covariance by
    1 - q, and adds q (1 - q) d d', where d is its x less the earlier mean."""
    mean = list(features[0])
    log_total = utilities[0]  # of the exponentials of the utilities so far
    factors: list[Expr] = []
    differences = []
    for own, utility in zip(features[1:], utilities[1:], strict=True):
        log_odds = apply("-", utility, log_total)
        against = apply("-", log_total, utility)
        shrink = apply("exp", apply("*", number(-0.5), apply("softplus", log_odds)))
        factors = [apply("*", shrink, factor) for factor in factors]
        factors.append(apply("*", number(0.5), apply("sech", apply("*", number(0.5), log_odds))))
        differences.append([apply("-", term, centre) for term, centre in zip(own, mean, strict=True)])
        left = logistic(against)
        mean = [apply("-", term, apply("*", left, apart)) for term, apart in zip(own, differences[-1], strict=True)]
        log_total = apply("+", utility, apply("softplus", against))
    return [apply("*", factor, apart) for factor, own in zip(factors, differences, strict=True) for apart in own]
