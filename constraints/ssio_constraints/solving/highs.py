"""One linear or integer program, handed to HiGHS."""

import itertools
import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import highspy
import numpy as np

from ssio_constraints.arrays import Flags, Floats
from ssio_constraints.system import LinearSystem, row_scales

TOLERANCE = 1e-9  # in rows and gains that are scaled to about 1
_SMALL = 2000  # variables; up to here HiGHS's opening heuristic costs more than the whole search usually does
_DIVE_STEPS = 20_000
_NEARBY = 100  # whole steps from zero, or from a variable's one bound
_FOUND = highspy.SolutionStatus.kSolutionStatusFeasible
_OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "mip_feasibility_tolerance": TOLERANCE,
    "primal_feasibility_tolerance": TOLERANCE,
    "dual_feasibility_tolerance": TOLERANCE,
    "small_matrix_value": 1e-12,
    "mip_abs_gap": TOLERANCE,
}


@dataclass(frozen=True)
class Point:
    values: Floats | None  # None where no point was found
    proven_infeasible: bool = False
    unbounded: bool = False
    limit: float = math.inf  # a proven upper bound on gains @ s
    duals: Floats | None = None  # of a linear program's rows: the gain from one more unit


INFEASIBLE = Point(None, proven_infeasible=True, limit=-math.inf)


@dataclass(frozen=True)
class Effort:
    deadline: float = math.inf  # on the clock `time.monotonic`
    nodes: int | None = None
    gap: float = 0.0

    @property
    def seconds(self) -> float:
        return max(self.deadline - time.monotonic(), 0.0)


def maximise(system: LinearSystem, gains: Floats, effort: Effort, integer: bool) -> Point:
    """The values are as HiGHS gives them: within its tolerances, and not rounded."""
    integer = integer and bool(system.integer.any())
    scales, unit = row_scales(system.matrix), float(np.abs(gains).max(initial=0)) or 1.0
    solver = _solver(effort, system)
    _load(solver, system, scales, gains / unit, integer)
    # Along a whole-number variable with no bound HiGHS can dive for ever, and its node limit doesn't count that.
    endless = system.integer & np.isinf(system.most - system.least) & integer
    endless[: system.experiments] = False  # the size limits those
    _run(solver, min(500 + 5 * (effort.nodes or _DIVE_STEPS), _DIVE_STEPS) if endless.any() else math.inf)
    status, statuses = solver.getModelStatus(), highspy.HighsModelStatus
    if status == statuses.kInterrupt and solver.getInfo().primal_solution_status != _FOUND:
        return Point(maximise(_boxed(system, endless), gains, effort, integer).values)
    if status == statuses.kInfeasible:
        return INFEASIBLE
    if status in (statuses.kUnbounded, statuses.kUnboundedOrInfeasible):
        if not gains.any():
            return INFEASIBLE
        point = maximise(system, np.zeros(len(gains)), effort, integer)
        return point if point.proven_infeasible else replace(point, unbounded=point.values is not None, limit=math.inf)
    info, solution = solver.getInfo(), solver.getSolution()
    found = info.primal_solution_status == _FOUND
    values = np.array(solution.col_value) if found else None
    if integer and status in (statuses.kOptimal, statuses.kTimeLimit, statuses.kSolutionLimit):
        return Point(values, limit=_padded(-info.mip_dual_bound) * unit)
    if status == statuses.kOptimal:
        duals = -np.array(solution.row_dual) * unit / scales
        return Point(values, limit=_padded(-info.objective_function_value) * unit, duals=duals)
    return Point(values)


def _boxed(system: LinearSystem, endless: Flags) -> LinearSystem:
    """A part of the system in which every search ends. Its points count, but its proofs don't."""
    middle, reach = np.clip(0, system.least, system.most), np.where(endless, _NEARBY, np.inf)
    return replace(system, least=np.maximum(system.least, middle - reach), most=np.minimum(system.most, middle + reach))


def _padded(limit: float) -> float:
    return limit + TOLERANCE * (1 + abs(limit)) if math.isfinite(limit) else math.inf


def _wants_presolve(system: LinearSystem) -> bool:
    """It finds that even costs can't make an odd total, but on plain budgets and quotas it is most of the time."""
    two_sided = np.repeat(np.isfinite(system.low) & np.isfinite(system.high), np.diff(system.matrix.indptr))
    return bool(system.extras or (system.matrix.data[two_sided] != 1).any())


def _solver(effort: Effort, system: LinearSystem) -> Any:
    solver: Any = highspy.Highs()
    options = {
        **_OPTIONS,
        "time_limit": effort.seconds,
        "mip_rel_gap": float(effort.gap),
        "mip_heuristic_run_feasibility_jump": len(system.least) > _SMALL,
        "presolve": "choose" if _wants_presolve(system) else "off",
    }
    if effort.nodes is not None:
        options["mip_max_nodes"] = int(effort.nodes)
    for option, value in options.items():
        solver.setOptionValue(option, value)
    return solver


def _load(solver: Any, system: LinearSystem, scales: Floats, gains: Floats, integer: bool) -> None:
    matrix = system.matrix
    sizes = len(gains), len(scales), matrix.nnz
    form = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0
    bounds = system.least, system.most, system.low / scales, system.high / scales
    entries = matrix.indptr, matrix.indices, matrix.data / np.repeat(scales, np.diff(matrix.indptr))
    solver.passModel(*sizes, *form, -gains, *bounds, *entries, (system.integer & integer).astype(np.int32))


def _run(solver: Any, steps: float) -> None:
    """In a thread, so that this one stays free to see Ctrl-C.

    HiGHS also keeps a pool for each calling thread, and refuses to run on one that another caller has sized.
    """
    abandoned, taken = threading.Event(), itertools.count()
    solver.cbMipInterrupt.subscribe(lambda event: event.interrupt(abandoned.is_set() or next(taken) > steps))
    if solver.getNumRow() > _SMALL:  # elsewhere a call at every pivot would cost more than the pivots
        solver.cbSimplexInterrupt.subscribe(lambda event: event.interrupt(abandoned.is_set()))
    with ThreadPoolExecutor(1) as pool:
        try:
            pool.submit(solver.run).result()
        finally:
            abandoned.set()
