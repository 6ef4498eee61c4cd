"""One design in the cooling loop."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Floats, Ints
from ssio_model.engine.exchange.cooling.layout import Layout
from ssio_model.engine.exchange.cooling.scoring import scoring_for
from ssio_model.engine.runtime.clock import Stop
from ssio_model.kernels.cooling import arrays
from ssio_model.kernels.cooling.loop import DRIFT, CoolingLoop, load_design
from ssio_model.kernels.cooling.replicates import lacking_freedom
from ssio_model.kernels.loading import native, viewed

_EXPONENTIALS = -np.log((np.arange(1024) + 0.5) / 1024)
_NO_RECORD = 1e30
_WORK_BETWEEN_CHECKS = 2e7  # nominal nanoseconds between looks at the clock


@dataclass(frozen=True)
class Runs:
    """A design in slots, some of which may be vacant."""

    experiments: Ints  # (r,)
    cells: Floats  # (r, c)
    spent: Floats  # (rows of the system,): what the extra variables use
    value: float = math.inf  # finite only if it is regular and meets the budgets


class Walker:
    def __init__(self, layout: Layout, start: Runs, rng: np.random.Generator, stop: Stop = lambda: False) -> None:
        self._layout = layout
        self._stop = stop
        self._spent = np.pad(start.spent, (0, len(layout.budgets.low)))[: len(layout.budgets.low)]
        self.best = start
        slots, cells = start.cells.shape
        self._visits_between_checks = math.ceil(_WORK_BETWEEN_CHECKS / layout.pass_cost(slots) * slots)
        program, own_cells = viewed(layout.program), viewed(layout.cells)
        rows, budgets = viewed(layout.rows), viewed(layout.budgets)
        order = viewed(layout.order)
        self._fixed = program, own_cells, budgets, order
        self._scoring = scoring_for(layout, program, rows)
        self._design = design = self._design_of(start.experiments, start.cells)
        self._recorded = self._design_of(start.experiments, start.cells)
        self._record = arrays.Record(
            np.zeros(1),
            self._recorded.experiments,
            np.zeros((slots, cells)),
            np.full(1, 1 / slots),
            *np.zeros((2, 1), int),
        )
        aimed = max(slots, 2)  # A joint move starts from two runs, which may be the same one.
        slots_moved, target_experiments, experiments = np.zeros((3, aimed), int)
        backup = arrays.Backup(
            slots_moved,
            np.zeros((aimed, cells)),
            target_experiments,
            self._spent.copy(),
            experiments,
            np.empty((aimed, design.registers.shape[1])),
            np.empty((aimed, design.features.shape[1])),
        )
        trial = native(arrays.Trial)(layout.registers.copy(), int(rng.integers(2**63)))
        points = np.pad(layout.replicates.points, ((0, slots), (0, 0)))
        replicates = viewed(layout.replicates._replace(points=points, work=np.zeros((5, len(points)), int)))
        self._replicates, self._trial = replicates, trial
        changing = viewed(design), viewed(self._record), viewed(backup), trial, self._scoring.scorer
        self._loop = native(CoolingLoop)(
            program,
            own_cells,
            rows,
            budgets,
            viewed(layout.blocks),
            order,
            layout.moves.copy(),
            *changing,
            replicates,
            _EXPONENTIALS,
        )
        self._is_melting = False
        self._is_lost = not layout.has_closed_form
        self.value = math.inf  # of the design as it stands, budgets apart
        self._refresh()

    @property
    def accepted(self) -> int:
        return int(self._record.accepted[0])

    @property
    def tried(self) -> int:
        return int(self._record.tried[0])

    def advance(self, temperatures: Floats, fine: float, jointly: bool) -> None:
        """One pass at each temperature, unless it is stopped. `fine` is the share of trials off a cell's grid."""
        temperatures = np.array(temperatures, dtype=float)
        last = len(temperatures) * len(self._design.experiments)
        visit = 0
        while visit < last:
            until = min(visit + self._visits_between_checks, last)
            visit = self._loop.advance(temperatures, visit, until, self._layout.joint * jointly, fine)
            if visit < last and self._stop():
                visit = last
            if visit == last or not 1 / DRIFT < self._loop.relative_value() < DRIFT:
                self._collect()
                self._refresh()

    def melt(self, temperatures: Floats, fine: float) -> None:
        """Leave the start behind and drop the best design so far, so that what this walk finds is its own."""
        if not self._layout.has_closed_form:
            self._is_melting = True
            self._refresh()
        self.advance(temperatures, fine, True)
        self._is_melting = False
        self.best = replace(self.best, value=math.inf)
        self._refresh()

    def return_to_best(self) -> None:
        design = self._design
        if self.best.value < math.inf:
            design.experiments[:] = self.best.experiments
            design.registers[:, : self.best.cells.shape[1]] = self.best.cells
            design.counts[:] = np.bincount(design.experiments[design.experiments >= 0], minlength=len(design.counts))
            self._refresh()

    def _design_of(self, experiments: Ints, cells: Floats) -> arrays.Design:
        layout = self._layout
        registers = np.tile(layout.registers, (len(cells), 1))
        registers[:, : cells.shape[1]] = cells
        features = np.zeros((len(cells), self._scoring.entries))
        counts = np.bincount(experiments[experiments >= 0], minlength=len(layout.rows.most)).astype(float)
        return arrays.Design(experiments.astype(np.int64), registers, features, counts, self._spent.copy())

    def _collect(self) -> None:
        """The kernel's record, scored afresh."""
        if self._record.value[0] < self._to_beat:
            self._recorded.registers[:, : self._record.cells.shape[1]] = self._record.cells
            self._offer(self._recorded, self._scoring.value(self._information(self._recorded)))

    def _offer(self, design: arrays.Design, value: float) -> None:
        budgets = self._layout.budgets
        is_within = ((budgets.low <= design.totals) & (design.totals <= budgets.high)).all()
        if value < self.best.value and is_within and not self._lacks_freedom(design):
            cells = design.registers[:, : self.best.cells.shape[1]].copy()
            self.best = Runs(design.experiments.copy(), cells, self.best.spent, value)

    def _lacks_freedom(self, design: arrays.Design) -> bool:
        return bool(native(lacking_freedom)(self._replicates, viewed(design), self._trial))

    def _information(self, design: arrays.Design) -> Floats:
        design.totals[:] = self._spent
        native(load_design)(*self._fixed, viewed(design), self._scoring.scorer)
        return self._scoring.information(design)

    def _refresh(self) -> None:
        """Make everything again from the cells, against drift."""
        information = self._information(self._design)
        self.value = self._scoring.value(information)
        self._offer(self._design, self.value)
        # A stand-in forbids much worse designs. So D steers a melt, and a walk that has yet to meet the budgets.
        self._is_lost &= self.best.value == math.inf
        self._scoring.restart(information, math.inf if self._is_lost or self._is_melting else self.value, self._design)
        is_exact = self.value < math.inf and self._layout.has_closed_form
        self._to_beat = min(self.best.value / self.value, _NO_RECORD) if is_exact else _NO_RECORD
        self._record.value[0] = self._to_beat
