"""Which searches a problem gets, and for how many rounds. Each kind of problem has one function here."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from ssio_model.engine.context import Context
from ssio_model.engine.exchange.cooling.block_search import BlockCooling
from ssio_model.engine.exchange.cooling.search import Cooling
from ssio_model.engine.exchange.descents import Descents
from ssio_model.engine.exchange.extra_variables.switches import Switches
from ssio_model.engine.exchange.interfaces import Cooler
from ssio_model.engine.exchange.traits import MOST_SLOTS, WHOLE_POOL, Traits
from ssio_model.engine.exchange.wide.search import WideCooling

# Rounds without a time limit: more find better designs, in proportionally more time.
_ROUNDS = 4
_PRIOR_ROUNDS = 3  # where every score is taken in each scenario
_AWKWARD_ROUNDS = 6  # where a pool can't hold every constraint
_ROUNDS_WITH_EXTRAS = 12
_ROUNDS_WITH_CHANGES = 2  # Each is long, since every trial scores the whole design, and more gain about 0.1%.
_FRUITLESS_ROUNDS = 2  # in a row, that end the search of a small factor space; one more if extras are rebuilt

_MOST_REOPENED_RUNS = 1000  # the search over switches has every run open to exchange
_MOST_TABU_TERMS = 200  # in a wide table: up to here tabu search does better than cooling, if it sees every run
_MOST_POOLED_TERMS = 300  # and past this it spends its time factorising
_MOST_COOLED_RUNS = 20_000  # the cooling loop visits every run in every pass
_MOST_SCENARIO_RUNS = 2000  # for the cooling loop, where each run has regressors in every scenario


@dataclass(frozen=True)
class Strategy:
    traits: Traits
    rounds: int  # without a time limit
    cooler: Callable[[Context], Cooler] | None = None
    pools: bool = True  # tabu search is worth its time
    descends: bool = False  # from varied starts, along the gradient of a mean that has no formula
    switches: Switches | None = None  # those that a search of their own opens and closes
    rebuilds_extras: bool = False  # there are extra variables that only the neighbourhood search moves

    @property
    def patience(self) -> float:
        """The rounds without a gain that end the search early. Elsewhere, late gains are too common for that."""
        traits = self.traits
        if not traits.is_factor_space or not traits.is_small_design or traits.space.problem.slots:
            return math.inf
        return _FRUITLESS_ROUNDS + self.rebuilds_extras


def strategy_for(traits: Traits) -> Strategy:
    if in_blocks := _in_blocks(traits):
        return in_blocks
    kinds = (_for_replicates, _for_many_runs, _for_solved_terms, _for_wide_table, _over_scenarios, _over_cells)
    strategy = next(filter(None, (kind(traits) for kind in kinds)), Strategy(traits, _usual_rounds(traits)))
    return _with_extras(strategy) if traits.space.system.extras else strategy


def _usual_rounds(traits: Traits) -> int:
    return _AWKWARD_ROUNDS if traits.is_awkward else _ROUNDS


def _in_blocks(traits: Traits) -> Strategy | None:
    """Only the cooling loop moves runs between blocks, and it sets their number too."""
    slots = traits.space.problem.slots
    if slots is None:
        return None
    if traits.space.system.extras > slots.counters:
        return Strategy(traits, _ROUNDS_WITH_EXTRAS, BlockCooling, rebuilds_extras=True)
    rounds = _ROUNDS_WITH_CHANGES if slots.order and slots.order.watched else _ROUNDS
    return Strategy(traits, rounds, BlockCooling, pools=False)


def _for_replicates(traits: Traits) -> Strategy | None:
    """Only the cooling loop counts a design's settings."""
    rounds = 1 if traits.runs > MOST_SLOTS else _ROUNDS  # A large design soon has what is asked, at little loss.
    return Strategy(traits, rounds, Cooling, pools=False) if traits.space.problem.replication else None


def _for_many_runs(traits: Traits) -> Strategy | None:
    """Single swaps can only mend the rounding."""
    return Strategy(traits, 1) if traits.counts_runs else None


def _for_solved_terms(traits: Traits) -> Strategy | None:
    """The cooling loop needs a formula."""
    if traits.space.problem.call is None:
        return None
    descends = Descents.suits(traits.space)
    has_no_choice = traits.runs == traits.space.candidates.count == 1 and traits.space.problem.free.continuous.all()
    return Strategy(traits, _usual_rounds(traits), pools=not (descends and has_no_choice), descends=descends)


def _for_wide_table(traits: Traits) -> Strategy | None:
    space = traits.space
    terms = space.information.terms
    if not space.wide or (traits.runs <= MOST_SLOTS and terms <= _MOST_TABU_TERMS):
        return None
    # Its chains never break a budget, and tabu search gains by doing so for a few steps.
    pools = len(space.constraints.low) > 1 and terms <= _MOST_POOLED_TERMS
    return Strategy(traits, 1 + pools, WideCooling, pools)


def _over_scenarios(traits: Traits) -> Strategy | None:
    """For runs with several regressors, in several scenarios or responses."""
    space = traits.space
    problem = space.problem
    if traits.is_single or space.candidates.group_size > 1 or len(space.linked_rows):
        return None
    # Each row of a table has draws of its own for its unknown cells, and the loop holds them all.
    suits_unknown = traits.needs_coordinates and space.has_cells and space.candidates.count <= WHOLE_POOL
    if (problem.unknown.names and not suits_unknown) or traits.runs > _MOST_SCENARIO_RUNS:
        return None
    # Tabu search has no closed form here. It is kept for what single moves can't do.
    has_equalities = (space.constraints.low == space.constraints.high)[1:].any()
    rounds = _PRIOR_ROUNDS if problem.parameters else _usual_rounds(traits)
    return Strategy(traits, rounds, Cooling, pools=bool(space.system.extras or has_equalities))


def _over_cells(traits: Traits) -> Strategy | None:
    """For factor spaces, large grids, and rows with many free cells."""
    space = traits.space
    can_cool = traits.is_single and not len(space.linked_rows) and traits.runs <= _MOST_COOLED_RUNS
    if not traits.needs_coordinates or not can_cool:
        return None
    is_plain_grid = space.problem.fills_a_grid and space.constraints.limit_only_size
    if not space.system.extras and (traits.is_factor_space or is_plain_grid):
        return Strategy(traits, _ROUNDS, Cooling, pools=False)
    return Strategy(traits, _usual_rounds(traits), Cooling)


def _with_extras(strategy: Strategy) -> Strategy:
    traits = strategy.traits
    space = traits.space
    switches = Switches.of(space.system) if traits.runs <= _MOST_REOPENED_RUNS else None
    if not switches:
        return replace(strategy, rounds=_ROUNDS_WITH_EXTRAS, rebuilds_extras=True)
    has_others = bool(space.system.extras > switches.gating.sum())
    rounds = strategy.rounds
    if not has_others and not space.problem.cell_costs and not len(space.linked_rows):
        rounds = _ROUNDS
    return replace(strategy, rounds=rounds, switches=switches, rebuilds_extras=has_others)
