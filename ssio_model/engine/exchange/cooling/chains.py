"""One task of the cooling loop: heat a design, cool it slowly, and settle it. It depends only on its arguments.

The best designs are highly regular, and a walk finds them as a liquid finds its crystal: within a narrow range of
temperatures, given time. That range is where a few moves in a hundred are accepted, so a short pilot looks for it.
"""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.engine.exchange.cooling.layout import Layout
from ssio_model.engine.exchange.cooling.walker import Runs, Walker
from ssio_model.engine.runtime.clock import Stop

# Temperatures are in the logarithm of the criterion, as multiples of terms / runs^2: about the cost of the least
# change to a balanced design.
_PILOT = np.geomspace(0.6, 0.004, 16)
_PILOT_TRIALS = 6000  # at each: a surer range against time
_DEAREST_PILOT = 3e6  # nominal nanoseconds for a pass, past which the usual range is taken on trust
_USUAL = 0.06, 0.025
_MOLTEN = 0.04  # the share of moves accepted at the hottest temperature that is worth any time
_FROZEN = 0.01  # and at the coldest
_WIDEST = 6.0  # the ratio of the two, at most
_MELTING = 0.6  # a few passes there wipe out the start
_MELTING_PASSES = 4
_PASSES_FOR_EACH_MELTING = 30  # since a melting pass accepts most moves, and costs as much as that many
_SETTLING = 0.08  # the share of the passes that go on from there, with steps off the grid
_SETTLED = 1e-3  # of the coldest temperature, where those end
_FINE = 0.6  # the share of their trials that are such steps
_DESCENT_PASSES = 30  # at a time, or as many as fit in this work, until they gain next to nothing
_DESCENT_WORK = 1e7
_DESCENTS = 8
_GAIN = 5e-5
_HOPELESS = 3e-3  # further descents won't make up this much
_WORK_BETWEEN_RENEWALS = 2e7  # nominal nanoseconds after which the matrices are made again
_LAST_SHARE = 0.85  # of the time left, for a chain that would outlast it; the rest is for the polish
_LEAST_SECONDS = 1e-3
_STAND_INS = 25  # in a chain, for a criterion with no closed form, so that they keep up with the design


@dataclass(frozen=True)
class Heat:
    hottest: float
    coldest: float


@dataclass(frozen=True)
class Chain:
    layout: Layout
    start: Runs
    heat: Heat | None  # None only settles the start
    passes: int
    fine: float  # the share of the trials that leave the grid while it cools
    seed: tuple[int, ...]
    melts: bool = True  # if not, a good start keeps its pattern and loses only its flaws
    to_beat: float = math.inf
    deadline: float = math.inf  # by `time.time`, which workers share. If the passes would miss it, it cools faster


def pilot(layout: Layout, start: Runs, rng: np.random.Generator, stop: Stop) -> Heat:
    unit = _unit(layout, start)
    if layout.pass_cost(len(start.experiments)) > _DEAREST_PILOT:
        return Heat(_USUAL[0] * unit, _USUAL[1] * unit)
    # Small steps are accepted at any temperature, so the pilot takes none.
    on_grid = layout.cells._replace(freedom=np.minimum(layout.cells.freedom, 0))
    walker = Walker(replace(layout, cells=on_grid), start, rng, stop)
    trials = len(start.experiments) * max(len(layout.moves), 1)
    passes = math.ceil(min(_PILOT_TRIALS / trials, _DEAREST_PILOT / layout.pass_cost(len(start.experiments))))
    temperatures = _PILOT * unit
    shares = np.zeros(len(temperatures))
    for place, temperature in enumerate(temperatures):
        walker.advance(np.full(passes, temperature), 0, bool(len(layout.blocks.held)))
        accepted, tried = walker.accepted, walker.tried
        walker.advance(np.full(passes, temperature), 0, False)
        # Moves that `where` forbids say nothing of the temperature, and counting them would make every chain too hot.
        counted = max(walker.tried - tried, 1) if layout.forbids_moves else passes * trials
        shares[place] = (walker.accepted - accepted) / counted
        if shares[place] < _FROZEN or stop():
            break
    rising = np.log(np.minimum.accumulate(shares)[::-1] + _FROZEN / 10)
    hottest, coldest = np.exp(np.interp(np.log([_MOLTEN, _FROZEN]), rising, np.log(temperatures[::-1])))
    return Heat(hottest, max(coldest, hottest / _WIDEST))


def _unit(layout: Layout, runs: Runs) -> float:
    return (len(layout.basis) - layout.block_terms) / len(runs.experiments) ** 2


def follow(chain: Chain, stop: Stop) -> Runs:
    """The best design that the chain meets."""
    layout = chain.layout
    walker = Walker(layout, chain.start, np.random.default_rng(chain.seed), stop)
    cost = layout.pass_cost(len(chain.start.experiments))
    seconds = max(_LAST_SHARE * (chain.deadline - time.time()), _LEAST_SECONDS)
    if heat := chain.heat:
        if chain.melts:
            melting = min(_MELTING_PASSES, math.ceil(chain.passes / _PASSES_FOR_EACH_MELTING))
            walker.melt(np.full(melting, _MELTING * _unit(layout, chain.start)), chain.fine)
        cooling = np.geomspace(heat.hottest, heat.coldest, chain.passes)
        _cool(chain, walker, cooling, chain.fine, (1 - 2 * _SETTLING) * seconds, stop)
        settling = np.geomspace(heat.coldest, _SETTLED * heat.coldest, math.ceil(_SETTLING * chain.passes))
        _cool(chain, walker, settling, _FINE, _SETTLING * seconds, stop)
        walker.return_to_best()
    passes = int(np.clip(_DESCENT_WORK / cost, 1, _DESCENT_PASSES))
    jointly = bool(len(layout.blocks.sizes) or len(layout.blocks.shared) or layout.replicates.share)
    for _ in range(_DESCENTS):
        before = walker.best.value
        walker.advance(np.zeros(1 if stop() else passes), _FINE, jointly)
        value = walker.best.value
        if stop() or (value < math.inf and (value > chain.to_beat * (1 + _HOPELESS) or before <= value * (1 + _GAIN))):
            break
    return walker.best


def _cool(chain: Chain, walker: Walker, temperatures: Floats, fine: float, seconds: float, stop: Stop) -> None:
    """It skips ahead where accepted moves use up its work, or where it falls behind ending in these `seconds`."""
    layout = chain.layout
    cost = layout.pass_cost(len(chain.start.experiments))
    step = int(_WORK_BETWEEN_RENEWALS / cost)
    if not layout.has_closed_form:
        step = min(step, len(temperatures) // _STAND_INS)
    step = max(step, 1)
    began = time.perf_counter()
    accepted = walker.accepted
    done = 0
    while done < len(temperatures) and not stop():
        walker.advance(temperatures[done : done + step], fine, True)
        by_work = (walker.accepted - accepted) * layout.update_cost / cost
        by_time = len(temperatures) * (time.perf_counter() - began) / seconds
        done = max(done + step, int(by_work), int(by_time))
