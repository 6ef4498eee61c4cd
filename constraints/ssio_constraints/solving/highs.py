"""One linear or integer program, handed to HiGHS."""

import itertools
import math
import threading
from collections import deque
from collections.abc import Mapping
from concurrent.futures import Future, wait
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from ssio_constraints.arrays import Flags, Floats
from ssio_constraints.solving.effort import Effort
from ssio_constraints.system import LinearSystem, row_scales

# In rows and gains that are scaled to about 1. At this tolerance HiGHS's points nearly always meet our rows, but it
# also calls some feasible systems infeasible.
TOLERANCE = 1e-9
_STRICT = {
    "mip_feasibility_tolerance": TOLERANCE,
    "primal_feasibility_tolerance": TOLERANCE,
    "dual_feasibility_tolerance": TOLERANCE,
    "small_matrix_value": 1e-12,
    "mip_abs_gap": TOLERANCE,
}
_NOISE = 1e-14  # a dual this small, in scaled rows, is rounding, and may have either sign
_SMALL = 2000  # variables; up to here HiGHS's opening heuristic costs more than the whole search usually does
# Along a whole-number variable with no bound HiGHS can dive for ever, and its node limit doesn't count that. So its
# steps are counted too. More of them find remote points, and take longer to give up.
_ROOT_STEPS = 500
_STEPS_PER_NODE = 5
_MOST_STEPS = 20_000
_NEARBY = 100  # whole steps from zero, or from a variable's one bound
_POLL = 0.05  # seconds between looks for an interrupt
_FOUND = highspy.SolutionStatus.kSolutionStatusFeasible
_Status = highspy.HighsModelStatus


@dataclass(frozen=True)
class Reply:
    """What HiGHS says, none of which is checked yet."""

    values: Floats | None = None  # within its tolerances, and not rounded
    infeasible: bool = False
    unbounded: bool = False
    duals: Floats | None = None  # of a linear program's rows: the gain from one more unit


class _Ending(NamedTuple):
    status: Any
    values: Floats | None
    duals: Floats | None = None


def maximise(system: LinearSystem, gains: Floats, effort: Effort, integer: bool, *, strict: bool = True) -> Reply:
    """Maximise `gains @ s`, to `TOLERANCE` if `strict`, and otherwise to HiGHS's default tolerances."""
    integer = integer and bool(system.integer.any())
    scales = row_scales(system.matrix)
    unit = float(np.abs(gains).max(initial=0)) or 1.0
    status, values, duals = _solved(system, scales, gains / unit, effort, integer, _STRICT if strict else {})
    if status == _Status.kInterrupt and values is None and integer and _endless(system).any():
        return Reply(maximise(_boxed(system), gains, effort, integer, strict=strict).values)
    if status == _Status.kInfeasible:
        return Reply(infeasible=True)
    if status in (_Status.kUnbounded, _Status.kUnboundedOrInfeasible):
        if not gains.any():
            return Reply(infeasible=True)
        aimless = maximise(system, np.zeros(len(gains)), effort, integer, strict=strict)
        return Reply(aimless.values, aimless.infeasible, unbounded=aimless.values is not None)
    if duals is None:
        return Reply(values)
    return Reply(values, duals=np.where(np.abs(duals) < _NOISE, 0, duals) * unit / scales)


def finds_infeasible(system: LinearSystem, effort: Effort) -> bool:
    """HiGHS's verdict at its default tolerances, on the rows just as they are scaled.

    Its presolve stays off, because that has dropped the only point of a system even as well scaled as these.
    """
    scales = np.ones(len(system.low))
    ending = _solved(system, scales, np.zeros(len(system.least)), effort, integer=True, settings={"presolve": "off"})
    return bool(ending.status == _Status.kInfeasible)


def with_slacks(system: LinearSystem) -> tuple[LinearSystem, Floats]:
    """The system with variables that take up each row's excess or shortfall, and gains that keep those small.

    If the system has no point even in fractions, the duals of this program show why.
    """
    count = 2 * len(system.low)
    identity = sparse.eye_array(len(system.low))
    elastic = replace(
        system,
        matrix=sparse.hstack([system.matrix, identity, -identity], format="csr"),
        least=np.append(system.least, np.zeros(count)),
        most=np.append(system.most, np.full(count, np.inf)),
        integer=np.append(system.integer, np.zeros(count, dtype=bool)),
    )
    return elastic, np.append(np.zeros(len(system.least)), -np.ones(count))


def _endless(system: LinearSystem) -> Flags:
    endless = system.integer & np.isinf(system.most - system.least)
    endless[: system.experiments] = False  # the size limits those
    return np.asarray(endless)


def _boxed(system: LinearSystem) -> LinearSystem:
    """A part of the system in which every search ends."""
    middle = np.clip(0, system.least, system.most)
    reach = np.where(_endless(system), _NEARBY, np.inf)
    return replace(system, least=np.maximum(system.least, middle - reach), most=np.minimum(system.most, middle + reach))


def _wants_presolve(system: LinearSystem) -> bool:
    """It finds that even costs can't make an odd total, but on plain budgets and quotas it is most of the time."""
    two_sided = np.repeat(np.isfinite(system.low) & np.isfinite(system.high), np.diff(system.matrix.indptr))
    return bool(system.extras or (system.matrix.data[two_sided] != 1).any())


def _solved(
    system: LinearSystem, scales: Floats, gains: Floats, effort: Effort, integer: bool, settings: Mapping[str, object]
) -> _Ending:
    options: dict[str, object] = {
        "output_flag": False,
        "threads": 1,
        "time_limit": effort.seconds,
        "mip_rel_gap": float(effort.gap),
        "mip_heuristic_run_feasibility_jump": len(system.least) > _SMALL,
        "presolve": "choose" if _wants_presolve(system) else "off",
        **settings,
    }
    if effort.nodes is not None:
        options["mip_max_nodes"] = int(effort.nodes)
    solver: Any = highspy.Highs()
    for option, value in options.items():
        solver.setOptionValue(option, value)
    _load(solver, system, scales, gains, integer)
    steps = math.inf
    if integer and _endless(system).any():
        steps = min(_ROOT_STEPS + _STEPS_PER_NODE * (effort.nodes or _MOST_STEPS), _MOST_STEPS)
    best: deque[Floats] = deque(maxlen=1)
    solver.cbMipImprovingSolution.subscribe(lambda event: best.append(np.array(event.data_out.mip_solution)))
    if not _run(solver, steps, effort):
        return _Ending(_Status.kUnknown, best[0] if best else None)
    status = solver.getModelStatus()
    solution = solver.getSolution()
    values = np.array(solution.col_value) if solver.getInfo().primal_solution_status == _FOUND else None
    if integer or status != _Status.kOptimal:
        return _Ending(status, values)
    return _Ending(status, values, -np.array(solution.row_dual))


def _load(solver: Any, system: LinearSystem, scales: Floats, gains: Floats, integer: bool) -> None:
    matrix = system.matrix
    sizes = (len(gains), len(scales), matrix.nnz)
    form = (int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0)
    bounds = (system.least, system.most, system.low / scales, system.high / scales)
    entries = (matrix.indptr, matrix.indices, matrix.data / np.repeat(scales, np.diff(matrix.indptr)))
    solver.passModel(*sizes, *form, -gains, *bounds, *entries, (system.integer & integer).astype(np.int32))


def _run(solver: Any, steps: float, effort: Effort) -> bool:
    """In a thread, so that this one stays free to see Ctrl-C. False if HiGHS was left to stop by itself.

    Some of its heuristics run for seconds without looking for an interrupt, and the user should not wait for them.

    HiGHS also keeps a pool for each calling thread, and refuses to run on one that another caller has sized. The
    thread is a plain one, because an executor takes no work once the main script has ended.
    """
    abandoned = threading.Event()
    taken = itertools.count()
    solver.cbMipInterrupt.subscribe(lambda event: event.interrupt(abandoned.is_set() or next(taken) > steps))
    if solver.getNumRow() > _SMALL:  # elsewhere a call at every pivot would cost more than the pivots
        solver.cbSimplexInterrupt.subscribe(lambda event: event.interrupt(abandoned.is_set()))
    outcome: Future[None] = Future()

    def work() -> None:
        try:
            outcome.set_result(solver.run())
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=work, name="HiGHS")
    try:
        try:
            thread.start()
        except RuntimeError:  # some versions of Python 3.12 start no thread either, once the main script has ended
            work()
        while not wait([outcome], _POLL).done:  # on Windows, a wait with no timeout is deaf to Ctrl-C
            if effort.is_abandoned:
                return False
    finally:
        abandoned.set()
    if thread.is_alive():
        thread.join(_POLL)
    outcome.result(timeout=0)
    return True
