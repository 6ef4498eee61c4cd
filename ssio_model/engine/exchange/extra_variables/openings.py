"""One task of the search over switches: annealing over which sites are open, with a short tabu walk for each set.

A move closes a site, opens one, or does both. Like `restarts`, a task depends on nothing but its arguments.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Flags, Floats, Ints
from ssio_model.engine.exchange.tabu.pool import Pool
from ssio_model.engine.exchange.tabu.restarts import Task, explore, made_regular
from ssio_model.engine.runtime.clock import Stop
from ssio_model.numerics.factorisations import gram, inverse_root
from ssio_model.numerics.indexing import top
from ssio_model.numerics.tolerances import TOTAL_ROOM

# How many sites a move closes and opens, and how often each kind is tried.
_MOVES = ((1, 1), (1, 0), (0, 1), (2, 1), (1, 2), (2, 2))
_MOVE_SHARES = (0.55, 0.12, 0.12, 0.07, 0.07, 0.07)
_PROPOSALS = 4  # for each trial, before the moves that are left are taken to be all tried or all forbidden
_HEAT = 0.3  # of one run's share of the criterion: hotter crosses between good sets of sites, and settles later
_GREED = 0.15  # the chance of stopping at each site, from the most promising down: more trusts the prices further
_PROMISE = 0.8  # what a site's runs are taken to gain, over the norm of their prices: less favours cheap sites
_RIDGE = 0.1  # of the design's information: it keeps a closed site's directions from taking all the price
_SHARPNESS = 10.0  # of the stand-in for a maximum: blunt enough to price what is nearly the worst too
_CLOSE = 0.7  # of one run's share, about what a short walk misses: a set that is this near gets a longer one
_LONGER = 4  # times the steps of a short walk
_PATIENCE = 1.3  # times a walk's steps: so short a walk is better run to its end than started again
_STRICTNESS = 8.0  # an opening breaks the budget, and a short walk has no time to wait for the penalty to rise
_REPAIRS = 4  # further switches that a move may flip, to mend rows that no run enters


@dataclass(frozen=True)
class Opening:
    """A design with its switches."""

    value: float
    slots: Ints
    is_on: Flags


@dataclass(frozen=True)
class Sites:
    """A pool of atoms from every site, open or not. Its limits are those that hold with every switch off."""

    pool: Pool
    gated: sparse.csr_array  # (switches, atoms)
    columns: Floats  # (rows, switches), scaled
    own_rows: Flags  # as in `Switches`; most hold by themselves, so a walk heeds one only once it has been broken
    multipliers: Floats  # (rows,), from the relaxation


@dataclass(frozen=True)
class OpeningTask:
    sites: Sites
    start: Opening
    trials: int  # sets of sites
    atoms: int  # in the pool of each
    steps: int  # of its walk
    kicks: int  # the first moves, which are taken however bad they are
    seed: tuple[int, ...]


def anneal_openings(task: OpeningTask, stop: Stop) -> Opening:
    """The best design met since the kicks."""
    return _Chain(task, stop).run()


class _Chain:
    def __init__(self, task: OpeningTask, stop: Stop) -> None:
        sites = task.sites
        self._task = task
        self._sites = sites
        self._pool = sites.pool
        self._stop = stop
        self._rng = np.random.default_rng(task.seed)
        self._heeded = ~sites.own_rows
        self._has_runs = sites.pool.costs.any(axis=1)
        multipliers = sites.multipliers * self._heeded
        self._atom_costs = multipliers @ sites.pool.costs
        self._switch_costs = multipliers @ sites.columns
        self._needs = sparse.csr_array(sites.gated.T)
        self._may_close = sites.gated @ (sites.pool.least[sites.pool.owner] > 0).astype(float) == 0
        self._tried = {task.start.is_on.tobytes()}

    def run(self) -> Opening:
        task = self._task
        current = task.start
        best = task.start
        share = 1 / max((current.slots != self._pool.vacancy).sum(), 1)
        trials = 0
        for _ in range(_PROPOSALS * task.trials):
            if trials >= task.trials or self._stop():
                break
            move = self._proposed(current)
            if move is None:
                continue
            trials += 1
            trial = self._walked(current.slots, *move, task.steps)
            if trials <= task.kicks:
                current = trial if trial.value < math.inf else current
                best = current
                continue
            bar = current.value * (1 + _HEAT * share * (1 - trials / (task.trials + 1)) * self._rng.exponential())
            if trial.value < bar * (1 + _CLOSE * share):
                longer = self._walked(trial.slots, trial.is_on, self._gains(trial.slots), _LONGER * task.steps)
                trial = longer if longer.value < trial.value else trial
                trials += 1
            current = trial if trial.value < bar else current
            best = trial if trial.value < best.value else best
        return best

    def _proposed(self, current: Opening) -> tuple[Flags, Floats] | None:
        """Switches that have not been tried, and what each atom would gain beside the runs that they leave."""
        rng = self._rng
        closings, openings = _MOVES[rng.choice(len(_MOVES), p=_MOVE_SHARES)]
        is_on = current.is_on.copy()
        closable = np.flatnonzero(is_on & self._may_close)
        runs = self._runs_at_each(current.slots)[closable]
        is_on[closable[np.argsort((1 + runs) * rng.exponential(size=len(runs)))[:closings]]] = False  # small ones first
        gains = self._gains(current.slots, self._usable(is_on))
        promise = _PROMISE * np.sqrt(self._sites.gated @ np.maximum(gains, 0) ** 2) - self._switch_costs
        closed = np.flatnonzero(~current.is_on)
        ranked = closed[np.argsort(-promise[closed], kind="stable")]
        if len(ranked):
            is_on[ranked[(rng.geometric(_GREED, openings) - 1) % len(ranked)]] = True
        if not self._mend(is_on, is_on == current.is_on) or is_on.tobytes() in self._tried:
            return None
        self._tried.add(is_on.tobytes())
        return is_on, gains

    def _mend(self, is_on: Flags, may_flip: Flags) -> bool:
        """Flip further switches, in place, until the rows that read only switches hold. False if they still don't."""
        rows = ~self._has_runs
        columns = self._sites.columns[rows]
        low = self._pool.low[rows]
        high = self._pool.high[rows]
        may_flip = may_flip & (self._may_close | ~is_on)
        for _ in range(_REPAIRS):
            totals = columns @ is_on
            excess = totals - np.clip(totals, low, high)
            worst = np.flatnonzero(np.abs(excess) > TOTAL_ROOM)
            if not len(worst):
                return True
            helps = may_flip & (columns[worst[0]] * np.where(is_on, 1, -1) * excess[worst[0]] > 0)
            if not helps.any():
                break
            flipped = self._rng.choice(np.flatnonzero(helps))
            is_on[flipped] = not is_on[flipped]
            may_flip[flipped] = False
        return False

    def _runs_at_each(self, slots: Ints) -> Floats:
        return np.asarray(self._sites.gated @ np.bincount(slots, minlength=len(self._pool.owner)))

    def _usable(self, is_on: Flags) -> Flags:
        return np.asarray(self._needs @ (~is_on).astype(float) == 0)

    def _gains(self, slots: Ints, usable: Flags | None = None) -> Floats:
        """Each atom's reduced price, beside those of these runs that are usable."""
        pool = self._pool
        regressors = pool.regressors[0]
        weights = np.ones(len(slots)) if usable is None else np.where(usable[slots], 1, _RIDGE)
        information = pool.background[0] + gram(regressors[slots], weights)
        information += TOTAL_ROOM * np.eye(len(information))
        return pool.criterion.expand(inverse_root(information), _SHARPNESS).prices(regressors) - self._atom_costs

    def _walked(self, slots: Ints, is_on: Flags, gains: Floats, steps: int) -> Opening:
        """The best design that a walk finds among the open sites; its value is infinite if there is none."""
        task = self._task
        usable = self._usable(is_on)
        failed = Opening(math.inf, slots, is_on)
        ranked = top(np.where(usable, gains, -np.inf), task.atoms)
        ranked = ranked[usable[ranked] & (ranked != self._pool.vacancy)]
        start = self._refilled(slots, usable, ranked)
        if start is None:
            return failed
        # The best atom of each open site joins in, so that a row which asks for a run there can be met.
        atoms = np.unique(np.concatenate([start, ranked, self._best_of_each(is_on, np.where(usable, gains, -np.inf))]))
        while not self._stop():
            pool = self._restricted(atoms, is_on, len(start))
            places = made_regular(pool, np.searchsorted(atoms, start), self._rng, self._stop)
            if pool.values(places) == math.inf:
                break
            seed = (int(self._rng.integers(2**32)),)
            walk = Task(pool, places, steps, math.ceil(_PATIENCE * steps), 0.0, seed, _STRICTNESS)
            found = explore(walk, self._stop)
            if not found:
                break
            value, places = found[0]
            start = atoms[places]
            is_idle = (self._runs_at_each(start) == 0) & (np.diff(self._sites.gated.indptr) > 0)
            for switches in (is_on & ~is_idle, is_on):
                broken = self._pool.misses(self._pool.costs[:, start].sum(axis=1) + self._sites.columns @ switches) > 0
                if not broken.any():
                    return Opening(value, start, switches)
            if self._heeded[broken].all():
                break
            self._heeded |= broken
        return failed

    def _best_of_each(self, is_on: Flags, gains: Floats) -> Ints:
        gated = self._sites.gated
        own = (gated.indices[gated.indptr[switch] : gated.indptr[switch + 1]] for switch in np.flatnonzero(is_on))
        best = np.array([atoms[gains[atoms].argmax()] for atoms in own if len(atoms)], dtype=int)
        return np.append(best[gains[best] > -np.inf], [self._pool.vacancy] * (self._pool.vacancy >= 0)).astype(int)

    def _refilled(self, slots: Ints, usable: Flags, ranked: Ints) -> Ints | None:
        """The runs at closed sites give way to the best-priced atoms that have room. None if too few have."""
        pool = self._pool
        emptied = np.flatnonzero(~usable[slots])
        room = pool.most - pool.counts(slots[usable[slots]])
        distinct = ranked[np.sort(np.unique(pool.owner[ranked], return_index=True)[1])]
        repeats = np.minimum(room[pool.owner[distinct]], len(emptied))
        turns = np.arange(repeats.sum()) - np.repeat(np.cumsum(repeats) - repeats, repeats)
        fill = np.repeat(distinct, repeats)[np.argsort(turns, kind="stable")]
        if pool.vacancy >= 0:
            fill = np.append(fill, np.full(len(emptied), pool.vacancy))
        if len(fill) < len(emptied):
            return None
        slots = slots.copy()
        slots[emptied] = fill[: len(emptied)]
        return slots

    def _restricted(self, atoms: Ints, is_on: Flags, slots: int) -> Pool:
        pool = self._pool
        rows = np.flatnonzero(self._heeded)
        paid = self._sites.columns[rows] @ is_on
        return replace(
            pool,
            regressors=pool.regressors[:, atoms],
            owner=pool.owner[atoms],
            costs=pool.costs[np.ix_(rows, atoms)],
            low=pool.low[rows] - paid,
            high=pool.high[rows] - paid,
            equality_prices=pool.equality_prices[atoms],
            appeal=pool.appeal[atoms],
            worth=pool.worth[atoms],
            vacancy=len(atoms) - 1 if pool.vacancy >= 0 else -1,
        ).with_breakable_rows(slots)
