"""The arrays of the cooling loop, where a run has several regressors or there are several scenarios."""

from collections.abc import Collection
from dataclasses import dataclass, fields, replace

import numpy as np

from ssio_constraints.arrays import Floats, Ints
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
    def over(cls, space: Space, grid: GridIndex) -> "ScenarioLayout":
        problem = space.problem
        drawn = problem.parameters.names if problem.parameters else problem.unknown.names
        shared: dict[int, tuple[str, Expr]] = {}
        terms = [
            _with_shared_parts_named(problem.terms[column], drawn, shared, {})
            if column in problem.terms
            else name(_column_name(column))
            for column in range(problem.matrix.shape[1])
        ]
        layout = Layout.of(space, grid, more_terms=[part for _, part in shared.values()], with_own_terms=False)
        by_response = np.array(terms, dtype=object).reshape(problem.responses, -1)
        if layout.is_dense:
            by_response = np.array([[_combined(own, axis) for axis in layout.basis.T] for own in by_response])
        fixed = [column for column in range(len(terms)) if column not in problem.terms]
        assembler = Assembler([*drawn, *(label for label, _ in shared.values()), *map(_column_name, fixed)])
        term_registers = np.array([[assembler.add(term) for term in own] for own in by_response], dtype=np.int64)
        program = assembler.program(0, np.zeros(0, dtype=np.int64), [])
        registers = np.repeat(np.array(assembler.initial, dtype=float)[:, None], space.scenarios.count, axis=1)
        unknown = np.zeros((0, 0, space.scenarios.count))
        draws = space.scenarios.draws(problem.members[:, 0]) if drawn else unknown
        if problem.parameters:
            registers[: len(drawn)] = draws[:, 0].T
        elif drawn:
            unknown = np.ascontiguousarray(np.moveaxis(draws[: space.scenarios.count], 0, -1))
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
        combinations = 0 if self.criterion.swap_form == "determinant" else terms
        loops = len(self.bank.registers) + regressors * terms * (terms + 4 * regressors + 2 * combinations + 4)
        trial = _TRIAL + self._loops(loops) + _FUNCTION * self.bank.registers.shape[1]
        visit = max(len(self.moves), 1) * (trial + _USUAL_ACCEPTANCE * self.update_cost)
        return float(slots * (visit + self.update_cost / 3))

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
