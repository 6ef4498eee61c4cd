"""The `Cooler` over cells and factors: which chains to run, and their designs as plans."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssio_model.engine.context import Context
from ssio_model.engine.exchange.cooling.chains import Chain, Heat, follow, pilot
from ssio_model.engine.exchange.cooling.constructions import constructed
from ssio_model.engine.exchange.cooling.layout import Layout, exact_budgets
from ssio_model.engine.exchange.cooling.replicate_layout import with_replicates
from ssio_model.engine.exchange.cooling.scenario_layout import layout_of
from ssio_model.engine.exchange.cooling.walker import Runs
from ssio_model.engine.exchange.interfaces import Turn
from ssio_model.engine.exchange.polish.cells import solve_cells
from ssio_model.engine.exchange.polish.spending import spent_exactly
from ssio_model.engine.exchange.traits import SMALL_DESIGN
from ssio_model.kernels.cooling.arrays import VACANT
from ssio_model.problem.needs import LIMITS_WITHIN
from ssio_model.space.atoms import Atoms, Plan

_ROUND_PASSES = 6000  # a round's work, within these limits in nominal nanoseconds
_LEAST_WORK = 2e8
_MOST_WORK = 1.3e9
_FIRST_SHARE = 0.25  # of that work and of the passes, for the first round, which gives an early answer
_LEADERS_SHARE = 0.75  # of a round's work goes to the recipe that has found the best design
_LENGTHENING = 1.15  # of every other round's chains, from round to round
_MOST_LENGTHENINGS = 30
_CHAIN_WORK = 2e6  # to start and settle a chain, apart from passes
_SETTLING_PASSES = 40
_TIE = 1e-5  # a recipe takes the lead only with a design that is better by this much
_AGREEMENT = 1e-4  # chains that end this close count as having found the same design, since none is polished yet
_AGREEING_CHAINS = 6  # fewer end the search sooner, and more often at a design that is only easy to find
_AGREEING_PACKINGS = 30  # with a limit in each block, since few chains get past the first way of packing them
_KEPT_STARTS = 5  # one chain in so many starts from the best design without melting it
_SPARE_SLOTS = 4  # and a quarter of the runs, where the size may grow
_LARGEST_SENT = 2_000_000  # entries of the table, past which sending it to a worker costs more than it saves


@dataclass(frozen=True)
class Recipe:
    passes: int
    fine: float  # the share of the trials that leave a cell's grid
    chill: tuple[float, float]  # what the hottest and the coldest temperature are divided by


_REGULAR = Recipe(1200, 0.0, (1, 1))  # long chains on the grid find the most regular designs
_IRREGULAR = Recipe(250, 0.75, (1.5, 6))  # small steps need colder chains, and gain more from many of them
QUICK = Recipe(150, 0.0, (1, 2))  # the same where there are none


class Cooling:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._space = context.space
        self._heat: Heat | None = None
        self._chains = 0
        self._values: list[float] = []  # of the chains that melted their start
        self._records: dict[Recipe, float] = {}  # the best value of each
        self._near_records: dict[bytes, float] = {}

    @property
    def has_agreed(self) -> bool:
        """Whether so many chains have reached the best value from scratch that more are unlikely to beat it."""
        values = np.array(self._values or [math.inf])
        agreeing = (values <= values.min() * (1 + _AGREEMENT)).sum()
        needed = _AGREEING_PACKINGS if LIMITS_WITHIN.is_in(self._space.problem) else _AGREEING_CHAINS
        return bool(values.min() < math.inf and agreeing >= needed)

    @property
    def _is_small(self) -> bool:
        return self._space.constraints.largest * self._space.information.terms < SMALL_DESIGN

    def prepared(self, plan: Plan) -> Plan:
        """A plan that a chain can start from, with its layout made."""
        self._layout_for(plan)
        return plan

    def settled(self, plan: Plan) -> Plan:
        """After changes that only gain. They also bring a singular design to full rank."""
        chain = Chain(self._layout_for(plan), self._runs(plan), None, 0, 0.0, (self._context.seed,))
        if self._space.problem.replication and self._space.system.setups and plan.value == math.inf:
            # A set of sites is judged by this design, and the nearest one with the degrees of freedom may be poor.
            chain = replace(self._chain(plan, QUICK, QUICK.passes), melts=False)
        return self._plan(follow(chain, self._context.clock.over), plan)

    def constructions(self, plan: Plan) -> Iterator[Plan]:
        space = self._space
        for runs in constructed(space, self._context.neighbours.grid, len(plan.runs), self._context.rng):
            counts = np.bincount(runs.experiments, minlength=space.candidates.count)
            if (counts <= space.system.most[: len(counts)]).all() and not self._context.clock.over():
                yield space.plan(runs, plan.extras, plan.idle)

    def round(self, turn: Turn, plan: Plan) -> Iterator[Plan]:
        """The best design of each chain, until they first agree."""
        may_end_early = turn.number > 0 and not self.has_agreed
        layout = self._layout_for(plan)
        self._records = self._records or dict.fromkeys(self._recipes(layout), math.inf)
        recipes = sorted(self._records, key=self._records.__getitem__) if turn.number > 1 else list(self._records)
        work: list[tuple[Recipe, Chain]] = []
        for recipe, share in zip(recipes, (_LEADERS_SHARE, 1 - _LEADERS_SHARE), strict=True):
            passes, count = self._lengths(recipe, share, turn.number, layout.pass_cost(len(plan.runs)))
            work += [(recipe, self._chain(plan, recipe, passes)) for _ in range(count * turn.breadth)]
        is_bulky = layout.rows.matrix.size > _LARGEST_SENT
        found = turn.runner.run(follow, [chain for _, chain in work], is_bulky=is_bulky)
        for (recipe, chain), runs in zip(work, found, strict=False):  # time may run out
            self._values += [runs.value] * chain.melts
            self._records[recipe] = min(self._records[recipe], runs.value * (1 + _TIE * (recipe is not recipes[0])))
            yield self._plan(runs, plan)
            if may_end_early and self.has_agreed:
                return

    def _recipes(self, layout: Layout) -> list[Recipe]:
        """The likelier first."""
        recipes = [_REGULAR, _IRREGULAR if layout.has_small_steps else QUICK]
        return recipes[::-1] if self._is_small or self._space.problem.where else recipes

    def _lengths(self, recipe: Recipe, share: float, number: int, cost: float) -> tuple[int, int]:
        """The passes of each of a recipe's chains in a round, and the number of chains."""
        early = 1 if number else _FIRST_SHARE
        work = float(np.clip(_ROUND_PASSES * cost, _LEAST_WORK, _MOST_WORK)) * share * early
        passes = min(recipe.passes * early, work / cost) * _LENGTHENING ** min(
            number * (number % 2), _MOST_LENGTHENINGS
        )
        return max(int(passes), 1), max(round(work / ((passes + _SETTLING_PASSES) * cost + _CHAIN_WORK)), 1)

    def _chain(self, plan: Plan, recipe: Recipe, passes: int) -> Chain:
        layout = self._layout_for(plan)
        start = self._runs(plan)
        self._heat = self._heat or pilot(layout, start, self._context.rng, self._context.clock.over)
        self._chains += 1
        heat = Heat(self._heat.hottest / recipe.chill[0], self._heat.coldest / recipe.chill[1])
        seed = (self._context.seed, self._chains)
        melts = bool(self._chains % _KEPT_STARTS)
        deadline = time.time() + self._context.clock.left
        return Chain(layout, start, heat, passes, recipe.fine, seed, melts, plan.value, deadline)

    @cached_property
    def _layout(self) -> Layout:
        return with_replicates(layout_of(self._space, self._context.neighbours.grid), self._space)

    def _layout_for(self, plan: Plan) -> Layout:
        return self._layout

    def _runs(self, plan: Plan) -> Runs:
        constraints = self._space.constraints
        spare = min(constraints.largest - len(plan.runs), _SPARE_SLOTS + len(plan.runs) // 4)
        experiments = np.append(plan.runs.experiments, np.full(spare, VACANT))
        labels = [] if plan.runs.blocks is None else [plan.runs.blocks]
        cells = np.pad(np.hstack([plan.runs.cells[:, 0], *labels]), ((0, spare), (0, 0)))
        extras = plan.extras.copy()
        if order := self._space.problem.order:  # the loop counts the changes itself
            extras[list(order.counters.values())] = 0
        return Runs(experiments, cells, constraints.extra_columns @ extras)

    def _plan(self, runs: Runs, base: Plan) -> Plan:
        space = self._space
        present = runs.experiments != VACANT
        experiments = runs.experiments[present]
        rows = space.problem.members[experiments, 0]
        cells, labels = np.hsplit(runs.cells[present], [len(space.problem.free.names)])
        cells = space.problem.free.nearest(space.cell_set.low[rows], space.cell_set.high[rows], cells)
        atoms = Atoms(experiments, cells[:, None], labels.astype(int) if space.problem.slots else None)
        return self._on_budget(space.plan(atoms, base.extras, base.idle), runs.value, base)

    def _on_budget(self, plan: Plan, nearly: float, base: Plan) -> Plan:
        """Close the small miss of the exact budgets, which a chain `nearly` met at this value."""
        space = self._space
        solvers = self._context.solvers
        clock = self._context.clock
        if plan.value < math.inf or nearly == math.inf or not (budgets := exact_budgets(space)):
            return plan
        if (closed := spent_exactly(space, plan, budgets)).value < math.inf:
            return closed
        # Ipopt can also keep to `where`, but it is slow, so it gets only the records.
        extras = plan.extras.tobytes()  # each number of blocks has its own
        record = self._near_records.get(extras, math.inf)
        if solvers and nearly < record * (1 - _AGREEMENT):
            has_design = min(record, base.value) < math.inf
            plan = solve_cells(space, plan, solvers, clock.over if has_design else clock.grace())
            self._near_records[extras] = nearly if plan.value < math.inf else record
        return plan
