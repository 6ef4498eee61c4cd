"""A choice experiment as an ordinary problem, in which one experiment is a whole question.

Its cells are the attributes of all its options. With p the chances of the options, its information is the covariance of
their x under p. That has a rank of one less than the number of options, so that many regressors give it: each sets one
option against the mean of those before it.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.errors import InfeasibleError, ModelError
from ssio_constraints.system import SIZE_ROW, LinearSystem
from ssio_model.expressions.tree import ONE, ZERO, Expr, apply, logistic, name, number, total
from ssio_model.problem import Blanks, Limit, Problem
from ssio_model.problem.slots import Slots
from ssio_model.reductions.block_terms import with_constant
from ssio_model.reductions.question_limits import option_cost, pinned_cells
from ssio_model.reductions.versions import LEAST_DIFFERENCE

_FEW_QUESTIONS = 4096  # up to here the relaxation prices every question there is
_OFFERED = "\nis offered"  # No column's name has a line break.
_DISTINCT = "no option twice in a question"


@dataclass(frozen=True)
class Questions:
    """`options` has one row, whose attributes are all free cells, and its innermost blocks are the questions."""

    options: Problem

    @cached_property
    def problem(self) -> Problem:
        assert self.options.utility is not None
        return self._with_utility(self.options.utility)

    @property
    def count(self) -> int:
        return self._slots.levels[-1].count[0]

    @property
    def size(self) -> int:
        return self._slots.levels[-1].size[0]

    @property
    def has_versions(self) -> bool:
        return len(self._slots.levels) > 1

    @property
    def rows_within(self) -> list[int]:
        """Those of the system that limit each question, and so become conditions on its cells."""
        return [limit.row for limit in self._slots.limits]

    def split(self, cells: Floats) -> Floats:
        """From each question's cells to (questions, options, attributes)."""
        return np.asarray(cells[:, self._columns])

    def joined(self, cells: Floats) -> Floats:
        """Each question's cells, from those of its options in turn."""
        asked = cells.reshape(-1, *self._columns.shape)
        joined = np.empty((len(asked), self._columns.max() + 1))
        joined[:, self._columns] = asked
        return joined

    def in_order(self, cells: Floats) -> Floats:
        """The same questions, with their options in one order: first those that are pinned, and then by value."""
        asked = self.split(cells)
        asked = np.take_along_axis(asked, np.lexsort(np.moveaxis(asked, -1, 0)[::-1])[..., None], axis=1)
        places = np.tile(np.arange(self.size, 2 * self.size), (len(asked), 1))
        for option, column in np.argwhere(~np.isnan(self._pins)):
            fits = (asked[..., column] == self._pins[option, column]) & (places >= self.size)
            places[fits & (fits.cumsum(axis=1) == 1)] = option
        return self.joined(np.take_along_axis(asked, places.argsort(axis=1)[..., None], axis=1))

    def simpler(self) -> Iterator[tuple[Problem, float]]:
        """Problems whose bounds, each times a factor, hold whatever is preferred.

        A pair tells most when its options are equally liked. And a question tells no more than one run would, drawn
        from its options, in a linear model with an intercept. In both, "none of these" counts as an option.
        """
        options = replace(self.options, targets=(), minimised=None)
        prior = options.parameters
        reads_prior = prior and (prior.completed or options.criterion.at(prior.centre[None]) is not options.criterion)
        if not self.problem.has_rough_bound or reads_prior:
            return
        options = options.at_centre()
        survey = options.survey
        if self.size + survey.has_none == 2 and options.utility != ZERO:
            yield Questions(options)._with_utility(ZERO), 1.0
        factor = self.size / survey.answers
        system = options.system.with_rows(np.array([SIZE_ROW]))
        linear = replace(options, utility=None, errors=None, slots=None, system=system, cell_costs={})
        yield (
            with_constant(replace(_with_none(linear) if survey.has_none else linear, prior=linear.prior * factor)),
            factor,
        )

    @property
    def _slots(self) -> Slots:
        assert self.options.slots is not None
        return self.options.slots

    @cached_property
    def _pins(self) -> Floats:
        return pinned_cells(self.options)

    @cached_property
    def _columns(self) -> Ints:
        """(options, attributes): where each stands among a question's cells. The options share those that are held."""
        count = len(self.options.free.names)
        is_held = np.isin(np.arange(count), self._slots.levels[-1].held_cells)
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
        pins = self._pins[options, attributes]
        low, high, start = (
            np.where(np.isnan(pins), own[:, attributes], pins) for own in (free.low, free.high, free.start)
        )
        return Blanks(names, low, high, start, domains)

    @cached_property
    def _renamings(self) -> list[dict[str, Expr]]:
        cells = [name(label) for label in self._free.names]
        for option, column in np.argwhere(~np.isnan(self._pins)):
            cells[self._columns[option, column]] = number(self._pins[option, column])
        return [dict(zip(self.options.free.names, (cells[j] for j in own), strict=True)) for own in self._columns]

    def _with_utility(self, utility: Expr) -> Problem:
        options = self.options
        terms = [options.terms.get(column, number(known)) for column, known in enumerate(options.matrix[0])]
        none = int(options.survey.has_none)
        regressors = _regressors(
            [[term.substitute(renaming) for term in terms] for renaming in self._renamings]
            + [[ZERO] * len(terms)] * none,
            [*self._for_each(utility)] + [ZERO] * none,
            options.survey.answers,
        )
        costs = {row: total([*self._for_each(cost)]) for row, cost in options.cell_costs.items()}
        open_costs = {row: cost for row, cost in costs.items() if not cost.names.isdisjoint(self._free.names)}
        problem = replace(
            options,
            matrix=np.zeros((1, len(regressors))),
            system=self._system(costs),
            free=self._free,
            terms=dict(enumerate(regressors)),
            cell_costs={row: cost for row, cost in open_costs.items() if row not in self.rows_within},
            where=tuple(self._on_open_cells([*self._in_each(options.where), *self._within(), *self._distinct()])),
            logic=tuple(self._on_open_cells(self._in_each(options.logic))),
            errors=None,
            slots=None,
            utility=None,
            minimised=None,
            is_curve=bool(utility.names),
            has_rough_bound=bool(self._free.counts(self._free.low, self._free.high).prod() > _FEW_QUESTIONS),
        )
        return replace(problem, matrix=problem.features(np.zeros(1, dtype=int)))

    def _system(self, costs: Mapping[int, Expr]) -> LinearSystem:
        """`costs` are those of a whole question."""
        system = self.options.system
        if not system.low[SIZE_ROW] <= self.count * self.size <= system.high[SIZE_ROW]:
            name = self._slots.levels[-1].name
            raise ModelError(f"select: The blocks {name} fix the number of options, at {self.count * self.size}.")
        matrix = system.matrix.toarray() * self.size
        matrix[SIZE_ROW] = 1
        values = self._start
        for row, cost in costs.items():
            matrix[row, 0] = cost.evaluate(values)
        low, high = system.low.copy(), system.high.copy()
        low[SIZE_ROW] = high[SIZE_ROW] = self.count
        # The rows that have become conditions keep their places, with a limit that never binds.
        matrix[self.rows_within], low[self.rows_within], high[self.rows_within] = 1, -np.inf, 2 * self.count
        return replace(system, matrix=sparse.csr_array(matrix), low=low, high=high)

    @property
    def _start(self) -> dict[str, float]:
        data = {label: column[0] for label, column in self.options.data.items()}
        return data | dict(zip(self._free.names, self._free.start[0], strict=True))

    def _within(self) -> Iterator[Limit]:
        for row, _, low, high in self._slots.limits:
            cost = total([*self._for_each(option_cost(self.options, row))])
            yield Limit(str(self.options.system.labels[row]), cost, low, high)

    def _on_open_cells(self, limits: Iterable[Limit]) -> Iterator[Limit]:
        """Without those that the pinned cells settle."""
        for limit in limits:
            if not limit.expression.names.isdisjoint(self._free.names):
                yield limit
            elif not limit.may_hold(self._start, self._start):  # type: ignore[arg-type]
                raise InfeasibleError(f"No question can meet {limit.label!r}.", [limit.label, "blocks"])

    def _for_each(self, expression: Expr) -> Iterator[Expr]:
        return (expression.substitute(renaming) for renaming in self._renamings)

    def _in_each(self, limits: Sequence[Limit]) -> Iterator[Limit]:
        for limit in limits:
            yield from (replace(limit, expression=own) for own in dict.fromkeys(self._for_each(limit.expression)))

    def _distinct(self) -> Iterator[Limit]:
        for first, second in itertools.combinations(self._renamings, 2):
            if ONE not in (differences := [*self._differences(first, second)]):  # Pinned levels may tell them apart.
                yield Limit(_DISTINCT, total(differences), 1, np.inf)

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


def _with_none(linear: Problem) -> Problem:
    """A linear problem of one row, with a second one whose x is 0."""
    system = linear.system
    system = replace(
        system,
        matrix=sparse.csr_array(np.ones((1, 2))),
        least=system.least.repeat(2),
        most=system.most.repeat(2),
        integer=system.integer.repeat(2),
        experiments=2,
    )
    rows = np.zeros(2, dtype=int)
    both = linear.over_rows(rows, linear.free.take(rows), system)
    is_offered = np.array([1.0, 0.0])
    return replace(
        both,
        matrix=both.matrix * is_offered[:, None],
        terms={column: apply("*", name(_OFFERED), term) for column, term in both.terms.items()},
        data={**both.data, _OFFERED: is_offered},
    )


def _regressors(features: Sequence[Sequence[Expr]], utilities: Sequence[Expr], answers: float) -> list[Expr]:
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
        factors.append(apply("*", number(0.5 * answers**0.5), apply("sech", apply("*", number(0.5), log_odds))))
        differences.append([apply("-", term, centre) for term, centre in zip(own, mean, strict=True)])
        left = logistic(against)
        mean = [apply("-", term, apply("*", left, apart)) for term, apart in zip(own, differences[-1], strict=True)]
        log_total = apply("+", utility, apply("softplus", against))
    return [apply("*", factor, apart) for factor, own in zip(factors, differences, strict=True) for apart in own]
