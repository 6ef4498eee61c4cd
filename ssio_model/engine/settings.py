"""What a caller may ask of a solve."""

import math
import os
import sys
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, cast

from ssio_constraints.errors import ModelError
from ssio_model.engine.outcome import Progress, Selection

MOST_WORKERS = 256
_USUAL_THREADS = 4  # a round of fixed effort has work for no more
METHODS = {
    "default": "annealing, then exchange over rows and cells",
    "anneal": "annealing, rounding and a last cell step",
    "means-uniform": "means + uniform sampling",
    "means-fedorov": "means + Fedorov exchange",
    "means-anneal": "means + annealing",
    "direct": "interior point with no annealing",
    "relaxation": "the cvxpy relaxation, rounded",
}


@dataclass(frozen=True)
class Settings:
    seed: int = 0
    time_limit: float | None = None
    method: str = "default"
    prove: bool = False
    gap: float = 1e-4
    workers: int | None = None  # threads; None is one for each core, up to a few
    executor: Executor | None = None
    nlp_solver: str | None = None  # a Pyomo solver for the m-subproblem; None is SciPy and the bundled Ipopt
    progress: Callable[[Progress], None] | None = None
    start: Selection | None = None  # a warm start; it need not be feasible, or of the right size
    rounds: int | None = None  # of exchange, at most, for a driver that needs only a fair design
    bound: float = 0.0  # one that a driver has proven
    spent: float = 0.0  # seconds already used in compiling, which count toward the limit

    def __post_init__(self) -> None:
        if self.method not in list(METHODS):
            raise ModelError(f"There is no method {self.method!r}. Choose one of: {', '.join(METHODS)}.")
        if self.time_limit is not None and not _is_within(self.time_limit, Real, sys.float_info.min, math.inf):
            raise ModelError(f"The time limit must be a positive number of seconds, not {self.time_limit!r}.")
        if not _is_within(self.gap, Real, 0, 1):
            raise ModelError(f"The gap must be at least 0 and below 1, not {self.gap!r}.")
        if not _is_within(self.seed, Integral, 0, math.inf):
            raise ModelError(f"The seed must be a whole number, 0 or more, not {self.seed!r}.")
        if self.workers is not None and not _is_within(self.workers, Integral, 1, MOST_WORKERS + 1):
            raise ModelError(f"The number of workers must be from 1 to {MOST_WORKERS}, not {self.workers!r}.")
        if self.executor is not None and not callable(getattr(self.executor, "submit", None)):
            raise ModelError(f"`executor` must be a concurrent.futures.Executor, not {self.executor!r}.")
        if self.prove and self.method != "default":
            raise ModelError(f"A proof would replace the design of the method {self.method!r}: use one or the other.")

    @property
    def threads(self) -> int:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return self.workers or min(cores or 1, _USUAL_THREADS)


def _is_within(value: Any, kind: type, least: float, below: float) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool) and least <= cast(float, value) < below
