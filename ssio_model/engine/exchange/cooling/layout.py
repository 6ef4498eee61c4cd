"""From a space to the arrays of the cooling loop."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.system import SIZE_ROW
from ssio_model.criteria.base import Criterion
from ssio_model.criteria.determinant import Determinant
from ssio_model.criteria.risk import MEAN, Risk
from ssio_model.criteria.trace import Trace
from ssio_model.engine.exchange.cooling.program import Assembler, flattened
from ssio_model.expressions.tree import Expr
from ssio_model.kernels.cooling import arrays
from ssio_model.kernels.cooling.replicates import Replicates
from ssio_model.kernels.cooling.scenarios import Bank
from ssio_model.problem import Blanks
from ssio_model.problem.blanks import FEW_VALUES
from ssio_model.problem.domains import Domain, Listed, Stepped
from ssio_model.space.grid_index import GridIndex
from ssio_model.space.space import Space

_FAR = 1e30  # stands for infinity, which the compiled code must not meet
_ROOM = 1e-12  # for rounding in a limit, relative to its size; tighter than the final check
_NEAR_MISS = 0.02  # of one run's cost: a wider miss is easier to find, and costs more to mend
_TRADES = 0.02  # for each trial of a single run, under constraints; each costs about thirty of those
_MOST_TRIALS = 3  # of one cell or factor in a visit to a run: more of them against fresher neighbours
_FINEST_GRID = 21  # values of a cell whose terms aren't polynomials
_CURVED_FREEDOM = (
    0.3  # the least share of trials off the grid, where `where`, a cost or a curve puts the best value there
)
_SAMPLED_EXPERIMENTS = 300  # whose neighbours show which terms a factor changes
_FEW_EXPERIMENTS = 30  # up to here, any is as near as another
_ORDERINGS = 16  # each gives an experiment two others that are much like it
_ILL_CONDITIONED = 1e3  # past this condition of the basis, sparse updates in the user's own terms lose too many digits
_TRIAL_NANOSECONDS = 100
_GATHER_NANOSECONDS = 0.4
_ENTRY_NANOSECONDS = 0.35
_UPDATE_NANOSECONDS = 400
_PAIR_NANOSECONDS = 2
_JOINT_UPDATES = 4  # what a move of several runs costs
_USUAL_ACCEPTANCE = 0.03
_MENDING_COST = 2.0  # of a trial under `where`, relative to a plain one
_NONE = np.zeros(0, dtype=np.int64)
_NO_REPLICATES = Replicates(
    0.0, 0, 0, -1, np.zeros((0, 2)), _NONE, _NONE, np.zeros(0), 0, np.zeros((0, 2)), _NONE.reshape(5, 0)
)
_NO_ORDER = arrays.Order(0.0, np.ones(1), -1, 0, _NONE, _NONE.reshape(0, 3), _NONE, _NONE, np.zeros(0))


@dataclass(frozen=True)
class Layout:
    """All that a chain needs, apart from its first design. It can be sent to a worker."""

    program: arrays.Program
    cells: arrays.Cells
    rows: arrays.Rows
    budgets: arrays.Budgets
    registers: Floats  # their first values
    moves: Ints  # (moves, 2): the kind and the index of each trial in a visit to a run
    criterion: Criterion  # in the basis
    prior: Floats
    basis: Floats
    is_dense: bool  # the updates are made in the basis too
    blocks: arrays.Blocks
    joint: float  # moves of several runs in a pass, for each run
    block_terms: int = 0  # the last terms stand for blocks. `criterion` is for what is left once they are estimated
    steady_terms: int = (
        0  # the last terms, if their own information never changes: D on the others then ranks as D on all
    )
    bank: Bank | None = None  # for several scenarios or regressors; `program` then has only what they share
    risk: Risk = MEAN
    order: arrays.Order = _NO_ORDER
    replicates: Replicates = _NO_REPLICATES

    @classmethod
    def of(
        cls,
        space: Space,
        grid: GridIndex,
        labels: Sequence[str] = (),
        more_terms: Sequence[Expr] = (),
        *,
        with_own_terms: bool = True,
    ) -> "Layout":
        """For a space whose experiments are single rows, with no links.

        The program keeps room for further cells, `labels`, and works out `more_terms` from them.
        """
        problem = space.problem
        assembler = Assembler([*problem.free.names, *labels, *problem.data])
        term_registers = np.full(problem.matrix.shape[1] + len(more_terms), -1, dtype=np.int64)
        own_terms = problem.terms.items() if with_own_terms else ()
        for term, expression in [*own_terms, *enumerate(more_terms, problem.matrix.shape[1])]:
            term_registers[term] = assembler.add(expression)
        cells = _cells(space, assembler)
        budgets = _budgets(space, assembler)
        rows = _rows(space, grid, cells)
        program = assembler.program(
            len(cells.kinds) + len(labels), term_registers, _terms_of_factors(grid, rows.matrix)
        )
        basis = space.information.basis
        moves = _moves(space, cells, grid)
        no_blocks = _NONE.reshape(0, 2), _NONE.reshape(0, 3), np.ones(1), False, _NONE[None], _NONE.reshape(0, 2), 0.0
        return cls(
            program,
            cells,
            rows,
            budgets,
            np.array(assembler.initial, dtype=float),
            moves,
            space.objective.own_criterion,
            space.information.own_prior,
            np.ascontiguousarray(basis),
            is_ill_conditioned(space),
            arrays.Blocks(len(cells.kinds), *no_blocks),
            _TRADES * len(moves) * (not space.constraints.limit_only_size),
        )

    @property
    def has_closed_form(self) -> bool:
        """Whether the kernel scores the criterion itself, and not a stand-in."""
        criterion = self.criterion.plainly[0]
        return isinstance(criterion, Determinant) or isinstance(criterion.in_scenario(0), Trace)

    @property
    def is_whole_determinant(self) -> bool:
        is_whole = self.criterion.combinations.shape[-1] == len(self.basis) - self.steady_terms
        return isinstance(self.criterion, Determinant) and is_whole

    @property
    def forbids_moves(self) -> bool:
        """Whether `where` limits the cells, or has left holes in the grid."""
        return bool(len(self.cells.limit_registers) or (self.rows.experiment_at < 0).any())

    @property
    def has_small_steps(self) -> bool:
        """Whether the best value of some cell may lie off its grid."""
        cells = self.cells
        widths = (cells.high - cells.low).max(axis=0)
        is_listed = cells.kinds == arrays.LISTED
        has_more = np.where(
            is_listed, np.diff(cells.value_starts) > cells.grids, widths > (cells.grids - 0.5) * cells.steps
        )
        return bool((has_more & (cells.grids > 0) & (cells.freedom != arrays.ENDS_ONLY)).any())

    @property
    def update_cost(self) -> float:
        """Nominal nanoseconds for making a move."""
        return _UPDATE_NANOSECONDS + _ENTRY_NANOSECONDS * self._matrices * len(self.basis) ** 2

    @property
    def _matrices(self) -> int:
        return 2 - self.is_whole_determinant

    def pass_cost(self, slots: int) -> float:
        """Nominal nanoseconds for one pass, by a fixed model, so that effort never depends on the machine."""
        terms = len(self.basis)
        starts = self.program.term_starts.astype(int)
        scopes = np.where(self.moves[:, 0] == arrays.CELL, self.moves[:, 1], len(self.cells.kinds))
        scopes += np.where(self.moves[:, 0] == arrays.FACTOR, 1 + self.moves[:, 1], 0)
        changed = np.diff(starts)[scopes] * (2 if len(self.cells.limit_registers) else 1)
        changed = np.full(len(scopes), terms) if self.is_dense else np.minimum(changed, terms)
        matrices = self._matrices
        update = self.update_cost
        trials = _TRIAL_NANOSECONDS + _GATHER_NANOSECONDS * matrices * changed**2 + _USUAL_ACCEPTANCE * update
        trials *= _MENDING_COST if len(self.cells.limit_registers) else 1
        joint = self.joint * _JOINT_UPDATES * update
        return float(slots * (trials.sum() + update / 2 + _TRIAL_NANOSECONDS + joint + self._counting_cost(slots)))

    def _counting_cost(self, slots: int) -> float:
        """Of the settings, in a visit. Near ones are compared pair by pair."""
        pairs = slots**2 if self.replicates.spanned and self.replicates.reach.any() else slots**1.5
        return float(_PAIR_NANOSECONDS * pairs * bool(self.replicates.share))


def is_ill_conditioned(space: Space) -> bool:
    basis = space.information.basis
    return bool(np.linalg.cond(basis / np.linalg.norm(basis, axis=1, keepdims=True)) > _ILL_CONDITIONED)


def _by_experiment(space: Space, of_rows: Floats) -> Floats:
    rows = space.problem.members[:, 0]
    in_order = len(rows) == len(of_rows) and bool((np.diff(rows) > 0).all())
    return np.require(of_rows if in_order else of_rows[rows], float, ["C", "W"])


def _cells(space: Space, assembler: Assembler) -> arrays.Cells:
    problem = space.problem
    free = problem.free
    domains = [free.domain(column) for column in range(len(free.names))]
    kinds = [
        arrays.CONTINUOUS if domain.is_continuous else arrays.LISTED if isinstance(domain, Listed) else arrays.STEPPED
        for domain in domains
    ]
    marks = space.cell_set.thresholds
    lists = [one.values if isinstance(one, Listed) else marks.get(column, ()) for column, one in enumerate(domains)]
    grids, freedom = _grids(space)
    limit_registers = [assembler.add(limit.expression) for limit in problem.where]
    read = [sorted(assembler.reads(register).intersection(range(len(domains)))) for register in limit_registers]
    data = np.column_stack([np.empty((len(problem.matrix), 0)), *problem.data.values()])
    return arrays.Cells(
        _by_experiment(space, space.cell_set.low),
        _by_experiment(space, space.cell_set.high),
        _by_experiment(space, data),
        np.array(kinds, dtype=np.int64),
        np.array([_least_step(domain) for domain in domains], dtype=float),
        np.array([value for values in lists for value in values], dtype=float),
        np.cumsum([0, *map(len, lists)]).astype(np.int64),
        grids,
        freedom,
        np.full(len(domains), arrays.FREE, dtype=np.int64),
        np.array(limit_registers, dtype=np.int64),
        _limit_ends(space),
        *(entries.astype(np.int64) for entries in flattened(read)),
    )


def _least_step(domain: Domain) -> float:
    if isinstance(domain, Listed):
        return float(min(np.diff(domain.values), default=0))
    return domain.step if isinstance(domain, Stepped) else float(not domain.is_continuous)


def _grids(space: Space) -> tuple[Ints, Floats]:
    """The best values of a cell in a polynomial of degree d lie near d + 1 points. A category has no grid."""
    problem = space.problem
    degrees = dict.fromkeys(problem.free.names, 1.0)
    for term in problem.terms.values():
        for name in term.names.intersection(degrees):
            degrees[name] = max(degrees[name], term.degree([name]))
    limited = [*(limit.expression for limit in problem.where), *problem.cell_costs.values()]
    bounded = frozenset().union(*(expression.names for expression in limited))
    if (
        problem.replication and problem.replication.asked[1]
    ):  # Lack of fit takes values that the criterion has no use for.
        bounded = frozenset(degrees)
    at_ends = space.objective.own_criterion.swap_form == "determinant"  # det(M) is convex along such a cell
    at_ends &= problem.responses == 1 and not space.scenarios.any
    grids = np.zeros(len(degrees), dtype=np.int64)
    freedom = np.zeros(len(degrees))
    for column, (name, degree) in enumerate(degrees.items()):
        domain = problem.free.domain(column)
        if not domain.is_ordered:
            continue
        grids[column] = min(max(2 * degree - 1, 2), _FINEST_GRID)
        freedom[column] = _CURVED_FREEDOM * (degree > 2 or name in bounded or not space.cell_set.is_bounded)
        if degree == 1 and not freedom[column] and at_ends:
            freedom[column] = arrays.ENDS_ONLY
        elif freedom[column] and isinstance(domain, Listed):  # any of its values may be the best
            grids[column] = len(domain.values)
        elif freedom[column] and not domain.is_continuous and not problem.free.fine[column]:
            grids[column] = FEW_VALUES
    return grids, freedom


def _limit_ends(space: Space) -> Floats:
    problem = space.problem
    ends = np.empty((len(problem.where), 3))
    sizes = space.cell_set.limit_sizes() if problem.where else np.zeros(0)
    for place, limit in enumerate(problem.where):
        ends[place] = max(limit.low, -_FAR), min(limit.high, _FAR), _ROOM * sizes[place]
    return ends


def exact_budgets(space: Space) -> list[int]:
    """The budgets that continuous cells must spend exactly. No random move does that, so a chain only comes near."""
    free = space.problem.free
    continuous = set(compress(free.names, free.continuous))
    is_narrow = space.constraints.high - space.constraints.low < _NEAR_MISS
    return [row for row, cost in space.problem.cell_costs.items() if is_narrow[row] and cost.names & continuous]


def _budgets(space: Space, assembler: Assembler) -> arrays.Budgets:
    constraints = space.constraints
    count = space.candidates.count
    cell_costs = space.problem.cell_costs
    is_priced_by_row = np.ones(len(constraints.low))
    is_priced_by_row[[SIZE_ROW, *cell_costs]] = 0
    costs = sparse.csc_array(sparse.diags_array(is_priced_by_row) @ constraints.sparse[:, :count])
    costs.eliminate_zeros()
    registers = [assembler.add(constraints.scaled_cost(row)) for row in cell_costs]
    room = _ROOM * np.nan_to_num(np.abs([constraints.low, constraints.high]), posinf=0).max(axis=0, initial=1)
    room[exact_budgets(space)] = _NEAR_MISS
    low = np.maximum(constraints.low - room, -_FAR)
    high = np.minimum(constraints.high + room, _FAR)
    low[SIZE_ROW] = -_FAR  # moves keep to the size by themselves
    kept = 0 if constraints.limit_only_size and not space.problem.replication else len(low)
    return arrays.Budgets(
        costs.indptr.astype(np.int64),
        costs.indices.astype(np.int64),
        costs.data.astype(float),
        np.array(list(cell_costs), dtype=np.int64),
        np.array(registers, dtype=np.int64),
        low[:kept],
        high[:kept],
        np.array([max(constraints.smallest, 1), constraints.largest], dtype=np.int64),
        *np.full((2, len(low)), -1, dtype=np.int64),
    )


def with_limits_within(budgets: arrays.Budgets, space: Space, counts: Sequence[int]) -> arrays.Budgets:
    """For this many blocks at each level, whose labels follow the free cells."""
    assert space.problem.slots is not None
    if not (limits := space.problem.slots.limits):
        return budgets
    rows, depths = np.array([(limit.row, limit.depth) for limit in limits]).T
    times = np.array(counts)[depths]
    ends = np.array([(limit.low, limit.high) for limit in limits]).T / space.constraints.scales[rows]
    room = _ROOM * np.nan_to_num(np.abs(ends), posinf=0).max(axis=0, initial=1)
    low, high = np.clip(ends + np.outer([-1, 1], room), -_FAR, _FAR).repeat(times, axis=1)
    own_low, own_high, labels, firsts = (np.full(len(space.system.low), fill) for fill in (-_FAR, _FAR, -1, -1))
    own_low[: len(budgets.low)], own_high[: len(budgets.high)] = budgets.low, budgets.high
    labels[rows] = len(space.problem.free.names) + depths
    firsts[rows] = len(own_low) + np.cumsum(times) - times
    return budgets._replace(low=np.append(own_low, low), high=np.append(own_high, high), labels=labels, firsts=firsts)


def _rows(space: Space, grid: GridIndex, cells: arrays.Cells) -> arrays.Rows:
    count = space.candidates.count
    matrix = _by_experiment(space, space.problem.matrix)
    nearby: Ints = np.zeros((count, 0), dtype=np.int64)
    if count > _FEW_EXPERIMENTS and not len(grid.sizes) and cells.low.shape[1] + cells.data.shape[1]:
        nearby = _nearby([*cells.low.T, *cells.high.T, *cells.data.T])
    least = space.system.least[:count].astype(float)
    most = space.system.most[:count].astype(float)
    has_inputs = bool(cells.low.shape[1] + cells.data.shape[1])
    on_grid = grid.sizes, grid.strides, grid.places, grid.experiment_at
    no_order = np.zeros(0, dtype=np.int64)
    return arrays.Rows(matrix, least, most, nearby, *on_grid, has_inputs, no_order, no_order, no_order.reshape(0, 0, 2))


def _nearby(columns: Sequence[Floats]) -> Ints:
    """Sorted on their columns in any order, experiments that stand side by side differ in few of them."""
    coded = [np.unique(column, return_inverse=True)[1] for column in columns if np.ptp(column)]
    codes = np.array(coded or [np.arange(len(columns[0]))])
    codes = codes.astype(np.min_scalar_type(codes.max()))
    rng = np.random.default_rng(0)
    nearby = np.empty((codes.shape[1], 2 * _ORDERINGS), dtype=np.int64)
    for ordering in range(_ORDERINGS):
        order = np.lexsort(codes[rng.permutation(len(codes))])
        nearby[order, 2 * ordering] = np.roll(order, 1)
        nearby[order, 2 * ordering + 1] = np.roll(order, -1)
    return nearby


def _terms_of_factors(grid: GridIndex, matrix: Floats) -> list[Ints]:
    """A term that a sample misses only misleads the search for a moment: every design is scored afresh."""
    if not len(grid.sizes):
        return []
    sample = np.random.default_rng(0).permutation(len(matrix))[:_SAMPLED_EXPERIMENTS]
    sample = sample[grid.experiment_at[grid.places[sample]] == sample]  # a point off the grid differs in every term
    found, source, factor = grid.neighbours(sample)
    differs = matrix[found] != matrix[sample[source]]
    return [np.flatnonzero(differs[factor == one].any(axis=0)) for one in range(len(grid.sizes))]


def _moves(space: Space, cells: arrays.Cells, grid: GridIndex) -> Ints:
    moves = []
    for column, options in enumerate(_options(space.problem.free, cells)):
        moves += [(arrays.CELL, column)] * options
    for factor, size in enumerate(grid.sizes):
        moves += [(arrays.FACTOR, factor)] * min(size - 1, _MOST_TRIALS)
    if space.candidates.usable.sum() > 1 and not len(grid.sizes):
        moves += [(arrays.ROW, 0)] * math.ceil(math.log2(space.candidates.count))
    if space.candidates.usable.sum() > 1 and (not len(grid.sizes) or (grid.experiment_at < 0).any()):
        moves.append((arrays.ROW, 1))  # to any experiment at all, in case the near ones don't connect
    if space.constraints.smallest < space.constraints.largest:
        moves.append((arrays.PRESENCE, 0))
    return np.array(moves, dtype=np.int64).reshape(-1, 2)


def _options(free: Blanks, cells: arrays.Cells) -> Ints:
    """How often each cell is tried in a visit."""
    counts = free.counts(cells.low, cells.high).max(axis=0, initial=1)
    others = np.where((cells.freedom > 0) | (cells.grids == 0), counts, np.minimum(counts, cells.grids)) - 1
    return np.asarray(np.minimum(others, _MOST_TRIALS), dtype=int)
