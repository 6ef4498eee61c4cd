"""One design under the compiled exchange. Importing this loads numba."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space

from ssio_constraints.arrays import Floats, Ints
from ssio_model.criteria.determinant import Determinant
from ssio_model.criteria.trace import Trace
from ssio_model.engine.exchange.cooling.kernels import arrays, joint_moves, passes
from ssio_model.engine.exchange.cooling.layout import Layout
from ssio_model.numerics.factorisations import inverse_root, inverse_roots

_EXPONENTIALS = -np.log((np.arange(1024) + 0.5) / 1024)
RIDGE = 1e-4  # of a typical design's information: it lets a singular design find its way to full rank
CLOSENESS = 0.85  # of the trace that stands in for a criterion with no closed form
_TURN_WORK = 5e5  # nominal nanoseconds: finer turns mix the moves better, and spend more on calls
NO_RECORD = 1e30


@dataclass(frozen=True)
class Runs:
    """A design in slots, some of which may be vacant."""

    experiments: Ints  # (r,)
    cells: Floats  # (r, c)
    spent: Floats  # (rows of the system,): what the extra variables use
    value: float = math.inf  # finite only if it is regular and meets the budgets


class Walker:
    def __init__(self, layout: Layout, start: Runs, rng: np.random.Generator) -> None:
        self._layout = layout
        self._spent = start.spent[: len(layout.budgets.low)]
        self.best = start
        slots, cells = start.cells.shape
        terms = len(layout.basis)
        self._pass_cost = layout.pass_cost(slots)
        registers = np.tile(layout.registers, (slots, 1))
        registers[:, :cells] = start.cells
        experiments = start.experiments.astype(np.int64)
        counts = np.bincount(experiments[experiments >= 0], minlength=len(layout.rows.most)).astype(float)
        self._design = arrays.Design(experiments, registers, np.zeros((slots, terms)), counts, self._spent.copy())
        self._trial = arrays.Trial(
            np.zeros(1, dtype=np.int64),
            layout.registers.copy(),
            np.zeros(terms + 1, dtype=np.uint32),
            np.zeros(terms + 1),
            rng.integers(2**63, size=1, dtype=np.uint64),
            _EXPONENTIALS,
        )
        self._record = arrays.Record(
            np.zeros(1),
            experiments.copy(),
            np.zeros((slots, cells)),
            np.full(1, 1 / slots),
            np.zeros(1, dtype=np.int64),
            np.zeros(1, dtype=np.int64),
        )
        self._backup = arrays.Backup(
            np.zeros((2, terms, terms)),
            self._spent.copy(),
            experiments.copy(),
            np.zeros((slots, cells)),
            experiments.copy(),
            registers.copy(),
            np.zeros((slots, terms)),
            experiments.copy(),
        )
        self._state = layout.program, layout.cells, layout.rows, layout.budgets, self._design, self._trial
        self.value = math.inf  # of the design as it stands, budgets apart
        self._refresh()

    @property
    def accepted(self) -> int:
        return int(self._record.accepted[0])

    @property
    def tried(self) -> int:
        return int(self._record.tried[0])

    def advance(self, temperatures: Floats, fine: float, jointly: bool) -> None:
        """One pass at each temperature. `fine` is the share of trials that leave a cell's grid."""
        layout = self._layout
        slots = len(self._design.experiments)
        joint = math.ceil(layout.joint * slots) * jointly
        # The two kinds of move take turns. Each is a call of its own, which halves the time to compile.
        turn = math.ceil(_TURN_WORK / self._pass_cost) if joint else len(temperatures)
        temperatures = np.ascontiguousarray(temperatures, dtype=float)
        while len(temperatures):
            made = self._passes(temperatures[:turn], float(fine))
            if joint:
                state = (*self._state, self._scores, self._record)
                joint_moves.move_jointly(*state, self._backup, layout.blocks, joint, temperatures[:made], float(fine))
            temperatures = temperatures[made:]
            if not len(temperatures) or not 1 / passes.DRIFT < self._relative_value < passes.DRIFT:
                self._collect()
                self._refresh()

    def _passes(self, temperatures: Floats, fine: float) -> int:
        return passes.cool(*self._state, self._scores, self._record, self._layout.moves, temperatures, fine)

    @property
    def _relative_value(self) -> float:
        return float(self._scores.value[0])

    def forget(self) -> None:
        """Drop the best design so far, so that what this walk finds is its own."""
        self.best = replace(self.best, value=math.inf)
        self._refresh()

    def return_to_best(self) -> None:
        design = self._design
        if self.best.value < math.inf:
            design.experiments[:] = self.best.experiments
            design.registers[:, : self.best.cells.shape[1]] = self.best.cells
            design.counts[:] = np.bincount(design.experiments[design.experiments >= 0], minlength=len(design.counts))
            self._refresh()

    def _collect(self) -> None:
        """The kernel's record, scored afresh."""
        record = self._record
        if record.value[0] < self._to_beat:
            registers = np.tile(self._layout.registers, (len(record.cells), 1))
            registers[:, : record.cells.shape[1]] = record.cells
            design = self._design._replace(
                experiments=record.experiments,
                registers=registers,
                features=np.empty_like(self._design.features),
                totals=self._spent.copy(),
            )
            self._offer(design, self._value(self._information(design)))

    def _offer(self, design: arrays.Design, value: float) -> None:
        budgets = self._layout.budgets
        if value < self.best.value and ((budgets.low <= design.totals) & (design.totals <= budgets.high)).all():
            cells = design.registers[:, : self.best.cells.shape[1]].copy()
            self.best = Runs(design.experiments.copy(), cells, self.best.spent, value)

    def _information(self, design: arrays.Design) -> Floats:
        layout = self._layout
        design.totals[:] = self._spent
        design.features[:] = 0
        passes.load_all(layout.program, layout.cells, layout.rows, layout.budgets, design)
        whitened = design.features @ layout.basis
        return layout.prior + whitened.T @ whitened

    def _value(self, information: Floats) -> float:
        if self._layout.block_terms and not inverse_roots(information)[1]:
            return math.inf
        return self._layout.criterion.value(self._on_own_terms(information))

    def _on_own_terms(self, information: Floats) -> Floats:
        """What is left once the blocks' terms are estimated."""
        own = len(information) - self._layout.block_terms
        if own == len(information):
            return information
        explained = information[:own, own:] @ inverse_root(information[own:, own:])
        return information[:own, :own] - explained @ explained.T

    def _refresh(self) -> None:
        """Make everything again from the cells, against drift."""
        layout = self._layout
        criterion = layout.criterion
        information = self._information(self._design)
        own = len(information) - layout.block_terms
        self.value = self._value(information)
        self._offer(self._design, self.value)
        is_exact = self.value < math.inf and isinstance(criterion, Determinant | Trace)
        if self.value == math.inf:
            criterion = Determinant(np.eye(own))
            information += RIDGE * np.eye(len(information))
        elif not isinstance(criterion, Determinant | Trace):
            combinations, shift = criterion.stand_in(inverse_root(self._on_own_terms(information)), CLOSENESS)
            criterion = Trace(combinations)
            information[:own, :own] -= shift
        self._scores = self._scores_for(criterion.in_basis(np.eye(own, len(information))), information)
        self._to_beat = min(self.best.value / self.value, NO_RECORD) if is_exact else NO_RECORD
        self._record.value[0] = self._to_beat

    def _scores_for(self, criterion: Determinant | Trace, information: Floats) -> arrays.Scores:
        terms, combinations = criterion.combinations.shape
        root = inverse_root(information)
        form = arrays.DETERMINANT
        companion: Floats = np.zeros((terms, 0))
        if isinstance(criterion, Trace):
            form = arrays.TRACE
            companion = criterion.expand(root, 1).slope_root
        elif combinations < terms - self._layout.block_terms * self._layout.is_rigid:
            form = arrays.SUBSET
            others = null_space(criterion.combinations.T)
            companion = others @ inverse_root(others.T @ information @ others)
        basis = self._layout.basis
        if not self._layout.is_dense:
            root = basis @ root
            companion = basis @ companion
        return arrays.Scores(
            form,
            1 / combinations,
            basis if self._layout.is_dense else np.zeros((0, 0)),
            np.array([root @ root.T, companion @ companion.T]),
            np.zeros((2, terms)),
            np.zeros((2, 3)),
            np.ones(1),
            np.arange(terms, dtype=np.uint32),
            np.zeros((8, terms)),
        )
