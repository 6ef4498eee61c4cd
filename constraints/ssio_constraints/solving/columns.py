"""Ways to give HiGHS a few thousand variables of a system that has a million."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Floats, Ints
from ssio_constraints.solving.effort import Effort
from ssio_constraints.solving.highs import TOLERANCE, Reply, maximise, with_slacks
from ssio_constraints.system import LinearSystem, row_scales

_MANY_VARIABLES = 4000  # up to here HiGHS is quick enough on the whole system
_VARIABLES_PER_ROW = 10  # with fewer, a working set would hold much of the table anyway
_WORKING_SET_NODES = 500  # more would more often spare a search of the whole system, and delay it when they don't
_BATCH = 500  # columns added in a round; more make fewer rounds, of larger programs
_RANDOM_BATCH = _BATCH // 4  # columns added besides the best, which tend to be alike
_ROUNDS = 200  # of pricing, before the whole system is tried
_UNPRICED = 1e-12  # of the largest gain; a smaller reduced gain is rounding
_CLEAR_MISS = 10 * TOLERANCE  # in scaled rows; a smaller shortfall may be HiGHS's own
_FINEST_GAP = 100 * TOLERANCE


def has_many_variables(system: LinearSystem) -> bool:
    return len(system.least) > max(_MANY_VARIABLES, _VARIABLES_PER_ROW * len(system.low))


def maximise_any_size(system: LinearSystem, gains: Floats, effort: Effort, integer: bool) -> Reply:
    """Most questions about a big table are settled by its linear relaxation and a few of its columns."""
    if not has_many_variables(system):
        return maximise(system, gains, effort, integer)
    working = _WorkingSet(system, effort)
    relaxed = working.relax(gains)
    if relaxed.infeasible or (relaxed.values is not None and not integer):
        return relaxed
    nodes = min(effort.nodes or _WORKING_SET_NODES, _WORKING_SET_NODES)
    values = working.solve(gains, replace(effort, nodes=nodes)) if integer else None
    found = Reply(values, unbounded=relaxed.unbounded and values is not None)
    if values is not None and (found.unbounded or not gains.any() or _is_near(relaxed, values, gains, effort.gap)):
        return found
    if not effort.seconds:
        return found
    merged = Merged(system, gains)
    if values is not None and len(merged.gains) > _MANY_VARIABLES:
        return found
    reply = maximise(merged.system, merged.gains, effort, integer)
    if reply.values is None:
        return reply if values is None else found
    totals = np.where(merged.system.integer & integer, np.round(reply.values), reply.values)
    return replace(reply, values=merged.spread(totals))


def _is_near(relaxed: Reply, values: Floats, gains: Floats, gap: float) -> bool:
    if relaxed.values is None or relaxed.duals is None:
        return False
    reached = gains @ values
    return bool(gains @ relaxed.values - reached <= max(gap, _FINEST_GAP) * abs(reached))


class _WorkingSet:
    """Column generation. Variables outside the set rest at their least value."""

    def __init__(self, system: LinearSystem, effort: Effort) -> None:
        self._scales = row_scales(system.matrix)
        scaled = system.with_scaled_rows()
        self._system = replace(scaled, matrix=sparse.csc_array(scaled.matrix))
        self._effort = effort
        self._generator = np.random.default_rng(0)
        self._chosen = system.least != 0
        self._chosen[system.experiments :] = True
        self._chosen[self._generator.integers(len(system.least), size=_BATCH)] = True
        # Pricing alone would find the columns of hundreds of quota levels one level at a time.
        lengths = np.diff(system.matrix.indptr)
        filled = lengths > 0
        offsets = self._generator.integers(lengths[filled], size=(2, filled.sum()))
        self._chosen[system.matrix.indices[system.matrix.indptr[:-1][filled] + offsets]] = True

    def relax(self, gains: Floats) -> Reply:
        """The whole linear program. It leaves the set holding the variables that matter to it."""
        reply = self._generate(np.zeros(len(gains)), elastic=True)
        return reply if reply.infeasible else self._generate(gains, elastic=False)

    def solve(self, gains: Floats, effort: Effort) -> Floats | None:
        """A whole-number point within the set."""
        return self._spread(maximise(self._restricted(), gains[self._chosen], effort, integer=True).values)

    def _generate(self, gains: Floats, elastic: bool) -> Reply:
        system = self._system
        tolerance = _UNPRICED * (np.abs(gains).max() or 1)
        for _ in range(_ROUNDS):
            small = self._restricted()
            small_gains = gains[self._chosen]
            if elastic:
                small, small_gains = with_slacks(small)
            reply = maximise(small, small_gains, self._effort, integer=False)
            if reply.duals is None or reply.values is None:
                return Reply(self._spread(reply.values), unbounded=reply.unbounded)
            reduced = np.where(self._chosen | (system.most <= 0), 0, gains - reply.duals @ system.matrix)
            wanted = np.flatnonzero(reduced > tolerance)
            miss = -(small_gains @ reply.values) if elastic else 0.0
            if not len(wanted) and miss > _CLEAR_MISS:
                return Reply(infeasible=True, duals=reply.duals / self._scales)
            if not len(wanted) or (elastic and miss <= TOLERANCE):
                return Reply(self._spread(reply.values), duals=reply.duals / self._scales)
            wanted = self._generator.permutation(wanted)  # so that ties are spread over the table
            best = np.argpartition(-reduced[wanted], min(_BATCH, len(wanted)) - 1)[:_BATCH]
            self._chosen[wanted[best]] = True
            self._chosen[wanted[:_RANDOM_BATCH]] = True
        return Reply()

    def _restricted(self) -> LinearSystem:
        return _with_columns(self._system, np.flatnonzero(self._chosen))

    def _spread(self, values: Floats | None) -> Floats | None:
        if values is None:
            return None
        spread = np.zeros(len(self._chosen))
        spread[self._chosen] = values[: self._chosen.sum()]
        return spread


class Merged:
    """The same program with one variable for each set of experiments that no row or gain tells apart."""

    def __init__(self, system: LinearSystem, gains: Floats) -> None:
        # Columns that agree in two random projections are nearly always the same.
        first, second = np.random.default_rng(0).normal(size=(2, len(system.low))) / row_scales(system.matrix)
        numbers = np.arange(1, len(gains) + 1)
        apart = np.where(numbers <= system.experiments, 0, numbers)
        keys = np.array([first @ system.matrix, second @ system.matrix, gains, apart])
        self._sort(keys)
        # But one row's large coefficient can absorb another's small one, and a proof needs them to be just the same.
        leaders = np.repeat(self._order[self._starts], np.diff(self._starts, append=len(gains)))
        columns = system.matrix.tocsc()
        unlike = self._order[(columns[:, self._order] != columns[:, leaders]).sum(axis=0) > 0]
        if len(unlike):
            self._sort(np.vstack([np.isin(numbers - 1, unlike) * numbers, keys]))
        self._whole = system
        least = np.add.reduceat(system.least[self._order], self._starts)
        most = np.add.reduceat(system.most[self._order], self._starts)
        self.system = replace(_with_columns(system, self._order[self._starts]), least=least, most=most)
        self.gains = gains[self._order[self._starts]]

    def _sort(self, keys: Floats) -> None:
        self._order = np.lexsort(keys)
        self._starts = np.flatnonzero(np.append(True, np.diff(keys[:, self._order]).any(axis=0)))

    def spread(self, totals: Floats) -> Floats:
        """Share each total among its experiments, filling them in turn."""
        values = self._whole.least.astype(float)
        sizes = np.diff(self._starts, append=len(values))
        values[self._order[self._starts[sizes == 1]]] = totals[sizes == 1]
        for merged in np.flatnonzero((sizes > 1) & (totals > self.system.least)):
            members = self._order[self._starts[merged] :][: sizes[merged]]
            extra = totals[merged] - self.system.least[merged]
            filled = np.minimum(np.cumsum(self._whole.most[members] - values[members]), extra)
            values[members] += np.diff(filled, prepend=0)
        return values


def _with_columns(system: LinearSystem, columns: Ints) -> LinearSystem:
    return replace(
        system,
        matrix=sparse.csr_array(system.matrix[:, columns]),
        least=system.least[columns],
        most=system.most[columns],
        integer=system.integer[columns],
        experiments=int((columns < system.experiments).sum()),
    )
