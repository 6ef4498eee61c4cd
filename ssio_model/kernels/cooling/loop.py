"""Passes over a design that accept a worse one with the probability of Metropolis's rule.

Budgets may be broken on the way, at a penalty that rises while they are and falls while they aren't.
"""

from ssio_model.kernels.c_types import IntMatrix, Vector, address, fabs, inlined, kernel, log, nogil
from ssio_model.kernels.cooling.arrays import (
    VACANT,
    Backup,
    Blocks,
    Budgets,
    Cells,
    Design,
    Order,
    Program,
    Record,
    Rows,
    Trial,
)
from ssio_model.kernels.cooling.draws import below, uniform
from ssio_model.kernels.cooling.evaluation import load_registers
from ssio_model.kernels.cooling.joint_targets import aim_jointly, holds
from ssio_model.kernels.cooling.limits import is_allowed, repair
from ssio_model.kernels.cooling.moves import NO_MOVE, charge, give_up, keep, miss, place_run, propose, take_up
from ssio_model.kernels.cooling.replicates import Replicates, aim_at_replicates, count_lacking
from ssio_model.kernels.cooling.scorer import FORBIDDEN, Scorer
from ssio_model.kernels.cooling.sequence_targets import aim_in_order, charge_changes
from ssio_model.kernels.cooling.shared_cells import aim_shared, join_blocks
from ssio_model.kernels.vectors import copy

DRIFT = 8.0  # once the criterion has changed by this factor, the scorer needs new matrices
_RAISE = 1.1  # what a pass that ends outside the budgets does to the penalty
_LOWER = 0.9
_LIGHTEST = 1e-4
_HEAVIEST = 1e4
_GAIN = 1e-11  # a smaller change is rounding
_REPAIRS = 8  # turns at bringing a run back within `where`, as when its block's share of a mixture has changed


def load_design(program: Program, cells: Cells, budgets: Budgets, order: Order, design: Design, scorer: Scorer) -> None:
    """Work out each run's registers and features from its cells, and add its costs to the totals."""
    with nogil:
        for slot in range(len(design.experiments)):
            if design.experiments[slot] != VACANT:
                load_registers(program, cells, address(design.registers[slot, 0]), design.experiments[slot])
                if len(budgets.low):
                    charge(budgets, design, design.experiments[slot], address(design.registers[slot, 0]), 1.0)
                for entry in range(len(order.costs) if slot else 0):
                    register = order.cost_registers[entry]
                    has_changed = design.registers[slot, register] != design.registers[slot - 1, register]
                    design.totals[order.cost_rows[entry]] += has_changed * order.costs[entry]
            scorer.fill_features(
                design.experiments[slot], address(design.registers[slot, 0]), address(design.features[slot, 0])
            )


class CoolingLoop:
    _program: Program
    _cells: Cells
    _rows: Rows
    _budgets: Budgets
    _blocks: Blocks
    _order: Order
    _moves: IntMatrix  # (moves, 2): the kind and the index of each trial in a visit to a run
    _design: Design
    _record: Record
    _backup: Backup
    _trial: Trial
    _scorer: Scorer
    _replicates: Replicates
    _exponentials: Vector  # quantiles, which save a logarithm for each move
    _fine: float  # the share of a cell's trials that leave its grid
    _size: int
    _lacking: int  # degrees of freedom, which are penalised as a budget's miss is
    _owed: float  # moves of several runs that are due

    def __init__(self, *parts: object) -> None:
        """In the order of the attributes, up to `_exponentials`."""
        self._program, self._cells, self._rows, self._budgets, self._blocks = parts[:5]  # type: ignore[assignment]
        self._order, self._moves, self._design, self._record, self._backup = parts[5:10]  # type: ignore[assignment]
        self._trial, self._scorer, self._replicates, self._exponentials = parts[10:]  # type: ignore[assignment]

    def relative_value(self) -> float:
        return self._scorer.value

    def advance(self, temperatures: Vector, first: int, last: int, joint: float, fine: float) -> int:
        """Make the visits from `first` to `last`. A pass visits each run, and has its own temperature.

        Each visit tries every move on its run, and then `joint` moves of several runs, on average. Returns where it
        stopped, which is early if the criterion has drifted.
        """
        slots = len(self._design.experiments)
        self._fine = fine
        visit = first
        with nogil:
            self._count_runs()
            self._lacking = count_lacking(self._replicates, self._design, self._trial, -1)
            while visit < last:
                temperature = temperatures[visit // slots]
                self._visit_run(visit % slots, temperature)
                self._owed += joint
                while self._owed >= 1:
                    self._owed -= 1
                    self._move_jointly(temperature)
                visit += 1
                if visit % slots == 0:
                    self._adapt_penalty()
                if not 1 / DRIFT < self._scorer.value < DRIFT:
                    break
        return visit

    @inlined
    def _count_runs(self) -> None:
        self._size = 0
        for slot in range(len(self._design.experiments)):
            self._size += self._design.experiments[slot] != VACANT

    @kernel
    def _visit_run(self, slot: int, temperature: float) -> None:
        count = len(self._cells.kinds)
        take_up(self._design, self._trial, slot)
        is_visited = False
        for move in range(len(self._moves)):
            kind, index = self._moves[move, 0], self._moves[move, 1]
            scope = propose(self._program, self._cells, self._rows, self._design, self._trial, kind, index, self._fine)
            if scope == NO_MOVE:
                continue
            if len(self._blocks.shared):
                join_blocks(self._program, self._cells, self._blocks, self._design, self._trial, slot)
            grown = self._size + (self._trial.experiment != VACANT) - (self._design.experiments[slot] != VACANT)
            has_room = self._budgets.sizes[0] <= grown <= self._budgets.sizes[1]
            change = FORBIDDEN
            if scope < count or (has_room and is_allowed(self._cells, self._trial)):
                if not is_visited:
                    self._scorer.visit(self._design, slot)
                    is_visited = True
                change = self._scorer.score(self._design, self._trial, slot, scope)
                self._record.tried[0] += self._scorer.differs
            allowance = self._threshold(temperature)
            rise = change
            if len(self._budgets.low) and change < FORBIDDEN:
                rise = self._with_lacking(slot, rise + self._record.penalty[0] * self._recharge(slot, 1.0), allowance)
                if rise >= allowance:
                    self._recharge(slot, -1.0)
            if rise >= allowance:
                give_up(self._program, self._design, self._trial, slot, scope, count)
                continue
            self._scorer.update(self._design, slot)
            keep(self._design, self._trial, slot)
            self._size = grown
            self._record.accepted[0] += fabs(change) > _GAIN
            self._note()

    @kernel
    def _move_jointly(self, temperature: float) -> None:
        """A move of several runs is made run by run, and undone if the whole is refused."""
        runs = self._aim()
        if not runs or not self._has_room(runs):
            return
        before = self._scorer.value
        copy(address(self._design.totals[0]), address(self._backup.totals[0]), len(self._design.totals))
        charged = 0.0
        made: int = 0
        while self._try_target(made, runs):
            slot = self._backup.slots[made]
            if len(self._budgets.low):
                charged += self._recharge(slot, 1.0)
            if made == runs - 1:
                rise = log(self._scorer.proposed() / before) + self._record.penalty[0] * charged
                allowance = self._threshold(temperature)
                if self._with_lacking(slot, rise, allowance) >= allowance:
                    break
            else:
                self._save_run(made)
            self._scorer.update(self._design, slot)
            keep(self._design, self._trial, slot)
            made += 1
            if made == runs:
                self._count_runs()
                self._note()
                return
        copy(address(self._backup.totals[0]), address(self._design.totals[0]), len(self._design.totals))
        if made:
            self._scorer.undo()
            self._scorer.value = before
        for number in range(made):
            self._restore_run(number)

    @inlined
    def _with_lacking(self, slot: int, rise: float, allowance: float) -> float:
        """The rise with the penalty for degrees of freedom. They are counted only if the move might be made."""
        if not self._replicates.share or rise - self._record.penalty[0] * self._lacking >= allowance:
            return rise
        lacking = count_lacking(self._replicates, self._design, self._trial, slot)
        rise += self._record.penalty[0] * (lacking - self._lacking)
        self._lacking = lacking if rise < allowance else self._lacking
        return rise

    @inlined
    def _aim(self) -> int:
        if self._replicates.share and uniform(self._trial) < self._replicates.share:
            runs = aim_at_replicates(
                self._replicates,
                self._program,
                self._cells,
                self._rows,
                self._moves,
                self._design,
                self._trial,
                self._backup,
                self._fine,
            )
            return runs if holds(self._cells, self._rows, self._blocks, self._design, self._backup, runs, False) else 0
        if len(self._blocks.shared) and uniform(self._trial) < self._blocks.shared_share:
            return aim_shared(self._cells, self._blocks, self._design, self._trial, self._backup, self._fine)
        if not self._order.share or uniform(self._trial) >= self._order.share:
            return aim_jointly(
                self._cells,
                self._rows,
                self._blocks,
                self._budgets,
                self._design,
                self._trial,
                self._backup,
                self._fine,
            )
        runs = aim_in_order(
            self._order, self._cells, self._rows, self._design, self._trial, self._backup, self._size, self._fine
        )
        return runs if holds(self._cells, self._rows, self._blocks, self._design, self._backup, runs, False) else 0

    @inlined
    def _has_room(self, runs: int) -> bool:
        """Whether the size and the repeats will be within their limits, once the whole move is made."""
        size = self._size + self._count_targets(runs, 1)
        has_room = self._budgets.sizes[0] <= size <= self._budgets.sizes[1]
        for number in range(runs):
            old = self._design.experiments[self._backup.slots[number]]
            new = self._backup.target_experiments[number]
            if old != new:
                has_room &= old == VACANT or self._design.counts[old] >= self._rows.least[old]
                has_room &= new == VACANT or self._design.counts[new] <= self._rows.most[new]
        self._count_targets(runs, -1)
        return has_room

    @inlined
    def _count_targets(self, runs: int, sign: int) -> int:
        """Count the targets in place of their runs, or with a sign of -1 undo that. Returns the rise in the size."""
        rise: int = 0
        for number in range(runs):
            old = self._design.experiments[self._backup.slots[number]]
            new = self._backup.target_experiments[number]
            if old != VACANT:
                self._design.counts[old] -= sign
            if new != VACANT:
                self._design.counts[new] += sign
            rise += (new != VACANT) - (old != VACANT)
        return rise

    @inlined
    def _try_target(self, number: int, runs: int) -> bool:
        """Make the trial one target of a joint move, and score it. False if the run may not become that."""
        count = len(self._cells.kinds)
        slot = self._backup.slots[number]
        new = self._backup.target_experiments[number]
        take_up(self._design, self._trial, slot)
        self._trial.experiment = new
        if new != VACANT:
            copy(address(self._backup.targets[number, 0]), self._trial.registers, count)
            load_registers(self._program, self._cells, self._trial.registers, new)
            join_blocks(self._program, self._cells, self._blocks, self._design, self._trial, slot)
            repair(self._program, self._cells, self._trial, -1, _REPAIRS)
        if not is_allowed(self._cells, self._trial):
            return False
        self._scorer.visit(self._design, slot)
        self._scorer.is_partial = number < runs - 1
        score = self._scorer.score(self._design, self._trial, slot, count)
        self._scorer.is_partial = False
        return score < FORBIDDEN

    @inlined
    def _save_run(self, number: int) -> None:
        if number == 0:
            self._scorer.save()
        slot = self._backup.slots[number]
        self._backup.experiments[number] = self._design.experiments[slot]
        registers, features = self._design.registers.shape[1], self._design.features.shape[1]
        copy(address(self._design.registers[slot, 0]), address(self._backup.registers[number, 0]), registers)
        copy(address(self._design.features[slot, 0]), address(self._backup.features[number, 0]), features)

    @inlined
    def _restore_run(self, number: int) -> None:
        slot = self._backup.slots[number]
        place_run(self._design, slot, self._backup.experiments[number], address(self._backup.registers[number, 0]))
        features = self._design.features.shape[1]
        copy(address(self._backup.features[number, 0]), address(self._design.features[slot, 0]), features)

    @inlined
    def _threshold(self, temperature: float) -> float:
        return temperature * self._exponentials[below(self._trial, len(self._exponentials))] - _GAIN

    @inlined
    def _recharge(self, slot: int, sign: float) -> float:
        """Put the trial's costs in place of the run's, or with a sign of -1 the other way round."""
        registers = address(self._design.registers[slot, 0])
        rise = charge(self._budgets, self._design, self._design.experiments[slot], registers, -sign)
        rise += charge_changes(self._order, self._budgets, self._design, self._trial, slot, sign)
        return rise + charge(self._budgets, self._design, self._trial.experiment, self._trial.registers, sign)

    @inlined
    def _is_feasible(self) -> bool:
        missed = 0.0
        for row in range(len(self._budgets.low)):
            missed += miss(self._budgets, self._design, row)
        return missed == 0 and not self._lacking

    @inlined
    def _adapt_penalty(self) -> None:
        if len(self._budgets.low):
            penalty = self._record.penalty[0] * (_LOWER if self._is_feasible() else _RAISE)
            self._record.penalty[0] = min(max(penalty, _LIGHTEST), _HEAVIEST)

    @inlined
    def _note(self) -> None:
        if self._scorer.value < self._record.value[0] * (1 - _GAIN) and self._is_feasible():
            self._record.value[0] = self._scorer.value
            cells = self._record.cells.shape[1]
            for slot in range(len(self._design.experiments)):
                self._record.experiments[slot] = self._design.experiments[slot]
                copy(address(self._design.registers[slot, 0]), address(self._record.cells[slot, 0]), cells)
