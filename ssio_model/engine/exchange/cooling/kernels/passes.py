"""Compiled: passes over a design that accept a worse one with the probability of Metropolis's rule.

Budgets may be broken on the way, at a penalty that rises while they are and falls while they aren't.
"""

from typing import Protocol

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.exchange.cooling.kernels.arrays import (
    VACANT,
    Budgets,
    Cells,
    Design,
    Record,
    Rows,
    Scores,
    Trial,
)
from ssio_model.engine.exchange.cooling.kernels.draws import below
from ssio_model.engine.exchange.cooling.kernels.evaluation import load
from ssio_model.engine.exchange.cooling.kernels.limits import is_allowed
from ssio_model.engine.exchange.cooling.kernels.low_rank import FORBIDDEN, score, update, visit
from ssio_model.engine.exchange.cooling.kernels.moves import (
    NO_MOVE,
    changed_terms,
    charge,
    give_up,
    keep,
    miss,
    propose,
    take_up,
)
from ssio_model.engine.exchange.cooling.kernels.program import Program
from ssio_model.numerics.compiling import in_place, inlined

_RAISE = 1.1  # what a pass that ends outside the budgets does to the penalty
_LOWER = 0.9
_LIGHTEST = 1e-4
_HEAVIEST = 1e4
GAIN = 1e-11  # a smaller change is rounding
DRIFT = 8.0  # once the criterion has changed by this factor, the matrices are made again


class Scored(Protocol):
    @property
    def value(self) -> Floats:
        """(1,): the criterion, relative to when the matrices were made."""


@in_place
def load_all(program: Program, cells: Cells, rows: Rows, budgets: Budgets, design: Design) -> None:
    """Work out each run's registers and features from its cells, and add its costs to the totals."""
    for slot in range(len(design.experiments)):
        experiment = design.experiments[slot]
        if experiment != VACANT:
            load(program, cells, design.registers[slot], experiment)
            for term in range(rows.matrix.shape[1]):
                design.features[slot, term] = rows.matrix[experiment, term]
            for term, register in enumerate(program.term_registers):
                if register >= 0:
                    design.features[slot, term] = design.registers[slot, register]
            if len(budgets.low):
                charge(budgets, design.totals, experiment, design.registers[slot], 1.0)


@in_place
def cool(
    program: Program,
    cells: Cells,
    rows: Rows,
    budgets: Budgets,
    design: Design,
    trial: Trial,
    scores: Scores,
    record: Record,
    moves: Ints,
    temperatures: Floats,
    fine: float,
) -> int:
    """At each temperature, try each of `moves`, a kind and an index, on each run. Returns the passes made."""
    count = len(cells.kinds)
    size = size_of(design)
    slots = len(design.experiments)
    for turn in range(len(temperatures) * slots):
        made, slot = divmod(turn, slots)
        temperature = temperatures[made]
        take_up(design, trial, slot)
        visit(scores, design.features[slot])
        for move in range(len(moves)):
            scope = propose(program, cells, rows, design, trial, moves[move, 0], moves[move, 1], fine)
            if scope == NO_MOVE:
                continue
            grown = size + (trial.experiment[0] != VACANT) - (design.experiments[slot] != VACANT)
            allowed = scope < count or (budgets.sizes[0] <= grown <= budgets.sizes[1] and is_allowed(cells, trial))
            changed = changed_terms(program, rows, design, trial, slot, scope)
            change = score(scores, trial, changed) if allowed else FORBIDDEN
            record.tried[0] += allowed and changed > 0
            allowance = threshold(trial, temperature)
            rise = change
            if len(budgets.low) and change < FORBIDDEN:
                rise += record.penalty[0] * recharge(budgets, design, trial, slot, 1.0)
                if rise >= allowance:
                    recharge(budgets, design, trial, slot, -1.0)
            if rise >= allowance:
                give_up(program, design, trial, slot, scope, count)
                continue
            if changed:
                update(scores, trial, changed)
            keep(design, trial, slot, changed)
            size = grown
            record.accepted[0] += abs(change) > GAIN
            note(budgets, design, scores, record)
        if slot == slots - 1:
            adapt_penalty(budgets, design, record)
            if has_drifted(scores):
                return made + 1
    return len(temperatures)


@inlined
def adapt_penalty(budgets: Budgets, design: Design, record: Record) -> None:
    if len(budgets.low):
        penalty = record.penalty[0] * (_LOWER if _is_feasible(budgets, design) else _RAISE)
        record.penalty[0] = min(max(penalty, _LIGHTEST), _HEAVIEST)


@inlined
def has_drifted(scores: Scored) -> bool:
    return bool(scores.value[0] < 1 / DRIFT or scores.value[0] > DRIFT)


@inlined
def size_of(design: Design) -> int:
    size = 0
    for experiment in design.experiments:
        size += experiment != VACANT
    return size


@inlined
def threshold(trial: Trial, temperature: float) -> float:
    return float(temperature * trial.exponentials[below(trial.random, len(trial.exponentials))] - GAIN)


@inlined
def recharge(budgets: Budgets, design: Design, trial: Trial, slot: int, sign: float) -> float:
    """Put the trial's costs in place of the run's, or with a sign of -1 the other way round."""
    rise = charge(budgets, design.totals, design.experiments[slot], design.registers[slot], -sign)
    return rise + charge(budgets, design.totals, trial.experiment[0], trial.registers, sign)


@inlined
def _is_feasible(budgets: Budgets, design: Design) -> bool:
    missed = 0.0
    for row in range(len(budgets.low)):
        missed += miss(budgets, design.totals, row)
    return missed == 0


@inlined
def note(budgets: Budgets, design: Design, scores: Scored, record: Record) -> None:
    if scores.value[0] < record.value[0] * (1 - GAIN) and _is_feasible(budgets, design):
        record.value[0] = scores.value[0]
        for slot in range(len(design.experiments)):
            record.experiments[slot] = design.experiments[slot]
            for cell in range(record.cells.shape[1]):
                record.cells[slot, cell] = design.registers[slot, cell]
