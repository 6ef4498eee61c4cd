"""One slow cooling of a wide table's design.

No one temperature suits every problem, so the schedule is set in the share of visits that end in a swap, and the
temperature is steered to follow it.
"""

import math
import time

import numpy as np

from ssio_constraints.arrays import Floats
from ssio_model.engine.exchange.wide.walker import WideTable, WideWalker
from ssio_model.engine.runtime.clock import Stop

# Shares of the visits: hotter forgets more of the start, and colder spends longer on the last small gains.
_HOTTEST = 0.4
_COLDEST = 0.05
_LEG = 2.0  # a pool is used for this many times the work of making it, after which it is stale
_SPARSE_LEG = 10.0  # in place of `_LEG` where the pool is the whole table, and only round-off makes it stale
_VISITS_AT_ONCE = 100  # between looks at the clock and corrections of the temperature
_STEERING = 0.002  # the change in log T for each swap too few: more follows the schedule, and its noise too
_FIRST_TEMPERATURE = 1e-3  # in log det(M), or for a trace in its logarithm times the terms: too cold to do harm
_MOST_TEMPERATURE = 10.0  # where constraints allow few swaps, no heat reaches the share that is wanted
_MOST_SWAPS_FOR_EACH_RUN = 5  # in a descent, which round-off could otherwise keep going


def cooled(
    table: WideTable, counts: Floats, work: float, seconds: float, rng: np.random.Generator, stop: Stop
) -> Floats:
    """The runs of each experiment after this much nominal work, or these seconds if they end sooner."""
    began = time.perf_counter()
    unit = 1 / table.rows.terms if table.rows.criterion.swap_form == "trace" else 1
    temperature = _FIRST_TEMPERATURE
    spent = 0.0
    done = 0.0

    def progress(walker: WideWalker) -> float:
        return max((spent + walker.work) / work, (time.perf_counter() - began) / seconds)

    while done < 1 and not stop():
        walker = WideWalker(table, counts, rng)
        if not len(walker.pool.runs):
            break
        setup = progress(walker) - done
        done += setup
        end = done + (_SPARSE_LEG if table.rows.is_sparse else _LEG) * setup
        end = end if end + 2 * setup < 1 else 1  # a last pool must be worth making
        while done < end and not stop():
            wanted = _HOTTEST * (_COLDEST / _HOTTEST) ** done
            visits, swaps = walker.advance(temperature * unit, _VISITS_AT_ONCE)
            temperature = min(temperature * math.exp(_STEERING * (wanted * visits - swaps)), _MOST_TEMPERATURE)
            done = progress(walker)
        if done >= 1:
            _descend(walker, stop)
        spent += walker.work
        counts = walker.counts
    return counts


def descended(table: WideTable, counts: Floats, rng: np.random.Generator, stop: Stop) -> Floats:
    """After the swaps of one pool that only gain."""
    walker = WideWalker(table, counts, rng)
    _descend(walker, stop)
    return walker.counts


def _descend(walker: WideWalker, stop: Stop) -> None:
    runs = len(walker.pool.runs)
    idle = 0
    left = _MOST_SWAPS_FOR_EACH_RUN * runs
    while idle < runs and left > 0 and not stop():
        visits, swaps = walker.advance(0.0, min(runs, _VISITS_AT_ONCE))
        idle = 0 if swaps else idle + visits
        left -= swaps
