"""The exchange phase: in each round, every search of the problem's strategy gets a turn."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ssio_model.engine.context import Context
from ssio_model.engine.exchange.descents import Descents
from ssio_model.engine.exchange.extra_variables.neighbourhoods import NeighbourhoodSearch
from ssio_model.engine.exchange.extra_variables.search import SwitchSearch
from ssio_model.engine.exchange.interfaces import TIE, Cooler, Search, Turn
from ssio_model.engine.exchange.polish.coordinates import CoordinateExchange
from ssio_model.engine.exchange.polish.polisher import Polisher
from ssio_model.engine.exchange.strategy import Strategy
from ssio_model.engine.exchange.tabu.pool_builder import PoolBuilder
from ssio_model.engine.exchange.tabu.restarts import made_regular
from ssio_model.engine.exchange.tabu.search import TabuSearch
from ssio_model.engine.incumbent import Incumbent
from ssio_model.engine.runtime.clock import Clock
from ssio_model.engine.runtime.parallel import Runner
from ssio_model.space.atoms import Plan

_AGREEING_ROUNDS = 2  # after which tasks that all agree end the search: fewer is quicker, and more often a fluke
_GAIN = 1e-4  # a round that gains less counts as fruitless
_REGULARISING_POOL = 1000  # atoms: more are likelier to hold each missing dimension, and make each swap dearer
_POLISHED_MARGIN = 1e-3  # about the most that Ipopt gains on a design that a chain has settled
_LAST_DESCENT = 0.05  # seconds past a time limit, at most; it usually takes a fifth of that
_NOISY_PASSES = 8  # more cool coordinate exchange more gently, and take longer
_HEAT = 0.02  # x terms / runs^2: about what the least change to a balanced design costs
_HEAT_SPREAD = (0.5, 1.5)  # a random factor, since no one temperature suits every problem
_COOLING = 5  # from the first noisy pass to the last


class Exchange:
    def __init__(self, context: Context, incumbent: Incumbent, strategy: Strategy) -> None:
        self._context = context
        self._incumbent = incumbent
        self._strategy = strategy
        self._builder = PoolBuilder(context)
        self._polisher = Polisher(context, incumbent, counts_runs=strategy.traits.counts_runs)
        self.polish = self._polisher.polish
        self.rounds = 0
        self._fruitless = 0  # rounds since the last that gained
        self._searches: list[Search] = []
        if strategy.descends:
            self._searches.append(Descents(context, incumbent, self._polisher))
        elif strategy.traits.needs_coordinates and not strategy.cooler:
            self._searches.append(_Wandering(context, incumbent, self._polisher))
        if strategy.switches:
            self._searches.append(SwitchSearch(context, incumbent, self._polisher, self._builder, strategy.switches))
        rebuilding = NeighbourhoodSearch(context, incumbent) if strategy.rebuilds_extras else None
        if strategy.pools:
            self._searches.append(TabuSearch(context, incumbent, self._polisher, self._builder, strategy, rebuilding))
        if rebuilding:
            self._searches.append(rebuilding)

    def start_cooling(self, good_enough: float) -> None:
        """Try the known constructions. Unless one is good enough, settle them."""
        assert self._strategy.cooler is not None
        clock = self._context.clock
        incumbent = self._incumbent
        cooler = self._strategy.cooler(self._context)
        cooler.prepared(incumbent.best)
        constructions = []
        for plan in cooler.constructions(incumbent.best):
            constructions.append(plan)
            incumbent.offer(plan)
            if incumbent.value <= good_enough:
                return
        self._polisher.cooler = cooler
        self._searches.insert(0, _Chains(self._context, incumbent, self._polisher, cooler))
        for plan in constructions:
            if not clock.over() and incumbent.value > good_enough:
                incumbent.offer(cooler.settled(plan))

    def descend_past_limit(self) -> None:
        """Over factors, rounding alone can be twice the best value, or singular. One descent mends most of that."""
        strategy, space = self._strategy, self._context.space
        sets_factors = strategy.traits.is_factor_space or (space.problem.slots and space.has_cells)
        if strategy.cooler and (sets_factors or space.problem.levels is not None):
            cooler = strategy.cooler(replace(self._context, clock=Clock(_LAST_DESCENT)))
            self._incumbent.offer(cooler.settled(cooler.prepared(self._incumbent.best)))

    @property
    def is_cooling(self) -> bool:
        return self._polisher.cooler is not None

    @property
    def is_spent(self) -> bool:
        """Whether the fixed effort is done, or more seems to be of no use."""
        has_agreed = self.rounds >= _AGREEING_ROUNDS and all(last.has_agreed for last in self._searches[-1:])
        return has_agreed or self.rounds >= self._strategy.rounds or self._fruitless >= self._strategy.patience

    def round(self, runner: Runner, good_enough: float, breadth: int = 1) -> None:
        """One fixed amount of work, so that a longer search passes through every design of a shorter one."""
        turn = Turn(self.rounds, runner, breadth, good_enough)
        before = self._incumbent.value
        for search in self._searches:
            search.round(turn)
            if self._context.clock.over() or self._incumbent.value <= good_enough:
                break
        is_fruitless = self.rounds > 0 and before <= self._incumbent.value * (1 + _GAIN) < math.inf
        self._fruitless = self._fruitless + 1 if is_fruitless else 0
        self.rounds += 1
        self._polisher.is_first_round = False

    def regularise(self, plan: Plan) -> Plan:
        """A singular plan after the fewest swaps that give it full rank."""
        context = self._context
        cooler = self._polisher.cooler
        if cooler and (settled := cooler.settled(plan)).value < math.inf:
            return settled
        pooled = self._builder.around(plan, _REGULARISING_POOL, pinned=True)
        has_had_a_moment = context.clock.grace()
        slots = made_regular(
            pooled.pool, pooled.slots, context.rng, lambda: context.clock.interrupted and has_had_a_moment()
        )
        return context.space.plan(pooled.runs(slots), plan.extras, plan.idle)


@dataclass
class _Chains:
    """A cooler's chains, the best of which is then polished."""

    context: Context
    incumbent: Incumbent
    polisher: Polisher
    cooler: Cooler

    @property
    def has_agreed(self) -> bool:
        return self.cooler.has_agreed

    def round(self, turn: Turn) -> None:
        incumbent = self.incumbent
        before = incumbent.value
        plans = []
        for plan in self.cooler.round(turn, incumbent.best):
            plans.append(plan)
            incumbent.offer(plan)
            if incumbent.value <= turn.good_enough:
                return
        best = min(plans, key=lambda plan: plan.value, default=incumbent.best)
        if best.value < before * (1 + _POLISHED_MARGIN) and abs(best.value / before - 1) > TIE:
            polish = self.polisher.polish if self.context.space.has_cells else self.polisher.by_coordinates
            incumbent.offer(polish(best))


@dataclass
class _Wandering:
    """Coordinate exchange in NumPy from the best plan, cooling from a temperature at which it forgets some of it."""

    context: Context
    incumbent: Incumbent
    polisher: Polisher
    has_agreed = False

    def round(self, turn: Turn) -> None:
        context = self.context
        plan = self.incumbent.best
        if plan.value == math.inf:
            return
        hottest = context.rng.uniform(*_HEAT_SPREAD) * _HEAT * context.space.information.terms / len(plan.runs) ** 2
        temperatures = np.geomspace(hottest, hottest / _COOLING, _NOISY_PASSES if turn.number else 0)
        exchange = CoordinateExchange(context.space, context.neighbours, plan, context.rng)
        self.incumbent.offer(self.polisher.polish(exchange.run(context.clock.over, temperatures)))
