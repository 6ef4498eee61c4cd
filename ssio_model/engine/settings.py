"""What a caller may ask of a solve."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass

from ssio_constraints.errors import ModelError
from ssio_model.engine.outcome import Progress, Selection

METHODS = {
    "default": "annealing, then exchange over rows and cells",
    "anneal": "annealing, hardening and a last cell step",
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
    workers: int = 1
    executor: Executor | None = None
    nlp_solver: str | None = None  # a Pyomo solver for the m-subproblem; None is the bundled Ipopt
    progress: Callable[[Progress], None] | None = None
    start: Selection | None = None  # a warm start; it need not be feasible, or of the right size
    spent: float = 0.0  # seconds already used in compiling, which count toward the limit

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise ModelError(f"There is no method {self.method!r}. Choose one of: {', '.join(METHODS)}.")
        if self.time_limit is not None and not 0 < self.time_limit < float("inf"):
            raise ModelError(f"The time limit must be a positive number of seconds, not {self.time_limit}.")
        if not 0 <= self.gap < 1:
            raise ModelError(f"The gap must be at least 0 and below 1, not {self.gap}.")
        if self.seed < 0 or self.seed != int(self.seed):
            raise ModelError(f"The seed must be a whole number, 0 or more, not {self.seed}.")
        if self.workers < 1:
            raise ModelError(f"The number of workers must be at least 1, not {self.workers}.")
        if self.prove and self.method != "default":
            raise ModelError(f"A proof would replace the design of the method {self.method!r}: use one or the other.")
