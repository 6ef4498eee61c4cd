"""The arrays of the cooling loop, where a run has several regressors or there are several scenarios."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.criteria.determinant import Determinant
from ssio_model.engine.exchange.cooling.layout import Layout
from ssio_model.engine.exchange.cooling.program import Assembler
from ssio_model.expressions.tree import Expr, apply, name, number, total
from ssio_model.kernels.cooling.scenarios import Bank
from ssio_model.space.grid_index import GridIndex
from ssio_model.space.space import Space

# A fixed model of what a trial costs, in nanoseconds.
_TRIAL = 400
_LOOP = 2.0  # to start a loop over the scenarios
_ENTRY = 0.2  # of such a loop
_FUNCTION = 30  # for each scenario: its logarithms and exponentials
_USUAL_ACCEPTANCE = 0.05


@dataclass(frozen=True, kw_only=True)
class ScenarioLayout(Layout):
    """Its program works out only the parts of the terms that are the same in every scenario. `prior` may be several."""

    bank: Bank

    @classmethod
    def over(
        cls, space: Space, grid: GridIndex, labels: Sequence[str] = (), more_terms: Sequence[Sequence[Expr]] = ()
    ) -> "ScenarioLayout":
        """As `Layout.of`, with `more_terms` for each response. Whoever adds those also extends the basis."""
        problem = space.problem
        scenarios = space.scenarios
        drawn = (*problem.unknown.names, *(problem.parameters.names if problem.parameters else ()))
        shared: dict[int, tuple[str, Expr]] = {}
        done: dict[int, Expr] = {}
        terms = [
            _with_shared_parts_named(problem.terms[column], drawn, shared, done)
            if column in problem.terms
            else name(_column_name(column))
            for column in range(problem.matrix.shape[1])
        ]
        more = [[_with_shared_parts_named(term, drawn, shared, done) for term in own] for own in more_terms]
        layout = Layout.of(space, grid, labels, [part for _, part in shared.values()], with_own_terms=False)
        by_response = np.array(terms, dtype=object).reshape(problem.responses, -1).tolist()
        if layout.is_dense:
            by_response = [[_combined(own, axis) for axis in layout.basis.T] for own in by_response]
        by_response = [[*own, *extra] for own, extra in zip(by_response, more or [[]] * len(by_response), strict=True)]
        fixed = [column for column in range(len(terms)) if column not in problem.terms]
        assembler = Assembler([*drawn, *(label for label, _ in shared.values()), *map(_column_name, fixed)])
        term_registers = np.array([[assembler.add(term) for term in own] for own in by_response], dtype=np.int64)
        program = assembler.program(0, np.zeros(0, dtype=np.int64), [])
        registers = np.repeat(np.array(assembler.initial, dtype=float)[:, None], scenarios.count, axis=1)
        count = len(problem.unknown.names)
        registers[count : len(drawn)] = scenarios.parameters.T
        unknown = np.zeros((0, 0, scenarios.count))
        if count:
            unknown = np.ascontiguousarray(np.moveaxis(scenarios.draws(problem.members[:, 0])[..., :count], 0, -1))
        places = len(drawn) + np.arange(len(shared) + len(fixed))
        bank = Bank(
            program.steps,
            program.tables,
            registers,
            _pairs(places[: len(shared)], layout.program.term_registers[len(terms) :]),
            _pairs(places[len(shared) :], np.array(fixed)),
            unknown,
            term_registers,
        )
        layout = replace(
            layout, prior=space.information.own_backgrounds, joint=0.0, bank=bank, risk=space.objective.risk
        )
        parts = {field.name: getattr(layout, field.name) for field in fields(layout)}
        return cls(**parts)

    @property
    def update_cost(self) -> float:
        return self._loops(3 * self.bank.terms.size * len(self.basis))

    def pass_cost(self, slots: int) -> float:
        regressors, terms = self.bank.terms.shape
        combinations = 0 if isinstance(self.criterion.plainly[0], Determinant) else terms
        loops = len(self.bank.registers) + regressors * terms * (terms + 4 * regressors + 2 * combinations + 4)
        loops *= self._matrices if not combinations else 1
        trial = _TRIAL + self._loops(loops) + _FUNCTION * self.bank.registers.shape[1]
        visit = max(len(self.moves), 1) * (trial + _USUAL_ACCEPTANCE * self.update_cost)
        return float(slots * (visit + self.update_cost / 3 + self._counting_cost(slots)))

    def _loops(self, count: int) -> float:
        return float(count * (_LOOP + _ENTRY * self.bank.registers.shape[1]))


def _with_shared_parts_named(
    expression: Expr, drawn: Collection[str], shared: dict[int, tuple[str, Expr]], done: dict[int, Expr]
) -> Expr:
    """Each largest part that reads none of the `drawn` names goes in `shared`, and leaves its label behind."""
    if not expression.names or expression.label in drawn:
        return expression
    if expression.names.isdisjoint(drawn):
        return name(shared.setdefault(id(expression), (f"\0part {len(shared)}", expression))[0])
    if id(expression) not in done:
        args = [_with_shared_parts_named(arg, drawn, shared, done) for arg in expression.args]
        done[id(expression)] = expression.over(args)
    return done[id(expression)]


def _column_name(column: int) -> str:
    return f"\0column {column}"


def _combined(terms: Collection[Expr], weights: Floats) -> Expr:
    return total([apply("*", number(weight), term) for weight, term in zip(weights, terms, strict=True)])


def _pairs(left: Ints, right: Ints) -> Ints:
    return np.ascontiguousarray(np.column_stack([left, right]), dtype=np.int64)


def layout_of(
    space: Space,
    grid: GridIndex,
    labels: Sequence[str] = (),
    more_terms: Sequence[Sequence[Expr]] = (),
    *,
    needs_bank: bool = False,
) -> Layout:
    """For the scorer that suits the space. `more_terms`, for each response, may read further cells, `labels`."""
    problem = space.problem
    if problem.responses == 1 and not space.scenarios.any and not problem.unknown.names and not needs_bank:
        return Layout.of(space, grid, labels, more_terms[0] if more_terms else ())
    return ScenarioLayout.over(space, grid, labels, more_terms)
