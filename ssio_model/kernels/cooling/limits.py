"""Whether a run meets `where`, and moving its cells until it does."""

from ssio_model.kernels.c_types import Line, fabs, inlined, kernel
from ssio_model.kernels.cooling.arrays import CONTINUOUS, VACANT, Cells, Program, Trial
from ssio_model.kernels.cooling.draws import AT_AN_END, below, drawn_value, nearest_value, uniform
from ssio_model.kernels.cooling.evaluation import recompute

_SECANT_STEPS = 4  # one is exact for a linear limit
_TURNS_FOR_A_LIMIT = 3  # at mending each other limit, which mending the first may have broken
_MOST_OTHER_LIMITS = 3
_TRADING = 0.6  # the chance that a discrete cell first tries the value that the moved one has left, as in a permutation


@inlined
def broken_limit(cells: Cells, registers: Line) -> int:
    """The first `where` limit that a run breaks, or -1."""
    for limit in range(len(cells.limit_registers)):
        if fabs(_excess(cells, registers, limit)) > cells.limit_ends[limit, 2]:
            return limit
    return -1


@inlined
def _excess(cells: Cells, registers: Line, limit: int) -> float:
    level = registers[cells.limit_registers[limit]]
    return level - min(max(level, cells.limit_ends[limit, 0]), cells.limit_ends[limit, 1])


@kernel
def mend(program: Program, cells: Cells, trial: Trial, limit: int, cell: int, before: float) -> bool:
    """A cell has moved from `before` and broken a limit. Let another make up for it, or hold the first back.

    This keeps a mixture's sum, slides along a face, and passes from one allowed set of listed values to another.
    Returns False, with `trial` as it was before the move, if that leads back there. At a vertex it mostly does.
    """
    registers = trial.registers
    partner = _partner(cells, trial, limit)
    partner_before = registers[partner]
    target = _broken_end(cells, registers, limit)
    is_inequality = cells.limit_ends[limit, 0] < cells.limit_ends[limit, 1]
    traded = nearest_value(cells, trial.experiment, partner, before)
    trades = cells.kinds[partner] != CONTINUOUS and traded != partner_before and uniform(trial) < _TRADING
    if partner != cell and (trades or not (is_inequality and uniform(trial) < 0.5)):
        _steer(program, cells, trial, limit, target, partner, traded if trades else _first_try(cells, trial, partner))
    if fabs(_excess(cells, registers, limit)) > cells.limit_ends[limit, 2]:
        _steer(program, cells, trial, limit, target, cell, before)
    if _has_moved(cells, trial, cell, before) or (
        partner != cell and _has_moved(cells, trial, partner, partner_before)
    ):
        repair(
            program, cells, trial, cell, min(len(cells.limit_registers) - 1, _MOST_OTHER_LIMITS) * _TURNS_FOR_A_LIMIT
        )
        return True
    _put_back(program, registers, partner, partner_before)
    _put_back(program, registers, cell, before)
    return False


@inlined
def _put_back(program: Program, registers: Line, cell: int, value: float) -> None:
    if registers[cell] != value:
        registers[cell] = value
        recompute(program, cell, registers)


@kernel
def repair(program: Program, cells: Cells, trial: Trial, kept: int, turns: int) -> None:
    """While a limit is broken, let one of its cells make up for that: any but `kept` and those that a block holds."""
    for _ in range(turns):
        limit = broken_limit(cells, trial.registers)
        if limit < 0 or cells.limit_starts[limit] == cells.limit_starts[limit + 1]:
            return
        partner = _partner(cells, trial, limit)
        if partner != kept:
            target = _broken_end(cells, trial.registers, limit)
            _steer(program, cells, trial, limit, target, partner, _first_try(cells, trial, partner))


@inlined
def _partner(cells: Cells, trial: Trial, limit: int) -> int:
    first = cells.limit_starts[limit]
    return cells.limit_cells[first + below(trial, cells.limit_starts[limit + 1] - first)]


@inlined
def _broken_end(cells: Cells, registers: Line, limit: int) -> float:
    return cells.limit_ends[limit, 1 if _excess(cells, registers, limit) > 0 else 0]


@inlined
def _first_try(cells: Cells, trial: Trial, cell: int) -> float:
    """The farther end of its range. A category has no direction, and is drawn."""
    experiment = trial.experiment
    if cells.grids[cell] == 0:
        return drawn_value(cells, trial, experiment, cell, trial.registers[cell], 0.0)
    low = cells.low[experiment, cell]
    high = cells.high[experiment, cell]
    return low if trial.registers[cell] > (low + high) / 2 else high


@kernel
def _steer(program: Program, cells: Cells, trial: Trial, limit: int, target: float, cell: int, start: float) -> None:
    """Move a cell by the secant method, from its value and `start`, until a limit's level is at the target."""
    registers = trial.registers
    room = cells.limit_ends[limit, 2]
    value = start
    for step in range(_SECANT_STEPS):
        last_value = registers[cell]
        last_level = registers[cells.limit_registers[limit]]
        if value == last_value:
            return
        registers[cell] = value
        recompute(program, cell, registers)
        level = registers[cells.limit_registers[limit]]
        is_level = level == last_level
        if fabs(level - target) <= room or (is_level and (step > 0 or cells.grids[cell] == 0)):
            return
        # A limit such as a ball has the same level at both ends of a range, and another between them.
        share = -0.5 if is_level else (target - level) / (level - last_level)
        value = nearest_value(cells, trial.experiment, cell, value + share * (value - last_value))
        if is_level and value == last_value:
            return


@inlined
def _has_moved(cells: Cells, trial: Trial, cell: int, before: float) -> bool:
    width = cells.high[trial.experiment, cell] - cells.low[trial.experiment, cell]
    return fabs(trial.registers[cell] - before) > AT_AN_END * width


@inlined
def is_allowed(cells: Cells, trial: Trial) -> bool:
    """Whether the trial's cells are within its experiment's ranges, and meet `where`."""
    experiment = trial.experiment
    if experiment == VACANT:
        return True
    for cell in range(len(cells.kinds)):
        if not cells.low[experiment, cell] <= trial.registers[cell] <= cells.high[experiment, cell]:
            return False
    return broken_limit(cells, trial.registers) < 0
