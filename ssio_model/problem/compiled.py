"""The compiled problem, and the regressors that its rows give.

Shapes: n rows of the table, p terms, c columns that have free cells, u columns that have unknown cells.
An experiment is what gets selected: one row, or with `group` up to k rows.
A row with several responses has an x for each. They stand side by side, in `responses * p` columns.
"""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_constraints.system import LinearSystem
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.power import Hypothesis
from ssio_model.criteria.risk import MEAN, Risk
from ssio_model.criteria.scenarios import Predicted
from ssio_model.expressions.conditions import magnitude
from ssio_model.expressions.intervals import enclose
from ssio_model.expressions.tape import Tape
from ssio_model.expressions.tree import KINKS, ROUNDING, STEPS, Call, Expr
from ssio_model.numerics.choices import choice_regressors
from ssio_model.numerics.factorisations import square_root
from ssio_model.numerics.indexing import first_change, stretches
from ssio_model.problem.blanks import Blanks
from ssio_model.problem.block_freedom import Freedom, Held
from ssio_model.problem.correlation import Correlation, FieldCriterion
from ssio_model.problem.errors import ALMOST_FIXED, FIXED, Errors
from ssio_model.problem.factors import Factors
from ssio_model.problem.goals import Cost, PowerTarget, Target
from ssio_model.problem.parameters import Parameters, Rivals
from ssio_model.problem.replication import Replication
from ssio_model.problem.slots import BlockLimit, Order, Slots
from ssio_model.problem.survey import Survey

_FEWER_TRIALS = 5  # times, of a mean with no formula, where each takes a solve for every draw of a prior
FILLED_GRID = 0.5  # the share of a grid's rows that counts as most of it


@dataclass(frozen=True)
class Limit:
    """`low <= expression <= high`."""

    label: str
    expression: Expr
    low: float
    high: float

    def may_hold(self, box: Mapping[str, Any], point: Mapping[str, Floats]) -> Flags:
        """False only for the boxes in which it can't. A `point` in each shows how large the numbers are."""
        low, high = enclose(self.expression, box)
        with np.errstate(all="ignore"):
            room = ROUNDING * (magnitude(self.expression, point) + min(abs(self.low), abs(self.high)))
        return np.asarray((low <= self.high + room) & (high >= self.low - room))


@dataclass(frozen=True)
class Links:
    """A Pyomo user's constraints over particular free cells. They hold whether or not those rows are selected."""

    cells: Mapping[str, tuple[int, int]] = field(default_factory=dict)  # name in `limits` -> (row, column of `free`)
    limits: tuple[Limit, ...] = ()


@dataclass(frozen=True)
class Problem:
    """Minimise criterion(prior + sum of x x' over the runs) subject to `system`, `where` and `links`."""

    matrix: Floats  # (n, p): each row's x with the blanks at `start`; scaling and sqrt(weight) are folded in
    term_names: tuple[str, ...]
    criterion: Criterion
    prior: Floats  # (p, p): the prior precision plus the information of the completed runs
    system: LinearSystem  # over experiments; a cost that depends on a free cell is entered at `free.start`
    members: Ints  # (experiments, k): the rows of each experiment, padded with -1
    free: Blanks
    unknown: Blanks
    # Expressions read the names of `free`, of `unknown` and of `data`.
    terms: Mapping[int, Expr] = field(default_factory=dict)  # the columns of `matrix` that vary with a blank
    cell_costs: Mapping[int, Expr] = field(default_factory=dict)  # row of `system` -> the cost of one table row
    where: tuple[Limit, ...] = ()  # within each run; only those that read a column of `free`
    logic: tuple[Limit, ...] = ()  # the same, where a comparison reads a continuous cell; see `reductions.patterns`
    row_conditions: tuple[str, ...] = ()  # those of `where` that have ruled rows out already; only for messages
    data: Mapping[str, Floats] = field(default_factory=dict)  # (n,) each
    links: Links = field(default_factory=Links)
    risk: Risk = MEAN  # how the criterion is combined over the unknown cells
    levels: Ints | None = None  # (rows, factors): of the rows that lie on a grid; only included points follow them
    errors: Errors | None = None  # where runs share some, X' V^-1 X takes the place of the sum of x x'
    slots: Slots | None = None  # the blocks that the design fills
    has_known_noise: bool = False  # the family fixes a run's variance, so that a test need not estimate it
    has_weights: bool = False  # then a run whose terms are all 0 is taken to have a weight of 0
    held: tuple[Held, ...] = ()  # for each level of the user's blocks; only where a target needs degrees of freedom
    unreduced: Freedom | None = None  # counts those, where a reduction has changed the blocks or the runs
    term_advice: str = ""  # ends a refusal of too many or dependent terms, where the model suggests a cause
    basis: Floats | None = None  # S, where `matrix` is the user's terms times S; it gives their coefficients too
    factors: Factors | None = None  # where the rows are combinations of factors, so that designs may tie
    completed: int = 0  # runs already made, whose information is in `prior` or, with blocks, in `errors`
    observed: int = 0  # the responses that those gave, at a weight above 0
    is_curve: bool = False  # the terms are a curve's gradient, so they share most of their steps
    parameters: Parameters | None = None  # that `terms` read too. `matrix` and `prior` have them at their centre
    utility: Expr | None = None  # of an option of a choice experiment, whose blocks are questions; see `questions.py`
    survey: Survey = field(default_factory=Survey)  # how those questions are put
    has_rough_bound: bool = False  # its cells are too many to bound closely, and whoever made it can do without
    own_precision: Floats | None = None  # with `parameters`: `prior` without the completed runs
    almost_fixed: tuple[int, ...] = ()  # the terms of given fixed blocks, whose prior is `ALMOST_FIXED` and not 0
    potential: int = 0  # the last of the user's terms, which have a prior and which the fit leaves out
    replication: Replication | None = None  # the degrees of freedom that a design must leave to check its model
    of_field: FieldCriterion | None = None  # in place of `criterion`; see `drivers.fields`
    # The engine reads none of these three: `drivers.cheapest` turns them into problems without them.
    targets: tuple[Target, ...] = ()
    minimised: Cost | None = None  # in place of the criterion
    criterion_costs: Mapping[int, float] = field(default_factory=dict)  # row with an upper limit only -> a factor > 0

    @property
    def responses(self) -> int:
        return int(self.matrix.shape[1]) // len(self.term_names)

    @cached_property
    def fitted(self) -> "Problem":
        """With the regressors of the fit alone, to count its degrees of freedom. It is before any reduction."""
        if not self.potential:
            return self
        left_out = np.arange(len(self.term_names))[-self.potential :]
        errors = self.errors
        if errors and errors.earlier:
            errors = replace(
                errors, earlier=replace(errors.earlier, lines=np.delete(errors.earlier.lines, left_out, 1))
            )
        return replace(
            self,
            matrix=self.matrix[:, : left_out[0]],
            term_names=self.term_names[: left_out[0]],
            terms={column: term for column, term in self.terms.items() if column < left_out[0]},
            errors=errors,
            potential=0,
        )

    def run_costs(self, row: int, rows: Ints, cells: Floats) -> Floats:
        """What each run adds to one row of the system. A group's first row pays for it."""
        if row in self.cell_costs:
            return np.broadcast_to(self.cell_costs[row].evaluate(self.values_at(rows, cells)), len(rows))
        costs = np.zeros(len(self.matrix))
        costs[self.members[:, 0]] = self.system.matrix[[row]].toarray()[0, : len(self.members)]
        return costs[rows]

    def block_totals(self, rows: Ints, cells: Floats, labels: Ints | None) -> dict[BlockLimit, tuple[Floats, Flags]]:
        """`BlockLimit.totals` for each limit within blocks."""
        if labels is None or self.slots is None or self.errors is None:
            return {}
        filled = labels[:, self.errors.filled] if labels.shape[1] > len(self.slots.levels) else labels
        return {one: one.totals(self.run_costs(one.row, rows, cells), filled) for one in self.slots.limits}

    @property
    def order(self) -> Order | None:
        return self.slots.order if self.slots else None

    @property
    def has_partial_bound(self) -> bool:
        """Whether the bound misses part of what costs information: an order, correlation, or levels that cross."""
        slots = self.slots
        return bool(
            (self.errors and self.errors.correlation) or (slots and (slots.order or slots.shared or slots.are_crossed))
        )

    @property
    def has_schedules(self) -> bool:
        return bool(self.slots and any(level.schedules for level in self.slots.levels))

    @property
    def has_plain_blocks(self) -> bool:
        """Whether the blocks' sizes bound what they take more closely than their number does.

        That needs equally noisy runs. And a known number of random blocks that hold nothing may have any sizes.
        """
        if self.errors is None or not self.slots or self.order or not self.errors.is_uniform or self.parameters:
            return False
        return FIXED in self.errors.variances or any(
            one.count[0] < one.count[1]
            or one.size[0] == one.size[1]
            or one.sizes
            or one.held_cells
            or one.held_codes is not None
            for one in self.slots.levels
        )

    @cached_property
    def can_hide_from_draws(self) -> bool:
        """Smooth terms that differ at some values of continuous blanks do so at almost all. Others may at very few."""
        blanks = {*self.free.names, *self.unknown.names}
        is_discrete = not self.free.continuous.all() or not self.unknown.continuous.all()
        nodes = (node for term in self.terms.values() for node in term.nodes())
        return is_discrete or any(node.op in (*KINKS, *STEPS) and node.names & blanks for node in nodes)

    @cached_property
    def fills_a_grid(self) -> bool:
        """Whether most changes of one factor lead to another row."""
        return self.levels is not None and len(self.levels) >= FILLED_GRID * (self.levels.max(axis=0) + 1.0).prod()

    @cached_property
    def tape(self) -> Tape:
        return Tape(self.terms.values())

    @cached_property
    def call(self) -> Call | None:
        """The numerical solve that the terms read, where they have no formula in the free cells."""
        first = next(iter(self.terms.values()), None) if self.is_curve else None
        return Call.within(first) if first else None

    @property
    def call_warnings(self) -> tuple[str, ...]:
        return self.call.external.warnings if self.call else ()

    @property
    def most_trials(self) -> int:
        """At how many settings of the cells one step of the search can afford to work out the terms."""
        saving = _FEWER_TRIALS if self.parameters else 1
        return self.call.external.most_trials // saving if self.call else sys.maxsize

    @property
    def precision(self) -> Floats:
        """The part of `prior` that no parameter changes."""
        return self.prior if self.own_precision is None else self.own_precision

    def priors_at(self, draws: Floats) -> Floats:
        """`prior` at each of these draws of the parameters: (draws, p, p)."""
        priors = np.repeat(self.precision[None], len(draws), axis=0)
        if self.parameters and self.parameters.completed:
            completed = self.parameters.completed(draws)
            priors += completed.mT @ completed
        return priors

    @cached_property
    def truly_fixed(self) -> "Problem":
        """Without the tiny prior of given fixed blocks, so that M is singular wherever one is not used."""
        if not self.almost_fixed:
            return self
        tiny = np.diag(ALMOST_FIXED * np.isin(np.arange(len(self.prior)), self.almost_fixed))
        precision = None if self.own_precision is None else self.own_precision - tiny
        return replace(self, prior=self.prior - tiny, own_precision=precision, almost_fixed=())

    def at_centre(self) -> "Problem":
        """With the central guess in place of the parameters' prior."""
        if self.parameters is None:
            return self
        blanks = {*self.free.names, *self.unknown.names}
        guesses = zip(self.parameters.names, self.parameters.centre, strict=True)
        return replace(
            self,
            criterion=self.criterion.central if isinstance(self.criterion, Predicted) else self.criterion,
            terms={column: term for column, term in self.terms.items() if term.names & blanks},
            data={**self.data, **{name: np.full(len(self.matrix), guess) for name, guess in guesses}},
            parameters=None,
            own_precision=None,
        )

    def is_uncertain(self, rows: Ints) -> bool:
        """Whether the value of a design with these rows must be estimated from draws."""
        return bool(self.has_prior or self.unknown.open[rows].any())

    @property
    def rivals(self) -> Rivals | None:
        return self.parameters if isinstance(self.parameters, Rivals) else None

    @property
    def has_prior(self) -> bool:
        """On the parameters. Rival models that have only guesses are scenarios too, but are taken whole."""
        return bool(self.parameters) and not (self.rivals and self.rivals.is_exact)

    @property
    def has_goals(self) -> bool:
        return bool(self.targets or self.minimised or self.criterion_costs)

    def with_upper_limit(self, row: int, limit: float) -> "Problem":
        """With this row's total at most `limit`, as far as its own limits allow."""
        high = self.system.high.copy()
        high[row] = np.clip(limit, self.system.low[row], high[row])
        return replace(self, system=replace(self.system, high=high))

    def with_respondents(self, respondents: float) -> "Problem":
        return replace(self, survey=replace(self.survey, respondents=int(respondents)))

    def freedom(self, term: str, runs: int) -> float:
        """The most degrees of freedom for the error of this term's test, in a design of at most this many runs."""
        tested = self._tested.get(term)
        return (self.unreduced or Freedom(self.fitted)).most(tested.columns, runs, self.slots) if tested else 0

    def target_freedoms(self, rows: Ints, cells: Floats, labels: Ints | None) -> list[float]:
        """For each target, the degrees of freedom of its error in this design."""
        found = (
            (self.unreduced or Freedom(self.fitted)).of_design(rows, cells, labels, self._tested)[0]
            if self._tested
            else {}
        )
        return [found[target.term].freedom if target.needs_freedom else 0 for target in self.targets]

    @cached_property
    def _tested(self) -> dict[str, Hypothesis]:
        return {target.term: target.hypothesis for target in self.targets if isinstance(target, PowerTarget)}

    def target_limits(self, runs: int) -> list[float]:
        return [target.limit(self.freedom(target.term, runs)) for target in self.targets]

    def reached(self, values: Sequence[float], freedoms: Sequence[float]) -> tuple[float, ...]:
        """The value of each target's criterion, in the user's terms."""
        each = zip(self.targets, values, freedoms, strict=True)
        return tuple(target.reached(value, freedom) for target, value, freedom in each)

    def used_by_criterion(self, value: float) -> Floats:
        """(rows of the system,): what this value of the criterion adds to each total."""
        used = np.zeros(len(self.system.low))
        used[list(self.criterion_costs)] = [cost * value for cost in self.criterion_costs.values()]
        return used

    def in_terms(self, embedding: Floats) -> "Problem":
        """With every criterion restated for the features x' embedding."""
        targets = tuple(replace(target, criterion=target.criterion.in_basis(embedding)) for target in self.targets)
        return replace(self, criterion=self.criterion.in_basis(embedding), targets=targets)

    def held_terms(self, depth: int) -> Ints:
        """The terms that can't change within a block of this level of `slots`."""
        assert self.slots is not None
        return self.terms_constant_within(self.slots.classes(depth, len(self.matrix)), self.slots.held_cells(depth))

    def shared_within(self, members: Ints) -> list[int]:
        """The free cells that can't change within these given blocks."""
        shared = self.slots.shared if self.slots else ()
        return [one.cell for one in shared if first_change(self.data[one.blocks].astype(int), members) is None]

    def terms_constant_within(self, classes: Ints, held_cells: Sequence[int] = ()) -> Ints:
        """Among rows of one class that agree in these cells. Only where `errors` are uniform do blocks absorb them."""
        if self.errors is None or not self.errors.is_uniform:
            return np.zeros(0, dtype=int)
        one_of_each = np.zeros(classes.max() + 1, dtype=int)
        one_of_each[classes] = np.arange(len(classes))

        def is_constant(column: Floats) -> bool:
            return bool((column == column[one_of_each[classes]]).all())

        held = {self.free.names[column] for column in held_cells}
        held |= {name for name, column in self.data.items() if is_constant(column)}
        is_held = [
            self.terms[term].names <= held if term in self.terms else is_constant(column)
            for term, column in enumerate(self.matrix.T)
        ]
        return np.flatnonzero(is_held)

    def lines(
        self, rows: Ints, cells: Floats, labels: Ints | None, draws: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Lines whose x x' add up to a design's M, (..., lines, p), at any `draws`; and the length of each column.

        The lengths are from before blocks take their share, so that a term which they absorb counts as lost. Runs
        that are not yet in their blocks lose nothing to them.
        """
        parameters = self.parameters_in(draws)
        known = [square_root(self.prior if parameters is None else self.precision)]
        if parameters is not None and self.parameters and self.parameters.completed:
            known.append(self.parameters.completed(parameters))
        if self.errors is None:  # so that many repeats of a run, which share their draws, take one line
            firsts, times = stretches(rows, cells)
            own = draws if draws is None or draws.shape[-2] == 1 else draws[..., firsts, :]
            features = self.design_matrix(rows[firsts], cells[firsts], own)
            features = features * np.sqrt(times).repeat(self.responses)[:, None]
        else:
            features = self.design_matrix(rows, cells, draws)
        known = [np.broadcast_to(part, (*features.shape[:-2], *part.shape[-2:])) for part in known]
        lines = np.concatenate([*known, features], axis=-2)
        lengths = np.linalg.norm(lines, axis=-2)
        if self.errors is None or self.utility is not None or (labels is None and self.errors.filled):
            return lines, lengths
        lines = np.concatenate([*known, self.independent(features, rows, cells, labels, draws)], axis=-2)
        return lines, np.maximum(lengths, np.linalg.norm(lines, axis=-2))

    def independent(
        self, features: Floats, rows: Ints, cells: Floats, labels: Ints | None, draws: Floats | None
    ) -> Floats:
        """What is left of a design's `design_matrix` once its blocks have taken their share."""
        errors = self.errors
        assert errors is not None
        every_level = errors.labels(
            rows,
            labels[:, errors.filled] if labels is not None else None,
            self.values_at(rows, cells) if self.order else None,
        )
        loadings = self.loadings(rows, cells, draws)
        loadings = np.broadcast_to(loadings, (*features.shape[:-1], errors.effects))
        return errors.independent(features, loadings, every_level, self.parameters_in(draws), self.places(rows, cells))

    def places(self, rows: Ints, cells: Floats | None = None) -> Floats | None:
        """Where errors are correlated: those of these runs, and then of the completed ones."""
        correlation = self.errors.correlation if self.errors else None
        if correlation is None:
            return None
        return correlation.with_earlier(correlation.places(self.values_at(rows, cells), len(rows)))

    def field_value(self, rows: Ints) -> float:
        assert self.of_field is not None
        return self.of_field.value(*self.field_runs(rows))

    def field_runs(self, rows: Ints) -> tuple[Correlation, Floats, Floats]:
        """These runs, as the methods of `of_field` take them."""
        assert self.errors is not None and self.errors.correlation is not None
        earlier = [self.errors.earlier.lines[:, : len(self.term_names)]] if self.errors.earlier else []
        places = self.errors.correlation.places(self.values_at(rows), len(rows))
        return self.errors.correlation, places, np.vstack([self.matrix[rows], *earlier])

    def loadings(self, rows: Ints, cells: Floats | None = None, draws: Floats | None = None) -> Floats:
        """Those of `errors`, for a list of runs: (..., runs * responses, effects)."""
        assert self.errors is not None
        values = self.values_at(rows, cells, draws) if self.errors.names else {}
        found = np.broadcast_arrays(rows, *(one.evaluate(values) for line in self.errors.loadings for one in line))[1:]
        return np.stack(found, axis=-1).reshape(
            *found[0].shape[:-1], len(rows) * len(self.errors.loadings), self.errors.effects
        )

    def parameters_in(self, draws: Floats | None) -> Floats | None:
        """(draws, q), from those for a list of runs, which all share them."""
        if self.parameters is None or draws is None:
            return None
        return draws.reshape(-1, *draws.shape[-2:])[:, 0, -len(self.parameters.names) :]

    def over_rows(self, rows: Ints, free: Blanks, system: LinearSystem) -> "Problem":
        """These rows, which may repeat, each as an experiment of its own, with other free cells and constraints."""
        problem = replace(
            self,
            matrix=self.matrix[rows],
            system=system,
            members=np.arange(len(rows))[:, None],
            free=free,
            unknown=self.unknown.take(rows),
            data={name: column[rows] for name, column in self.data.items()},
            levels=None,
            factors=None,
            errors=self.errors and self.errors.take(rows),
            slots=self.slots and self.slots.take(rows),
        )
        if np.array_equal(free.start, self.free.start[rows]):
            return problem
        return replace(problem, matrix=problem.features(np.arange(len(rows))))

    def values_at(self, rows: Ints, cells: Floats | None = None, draws: Floats | None = None) -> dict[str, Any]:
        """What the expressions read for these rows, given their free `cells` (..., c) and `draws` (..., u + q).

        A draw has the unknown cells and then the parameters. With parameters, it may leave the cells out.
        """
        count = len(self.parameters.names) if self.parameters else 0
        unknown = None if draws is None or draws.shape[-1] == count else draws
        values = {name: column[rows] for name, column in self.data.items()}
        for blanks, given in ((self.free, cells), (self.unknown, unknown)):
            filled = blanks.start[rows] if given is None else given
            values.update((name, filled[..., j]) for j, name in enumerate(blanks.names))
        if self.parameters:
            filled = self.parameters.centre if draws is None else draws[..., -count:]
            values.update((name, filled[..., j]) for j, name in enumerate(self.parameters.names))
        return values

    def features(self, rows: Ints, cells: Floats | None = None, draws: Floats | None = None) -> Floats:
        """The x of these rows, (..., responses * p). Leading axes of `cells` and `draws` broadcast against `rows`."""
        shape = np.broadcast_shapes(rows.shape, *(given.shape[:-1] for given in (cells, draws) if given is not None))
        features = self.matrix[np.broadcast_to(rows, shape)]
        values = self.values_at(rows, cells, draws) if self.terms else {}
        found = self.tape.evaluate(values) if self.is_curve else (one.evaluate(values) for one in self.terms.values())
        for column, term in zip(self.terms, found, strict=True):
            features[..., column] = term
        if self.call:  # a solve that fails is an error, unless `where` keeps every design away from it
            allowed = np.ones(shape, dtype=bool)
            for limit in (*self.where, *self.logic):
                level = limit.expression.evaluate(values)
                allowed &= (limit.low <= level) & (level <= limit.high)
            self.call.external.allows(self.call.settings(values, allowed))
        return features

    def for_each_response(self, transform: Floats) -> Floats:
        """What applies a transform (..., p, s) to each x in a row of `features`."""
        return transform if self.responses == 1 else np.kron(np.eye(self.responses), transform)

    def design_matrix(self, rows: Ints, cells: Floats | None = None, draws: Floats | None = None) -> Floats:
        """`features` for a list of runs, with a line for each response of each: (..., runs * responses, p).

        The lines of a choice experiment are its options. Unless its blocks are given, they stand question by question.
        """
        features = self.features(rows, cells, draws)
        if self.utility is not None and self.errors:
            slots = self.slots
            questions = (
                np.arange(len(rows)) // slots.levels[-1].size[0] if slots else self.errors.labels(rows, None)[:, -1]
            )
            utilities = self.utility.evaluate(self.values_at(rows, cells, draws))
            lines = choice_regressors(features, utilities, questions, has_none=self.survey.has_none)
            return np.asarray(lines * np.sqrt(self.survey.answers))
        return features.reshape(*features.shape[:-2], len(rows) * self.responses, len(self.term_names))
